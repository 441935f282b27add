"""Contact matrices, mobility tables, networks and values by group."""

"""Contact networks."""

"""The network and agents engines: one core, which follows each person."""

"""Parameter and state estimation."""

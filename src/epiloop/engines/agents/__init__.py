"""The network and agent-based engines."""

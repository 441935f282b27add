"""What a model implies, derived from its equations."""

"""From a model file to a checked model, and overrides of its values."""

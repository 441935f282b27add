"""A reader for each section of the model file."""

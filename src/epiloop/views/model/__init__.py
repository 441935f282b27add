"""Tables, figures and files of a model."""

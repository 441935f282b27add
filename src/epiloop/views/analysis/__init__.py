"""Tables, figures and files of an analysis."""

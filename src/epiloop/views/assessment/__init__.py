"""Tables, figures and files of an assessment."""

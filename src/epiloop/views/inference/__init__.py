"""Tables, figures and files of estimates."""

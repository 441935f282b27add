"""Tables, figures and files of simulations."""

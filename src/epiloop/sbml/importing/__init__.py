"""SBML to the content of a model file."""

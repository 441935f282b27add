"""A model to SBML."""

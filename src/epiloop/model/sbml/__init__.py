"""SBML files as ordinary model documents."""

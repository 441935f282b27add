"""Models as SBML level 3 version 2."""

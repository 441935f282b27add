"""A compartmental model as data: its file, its expressions and the checks on both."""

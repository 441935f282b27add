"""Engines: each advances a block of runs from one time to another, and can be resumed."""

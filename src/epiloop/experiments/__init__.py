"""Simulations, ensembles, comparisons and sweeps."""

"""Compiling the solvers with Numba, and keeping their machine code."""

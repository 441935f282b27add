"""Lyapunov functions for the disease-free equilibrium, checked in exact arithmetic."""

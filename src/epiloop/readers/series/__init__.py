"""Surveillance time series from tables."""

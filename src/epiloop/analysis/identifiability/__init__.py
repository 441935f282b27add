"""Observability and structural identifiability."""

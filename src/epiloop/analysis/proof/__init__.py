"""Certificates and their checker. It works in exact fractions, and imports nothing that finds certificates."""

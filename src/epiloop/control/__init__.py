"""Deciding what to do: stress tests, tuning, optimal schedules and stabilising controls."""

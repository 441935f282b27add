"""Kalman and particle filters."""

"""Sensors and controllers in the loop."""

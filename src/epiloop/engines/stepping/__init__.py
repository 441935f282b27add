"""Time stepping and event handling, for all engines."""

"""Closed loops of models with too many states for dense matrices."""

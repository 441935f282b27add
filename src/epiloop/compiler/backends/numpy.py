"""The graph on NumPy arrays, for work outside the solver's loop. This back end is the graph's own interpreter."""

from epiloop.compiler.ir.interpreter import evaluate

__all__ = ["evaluate"]

"""Lowering: from a model to a `System`, whose equations, events and feedback loops are nodes of one graph."""

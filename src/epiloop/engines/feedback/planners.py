"""The planners that rules with the `plan` actuation call, by the rule's kind.

Planners lie above the engines, so the package's root registers them. Each is called as
`planner(assumed_model, review, bounds, **settings)` and returns a value for each control input.
"""

from collections.abc import Callable

PLANNERS: dict[str, Callable[..., dict[str, float]]] = {}

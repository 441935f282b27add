"""The planners that rules with the `plan` actuation call, by the rule's kind.

Planners lie above the engines and the analyses, so the package's root registers them.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from epiloop.engines.feedback.local_law import SteadyController


class PlannerCalls(NamedTuple):
    """`decide(assumed_model, review, bounds, **settings)` returns a value for each control input.

    `steady(assumed_model, bounds, day=, first=, **settings)` is the same controller under steady reports, at the
    rates of `day`. `first` is the day of its first review.
    """

    decide: Callable[..., dict[str, float]]
    steady: Callable[..., "SteadyController"]


PLANNERS: dict[str, PlannerCalls] = {}

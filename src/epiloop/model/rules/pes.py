"""PES, the Czech risk index of November 2020, and its five levels. The same code scores a file and a simulation."""

import math

from epiloop.model.expressions.tree import Floats
from epiloop.model.rules.base import POSITIVE, Controller, Rule, Setting
from epiloop.model.rules.levels import decide, enter_score, waiting_times

EDGES = (21.0, 41.0, 61.0, 76.0)
DAYS_UP = 3
DAYS_DOWN = 7
# Rounding must not take a value that lies on an edge below it, or turn no change into a rise.
ROUNDING = 1 + 1e-12

_INCIDENCE_EDGES = (10, 25, 50, 120, 240, 480, 960)
_INCIDENCE_POINTS = (2, 4, 7, 10, 13, 16, 20)
_GROWTH_EDGES = (0.8, 1.0, 1.2, 1.4, 1.6, 1.9)
_GROWTH_POINTS = (5, 10, 15, 20, 25, 30)
_POSITIVITY_EDGES = (0.03, 0.07, 0.11, 0.15, 0.19, 0.23, 0.26)
_POSITIVITY_POINTS = (3, 7, 11, 15, 20, 25, 30)
_RISE_POINTS = 2
_MOST_POINTS = 100
_TESTS = 2


def _points(value: float, edges: tuple[float, ...], points: tuple[int, ...]) -> int:
    found = 0
    for at in range(len(edges)):
        if value * ROUNDING >= edges[at]:
            found = points[at]
    return found


def index(incidence: float, seniors: float, growth: float, positivity: float, rises: int) -> int:
    """From cases in 14 days for each 100,000 people and seniors, and how many of two indicators are rising."""
    total = (
        _points(incidence, _INCIDENCE_EDGES, _INCIDENCE_POINTS)
        + _points(seniors, _INCIDENCE_EDGES, _INCIDENCE_POINTS)
        + _points(growth, _GROWTH_EDGES, _GROWTH_POINTS)
        + _points(positivity, _POSITIVITY_EDGES, _POSITIVITY_POINTS)
    )
    return min(total + _RISE_POINTS * rises, _MOST_POINTS)


def _mean(history: Floats, days_ago: int, days: int) -> float:
    """Over the `days` that ended `days_ago`, less those that are missing."""
    total = 0.0
    count = 0.0
    for back in range(days_ago, days_ago + days):
        if not math.isnan(history[back]):
            total += history[back]
            count += 1
    return total / count


def update(controller: Controller) -> None:
    cases = controller.history[0]
    seniors = controller.history[1]
    tests = controller.settings[_TESTS]
    week = _mean(cases, 0, 7)
    five_days_earlier = _mean(cases, 5, 7)
    among_seniors = 14 * _mean(seniors, 0, 14)
    score = math.nan
    if not math.isnan(week + among_seniors + five_days_earlier):
        rises = int(among_seniors > ROUNDING * 14 * _mean(seniors, 7, 14))
        rises += int(min(week, tests) > ROUNDING * min(_mean(cases, 7, 7), tests))
        score = index(14 * _mean(cases, 0, 14), among_seniors, week / five_days_earlier, week / tests, rises)
    enter_score(controller, score)


RULE = Rule(
    kind="pes",
    settings=waiting_times(DAYS_UP, DAYS_DOWN)
    | {"tests": Setting(POSITIVE, "tests a day for each 100,000 people")},
    decide=decide,
    update=update,
    actuation="levels",
    tuned=("edges",),
    default_edges=EDGES,
    risk_index=True,
)

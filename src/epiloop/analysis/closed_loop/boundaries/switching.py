"""Where relays and alert levels come to rest: at efforts that they keep, on the reports that those efforts lead to."""

import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import cast

import numpy as np

from epiloop.analysis.closed_loop.equilibrium import ClosedLoopField, LoopEquilibrium
from epiloop.analysis.closed_loop.feedback import Feedback
from epiloop.compiler.loop_layout import LEVEL_SCALE
from epiloop.model.expressions.tree import Floats
from epiloop.model.rules import threshold
from epiloop.model.rules.base import HISTORY_DAYS, STATE_SIZE, Controller

# A relative change a day that is well above rounding, and too slight to cross an edge of the reports' size.
_TREND = 1e-9


def switches(feedback: Feedback) -> bool:
    """Whether its effort is one of a few, which a steady report decides."""
    return feedback.rule is threshold.RULE or feedback.rule.actuation == "levels"


def _step(feedback: Feedback, watched: Floats, effort: float, trend: float) -> float:
    """One step towards what the rule itself decides, once the series that it `watched` have long had that `trend`."""
    rule = feedback.rule
    scale = LEVEL_SCALE if rule.actuation == "levels" else 1.0
    output = round(effort * scale)
    reports = feedback.ascertainment * watched
    controller = SimpleNamespace(
        t=0.0,
        days=1,
        decisions=1,
        report=reports[0],
        history=np.outer(reports, 1 - trend * np.arange(HISTORY_DAYS)),
        settings=feedback.settings,
        edges=np.array(feedback.edges),
        levels=len(feedback.edges) + 1,
        output=output,
        score=math.nan,
        state=np.zeros(STATE_SIZE),
    )
    with np.errstate(all="ignore"):
        for step in filter(None, (rule.update, rule.decide)):
            step(cast(Controller, controller))
    return float(output + np.sign(controller.output - output)) / scale


def _next_effort(
    field: ClosedLoopField, feedback: Feedback, at: int, point: LoopEquilibrium | None, effort: float
) -> float:
    """A risk index jumps between falling and rising reports, so a rule rests only if neither moves it."""
    loops = [at, *feedback.further_series]
    watched = field.watched_by(loops, point) if point else np.zeros(len(loops))
    steps = (_step(feedback, watched, effort, trend) for trend in (0.0, -_TREND, _TREND))
    return next((step for step in steps if step != effort), effort)


def moved_by_any_trend(field: ClosedLoopField, point: LoopEquilibrium) -> list[str]:
    """The rules on a risk index that leave their level at `point` on the slightest rise or fall of the reports."""
    return [
        each.name
        for at, (each, effort) in enumerate(zip(field.feedbacks, point.efforts, strict=False))
        if each.rule.risk_index and _next_effort(field, each, at, point, effort) != effort
    ]


def resting_point(
    field: ClosedLoopField,
    feedbacks: Sequence[Feedback],
    efforts: Floats,
    solve: Callable[[Floats], LoopEquilibrium | None],
) -> LoopEquilibrium | None:
    """The rules switch one at a time from `efforts`, until none does. None if they come round, and so never rest.

    `solve` gives the equilibrium with infection at which the switching rules have the given efforts, if there is one.
    """
    switching = [at for at, each in enumerate(feedbacks) if switches(each)]
    tried = set()
    while (key := efforts[switching].tobytes()) not in tried:
        tried.add(key)
        point = solve(efforts)
        for at in switching:
            if (effort := _next_effort(field, feedbacks[at], at, point, efforts[at])) != efforts[at]:
                efforts = np.where(np.arange(len(efforts)) == at, effort, efforts)
                break
        else:
            return point
    return None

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


def switches(feedback: Feedback) -> bool:
    """Whether its effort is one of a few, which a steady report decides."""
    return feedback.rule is threshold.RULE or feedback.rule.actuation == "levels"


def _next_effort(feedback: Feedback, watched: Floats, effort: float) -> float:
    """One step towards what the rule itself decides, once the series that it `watched` have long been steady."""
    rule = feedback.rule
    scale = LEVEL_SCALE if rule.actuation == "levels" else 1.0
    output = round(effort * scale)
    reports = feedback.ascertainment * watched
    controller = SimpleNamespace(
        t=0.0,
        days=1,
        decisions=1,
        report=reports[0],
        history=np.repeat(reports[:, None], HISTORY_DAYS, axis=1),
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
            loops = [at, *feedbacks[at].further_series]
            watched = field.watched_by(loops, point) if point else np.zeros(len(loops))
            if (effort := _next_effort(feedbacks[at], watched, efforts[at])) != efforts[at]:
                efforts = np.where(np.arange(len(efforts)) == at, effort, efforts)
                break
        else:
            return point
    return None

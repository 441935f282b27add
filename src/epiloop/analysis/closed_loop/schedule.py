"""When each rule of a sampled-data loop decides, within a period that they all share.

Reviews and reports that do not repeat together meet at every phase in turn. The method of averaging then keeps the
longest review as the period, and fits the other rules into it, with reports of the same mean age.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from epiloop.analysis.closed_loop.feedback import Feedback
from epiloop.errors import ComputationError

# As in the engines, a time that falls on a decision is read just after it.
EPSILON = 1e-7

_CONTINUOUS_STEP = 0.25
# A common period that is longer than every review may have this many decisions.
_MOST_DECISIONS = 400
# The decisions of a period depend on each other through a dense matrix.
_MOST_IN_MEMORY = 6000


class RuleTiming(NamedTuple):
    """One rule's decisions, `interval` days apart.

    Under averaging, its true hold is `longer_by` days, and `waits` stand for the time since the last daily report.
    """

    interval: float
    longer_by: float = 0.0
    waits: tuple[float, ...] = ()


class DecisionSchedule(NamedTuple):
    """`decisions` has the time within the period, and the loop, of each."""

    period: float
    timings: list[RuleTiming]
    decisions: list[tuple[float, int]]
    is_averaged: bool


def is_sampled(feedback: Feedback) -> bool:
    return feedback.daily or feedback.review > 0


def decision_schedule(feedbacks: Sequence[Feedback], discrete: bool, averaged: bool) -> DecisionSchedule:
    """The exact schedule, unless there is none or the `averaged` one is asked for."""
    intervals = [_interval(each, discrete) for each in feedbacks]
    has_days = discrete or any(each.daily for each in feedbacks)
    exact = None if averaged else _common_period(intervals, has_days)
    if exact:
        period = exact
        timings = [RuleTiming(each) for each in intervals]
    else:
        period = float(math.floor(max(intervals) + EPSILON)) if discrete else max(intervals)
        timings = [_fitted(each, period, discrete) for each in feedbacks]
    if sum(period / each.interval for each in timings) > _MOST_IN_MEMORY:
        message = f"the rules take over {_MOST_IN_MEMORY:,} decisions within the longest review, too many for memory"
        raise ComputationError("A020", message)
    decisions = []
    for loop, (each, timing) in enumerate(zip(feedbacks, timings, strict=True)):
        times = _first(each) + timing.interval * np.arange(round(period / timing.interval))
        times = np.ceil(times - EPSILON) if discrete else times
        within = np.maximum((times + EPSILON) % period - EPSILON, 0.0)
        decisions += [(time, loop) for time in within.round(9).tolist()]
    return DecisionSchedule(period, timings, sorted(decisions), not exact)


def _interval(feedback: Feedback, discrete: bool) -> float:
    """The days between decisions."""
    if discrete:
        return max(feedback.review, 1.0)
    return feedback.review or (1.0 if feedback.daily else _CONTINUOUS_STEP)


def _first(feedback: Feedback) -> float:
    return feedback.first if feedback.review and math.isfinite(feedback.first) else feedback.lag


def _common_period(intervals: list[float], has_days: bool) -> float | None:
    cycles = intervals + [1.0] * has_days
    ratios = [Fraction(each / min(cycles)).limit_denominator(_MOST_DECISIONS) for each in cycles]
    period = min(cycles) * math.lcm(*(each.numerator for each in ratios))
    counts = period / np.array(cycles)
    repeats = np.allclose(counts, counts.round(), rtol=1e-9)
    is_short = counts[: len(intervals)].sum() <= _MOST_DECISIONS or counts.min() < 1.5
    return period if repeats and is_short else None


def _fitted(feedback: Feedback, period: float, discrete: bool) -> RuleTiming:
    """With the longest interval that divides `period`, and is no longer than the rule's own."""
    own = _interval(feedback, discrete)
    if discrete:
        days = max(each for each in range(1, math.floor(own + EPSILON) + 1) if period % each == 0)
        # Holds of two whole lengths alternate, and more days fall in the longer.
        part = own % 1
        return RuleTiming(days, own - days + part * (1 - part) / own)
    interval = period / math.ceil(period / own - EPSILON)
    if not is_sampled(feedback):
        return RuleTiming(interval)
    return RuleTiming(interval, max(own - interval, 0.0), _waits(feedback, own) if feedback.daily else ())


def _waits(feedback: Feedback, interval: float) -> tuple[float, float]:
    """Two points with the mean and the variance of the time from a daily report to a decision."""
    phases = round((_common_period([interval], has_days=True) or 0.0) / interval)
    times = _first(feedback) - feedback.lag + interval * np.arange(phases)
    waits = (times + EPSILON) % 1 - EPSILON
    mean = float(waits.mean()) if phases else 0.5
    deviation = float(waits.std()) if phases else math.sqrt(1 / 12)
    return max(mean - deviation, 0.0), max(mean + deviation, 0.0)

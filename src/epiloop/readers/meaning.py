"""What a series measures, and how often."""

import numpy as np

from epiloop.readers.cells import Floats
from epiloop.readers.names import suggests
from epiloop.readers.options import Kind

_CONVINCING_RISES = 20


def usual_spacing(days: Floats, default: float) -> float:
    """The commonest gap between dates; of equally common ones, the shortest."""
    if len(days) < 2:
        return default
    gaps, counts = np.unique(np.maximum(np.round(np.diff(days), 9), 1e-9), return_counts=True)
    commonest = float(gaps[np.argmax(counts)])
    # Dates that are sparse but share a step, such as every week bar the gaps, have that step.
    if gaps[0] == default and not (gaps % default).any() and 3 * counts[0] >= counts.max() and commonest != 7:
        return default
    return commonest


def cadence(days: Floats, period: float) -> str:
    gaps = np.diff(days)
    slack = 3 if period >= 28 else 1e-6
    if len(gaps) and np.mean(np.abs(gaps - period) <= slack) < 0.6:
        return "irregular"
    named = {1: "daily", 7: "weekly", 14: "fortnightly", 365: "yearly", 366: "yearly"}
    return (
        "monthly"
        if 28 <= period <= 31
        else named.get(round(period) if period > 300 or period % 1 == 0 else 0, f"every {period:g} days")
    )


def guess_kind(name: str, values: Floats) -> tuple[Kind, list[str]]:
    """The kind that the name and the shape suggest, with a note if they leave doubt."""
    known = values[~np.isnan(values)]
    # A running total that is reset to zero, or has zeros for days without a report, is still one.
    positive = known[known > 0]
    steps = np.diff(positive)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    mostly_positive = len(positive) > 0 and 2 * len(positive) > int(np.ptp(np.flatnonzero(known > 0)))
    climbs = rises >= 2 and falls <= rises / 8 and positive[-1] >= 0.8 * np.quantile(positive, 0.9)
    climbs = climbs and mostly_positive and (falls < 3 or _falls_are_isolated(steps))
    level = len(positive) > 7 and rises > 0 and not falls and (known[np.argmax(known > 0) :] > 0).all()
    doubt = "from its {}, but its {} suggests otherwise. Give --kind to be sure."

    if suggests(name, "cumulative") and not suggests(name, "rolling"):
        odd = falls > rises / 3 and falls > 2
        return "cumulative", ["The series is taken as cumulative " + doubt.format("name", "shape")] * odd
    for kind in ("incidence", "prevalence"):
        if suggests(name, kind):
            odd = climbs and not falls and rises >= 3 * _CONVINCING_RISES
            return kind, [f"The series is taken as {kind} " + doubt.format("name", "steady climb")] * odd
    if suggests(name, "total") and not falls:
        return "cumulative", []
    if climbs or level:
        note = (
            "The series is taken as cumulative only because it hardly ever falls; new cases in a growing "
            "epidemic can do the same. Give --kind to be sure."
        )
        doubtful = rises < _CONVINCING_RISES or rises < min(100, 30 * falls) or _is_smooth_growth(steps)
        return "cumulative", [note] * doubtful
    if rises >= 2 and mostly_positive and (falls <= rises / 3 or -steps[steps < 0].sum() < steps.sum() / 4):
        note = "The series is taken as incidence, though it falls so little that it may be cumulative."
        return "incidence", [f"{note} Give --kind to be sure."]
    return "incidence", []


def _is_smooth_growth(steps: Floats) -> bool:
    """Noise would have made new counts fall now and then. A model's output has none, so its climb proves nothing."""
    jumps = np.abs(np.diff(steps)) > np.maximum(1.5, 0.25 * np.abs(steps[1:]))
    return bool(jumps.mean() < 0.1 and steps[-1] > steps.max() / 2)


def _falls_are_isolated(steps: Floats) -> bool:
    """Corrections come singly, whereas an epidemic that has turned keeps falling."""
    falling = steps < 0
    return bool((falling[1:] & falling[:-1]).sum() <= falling.sum() / 3)

"""What a verdict of `stress` does not say by itself."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from epiloop.control.robustness.study import Study
from epiloop.model.expressions.tree import Floats

_ROUNDING = 1e-6


def caveats(study: Study, excess: Mapping[str, Floats], driven: Mapping[str, Floats]) -> Iterator[str]:
    """`excess` and `driven` are those of a typical run, day by day."""
    evaluator = study.evaluator
    goal = evaluator.model.goal
    if study.is_random and evaluator.risk and evaluator.runs * evaluator.risk < 1 - _ROUNDING:
        yield (
            f"Too few runs to show a probability of {1 - evaluator.risk:.1%}:"
            f" use {math.ceil(1 / evaluator.risk - _ROUNDING)} at the very least."
        )
    for text, trajectory in excess.items():
        if _heads_for_its_limit(trajectory):
            yield (
                f'"{text}" holds until day {evaluator.last_day:g}, but is then still heading for its limit.'
                " The verdict and the margins may change with more days."
            )
    for name, (low, high) in (goal.controls if goal else {}).items():
        if name in driven and (most := driven[name].max()) > high + _ROUNDING * (high - low):
            yield (
                f'The policy takes "{name}" to {most:.3g}, above the {high:g} that the goal\'s controls allow.'
                " The verdict ignores that bound: set the policy's level to keep to it."
            )


def _heads_for_its_limit(excess: Floats) -> bool:
    """Whether it is at its worst at the end, and would break within twice as long again at its last growth."""
    stretch = max(len(excess) // 10, 1)
    earlier, last = 1 + excess[[-1 - stretch, -1]]
    if not 0 < earlier < last <= 1 or last < 1 + np.nanmax(excess):
        return False
    return bool(math.log(last) + 20 * math.log(last / earlier) > 0)

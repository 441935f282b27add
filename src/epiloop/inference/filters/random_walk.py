"""Time-varying parameters: each is a Gaussian random walk, on a scale that keeps it within its range."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epiloop.arguments import require
from epiloop.errors import InputError
from epiloop.inference.extensions import TRANSMISSION, with_transmission
from epiloop.inference.transforms import Identity, Log, Logit, Transform
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats, Number
from epiloop.model.loading.overrides import resolve

DEFAULT_PROCESS_SD = 0.05
DEFAULT_PRIOR_SD = 0.5
_FURTHEST = 12.0


@dataclass(frozen=True)
class RandomWalk:
    """`process_sd` is the standard deviation of a day's step, and `prior_sd` that of the start.

    The scale is the logarithm for a positive value, the logit for a share, and otherwise the value itself.
    """

    label: str
    name: str
    start: float
    low: float
    high: float
    process_sd: float
    prior_sd: float

    @property
    def scale(self) -> str:
        if self.low < 0 or not 0 < self.start < self.high:
            return "value"
        return "logit" if self.high == 1 else "logarithm"

    @cached_property
    def transform(self) -> Transform:
        return Identity() if self.scale == "value" else Logit() if self.scale == "logit" else Log()

    def position(self, value: float) -> float:
        return float(self.transform.forward(np.asarray(value)))

    def value(self, position: Floats) -> Floats:
        return np.asarray(np.minimum(np.maximum(self.transform.inverse(position), self.low), self.high))

    @property
    def bounds(self) -> tuple[float, float]:
        """On the walk's scale. Far beyond these a value has no effect, so the data could never bring it back."""
        reach = math.inf if self.scale == "value" else _FURTHEST
        centre = self.position(self.start)
        return max(self.position(self.low), centre - reach), min(self.position(self.high), centre + reach)


def drifting(
    model: Model,
    given: Mapping[str, Floats],
    process_sds: Mapping[str, float],
    prior_sds: Mapping[str, float],
) -> tuple[Model, list[RandomWalk]]:
    """`transmission` stands for a factor on every new infection, unless the model has a value of that name."""
    found = []
    for label, process_sd in process_sds.items():
        require(f"the drift of {label}", process_sd, 0)
        if label == "transmission" and label not in model.parameters:
            model = with_transmission(model)
            name = TRANSMISSION
        else:
            name = resolve(model, label)
        entry = model.parameters.get(name)
        if entry is None or not isinstance(entry.value, Number):
            hint = "Multiply it by a new parameter of value 1, and let that drift."
            hint = hint if entry else "Compartments are always tracked."
            raise InputError(
                "E002", f'"{label}" is not a parameter with a plain number, so it cannot drift', hint=hint
            )
        if replaced := next((change for change in model.changes if name in change.set), None):
            hint = "Use `scale` in the change, or let transmission drift."
            raise InputError("E002", f'a change sets "{label}", so it cannot drift', replaced.place, hint)
        start = float(given.get(name, entry.value.value))
        low, high = entry.range
        if entry.range == (-math.inf, math.inf) and start > 0 and not model.signed:
            low = 0.0
        found.append(
            RandomWalk(
                label, name, start, low, high, float(process_sd), prior_sds.get(label, DEFAULT_PRIOR_SD)
            )
        )
    return model, found

"""A fit as a function from free values to predictions, for many sets of values at once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epiloop.compiler.lowering import lower
from epiloop.engines.ensemble import solve
from epiloop.errors import InputError
from epiloop.estimation.observations import Observations, whole_population
from epiloop.model.definition import POLICY, RESTRICTION, Model
from epiloop.model.expression import Floats, Number
from epiloop.model.settings import resolve, setting, with_inputs

_TOLERANCE = 1e-9
_DIFFERENCE = 1e-5


@dataclass(frozen=True)
class Free:
    """A value to estimate. The optimiser sees asinh(value / knee): a logarithm that can also reach zero."""

    name: str
    start: float
    low: float
    high: float

    @property
    def knee(self) -> float:
        return (
            1e-4 * (abs(self.start) or min(self.high - self.low, 1.0))
            if self.low >= 0
            else abs(self.start) or 1.0
        )


def free_values(model: Model, names: Sequence[str] | str | None, given: Mapping[str, Floats]) -> list[Free]:
    """By default, every parameter that is a plain number, other than restrictions and a policy's settings."""
    if names is None:
        names = [
            name
            for name, parameter in model.parameters.items()
            if isinstance(parameter.value, Number)
            and not name.startswith((POLICY, RESTRICTION))
            and name not in given
        ]
    listed = [name.strip() for name in names.split(",")] if isinstance(names, str) else names
    found = []
    for name in dict.fromkeys(resolve(model, spelt) for spelt in listed):
        entry = setting(model, name)
        if not isinstance(entry.value, Number):
            hint = f"Free the parameters that it is made of, or give it a number with --set {name}=VALUE."
            raise InputError(
                "E002", f'"{name}" is not a plain number, so it cannot be free', entry.place, hint
            )
        start = float(given.get(name, entry.value.value))
        low, high = entry.range
        if low == high:
            raise InputError("E002", f'"{name}" has a range of one value, so it cannot be free', entry.place)
        unstated = entry.range == (-math.inf, math.inf) and start > 0 and not model.signed
        found.append(Free(name, start, 0.0 if unstated else low, high))
    if not found:
        raise InputError("E002", "nothing is free to be fitted", hint="Name parameters with --free.")
    return found


class Problem:
    """Points are rows, in the optimiser's coordinates."""

    def __init__(
        self, model: Model, given: Mapping[str, Floats], free: list[Free], data: Observations
    ) -> None:
        self.model = with_inputs(model, [each.name for each in free])
        self.given = given
        self.free = free
        self.data = data
        self.system = lower(self.model, [each.name for each in data.series], model.discrete)
        self.times = data.times(0.0)
        self.observed = np.concatenate([each.values for each in data.series])
        self.series_of = np.repeat(np.arange(len(data.series)), [len(each.values) for each in data.series])
        self._knees = np.array([each.knee for each in free])
        self.start, self.low, self.high = (
            self.point(np.array([getattr(each, key) for each in free])) for key in ("start", "low", "high")
        )

    def point(self, values: Floats) -> Floats:
        return np.asarray(np.arcsinh(values / self._knees))

    def values(self, points: Floats) -> Floats:
        bounds = np.array([(each.low, each.high) for each in self.free])
        return np.asarray(np.clip(np.sinh(np.clip(points, -700, 700)) * self._knees, *bounds.T))

    def value_slopes(self, point: Floats) -> Floats:
        return np.asarray(np.cosh(point) * self._knees)

    def paths(self, points: Floats, forgiving: bool = True) -> dict[str, Floats]:
        """Each observed name over run and `times`. A run that fails is NaN."""
        values = {
            **self.given,
            **dict(zip((each.name for each in self.free), self.values(points).T, strict=True)),
        }
        columns = solve(self.system, values, self.times, tolerance=_TOLERANCE, forgiving=forgiving)
        return {name: whole_population(self.model, name, column) for name, column in columns.items()}

    def predict(self, points: Floats, forgiving: bool = True) -> Floats:
        paths = self.paths(points, forgiving)
        return np.hstack([each.predicted(paths[each.name], self.times) for each in self.data.series])

    def jacobian(self, point: Floats) -> Floats:
        """Central differences. Each pair lies in one block and shares its steps, so the solver's error cancels."""
        steps = _DIFFERENCE * np.eye(len(point))
        above, below = np.minimum(point + steps, self.high), np.maximum(point - steps, self.low)
        found = self.predict(np.stack([above, below], axis=1).reshape(-1, len(point)))
        return np.nan_to_num((found[::2] - found[1::2]).T / np.diag(above - below), posinf=0, neginf=0)

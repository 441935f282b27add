"""From what happens to what is reported: a share of it, some days late, more on some weekdays than on others."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import gammainc

from epiloop.arguments import require
from epiloop.errors import InputError, suggest
from epiloop.inference.free_parameters import Free
from epiloop.model.expressions.tree import Floats
from epiloop.model.groups import split_selection
from epiloop.observation.series import Observations, Observed

LONGEST_DELAY = 90
# Each setting's range, and where a fit starts when it is given no value.
_SETTINGS = {
    "reported": (0.0, 1.0, 0.5),
    "delay": (0.0, LONGEST_DELAY, 3.0),
    "delay_sd": (0.0, LONGEST_DELAY, 2.0),
}
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


class Reporting:
    """Settings are named after what is observed, as in cases.delay. They hold for all its groups."""

    def __init__(self, data: Observations) -> None:
        self.data = data
        self.given: dict[str, Floats] = {}
        self.free: list[Free] = []
        self._owners = {split_selection(each.name)[0] for each in data.series}
        self._weekdays = _WEEKDAYS if data.origin else [f"day_{day}" for day in range(7)]

    def owns(self, name: str) -> bool:
        owner, dot, _ = name.rpartition(".")
        return bool(dot) and owner in self._owners

    def set(self, name: str, value: Any) -> None:
        low, high, _ = _SETTINGS[self._key(name, list(_SETTINGS))]
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = value
        require(name, number, low, high)
        self.given[name] = np.array([number])

    def set_free(self, name: str) -> None:
        if (key := self._key(name, [*_SETTINGS, "weekdays"])) == "weekdays":
            stem = name.removesuffix(key)
            self.free += [Free(stem + day, 1.0, 0.0, math.inf, name, name) for day in self._weekdays[1:]]
        else:
            low, high, start = _SETTINGS[key]
            self.free.append(Free(name, float(self.given.get(name, [start])[0]), low, high, name, name))

    def _key(self, name: str, valid: list[str]) -> str:
        owner, _, key = name.rpartition(".")
        if key not in valid:
            raise InputError("E002", f'"{name}" is no setting of reports', hint=suggest(key, valid))
        series = [each for each in self.data.series if split_selection(each.name)[0] == owner]
        if key != "reported" and (self.data.times(0.0) % 1).any():
            raise InputError("E002", f'"{name}" needs data on whole days')
        if key == "weekdays" and any(len(np.unique(each.ends % 7)) == 1 for each in series):
            raise InputError("E002", f'"{name}" cannot be fitted: every report falls on the same weekday')
        return key

    def check(self) -> None:
        names = {*self.given, *(each.name for each in self.free)}
        for name in names:
            if name.endswith(".delay_sd") and name.removesuffix("_sd") not in names:
                raise InputError("E002", f'"{name}" needs a mean, {name.removesuffix("_sd")}')

    def reported(self, series: Observed, path: Floats, free: Mapping[str, Floats]) -> Floats:
        """`path` is over run and day from day 0, and each of `free` over run."""
        stem = split_selection(series.name)[0] + "."
        known = {
            name.removeprefix(stem): value[:, None]
            for name, value in {**self.given, **free}.items()
            if name.startswith(stem)
        }
        if "delay" in known:
            path = _delayed(path, known["delay"], known.get("delay_sd", known["delay"] / 2), series.is_count)
        if self._weekdays[1] in known:
            factors = np.hstack([np.ones((len(path), 1)), *(known[day] for day in self._weekdays[1:])])
            weekday = (np.arange(path.shape[1]) + (self.data.origin.weekday() if self.data.origin else 0)) % 7
            path = path * (factors / factors.mean(axis=1, keepdims=True))[:, weekday]
        return path * known["reported"] if "reported" in known else path

    def notes(self, values: Mapping[str, float]) -> list[str]:
        known = {name: float(value[0]) for name, value in self.given.items()} | dict(values)
        return [
            f"{each.column}: the first reports are partly of events before day 0, which the model lacks."
            " Give the model an earlier `start`."
            for each in self.data.series
            if each.is_count
            and (delay := known.get(split_selection(each.name)[0] + ".delay"))
            and each.ends[0] <= delay
            and each.values[0] >= max(5, 0.3 * np.median(each.values[each.ends <= 2 * delay + 3]))
        ]


def _delayed(path: Floats, mean: Floats, sd: Floats, is_count: bool) -> Floats:
    """The delay is gamma, from a moment spread evenly over its day. Before day 0, a level is as on day 0."""
    mean = np.maximum(mean, 1e-9)
    shape = (mean / np.maximum(sd, 1e-3 * mean)) ** 2
    lags = np.arange(min(path.shape[1], math.ceil((mean + 12 * sd + 12 * sd**2 / mean).max()) + 2) + 1)
    scaled = lags * shape / mean
    integral = lags * gammainc(shape, scaled) - mean * gammainc(shape + 1, scaled)
    weights = np.diff(np.diff(integral), prepend=0)
    before = 0.0 if is_count else path[:, :1]
    above = path - before
    late = np.zeros_like(path)
    for lag in range(weights.shape[1]):
        late[:, lag:] += weights[:, lag, None] * above[:, : path.shape[1] - lag]
    return np.asarray(late + before)

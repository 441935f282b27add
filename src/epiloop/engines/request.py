"""What `simulate` asks of an engine."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epiloop.arguments import require
from epiloop.compiler.lowering.feedback_loops import NOISE_KEY
from epiloop.compiler.lowering.guards import WHOLE_PEOPLE
from epiloop.compiler.lowering.system import default_report
from epiloop.compiler.lowering.totals.allocation import RESERVE
from epiloop.engines.runtime.random_streams import new_streams
from epiloop.errors import InputError
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats, Number
from epiloop.model.sections.policy import is_noisy, setting_of

# An option that says that the values are draws, whose initial numbers of people need not be whole.
DRAWN = "drawn"
# Keeps the sensors' random streams apart from those of the epidemic.
_SENSORS = 0x5E7


def of_runs(values: Mapping[str, Floats], runs: int | slice | NDArray[np.int64]) -> dict[str, Floats]:
    """The values of some runs. One that all runs share stays a single number."""
    return {name: value[runs] if np.ndim(value) else value for name, value in values.items()}


class Chunk(NamedTuple):
    """Some of a request's runs, without all that they share with the rest."""

    first_run: int
    runs: int
    values: Mapping[str, Floats]


@dataclass(frozen=True)
class Request:
    """Runs `first_run` onwards of an ensemble. `values` holds inputs by name: one number, or one for each run.

    An engine answers with each column of `report`, over run and time and, where it has them, group.
    `options` holds those of the engine's own options that were given. Where `reported` marks some of the
    times, flows are counted from the last of those. `start` is the day of the initial values; only the
    deterministic engines take one other than 0. With `any_order`, the columns need not be contiguous in memory.
    """

    model: Model
    values: Mapping[str, Floats]
    times: Floats
    runs: int = 1
    first_run: int = 0
    seed: int = 0
    workers: int | None = None
    report: tuple[str, ...] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    reported: NDArray[np.bool_] | None = None
    start: float = 0.0
    any_order: bool = False

    @property
    def values_per_run(self) -> int:
        """At most: a column that does not differ by group holds fewer."""
        return len(self.report or default_report(self.model)) * self.model.groups * len(self.times)

    def split(self, length: int, block_width: int) -> list[Chunk]:
        """Chunks of about `length` runs. Runs that would share a block stay together."""
        length = max(length // block_width, 1) * block_width
        # A few runs left by themselves would get a narrower block.
        starts = range(0, max(self.runs - block_width + 1, 1), length)
        return [
            Chunk(self.first_run + begin, end - begin, of_runs(self.values, slice(begin, end)))
            for begin, end in itertools.pairwise([*starts, self.runs])
        ]

    def sample(self, runs: int) -> Chunk:
        """At most so many runs, with values from all over the request."""
        chosen = np.random.default_rng(0).choice(self.runs, min(runs, self.runs), replace=False)
        return Chunk(self.first_run, len(chosen), of_runs(self.values, np.sort(chosen)))

    def restricted_to(self, chunk: Chunk) -> "Request":
        return replace(self, first_run=chunk.first_run, runs=chunk.runs, values=chunk.values)

    def with_derived_inputs(self, whole_people: bool = True) -> "Request":
        """With each run's key to its sensors' noise, the last day for a planner that has no `until`, and the step."""
        if not (whole_people or self.model.policies or self.model.strata):
            return self
        values = dict(self.values)
        if whole_people:
            values[WHOLE_PEOPLE] = np.asarray(1.0)
        if NOISE_KEY not in values and is_noisy(self.model):
            values[NOISE_KEY] = noise_keys(self.seed, self.first_run, self.runs)
        for name in filter(None, (setting_of(policy, "until") for policy in self.model.policies)):
            if self.model.parameters[name].value == Number(0.0):
                given = values.get(name, 0.0)
                values[name] = np.where(given, given, float(self.times[-1]))
        if self.model.strata and (step := self.options.get("step", float(self.model.discrete))):
            values[RESERVE] = np.asarray(2.0 * step)
        return replace(self, values=values)

    def step(self, default: float = 1.0) -> float:
        """The length of a fixed step, on which every report must fall."""
        step = self.options.get("step", 1.0 if self.model.discrete else default)
        require("step", step, 1e-6)
        if self.model.discrete and step != 1:
            raise InputError(
                "S008", f'model "{self.model.name}" has daily probabilities, so its step is one day'
            )
        steps = self.times / step
        between = np.abs(steps - np.round(steps)) > 1e-6
        if between.any():
            hint = "Choose days and every as multiples of the step."
            message = f"day {self.times[between][0]:g} falls between two steps of {step:g} days"
            raise InputError("S008", message, hint=hint)
        return float(step)


def noise_keys(seed: int, first_run: int, runs: int) -> Floats:
    """Whole numbers that a float holds exactly. Runs with the same key meet the same noise."""
    return (new_streams(seed, first_run, runs, _SENSORS)[:, 0] & (2**52 - 1)).astype(float)

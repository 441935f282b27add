"""The effective reproduction number and the growth rate, in any state of any model."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from epiloop.analysis.eigenvalues import leading
from epiloop.analysis.next_generation import InfectedSubsystem, frozen
from epiloop.analysis.vector_field import VectorField
from epiloop.errors import ComputationError
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats

_ENTRIES_AT_ONCE = 2_000_000


def reproduction_at(
    model: Model,
    values: Mapping[str, Floats],
    states: Floats,
    time: float | Floats,
    efforts: Sequence[float | Floats] = (),
) -> tuple[Floats, Floats]:
    """The effective R and the growth rate a day, for each run, were conditions to stay as they are.

    `values` holds inputs by name, as for `solve`, and `states` is over (run, state, group): report
    `lowering.state_names(model)` to get it. Changes in force at `time` count. Policies are at rest unless
    `efforts` gives what `lowering.effort_names(model)` reported. A run that failed gives NaN, and so does
    R where some of the infected never recover.
    """
    return in_batches(VectorField(model, values, time, efforts), states, frozen)


def at_start(snapshot: VectorField) -> tuple[float, float]:
    """The effective R and the growth rate in the population of day 0, with its immunity. NaN where there is none."""
    try:
        (number,), (growth,) = in_batches(snapshot, snapshot.start(), frozen)
    except ComputationError:
        return np.nan, np.nan
    return float(number), float(growth)


def in_batches(
    snapshot: VectorField, states: Floats, build: Callable[[VectorField, Floats], InfectedSubsystem]
) -> tuple[Floats, Floats]:
    """R and the growth rate of the block that `build` gives for each run, in bounded memory."""
    runs = max(len(states), snapshot.runs)
    states = np.broadcast_to(np.asarray(states, dtype=float), (runs, *np.shape(states)[1:]))
    length = max(1, _ENTRIES_AT_ONCE // (len(snapshot.infected) * snapshot.model.groups) ** 2)
    parts = [slice(first, first + length) for first in range(0, runs, length)]
    found = [leading(build(snapshot.of_runs(part), states[part]), snapshot.model.discrete) for part in parts]
    numbers, growth = np.concatenate(found, axis=1)
    failed = ~np.isfinite(states).all(axis=(1, 2))
    return np.where(failed, np.nan, numbers), np.where(failed, np.nan, growth)

"""The effective reproduction number and the growth rate, in any state of any model.

R is the spectral radius of F V⁻¹, with every rate per infected person frozen at its value in that state.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from epiloop.analysis.eigenvalues import reproduction_and_growth
from epiloop.analysis.next_generation import InfectedSubsystem, frozen_coefficients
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
    return in_batches(VectorField(model, values, time, efforts), states, frozen_coefficients)


def initial_reproduction(vector_field: VectorField) -> tuple[float, float]:
    """The effective R and the growth rate in the population of day 0, with its immunity. NaN where there is none."""
    try:
        (number,), (growth,) = in_batches(vector_field, vector_field.start(), frozen_coefficients)
    except ComputationError:
        return np.nan, np.nan
    return float(number), float(growth)


def in_batches(
    vector_field: VectorField, states: Floats, build: Callable[[VectorField, Floats], InfectedSubsystem]
) -> tuple[Floats, Floats]:
    """R and the growth rate of the infected subsystem that `build` gives for each run, in bounded memory."""
    runs = max(len(states), vector_field.runs)
    states = np.broadcast_to(np.asarray(states, dtype=float), (runs, *np.shape(states)[1:]))
    batch_size = max(1, _ENTRIES_AT_ONCE // (len(vector_field.infected) * vector_field.model.groups) ** 2)
    batches = [slice(first, first + batch_size) for first in range(0, runs, batch_size)]
    found = [
        reproduction_and_growth(
            build(vector_field.of_runs(batch), states[batch]), vector_field.model.discrete
        )
        for batch in batches
    ]
    numbers, growth = np.concatenate(found, axis=1)
    failed = ~np.isfinite(states).all(axis=(1, 2))
    return np.where(failed, np.nan, numbers), np.where(failed, np.nan, growth)

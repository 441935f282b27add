"""How each run of a stochastic ensemble turned out: its final size, its peak, and whether it died out early."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from epiloop.errors import warn
from epiloop.experiments.outcomes import infection_counts
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats
from epiloop.model.reservoirs import counted_in

# Coordinates along `run`. The dot keeps them apart from any name in a model.
SIZE, PEAK, EXTINCT, ONGOING = OUTCOMES = tuple(
    f"outbreak.{name}" for name in ("size", "peak", "extinct", "ongoing")
)


def needed_flows(model: Model) -> tuple[str, ...]:
    """What `outbreak_outcomes` needs reported beside the compartments."""
    return tuple(infection_counts(model)[1])


def outbreak_outcomes(model: Model, columns: Mapping[str, Floats]) -> dict[str, NDArray[np.generic]]:
    """An outbreak is extinct early if it ends with the infected never more than √N above their number on day 0.

    Demographic stochasticity alone carries a count about that far, and a major outbreak goes much further.
    """

    def total(name: str) -> Floats:
        column = columns[name]
        return np.asarray(column.sum(axis=2) if column.ndim == 3 else column)

    if message := counted_in(model, "outbreak size and peak"):
        warn(message)
    infected = np.asarray(sum(map(total, model.infected)))
    people = sum(columns[name][:, 0].reshape(len(infected), -1).sum(axis=1) for name in model.compartments)
    on_leaving, flows = infection_counts(model)
    # Infections counted as they end miss those still infected; counted as they begin, they miss the first cases.
    uncounted = infected[:, -1 if on_leaving else 0]
    size = uncounted + sum(count * total(name).sum(axis=1) for name, count in flows.items())
    peak = infected.max(axis=1)
    ongoing = infected[:, -1] > 0
    return {
        SIZE: size * (np.nan if on_leaving is None else 1),
        PEAK: peak,
        EXTINCT: ~ongoing & (peak <= infected[:, 0] + np.sqrt(people)),
        ONGOING: ongoing,
    }

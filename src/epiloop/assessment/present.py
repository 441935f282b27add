"""From a model and reports to draws of the epidemic up to the last report."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from epiloop.assessment.likelihood import Likelihood
from epiloop.assessment.posterior import Posterior, sample
from epiloop.assessment.structure import find_structure
from epiloop.assessment.unknowns import set_up
from epiloop.errors import InputError
from epiloop.estimation.extensions import with_transmission
from epiloop.estimation.observations import Observations
from epiloop.model.definition import Model
from epiloop.model.expression import Floats
from epiloop.model.units import counts_people

# The days of data that are fitted, and those that the model runs before them for its state to settle.
WINDOW = 91
RUN_IN = 21
FEWEST_DAYS, FEWEST_REPORTS, FEWEST_PEOPLE = 13, 4, 20


@dataclass(frozen=True)
class Epidemic:
    """A model with the user's values, its state before the epidemic, and the names that the user fixed."""

    model: Model
    start: Mapping[str, Floats]
    fixed: frozenset[str]


def usable(model: Model, data: Observations, until: float = np.inf) -> Observations:
    """The latest stretch of the data, less negative corrections. Whatever is left out is noted."""
    series, notes = [], list(data.notes)
    now = max(each.ends[each.ends <= until].max(initial=-np.inf) for each in data.series)
    for each in data.series:
        if not counts_people(model, each.name):
            raise InputError("E001", f'assess needs counts of people, and "{each.name}" is not one')
        recent = (each.ends <= now) & (each.starts >= now - WINDOW)
        if negative := [data.when(day) for day in each.ends[recent & (each.values < 0)]]:
            notes.append(f"{each.column}: negative values are left out of the fit ({', '.join(negative)}).")
        series.append(kept := each.subset(recent & (each.values >= 0)))
        if len(kept.values) < FEWEST_REPORTS or kept.ends[-1] - kept.starts[0] < FEWEST_DAYS:
            message = f'"{each.column}" has {len(kept.values)} usable reports in the last {WINDOW} days'
            raise InputError(
                "E003", message, hint=f"It takes {FEWEST_REPORTS} or more, over two weeks or more."
            )
        if kept.ends[-1] < now - 7:
            notes.append(
                f"{each.column}: its last report is of {data.when(kept.ends[-1])}, before the others end."
            )
    if (
        most := max(each.values.sum() if each.is_count else each.values.max() for each in series)
    ) < FEWEST_PEOPLE:
        message = f"the reports of the last {WINDOW} days count {most:g} people, too few to show a trend"
        raise InputError("E003", message)
    return replace(data, series=tuple(series), notes=tuple(notes))


def estimate(epidemic: Epidemic, data: Observations, draws: int, random: np.random.Generator) -> Posterior:
    population = sum(people.sum() for people in epidemic.start.values())
    for each in data.series:
        if (people := each.values.sum() if each.is_count else each.values.max()) > population:
            hint = "Check the population, and whether the column is a running total (--kind cumulative)."
            raise InputError(
                "E003", f'"{each.column}" counts {people:,.0f} people, of {population:,.0f} in all', hint=hint
            )
    model = with_transmission(epidemic.model)
    first = np.floor(min(each.starts[0] for each in data.series)) - RUN_IN
    structure = find_structure(model, epidemic.start, data, first)
    setup = set_up(model, structure, data, first, epidemic.fixed)
    return sample(Likelihood(setup, data), draws, random)

"""The priors of an assessment: on parameters, on the initial state and on the level of transmission.

Each is log-normal, or logit-normal where the value has an upper bound. `Setup` holds a model with an input for each.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from epiloop.assessment.structure import CompartmentRoles, by_group, starting_from
from epiloop.inference.extensions import TRANSMISSION, infection_flows
from epiloop.inference.priors import FreeValue
from epiloop.inference.transforms import unconstraining
from epiloop.model.checks import reachable_names
from epiloop.model.definition import RESTRICTION, Change, Model, Parameter
from epiloop.model.expressions.tree import Expression, Floats, Name, Number, call, factors
from epiloop.model.groups import group_mask, split_selection
from epiloop.observation.series import Observations

# Transmission is constant for this many days at a time. Its random walk goes on for this many days ahead.
PIECE = 4
WANDERING = 16

INFECTED = "(infected)"
IMMUNE = "(immune)"
LEVEL = "(level)"
# 95% ranges where the model states none: a factor on a parameter, and on first guesses; and the immune share.
_PARAMETER_FACTOR = 1.4
_LEVEL_FACTOR = 4.0
_SEED_FACTOR = 300.0
_STOCK_FACTOR = 5.0
_IMMUNE_SHARE = (0.01, 0.4)
_MOST_INFECTED = 0.25


@dataclass(frozen=True, kw_only=True)
class UncertainInput(FreeValue):
    """A free value that has a prior, and a description for the report."""

    prior: tuple[float, float]
    about: str


def _within(
    name: str, about: str, plausible: tuple[float, float], low: float = 0.0, high: float = math.inf
) -> UncertainInput:
    """A value whose prior has the 95% range `plausible`. It starts at the prior median."""
    transform = unconstraining(low, high)
    median = transform.inverse(transform.forward(np.array(plausible)).mean())
    return UncertainInput(name, float(median), low, high, transform, prior=plausible, about=about)


def _around(
    name: str, about: str, median: float, factor: float, low: float = 0.0, high: float = math.inf
) -> UncertainInput:
    """A value, or its odds, that lies within `factor` of `median` with probability 95%."""
    transform = unconstraining(low, high)
    ends = transform.inverse(transform.forward(np.array(median)) + np.log([1 / factor, factor]))
    return _within(name, about, (float(ends[0]), float(ends[1])), low, high)


@dataclass(frozen=True)
class Setup:
    """`model` runs from `first`. Its transmission is the input `LEVEL`, then a new input at each of `knots`, the last
    `future` of which lie at or after `now`.
    """

    model: Model
    first: float
    now: float
    unknowns: tuple[UncertainInput, ...]
    knots: Floats
    future: int
    population: float

    @property
    def past(self) -> int:
        return len(self.knots) - self.future

    def inputs(self, values: Floats, ahead: Floats | None = None) -> dict[str, Floats]:
        """The model's inputs. A row of `values` has the unknowns, then the past steps of log transmission.

        Those steps, and the future ones in `ahead`, are on the scale of one day.
        """
        count = len(self.unknowns)
        inputs = {each.name: values[:, at] for at, each in enumerate(self.unknowns)}
        steps = values[:, count : count + self.past]
        if ahead is not None:
            steps = np.hstack([steps, ahead])
        with np.errstate(over="ignore"):
            levels = inputs[LEVEL] * np.exp(np.cumsum(steps * math.sqrt(PIECE), axis=1)).T
        return inputs | {_piece(at): level for at, level in enumerate(levels)}


def _piece(at: int) -> str:
    return f"(transmission {at})"


def set_up(
    model: Model, structure: CompartmentRoles, data: Observations, first: float, fixed: Collection[str]
) -> Setup:
    """`fixed` names the values that the user gave."""
    now = max(each.ends[-1] for each in data.series)
    earliest = min(each.starts[0] for each in data.series)
    knots = now + PIECE * np.arange(-math.ceil((now - earliest) / PIECE), WANDERING // PIECE)
    population = float(sum(people.sum() for people in structure.start.values()))
    initial, of_state = _starting_state(model, structure, data, population, fixed)
    unknowns = (
        *_parameters(model, fixed),
        *of_state,
        _around(
            LEVEL, "transmission at the start, as a multiple of the model's", structure.level, _LEVEL_FACTOR
        ),
    )
    inputs = [each.name for each in unknowns if each.name not in model.parameters]
    inputs += map(_piece, range(len(knots)))
    changes = [
        Change(Number(float(day)), set={TRANSMISSION: Name(_piece(at))}) for at, day in enumerate(knots)
    ]
    parameters = {name: Parameter(Number(1.0)) for name in inputs} | {TRANSMISSION: Parameter(Name(LEVEL))}
    drifting = starting_from(replace(model, changes=(*model.changes, *changes)), initial, parameters)
    return Setup(drifting, first, now, unknowns, knots, WANDERING // PIECE, population)


def _parameters(model: Model, fixed: Collection[str]) -> list[UncertainInput]:
    formulas = [
        *(flow.value for flow in model.flows.values()),
        *(each.value for each in model.outputs.values()),
    ]
    formulas += [weight.value for stratum in model.strata for weight, _ in stratum.transmission]
    used = {name for formula in formulas for name in reachable_names(model, formula)}
    # A factor of every infection cannot be told from the level of transmission, which is estimated anyway.
    absorbed = set.intersection(*(set(factors(model.flows[name].value)) for name in infection_flows(model)))
    found = []
    for name, parameter in model.parameters.items():
        value = parameter.value
        low, high = parameter.range
        if name not in used or name in fixed or name.startswith(RESTRICTION) or not isinstance(value, Number):
            continue
        if parameter.plausible and (low > -math.inf or parameter.plausible[0] > 0):
            found.append(
                _within(name, parameter.about, parameter.plausible, low if low > -math.inf else 0, high)
            )
        elif name not in absorbed and max(low, 0) < value.value < high:
            found.append(_around(name, parameter.about, value.value, _PARAMETER_FACTOR, max(low, 0), high))
    return found


def _first_levels(model: Model, data: Observations, sizes: Floats) -> dict[str, Floats]:
    """By group, for whatever an observed level is made of. A group with no report is like the others, per head."""
    per_head: dict[str, Floats] = {}
    for each in (each for each in data.series if not each.is_count):
        selection = split_selection(each.name)[1]
        mask = group_mask(model, selection) if selection else np.ones(model.groups)
        share = max(each.values[0], 1.0) / max(mask @ sizes, 1.0)
        for name in reachable_names(model, Name(each.name)):
            per_head[name] = np.where(mask > 0, share, per_head.get(name, np.nan))
    return {name: np.where(np.isnan(each), np.nanmean(each), each) * sizes for name, each in per_head.items()}


def _starting_state(
    model: Model, structure: CompartmentRoles, data: Observations, population: float, fixed: Collection[str]
) -> tuple[dict[str, Expression], list[UncertainInput]]:
    start = structure.start
    sizes = np.sum(list(start.values()), axis=0)
    most = _MOST_INFECTED * population
    seed = min(structure.seed, most / 10)
    unknowns = [_around(INFECTED, "people infected when the model starts", seed, _SEED_FACTOR, high=most)]
    initial = {name: by_group(model, people) for name, people in start.items()}
    for name, shape in structure.shape.items():
        if name not in fixed:
            initial[name] = call("*", Name(INFECTED), by_group(model, shape))

    levels = _first_levels(model, data, sizes)
    for name in model.compartments:
        if name in fixed or name in structure.susceptible or name in structure.shape:
            continue
        if name in levels:
            total = max(float(levels[name].sum()), 1.0)
            share = by_group(model, levels[name] / levels[name].sum())
            # A running total, such as the dead, holds all who came before the data begin.
            unknowns.append(
                _around(f"({name})", f"people in {name} when the model starts", total, _STOCK_FACTOR)
            )
            initial[name] = call("*", Name(f"({name})"), share)
        elif name == structure.immune and not start[name].any():
            about = f"share who are immune (in {name}) when the model starts"
            unknowns.append(_within(IMMUNE, about, _IMMUNE_SHARE, high=1.0))
            initial[name] = call("*", Name(IMMUNE), by_group(model, sizes))

    # The susceptible are whoever is left, divided among their compartments as in the model.
    taken = [call("neg", value) for name, value in initial.items() if name not in structure.susceptible]
    left = call("+", by_group(model, sizes), *taken)
    susceptible = np.sum([start[name] for name in structure.susceptible], axis=0)
    for name in structure.susceptible:
        initial[name] = call(
            "*", left, by_group(model, start[name] / np.where(susceptible > 0, susceptible, 1))
        )
    return initial, unknowns

"""The steps that a plan is computed in, and the course that given controls take over them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from epiloop.control.optimal.plant import PEAK, TICK, Plant
from epiloop.errors import ComputationError
from epiloop.model.expressions.tree import Floats

MOST_FINENESS = 32
_LEVELS = np.linspace(0, 1, 11)


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Controls hold from one of `edges` to the next. Each such period has the same number of steps, some empty.

    `ticks` is over (period, step, `TICK`): the step's start, its length, 0 where it begins a day's count of the
    flows, 1 over the time counted by its end, and 0 where other controls take over at its end. `closes` marks the
    steps that end a day.
    """

    edges: Floats
    ticks: Floats
    closes: NDArray[np.bool_]

    @property
    def periods(self) -> int:
        return int(self.ticks.shape[0])

    @property
    def steps(self) -> int:
        return int(self.ticks.shape[1])

    @cached_property
    def flat(self) -> Any:
        return matrix(self.ticks.reshape(-1, TICK).T)


def time_grid(plant: Plant, first: float, last: float, step: float, fineness: int) -> TimeGrid:
    """Steps end on whole days and on switches, and each is then cut into `fineness` parts."""
    edges = np.append(np.arange(first, last - 1e-6, step), last)
    stops = np.concatenate([edges, np.arange(np.ceil(first), last), plant.switches(first, last)])
    stops = np.unique(np.round(stops, 9))
    begins = (stops[:-1, None] + np.diff(stops)[:, None] * np.arange(fineness) / fineness).ravel()
    ends = np.append(begins[1:], stops[-1])
    period = np.searchsorted(np.round(edges, 9), begins, side="right") - 1
    place = np.arange(len(begins)) - np.searchsorted(period, period)
    counted_from = np.maximum(np.floor(begins), np.round(edges, 9)[period])
    ticks = np.empty((len(edges) - 1, place.max() + 1, TICK))
    ticks[:] = np.c_[edges[1:], np.zeros_like(edges[1:]), np.ones((len(edges) - 1, 3))][:, None]
    goes_on = ~np.isin(ends, np.round(edges[:-1], 9))
    ticks[period, place] = np.c_[
        begins, ends - begins, begins > counted_from, 1 / (ends - counted_from), goes_on
    ]
    closes = np.zeros(ticks.shape[:2], dtype=bool)
    closes[period, place] = (ends == np.floor(ends)) | np.isin(ends, np.round(edges, 9))
    return TimeGrid(edges, ticks, closes)


def matrix(values: Floats) -> Any:
    """CasADi takes a flat list many times faster than an array."""
    return ca.reshape(ca.DM(values.ravel(order="F").tolist()), *values.shape)


def array(values: Any) -> Floats:
    return np.asarray(values.full(), dtype=float)


@dataclass(frozen=True, eq=False)
class Rollout:
    """`states` is over the edges of the periods, and `checks` over (period, step, check), -inf where none applies."""

    shares: Floats
    states: Floats
    checks: Floats
    final: Floats
    cost: float
    excess: float


def roll_out(plant: Plant, on: TimeGrid, start: Floats, shares: Floats, parameters: Floats) -> Rollout:
    """`shares` is over (period, control), or one row for all periods."""
    shares = np.broadcast_to(shares, (on.periods, plant.levers.size))
    path = plant.path(on.periods * on.steps)
    given = matrix(np.repeat(shares, on.steps, axis=0).T)
    states, checks, final = map(array, path(np.r_[start, np.zeros(plant.flows)], given, parameters, on.flat))
    states = np.vstack([start, states[: plant.size, on.steps - 1 :: on.steps].T])
    checks = np.where(applies(plant, on), checks.T.reshape(on.periods, on.steps, -1), -np.inf)
    is_peak = np.array([check.condition == PEAK for check in plant.always], dtype=bool)
    total = states[-1, -1] + (checks[..., is_peak].max() if is_peak.any() else 0.0)
    worst = np.r_[checks[..., ~is_peak].max(axis=(0, 1)), final[:, -1]]
    excess = np.maximum(worst, 0).sum() if np.isfinite(states).all() else np.inf
    return Rollout(
        shares, states, checks, final[:, -1], float(total), float(np.nan_to_num(excess, nan=np.inf))
    )


def applies(plant: Plant, on: TimeGrid) -> NDArray[np.bool_]:
    """Over (period, step, check). A check on a flow reads its count for the day."""
    counts = np.array([check.counts_flows for check in plant.always], dtype=bool)
    return np.where(counts, on.closes[..., None], on.ticks[..., 1:2] > 0)


def steady(plant: Plant, on: TimeGrid, start: Floats, parameters: Floats) -> list[Rollout]:
    """Constant controls from the mildest to the strictest, where strict is whichever way lowers the infected."""

    def infected(shares: Floats) -> float:
        return float(roll_out(plant, on, start, shares, parameters).states[:, :-1][:, plant.infected].sum())

    middle = np.full(plant.levers.size, 0.1)
    mildest = np.zeros(plant.levers.size)
    for lever in plant.levers:
        raised = middle.copy()
        raised[lever.part] = 0.9
        mildest[lever.part] = infected(raised) > infected(middle)
    return [roll_out(plant, on, start, np.abs(mildest - level), parameters) for level in _LEVELS]


def best(courses: list[Rollout]) -> Rollout:
    """The cheapest that keeps every limit, or else the one that breaks them least."""
    return min(courses, key=lambda course: (round(course.excess, 9), course.cost))


def fineness_for(plant: Plant, first: float, last: float, start: Floats, values: Mapping[str, float]) -> int:
    """The fewest steps a day at which halving them moves no state by 0.5% of its peak."""
    if plant.system.discrete:
        return 1
    parameters = np.array([values[name] for name in plant.free])
    fineness = 1

    def states(parts: int) -> Floats:
        on = time_grid(plant, first, last, 1.0, parts)
        levels = (np.full(plant.levers.size, level) for level in (0.0, 0.5, 1.0))
        return np.array(
            [roll_out(plant, on, start, level, parameters).states[:, : plant.states] for level in levels]
        )

    coarse = states(1)
    while fineness <= MOST_FINENESS:
        fine = states(2 * fineness)
        with np.errstate(invalid="ignore"):
            scale = np.abs(fine).max(axis=(0, 1)) + 1e-9 * np.abs(start).sum()
            if (np.abs(fine - coarse) <= 5e-3 * scale).all():
                return fineness
        coarse = fine
        fineness = 2 * fineness
    hint = "Narrow the controls' bounds, slow the fastest rate, or smooth a where() on the state."
    raise ComputationError("P011", f"{MOST_FINENESS} steps a day are too few to follow this model", hint=hint)

"""The time grid of a plan, and rollouts: open-loop simulations of the plant over that grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from epiloop.control.optimal.discretization import rosenbrock
from epiloop.control.optimal.plant import PEAK, TIMING_SIZE, Plant
from epiloop.errors import ComputationError
from epiloop.model.expressions.tree import Floats

MOST_SUBSTEPS = 32
_LEVELS = np.linspace(0, 1, 11)


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Controls hold from one of `edges` to the next. Each such period has the same number of steps, some empty.

    `timings` has five numbers for each period and step: the step's start, its length, 0 where it begins a day's count
    of the flows, 1 over the time counted by its end, and 0 where other controls take over at its end. `closes` marks
    the steps that end a day.
    """

    edges: Floats
    timings: Floats
    closes: NDArray[np.bool_]

    @property
    def periods(self) -> int:
        return int(self.timings.shape[0])

    @property
    def steps(self) -> int:
        return int(self.timings.shape[1])

    @cached_property
    def flat(self) -> ca.DM:
        return matrix(self.timings.reshape(-1, TIMING_SIZE).T)


def time_grid(plant: Plant, first: float, last: float, step: float, substeps: int) -> TimeGrid:
    """Steps end on whole days and on switches, and each is then cut into `substeps` parts."""
    edges = np.append(np.arange(first, last - 1e-6, step), last)
    breakpoints = np.concatenate([edges, np.arange(np.ceil(first), last), plant.switches(first, last)])
    breakpoints = np.unique(np.round(breakpoints, 9))
    begins = (breakpoints[:-1, None] + np.diff(breakpoints)[:, None] * np.arange(substeps) / substeps).ravel()
    ends = np.append(begins[1:], breakpoints[-1])
    period = np.searchsorted(np.round(edges, 9), begins, side="right") - 1
    place = np.arange(len(begins)) - np.searchsorted(period, period)
    counted_from = np.maximum(np.floor(begins), np.round(edges, 9)[period])
    # Periods with fewer steps are padded with steps of no length.
    timings = np.empty((len(edges) - 1, place.max() + 1, TIMING_SIZE))
    timings[:] = np.c_[edges[1:], np.zeros_like(edges[1:]), np.ones((len(edges) - 1, 3))][:, None]
    goes_on = ~np.isin(ends, np.round(edges[:-1], 9))
    timings[period, place] = np.c_[
        begins, ends - begins, begins > counted_from, 1 / (ends - counted_from), goes_on
    ]
    closes = np.zeros(timings.shape[:2], dtype=bool)
    closes[period, place] = (ends == np.floor(ends)) | np.isin(ends, np.round(edges, 9))
    return TimeGrid(edges, timings, closes)


def matrix(values: Floats) -> ca.DM:
    """CasADi takes a flat list many times faster than an array."""
    return ca.reshape(ca.DM(values.ravel(order="F").tolist()), *values.shape)


def array(values: ca.DM) -> Floats:
    return np.asarray(values.full(), dtype=float)


@dataclass(frozen=True, eq=False)
class Rollout:
    """`states` is over the edges of the periods, and `checks` over (period, step, constraint), -inf where none applies.

    `final` has the terminal constraints, and `excess` is the sum of every constraint's greatest violation.
    """

    u: Floats
    states: Floats
    checks: Floats
    final: Floats
    cost: float
    excess: float


def roll_out(plant: Plant, grid: TimeGrid, start: Floats, u: Floats, parameters: Floats) -> Rollout:
    """`u` is over (period, control), or one row for all periods."""
    u = np.broadcast_to(u, (grid.periods, plant.inputs.size))
    path = plant.path(grid.periods * grid.steps)
    given = matrix(np.repeat(u, grid.steps, axis=0).T)
    states, checks, final = map(
        array, path(np.r_[start, np.zeros(plant.flows)], given, parameters, grid.flat)
    )
    states = np.vstack([start, states[: plant.size, grid.steps - 1 :: grid.steps].T])
    checks = np.where(applies(plant, grid), checks.T.reshape(grid.periods, grid.steps, -1), -np.inf)
    is_peak = np.array([check.condition == PEAK for check in plant.always], dtype=bool)
    total = states[-1, -1] + (checks[..., is_peak].max() if is_peak.any() else 0.0)
    worst = np.r_[checks[..., ~is_peak].max(axis=(0, 1)), final[:, -1]]
    excess = np.maximum(worst, 0).sum() if np.isfinite(states).all() else np.inf
    return Rollout(u, states, checks, final[:, -1], float(total), float(np.nan_to_num(excess, nan=np.inf)))


def applies(plant: Plant, grid: TimeGrid) -> NDArray[np.bool_]:
    """Over (period, step, check). A check on a flow reads its count for the day."""
    counts = np.array([check.counts_flows for check in plant.always], dtype=bool)
    return np.where(counts, grid.closes[..., None], grid.timings[..., 1:2] > 0)


def constant_rollouts(plant: Plant, grid: TimeGrid, start: Floats, parameters: Floats) -> list[Rollout]:
    """Constant controls from the mildest to the strictest, where strict is whichever way lowers the infected."""

    def infected(u: Floats) -> float:
        return float(roll_out(plant, grid, start, u, parameters).states[:, :-1][:, plant.infected].sum())

    middle = np.full(plant.inputs.size, 0.1)
    mildest = np.zeros(plant.inputs.size)
    for control in plant.inputs:
        raised = middle.copy()
        raised[control.part] = 0.9
        mildest[control.part] = infected(raised) > infected(middle)
    return [roll_out(plant, grid, start, np.abs(mildest - level), parameters) for level in _LEVELS]


def best(rollouts: list[Rollout]) -> Rollout:
    """The cheapest that keeps every limit, or else the one that breaks them least."""
    return min(rollouts, key=lambda rollout: (round(rollout.excess, 9), rollout.cost))


def choose_substeps(
    plant: Plant, first: float, last: float, start: Floats, values: Mapping[str, float]
) -> int:
    """The steps a day that the plant needs. If no number of explicit steps will do, it is made implicit."""
    if plant.system.discrete:
        return 1
    parameters = np.array([values[name] for name in plant.free])
    if substeps := _fewest_substeps(plant, first, last, start, parameters):
        return substeps
    plant.discretize(rosenbrock)
    if substeps := _fewest_substeps(plant, first, last, start, parameters):
        return substeps
    hint = "Narrow the controls' bounds, slow the fastest growth, or smooth a where() on the state."
    raise ComputationError(
        "P011", f"{MOST_SUBSTEPS} steps a day are too few to integrate this model", hint=hint
    )


def _fewest_substeps(
    plant: Plant, first: float, last: float, start: Floats, parameters: Floats
) -> int | None:
    """Step doubling: the fewest steps a day at which twice as many move no state by 0.5% of its peak."""
    substeps = 1

    def states(parts: int) -> Floats:
        grid = time_grid(plant, first, last, 1.0, parts)
        levels = (np.full(plant.inputs.size, level) for level in (0.0, 0.5, 1.0))
        return np.array(
            [roll_out(plant, grid, start, level, parameters).states[:, : plant.states] for level in levels]
        )

    coarse = states(1)
    while substeps <= MOST_SUBSTEPS:
        fine = states(2 * substeps)
        with np.errstate(invalid="ignore"):
            scale = np.abs(fine).max(axis=(0, 1)) + 1e-9 * np.abs(start).sum()
            if (np.abs(fine - coarse) <= 5e-3 * scale).all():
                return substeps
        coarse = fine
        substeps = 2 * substeps
    return None

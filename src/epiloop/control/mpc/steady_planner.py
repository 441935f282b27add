"""An mpc policy under steady reports: what it decides, and its linear law at an equilibrium.

From one review to the next it keeps its estimate, that estimate's covariance, the decisions whose effect has not yet
been reported, and the start of its last plan. The covariance is a state too: it follows the estimate, and sets the
back-off. The filter and the back-off are differentiated as they run, by forward differences, and the plan by its KKT
system. The covariance has many entries, so a large law is projected on the Krylov space that the reports reach.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from epiloop.control.inputs import snap_to_bounds
from epiloop.control.mpc.controller import (
    LOCK,
    ON_BOUND,
    PredictiveController,
    controller_of,
    cost_unit,
    near_periods,
)
from epiloop.control.mpc.projection import MOST_ORDER, projected
from epiloop.control.mpc.steady_filter import SteadyEstimate, SteadyFilter
from epiloop.control.optimal import rollout
from epiloop.control.optimal.interrupts import interruptible
from epiloop.control.optimal.multiple_shooting import Solution, scales
from epiloop.control.optimal.sensitivity import control_sensitivity
from epiloop.engines.feedback.local_law import LinearController, NotDifferentiableError
from epiloop.errors import ComputationError
from epiloop.inference.filters.kalman import KalmanFilter
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats

# In a run, the solver stops near this barrier. Here it converges there, so that the plan is a smooth function.
_BARRIER = 1e-4
_TOLERANCE = 1e-7
# A plan whose start is this near to the last one's, in ratio, is warm-started.
_WARM = 0.1
_MOST_REPLANS = 4
# As shares of a control's range.
_NEAR_REST = 0.02
_LEAST_RIPPLE = 1e-4
# The law is differentiated in standard deviations. This share of a control's range, or of a report, counts as one.
_UNIT = 0.1
# The relative changes in the infected at which the law is tested, and the error that is allowed in its response.
_TESTED = (0.01, 0.001)
_ALLOWED_ERROR = 0.25


@dataclass(frozen=True, eq=False)
class _Plan:
    """`start` has the backed-off state and then the transmission."""

    start: Floats
    unit: float
    scale: Floats
    solution: Solution

    @property
    def u(self) -> Floats:
        return snap_to_bounds(self.solution.u, ON_BOUND)


class _Rest(NamedTuple):
    """`estimate` is where the filter waits for late reports, and `today` what it predicts from there."""

    estimate: SteadyEstimate
    today: KalmanFilter
    at_risk: int
    plan: _Plan


def _is_saturated(plan: _Plan) -> bool:
    return bool(np.isin(plan.u[0], (0.0, 1.0)).all())


def _refusal(reason: str) -> ComputationError:
    return ComputationError("A020", reason)


class SteadyPlanner:
    """A `SteadyController`. It is studied at a review soon after `day`, which keeps the time of day of the `first`."""

    def __init__(
        self,
        assumed: Model,
        bounds: Floats,
        *,
        day: float,
        first: float,
        period: float,
        horizon: float,
        caution: float,
        doubt: float,
        drift: float,
    ) -> None:
        if doubt and not drift:
            raise _refusal(
                "with no drift, the planner learns ever more slowly, so its filter has no steady gain"
            )
        with LOCK, interruptible():
            self.controller: PredictiveController = controller_of(assumed, bounds, doubt, drift)
        controller = self.controller
        self.period = round(period)
        self.caution = caution
        age = max(each.age for each in controller.series)
        newest = math.ceil(day + age) + self.period + 2
        self.day = newest + first % 1
        self.filter = SteadyFilter(controller.filter, controller.series, controller.plant.rows, newest)
        self.grid = controller.grid(self.day, self.day + math.ceil(horizon / period) * period, period)
        self._check_constant(day)
        # How many earlier decisions, days of reports and periods of the last plan a review reads.
        self._decisions = math.ceil((period + age + first % 1) / period - 1e-9)
        self._reports = math.ceil(period + age - min(each.age for each in controller.series) - 1e-9)
        self._guessed = np.minimum(np.arange(near_periods(self.grid)) + 1, self.grid.periods - 1)
        with LOCK, interruptible():
            self._program = controller.program(self.grid, expand=False, tol=_TOLERANCE, mu_target=_BARRIER)
        self._last: _Plan | None = None
        # A cost that reads only the controls has the same scale from any start.
        self._has_fixed_unit = False
        # The days of one limit are nearly tied for the most at risk, so near rest that choice is held fixed.
        self._at_risk: int | None = None
        self._known: dict[bytes, _Rest] = {}

    def _check_constant(self, day: float) -> None:
        controller = self.controller
        plant = controller.plant
        start, transmission = controller.point(controller.filter.mean, np.empty(0))
        start[:-1] += start.mean()  # so that every flow runs
        last = self.grid.edges[-1]
        days = np.floor(np.linspace(day, last - 1, 4))
        grids = [controller.grid(each, each + 1, 1.0) for each in days]
        steps = [
            rollout.roll_out(plant, grid, start, np.full(plant.inputs.size, 0.5), transmission)
            for grid in grids
        ]
        outcomes = [np.r_[each.states[-1], each.checks.ravel()] for each in steps]
        edges = [edge for each in controller.scheduled for edge in each[:2] if day < edge < last]
        if (
            edges
            or len(plant.switches(day, last))
            or not all(np.allclose(each, outcomes[0], 1e-9, 0) for each in outcomes)
        ):
            raise _refusal(
                f"the rates or the limits that the planner foresees change between day {day:g} and day {last:.0f}, "
                "so its law does too; ask about a day after the last change"
            )

    def _scaled(self, decisions: Floats) -> Floats:
        inputs = self.controller.inputs
        return np.asarray(
            np.clip((decisions - inputs.low) / np.maximum(inputs.high - inputs.low, 1e-300), 0, 1)
        )

    def _in_force(self, u: Floats) -> dict[str, float]:
        return self.controller.in_force(self.day, self.controller.decision(u))

    def _estimated(
        self, mean: Floats, root: Floats, past: Floats, reports: Floats, recent: Floats | None = None
    ) -> tuple[KalmanFilter, KalmanFilter]:
        """The filter where it waits after this review, and today. `past` has the last decisions, newest first."""
        decisions = [(self.day - back * self.period, self._in_force(u)) for back, u in enumerate(past, 1)]
        estimator = self.filter.estimator(mean, root, self.period, decisions[::-1])
        today = estimator.on(self.day, self.filter.history(reports, recent))
        return estimator.kalman, today

    def _backed_off(self, today: KalmanFilter, guess: Floats, at_risk: int | None) -> tuple[Floats, int]:
        *start, at_risk = self.controller.backed_off(
            today, np.empty(0), self.grid, guess, self.caution, at_risk
        )
        return np.concatenate(start), at_risk

    def _constant(self, start: Floats) -> list[rollout.Rollout]:
        return rollout.constant_rollouts(self.controller.plant, self.grid, start[:-1], start[-1:])

    def _solved(self, start: Floats, present: Floats, near: _Plan | None) -> _Plan:
        plant = self.controller.plant
        is_near = near and np.allclose(start, near.start, _WARM, 1e-9 * np.abs(start).max())
        constant = [] if is_near and self._has_fixed_unit else self._constant(start)
        unit = near.unit if near and not constant else cost_unit(constant)
        if near and constant and not np.array_equal(start, near.start):
            self._has_fixed_unit = unit == near.unit
        u = near.u if near else rollout.best(constant).u
        guess = rollout.roll_out(plant, self.grid, start[:-1], u, start[-1:])
        weights = self.controller.weights(self.grid, receding=True)
        solve = partial(
            self._program.solve, self.grid, guess, start[-1:], unit=unit, previous=present, **weights
        )
        if near and is_near:
            found = solve(scale=near.scale, near=near.solution, barrier=_BARRIER)
            if found.failure is None:
                return _Plan(start, unit, near.scale, found)
        scale = scales(plant, constant or self._constant(start))
        found = solve(scale=scale)
        if found.failure:
            raise _refusal(f"the planner's solver fails on steady reports: {found.failure}")
        return _Plan(start, unit, scale, found)

    def _steady(self, reports: Floats, u: Floats, states: Floats) -> _Rest:
        if (key := np.r_[reports, u].tobytes()) in self._known:
            return self._known[key]
        estimate = self.filter.settle(reports, self._in_force(u), states)
        past = np.tile(u, (self._decisions, 1))
        today = self._estimated(estimate.mean, estimate.root, past, reports)[1]
        guess = np.tile(u, (len(self._guessed), 1))
        if self._last:
            guess = np.clip(guess + self._last.u[self._guessed] - self._last.u[0], 0, 1)
        start, at_risk = self._backed_off(today, guess, self._at_risk)
        # The back-off reads the last plan, which at rest is this one. That matters only near rest.
        for _ in range(_MOST_REPLANS):
            plan = self._last = self._solved(start, u, self._last)
            gap = np.abs(plan.u[0] - u).max()
            self._at_risk = at_risk if gap < _NEAR_REST and not _is_saturated(plan) else None
            if self._at_risk is None:
                break
            start = self._backed_off(today, plan.u[self._guessed], at_risk)[0]
            if np.allclose(start, plan.start, max(0.1 * gap, 1e-6), 1e-12 * np.abs(start).max()):
                break
        self._known[key] = _Rest(estimate, today, at_risk, plan)
        return self._known[key]

    def asked(self, reports: Floats, decisions: Floats, states: Floats) -> Floats:
        with LOCK, interruptible():
            plan = self._steady(reports, self._scaled(decisions), states).plan
        return self.controller.inputs.values(plan.u[0])

    def linearised(
        self, reports: Floats, decisions: Floats, states: Floats, checked: bool
    ) -> LinearController:
        inputs = self.controller.inputs
        u = self._scaled(decisions)
        with LOCK, interruptible():
            rest = self._steady(reports, u, states)
            plan = rest.plan
            shape = len(reports), self._reports
            if _is_saturated(plan):  # the loop is open
                return LinearController(
                    np.empty((0, 0)), np.empty((0, *shape)), np.empty((len(u), 0)), np.zeros((len(u), *shape))
                )
            gains = self._plan_gains(plan)
            notes = (
                self._check_back_off(rest, gains[0]) + self._check_gains(plan, gains[0], u) if checked else ()
            )
            review, size = self._review(rest, gains, reports, u)
            A, B, C, D = projected(review, size, math.prod(shape))
        if len(A) == MOST_ORDER < size:
            notes += (
                f"The planner's filter is reduced from {size:,} states to {len(A)}, so the figures are approximate.",
            )
        widths = _UNIT * (inputs.high - inputs.low)
        by_report = 1 / (_UNIT * np.where(reports != 0, np.abs(reports), np.inf))[:, None]
        B = B.reshape(-1, *shape) * by_report
        D = D.reshape(-1, *shape) * by_report * widths[:, None, None]
        return LinearController(A, B, C * widths[:, None], D, notes)

    def _plan_gains(self, plan: _Plan) -> Floats:
        """The plan's first periods by its start and then by the controls in force, over (period, control, entry)."""
        program = self._program
        periods = int(self._guessed.max()) + 1
        found = control_sensitivity(
            program, plan.solution, _BARRIER, periods, ("start", "p", "unit", "previous")
        )
        by_start = np.concatenate([found["start"], found["p"]], axis=2)

        def unit(change: Floats) -> float:
            return cost_unit(self._constant(plan.start + change)) - plan.unit

        # The cost is scaled by that of constant controls, which may depend on the start.
        steps = 1e-6 * (np.abs(plan.start) + 1e-9 * np.abs(plan.start).max())
        steps[-2] = 0.0  # the cost so far
        if unit(steps * np.linspace(1, 2, len(steps))):
            by_start += found["unit"] * [
                unit(row) / row.sum() if row.any() else 0.0 for row in np.diag(steps)
            ]
        is_free = ~np.isin(plan.u[: len(by_start)], (0.0, 1.0))
        return np.asarray(np.concatenate([by_start, found["previous"]], axis=2) * is_free[..., None])

    def _check_back_off(self, rest: _Rest, gains: Floats) -> tuple[str, ...]:
        """A plan that guards one day can leave another the most at risk, so the real back-off may alternate."""
        plan = rest.plan
        change = self._backed_off(rest.today, plan.u[self._guessed], None)[0] - plan.start
        ripple = float(np.abs(gains[:, : len(change)] @ change).max())
        if ripple > _NEAR_REST:
            raise _refusal(
                "the planner's back-off switches between limits, so its controls do not come to rest"
            )
        note = (
            f"The back-off may alternate between the days that it guards, which moves the controls by {ripple:.2%} of "
            "their range. The roots leave that ripple out."
        )
        return (note,) * (ripple > _LEAST_RIPPLE)

    def _check_gains(self, plan: _Plan, gains: Floats, u: Floats) -> tuple[str, ...]:
        """Where more limits are active than there are controls to keep them, a rise and a fall meet different gains."""
        infected = np.r_[self.controller.plant.infected, False, False]

        def holds(change: float) -> bool:
            step = change * plan.start * infected
            expected = gains[:, : len(step)] @ step
            found = self._solved(plan.start + step, u, plan).u[0] - plan.u[0]
            return bool(np.abs(found - expected).max() <= _ALLOWED_ERROR * np.abs(expected).max() + 1e-6)

        for size in _TESTED:
            if holds(size) and holds(-size):
                bends = (
                    f"The planner's active limits change within {_TESTED[0]:.0%} of the equilibrium, so the roots and "
                    "margins hold only for smaller swings."
                )
                return (bends,) * (size < _TESTED[0])
        raise NotDifferentiableError(
            "A020",
            "the plan's active limits change at the equilibrium itself, so a rise and a fall in the reports meet "
            "different gains, and there is no one linear law",
        )

    def _review(
        self, rest: _Rest, gains: Floats, reports: Floats, u: Floats
    ) -> tuple[Callable[[Floats, Floats], Floats], int]:
        """From changes in the state and the reports to the next state and the controls; and the state's size."""
        estimate, _, at_risk, plan = rest
        rank = len(estimate.factor)
        upper = np.triu_indices(rank)
        # With no back-off, the covariance only weighs an innovation. That is zero at rest, if transmission absorbs it.
        if not self.caution and len(reports) == 1 and self.controller.drift.process_sd:
            upper = upper[0][:0], upper[1][:0]
        ends = np.cumsum([rank, len(upper[0]), self._decisions * len(u), len(self._guessed) * len(u)])
        first: list[Floats] = []

        def review(state: Floats, changes: Floats) -> Floats:
            shift, entries, earlier, guessed = np.split(state, ends[:-1])
            spread = np.zeros((rank, rank))
            spread[upper] = entries
            root = estimate.root @ np.linalg.cholesky(np.eye(rank) + spread + np.triu(spread, 1).T)
            past = u + _UNIT * earlier.reshape(-1, len(u))
            recent = _UNIT * np.abs(reports)[:, None] * changes.reshape(len(reports), -1)
            waiting, today = self._estimated(
                estimate.mean + estimate.root @ shift, root, past, reports, recent
            )
            # A root is unique only up to a rotation, on which the back-off's own differences slightly depend.
            sizes = np.abs(estimate.basis).max(axis=1, keepdims=True)
            relative = today.root / np.where(sizes > 0, sizes, np.inf)
            first.append(relative)
            today.root = today.root @ linalg.orthogonal_procrustes(relative, first[0])[0]
            start = self._backed_off(
                today, plan.u[self._guessed] + _UNIT * guessed.reshape(-1, len(u)), at_risk
            )[0]
            planned = gains @ np.r_[start - plan.start, past[0] - u] / _UNIT
            whitened = estimate.whitening @ np.c_[waiting.mean - estimate.mean, waiting.root]
            covariance = whitened[:, 1:] @ whitened[:, 1:].T
            decided = np.r_[planned[0], earlier[: -len(u)]]
            later = planned[self._guessed].ravel()
            return np.concatenate([whitened[:, 0], covariance[upper], decided, later, planned[0]])

        return review, int(ends[-1])

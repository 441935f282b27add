"""Model-predictive control (Rawlings, Mayne and Diehl 2017), with output feedback and constraint back-off.

At each review it estimates the state, solves the optimal control problem over the horizon by multiple shooting, and
applies the first period's controls. The plan starts from a pessimistic estimate,

    x̂ + κ P c / √(cᵀ P c),

where P is the estimate's covariance, c the gradient of the constraint that is most at risk, and κ the setting
`caution`. To first order, that raises the constraint by κ of its standard deviations.

All that reaches this module from a run is a `Review` and the policy's own settings.
"""

import dataclasses
import math
import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epiloop import progress
from epiloop.control.inputs import goal_of, priced_inputs, snap_to_bounds, without_changes_to_controls
from epiloop.control.mpc.state_estimator import StateEstimator, observer
from epiloop.control.optimal import rollout
from epiloop.control.optimal.interrupts import interruptible
from epiloop.control.optimal.multiple_shooting import SMOOTHING, ShootingProgram, scales
from epiloop.control.optimal.plant import Plant
from epiloop.control.optimal.rollout import Rollout, TimeGrid
from epiloop.differences import finite_differences
from epiloop.engines.feedback.callback import Review
from epiloop.errors import warn
from epiloop.inference.filters.kalman import KalmanFilter
from epiloop.model.definition import Model
from epiloop.model.delays import refuse_delays
from epiloop.model.expressions.tree import Floats, Number
from epiloop.model.sections.policy import is_restriction

MOST_ITERATIONS = 150

_PENALTY = 10.0
# Days ahead in which to look for the limit that is most at risk.
_NEAR = 21.0
_FEW_STATES = 12
# Plans that reach a fixed day need a program for each length. So many periods of them are kept for the next run.
_PERIODS_KEPT = 2000
ON_BOUND = 1e-3
_DIFFERENCE_STEP = 1e-4
# CasADi's objects are not safe to share between threads.
LOCK = threading.RLock()


@dataclass
class _Memory:
    estimator: StateEstimator
    spent: Floats
    # The scaled controls in force, and the last plan from its second period on.
    present: Floats
    rest: Floats = field(default_factory=lambda: np.empty((0, 0)))


def decide(
    assumed: Model, review: Review, bounds: Floats, *, doubt: float, drift: float, **settings: float
) -> dict[str, float]:
    """`bounds` has each control's range. `doubt` is the prior SD of transmission, and `drift` its process-noise SD."""
    with LOCK, interruptible():
        return controller_of(assumed, bounds, doubt, drift).decide(review, **settings)


def controller_of(assumed: Model, bounds: Floats, doubt: float, drift: float) -> "PredictiveController":
    refuse_delays(assumed, "an mpc policy")
    if (key := ("mpc", bounds.tobytes(), doubt, drift)) not in assumed.derived:
        assumed.derived[key] = PredictiveController(assumed, bounds, doubt, drift)
    controller: PredictiveController = assumed.derived[key]
    return controller


def cost_unit(constant: list[Rollout]) -> float:
    """The mean cost of constant controls, by which a plan's cost is scaled."""
    return float(np.nanmean(np.abs([each.cost for each in constant]))) or 1.0


def near_periods(grid: TimeGrid) -> int:
    """How many periods the back-off looks ahead."""
    return int(np.searchsorted(grid.edges, grid.edges[0] + _NEAR).clip(min(2, grid.periods), grid.periods))


class PredictiveController:
    """What all runs of one policy share. Whatever one run learns is kept in its review's memory."""

    def __init__(self, assumed: Model, bounds: Floats, doubt: float, drift: float) -> None:
        goal = goal_of(assumed, "plan")
        self.filter, self.series = observer(without_changes_to_controls(assumed, goal), doubt, drift)
        model = self.filter.model
        # Restrictions that the file schedules, as (from, until, name, value). Of two in force, the later counts.
        self.scheduled: list[tuple[float, float, str, float]] = []
        for change in assumed.changes:
            until = change.until.value if isinstance(change.until, Number) else math.inf
            for name, value in change.set.items():
                if name in goal.controls and isinstance(change.at, Number) and isinstance(value, Number):
                    self.scheduled.append((change.at.value, until, name, value.value))
        self.scheduled.sort(key=lambda each: each[0])
        values = {name: model.parameters[name].value for name in goal.controls}
        self.own = {name: value.value for name, value in values.items() if isinstance(value, Number)}
        # A policy never lifts a restriction that is already in force.
        floors = [self.own[name] if is_restriction(name) else -math.inf for name in goal.controls]
        ranges = np.maximum(bounds, np.array(floors)[:, None]).tolist()
        controls = {name: (low, high) for name, (low, high) in zip(goal.controls, ranges, strict=True)}
        self.inputs = priced_inputs(
            dataclasses.replace(model, goal=dataclasses.replace(goal, controls=controls)), "plan"
        )
        (self.drift,) = self.filter.drifts
        self.plant = Plant(self.inputs, [self.drift.name])
        self.budgets = len(goal.budgets)
        start, _ = self.point(self.filter.mean, np.zeros(self.budgets))
        # The plans must be as accurate when transmission is well above what is assumed.
        self.substeps = rollout.choose_substeps(
            self.plant, 0.0, 180.0, start, {self.drift.name: 1.5 * self.drift.start}
        )
        width = np.where(self.inputs.high > self.inputs.low, self.inputs.high - self.inputs.low, 1.0)
        self._idle = np.clip((np.array([*self.own.values()]) - self.inputs.low) / width, 0, 1)
        self._programs: dict[tuple[object, ...], ShootingProgram] = {}

    def decide(
        self, review: Review, *, period: float, horizon: float, until: float, caution: float
    ) -> dict[str, float]:
        day = review.day
        period = period or 1.0
        plant = self.plant
        if until and day >= until - 1e-6:
            return self.decision(self._idle)
        if until:
            progress.report("planning anew", round(day), round(until))
        if "mpc" not in review.memory:
            review.memory["mpc"] = _Memory(
                StateEstimator(self.filter, self.series), np.zeros(self.budgets), self._idle
            )
        memory: _Memory = review.memory["mpc"]
        estimate = memory.estimator.on(day, review.reports)
        last = until or day + math.ceil(horizon / period) * period
        grid = self.grid(day, last, period)
        nominal, transmission = self.point(estimate.mean, memory.spent)
        if len(memory.rest):  # a warm start: the last plan, shifted by a period
            u = memory.rest[np.minimum(np.arange(grid.periods), len(memory.rest) - 1)]
        else:
            u = rollout.best(rollout.constant_rollouts(plant, grid, nominal, transmission)).u

        start, pessimistic, _ = self.backed_off(estimate, memory.spent, grid, u, caution)
        u = self._plan(
            grid,
            rollout.roll_out(plant, grid, start, u, pessimistic),
            pessimistic,
            memory.present,
            receding=not until,
        )
        memory.present = u[0]
        memory.rest = u[1:]
        if self.budgets:
            predicted = rollout.roll_out(plant, grid, nominal, u, transmission)
            memory.spent = predicted.states[1, plant.states : -1]
        decision = self.decision(u[0])
        edges = {edge for each in self.scheduled for edge in each[:2] if day < edge < day + period}
        memory.estimator.decisions += [(at, self.in_force(at, decision)) for at in sorted({day, *edges})]
        return decision

    def grid(self, first: float, last: float, period: float) -> TimeGrid:
        return rollout.time_grid(self.plant, first, last, period, self.substeps)

    def decision(self, u: Floats) -> dict[str, float]:
        return dict(zip(self.own, self.inputs.values(u).tolist(), strict=True))

    def in_force(self, day: float, decision: dict[str, float]) -> dict[str, float]:
        floors = {name: value for at, until, name, value in self.scheduled if at <= day < until}
        return {name: max(value, floors.get(name, value)) for name, value in decision.items()}

    def point(self, augmented: Floats, spent: Floats) -> tuple[Floats, Floats]:
        """The plant's state and parameter, from the filter's."""
        size = self.filter.size
        return np.r_[augmented[self.plant.rows], spent, 0.0], self.drift.value(augmented[size : size + 1])

    def backed_off(
        self,
        estimate: KalmanFilter,
        spent: Floats,
        grid: TimeGrid,
        u: Floats,
        caution: float,
        at: int | None = None,
    ) -> tuple[Floats, Floats, int]:
        """The state and the transmission, `caution` standard deviations off, that most threaten a limit.

        Last comes which limit and step that is: the one most at risk, unless `at` gives it.
        """
        mean = estimate.mean
        near = near_periods(grid)
        soon = TimeGrid(grid.edges[: near + 1], grid.timings[:near], grid.closes[:near])

        def checks(augmented: Floats) -> Floats:
            start, transmission = self.point(augmented, spent)
            return rollout.roll_out(self.plant, soon, start, u[:near], transmission).checks.ravel()

        applies = np.isfinite(central := checks(mean))
        if not (caution and applies.any()):
            return *self.point(mean, spent), 0

        def applying(whitened: Floats) -> Floats:
            return np.array(
                [(checks(mean + estimate.root @ row) if row.any() else central)[applies] for row in whitened]
            )

        gradients = finite_differences(applying, np.zeros(estimate.root.shape[1]), _DIFFERENCE_STEP)[1].T
        deviations = np.linalg.norm(gradients, axis=0)
        if at is None:
            at = int(np.where(deviations > 0, central[applies] + caution * deviations, -np.inf).argmax())
        shift = estimate.root @ gradients[:, at] * (caution / (deviations[at] or 1.0))
        augmented = mean + shift
        size = estimate.size
        if not self.plant.model.signed:  # by a factor, which keeps every state positive
            logs = np.divide(shift[:size], mean[:size], out=np.zeros(size), where=mean[:size] > 0)
            augmented[:size] = mean[:size] * np.exp(np.sign(logs) * np.minimum(np.abs(logs), caution))
        return *self.point(augmented, spent), at

    def program(self, grid: TimeGrid, expand: bool, **options: float) -> ShootingProgram:
        """`options` replace those of the solver in a run."""
        plant = self.plant
        key = (grid.timings.shape, rollout.applies(plant, grid).tobytes(), *options.items())
        if key not in self._programs:
            if sum(each.periods for each in self._programs.values()) > _PERIODS_KEPT:
                self._programs.popitem()
            usual = {"max_iter": MOST_ITERATIONS, "tol": 1e-3, "mu_init": 0.02, "compl_inf_tol": 1e-3}
            self._programs[key] = ShootingProgram(plant, grid, True, expand, **(usual | options))
        return self._programs[key]

    def weights(self, grid: TimeGrid, receding: bool) -> dict[str, Any]:
        """The terms of a plan's objective that do not depend on the estimate."""
        return {
            "allowance": np.zeros(self.plant.conditions),
            "penalty": _PENALTY,
            "smoothing": SMOOTHING / 4 / (grid.edges[1] - grid.edges[0]) / self.inputs.size,
            # Otherwise a plan would pay today to push the wave just beyond its horizon.
            "discount": receding / (grid.edges[-1] - grid.edges[0]),
        }

    def _plan(
        self, grid: TimeGrid, guess: Rollout, transmission: Floats, present: Floats, receding: bool
    ) -> Floats:
        plant = self.plant
        constant = rollout.constant_rollouts(plant, grid, guess.states[0], transmission)
        found = self.program(grid, expand=receding and plant.states <= _FEW_STATES).solve(
            grid,
            guess,
            transmission,
            scales(plant, constant),
            unit=cost_unit(constant),
            previous=present,
            **self.weights(grid, receding),
        )
        if found.failure is None:
            return snap_to_bounds(found.u, ON_BOUND)
        warn(
            "the mpc policy's solver failed at a review, so it took the best constant controls until the next"
        )
        return rollout.best(constant).u

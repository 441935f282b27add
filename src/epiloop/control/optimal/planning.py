"""The search for a schedule: transcribe, solve, run the answer on the engine, and tighten until that agrees."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epiloop import progress
from epiloop.compiler.lowering.objective import ROUNDING
from epiloop.compiler.lowering.scope import COST
from epiloop.compiler.lowering.system import default_report, lower, state_names
from epiloop.control.inputs import ControlInputs
from epiloop.control.optimal import rollout as course
from epiloop.control.optimal.interrupts import interruptible
from epiloop.control.optimal.multiple_shooting import SMOOTHING, Program, Solution, scales
from epiloop.control.optimal.plant import Plant
from epiloop.control.optimal.rollout import Rollout
from epiloop.engines.ode.ensemble import solve
from epiloop.errors import ComputationError, InputError
from epiloop.experiments.objective import conditions
from epiloop.inference.filters.transition import Propagator
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats, TimeSeries
from epiloop.model.loading.overrides import with_values

MOST_UNKNOWNS = 100_000
TOLERANCE = 1e-10

_NONE = np.empty(0)
# What breaking a limit by all of its size costs, over the cost of the first guess.
_PRICE = 10.0
_LAST_PRICE = 1e4
# Slack below this is the solver's tolerance.
_TIGHT = 1e-6
_ROUNDS = 8
# A price on changes that only chooses among schedules of all but the same cost.
_TIE_BREAK = 1e-3


@dataclass(frozen=True, eq=False)
class Plan:
    """`values` is over (period, control). `cost`, `excess` and `columns` come from the engine, not the solver.

    `model` has the schedule as its controls' values, and `columns` its run over `times`.
    """

    edges: Floats
    values: Floats
    cost: float
    excess: Floats
    model: Model
    times: Floats
    columns: Mapping[str, Floats]

    @property
    def feasible(self) -> bool:
        return bool((self.excess <= ROUNDING).all())


def checked(
    model: Model, times: Floats, controls: Mapping[str, object], start: Floats | None
) -> tuple[float, Floats, dict[str, Floats]]:
    """The engine's cost, excesses and columns for a model that needs no more decisions."""
    named = list(conditions(model))
    shown = list(dict.fromkeys([*default_report(model), *controls]))
    if start is None:
        columns = solve(lower(model, [*shown, COST, *named], model.discrete), {}, times, tolerance=TOLERANCE)
    else:
        resuming = Propagator(model, [*shown, COST, *named])
        given = resuming.resumed(start[None], {}, times[0])
        columns = solve(resuming.system, given, times, first=times[0], tolerance=TOLERANCE)
    excess = np.array([columns[name][0, -1] for name in named])
    return float(columns[COST][0, -1]), excess, {name: columns[name] for name in shown}


class Planner:
    """Plans `days` days from day `first`, in periods of `step` days.

    `start` is a row of all states, as `Propagator` orders them; without it, the plan begins at the model's own
    start. Every failure is a `ComputationError`, and a goal that cannot be met gives the nearest plan.
    """

    @interruptible()
    def __init__(
        self,
        model: Model,
        days: int,
        step: int = 1,
        *,
        smooth: bool = False,
        start: Floats | None = None,
        first: float = 0.0,
    ) -> None:
        self.levers = levers = ControlInputs(model, "optimize")
        levers.check_they_act()
        levers.check_cost()
        self.plant = plant = Plant(levers, {})
        self.smooth = smooth
        self.given = start
        self.step = step
        self.times = first + np.arange(days + 1.0)
        if (unknowns := -(-days // step) * (plant.states + levers.size)) > MOST_UNKNOWNS:
            message = f"the plan has {unknowns:,} unknowns, and the limit is {MOST_UNKNOWNS:,}"
            raise InputError("P010", message, hint="Take longer steps or fewer days.")
        if start is None:
            names = state_names(levers.model)
            begun = solve(lower(levers.model, names, model.discrete), {}, np.zeros(1))
            start = np.concatenate([begun[name].ravel() for name in names])
        self.start = np.r_[np.ravel(start)[plant.rows], np.zeros(plant.size - plant.states)]
        self._transcribe(course.fineness_for(plant, first, first + days, self.start, {}))
        courses = course.steady(plant, self.grid, self.start, _NONE)
        self.scale = scales(plant, courses)
        self.guesses = [course.best(courses), courses[2], courses[6]]
        costs = np.abs([each.cost for each in courses])
        self.unit = float(abs(self.guesses[0].cost) or np.nanmax(costs) or 1.0)

    def _transcribe(self, fineness: int) -> None:
        self.fineness = fineness
        self.grid = course.time_grid(self.plant, self.times[0], self.times[-1], self.step, fineness)
        self.program = Program(self.plant, self.grid)

    @interruptible()
    def plan(self, allowance: Floats | None = None) -> Plan:
        """The cheapest plan whose conditions are broken by no more than `allowance`, or else the nearest."""
        self._price = _PRICE
        allowed = np.zeros(self.plant.conditions) if allowance is None else allowance
        (found, allowed), margin = self._first(allowed), np.zeros_like(allowed)
        for done in range(_ROUNDS):
            progress.report("planning", done + 1, _ROUNDS)
            plan = self._run(found.shares)
            foreseen = self._follow(found.shares)
            over = plan.excess - allowed
            agrees = abs(plan.cost - foreseen.cost) <= 1e-3 * max(abs(plan.cost), 1e-3 * self.unit)
            if agrees and (over <= ROUNDING).all():
                return plan
            if (not agrees or over.max(initial=0.0) > 1e-2) and self._can_refine():
                self._transcribe(2 * self.fineness)
                found = self._solve(self._follow(found.shares), allowed - margin)
            elif (over <= ROUNDING).all():
                return plan
            else:
                # The true peak lies between two steps, so the limit at the steps must be lower.
                margin = margin + np.where(over > ROUNDING, margin + 1.5 * over + 2 * _TIGHT, 0.0)
                found = self._solve(foreseen, allowed - margin, near=found)
            if found.slack.max(initial=0.0) > _TIGHT:  # breaking the limit may only have been cheap
                self._price = _LAST_PRICE
                found = self._solve(self._follow(found.shares), allowed - margin)
            if found.slack.max(initial=0.0) > _TIGHT:
                return self._run(found.shares)
        raise ComputationError(
            "P011",
            f"the engine finds the solver's schedule {100 * over.max():.3g}% beyond a limit",
            hint="Smooth a where(), min() or max() on the state, or take other steps.",
        )

    def _can_refine(self) -> bool:
        return not self.plant.system.discrete and self.fineness < course.MOST_FINENESS

    def _first(self, allowed: Floats) -> tuple[Solution, Floats]:
        """A solution, and the allowance that it needs.

        A cost that is linear in the controls has many local optima, each a pattern of pulses. A price on changes
        leaves few, so that problem is solved first, and leads to the real one.
        """
        found = self._solve(self.guesses[0], allowed, smooth=True)
        if found.slack.max(initial=0.0) > _TIGHT:
            nearest = self._solve(self._follow(found.shares), allowed, weight=0.0)
            # A little room, in which the cost can choose among the schedules that come as near.
            room = nearest.slack + 1e-3 * np.abs(1 + allowed + nearest.slack)
            allowed = allowed + np.where(nearest.slack > _TIGHT, room, 0.0)
            self._price = _LAST_PRICE
            found = self._solve(self._follow(nearest.shares), allowed, smooth=True)
        if self.smooth:
            return found, allowed
        return self._solve(self._follow(found.shares), allowed, near=found, barrier=1e-3), allowed

    def _solve(
        self,
        guess: Rollout,
        allowance: Floats,
        weight: float = 1.0,
        smooth: bool = False,
        near: Solution | None = None,
        barrier: float = 1e-6,
    ) -> Solution:
        smoothing = (
            weight * (SMOOTHING if smooth or self.smooth else _TIE_BREAK) / self.step / self.levers.size
        )
        for attempt in (guess, *(self._follow(each.shares) for each in self.guesses[1:])):
            found = self.program.solve(
                self.grid,
                attempt,
                _NONE,
                self.scale,
                unit=self.unit,
                allowance=allowance,
                price=self._price if weight else 1.0,
                weight=weight,
                smoothing=smoothing,
                near=near if attempt is guess else None,
                barrier=barrier,
            )
            if found.failure is None:
                return found
        hint = "Take longer steps, narrow the controls' bounds, or smooth a where(), min() or max() on the state."
        raise ComputationError("P011", f"the solver found no schedule: {found.failure}", hint=hint)

    def _follow(self, shares: Floats) -> Rollout:
        return course.roll_out(self.plant, self.grid, self.start, shares, _NONE)

    def _run(self, shares: Floats) -> Plan:
        levers = self.levers
        edges = self.grid.edges
        # An interior-point method stops just short of a bound.
        values = levers.values(np.where(np.abs(shares - np.round(shares)) < 1e-5, np.round(shares), shares))
        series = levers.expressions(lambda at: TimeSeries(edges[:-1], values[:, at].copy(), False))
        model = with_values(levers.stated, series)
        cost, excess, columns = checked(model, self.times, series, self.given)
        return Plan(edges, values, cost, excess, model, self.times, columns)

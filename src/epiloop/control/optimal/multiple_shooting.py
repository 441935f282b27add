"""Direct multiple shooting: the controls of each period, and the state between periods, as unknowns for IPOPT.

Every limit may be broken at a price, so the program always has a solution, and shows what cannot be met.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from epiloop.control.optimal.interrupts import interruptible
from epiloop.control.optimal.plant import PEAK, TICK, Plant
from epiloop.control.optimal.rollout import Rollout, TimeGrid, applies, array, matrix, roll_out
from epiloop.model.expressions.tree import Floats

_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
# A supply or a budget gives way only after the limits on the epidemic.
_FIRM = 100.0
# The size of the objective, against which IPOPT's first barrier is then mild.
_STRETCH = 100.0
# The price of a change of a control over its whole range within a day, as a share of the cost.
SMOOTHING = 2.0
_DERIVATIVES = {"grad_f": "grad_f", "jac_g": "jac_g", "hess_lag": "hess_l"}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
_WARM = {"ipopt.warm_start_init_point": "yes"} | {f"ipopt.warm_start_{name}": 1e-9 for name in _PUSHES}
QUIET = {"print_time": False, "show_eval_warnings": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


@dataclass(frozen=True, eq=False)
class Solution:
    """`slack` is by how much each condition is broken beyond its allowance. `failure` is the solver's word."""

    shares: Floats
    slack: Floats
    failure: str | None
    iterations: int
    point: Mapping[str, Any]


class Program:
    """Serves every grid with the shape of `on`.

    A state is held as asinh(x / scale), which is its logarithm when large. Growth is then nearly linear, and the
    solver cannot lose a small infection in its tolerance. With `by_period`, a limit that is broken in one period
    still binds in the others. `expand` takes longer to set up, and pays when the program is solved many times.
    """

    def __init__(
        self, plant: Plant, on: TimeGrid, by_period: bool = False, expand: bool = False, **options: Any
    ) -> None:
        self.plant = plant
        self.periods = on.periods
        periods = on.periods
        size = plant.size - 1
        count = plant.conditions
        self.has_peak = any(check.condition == PEAK for check in plant.always)
        z = ca.MX.sym("z", size, periods)
        u = ca.MX.sym("u", plant.levers.size, periods)
        self.slacks = periods if by_period else 1
        slack = ca.MX.sym("slack", count, self.slacks)
        top = ca.MX.sym("top", int(self.has_peak))
        start = ca.MX.sym("start", plant.size)
        scale = ca.MX.sym("scale", size)
        p = ca.MX.sym("p", len(plant.free))
        ticks = ca.MX.sym("ticks", TICK * on.steps, periods)
        weights = ca.MX.sym("weights", 1 + count)
        unit = ca.MX.sym("unit")
        smoothing = ca.MX.sym("smoothing", 2)
        worth = ca.MX.sym("worth", periods)
        previous = ca.MX.sym("previous", plant.levers.size)

        before = ca.horzcat(ca.asinh(start[:size] / scale), z[:, :-1])
        after, sums, checks, counted = self._period(on.steps).map(periods)(before, u, p, ticks, scale)
        last = ca.vertcat(scale * ca.sinh(z[:, -1]), 0)
        final = plant.ending(last, u[:, -1], p, ticks[-TICK : 2 - TICK, -1], counted[:, -1])

        # The checks at the start of each period come first, as one more step.
        self.kept = self._kept(on)
        period, _, check = np.nonzero(self.kept)
        of_checks = np.array([each.condition for each in plant.always], dtype=np.int64)[check]
        of_final = np.array([each.condition for each in plant.final], dtype=np.int64)
        self.conditions = np.r_[of_checks, of_final]
        places = np.r_[period, np.full(len(of_final), periods - 1)] * by_period * count + self.conditions
        room = ca.vertcat(ca.vec(slack), top)[
            np.where(self.conditions == PEAK, slack.numel(), places).tolist()
        ]
        values = ca.vertcat(ca.vec(ca.vec(checks)[np.flatnonzero(self.kept).tolist()]), final)
        is_peak = ca.DM((self.conditions == PEAK).astype(float))
        limits = values * (1 + is_peak * (1 / unit - 1)) - ca.vec(room)
        objective = weights[0] * (sums @ worth / unit + ca.sum1(top)) + ca.sum2(weights[1:, 0].T @ slack)
        objective += smoothing[0] * ca.sumsqr(u[:, 1:] - u[:, :-1])
        objective += smoothing[1] * ca.sumsqr(u[:, 0] - previous)
        problem = {
            "x": ca.veccat(z, u, slack, top),
            "p": ca.veccat(start, scale, p, ticks, weights, unit, smoothing, worth, previous),
            "f": _STRETCH * objective,
            "g": ca.veccat(after - z, limits),
        }
        settings = {
            "max_iter": 500,
            "tol": 1e-6,
            "nlp_scaling_method": "none",
            "bound_relax_factor": 0.0,
        } | options
        settings = {f"ipopt.{name}": value for name, value in settings.items()}
        self._settings = QUIET | {"calc_lam_p": False, "expand": expand} | settings
        self._problem, self.solver = problem, ca.nlpsol("plan", "ipopt", problem, self._settings)
        self._resuming = cache(self._resume)
        self.prices = np.ones(count)
        firm = [each.condition for each in plant.always if each.reads_controls and each.condition != PEAK]
        firm += [each.condition for each in plant.always if each.is_supply and each.condition != PEAK]
        goal = plant.levers.goal
        self.prices[[*firm, *range(len(goal.always), len(goal.always) + len(goal.budgets))]] = _FIRM

    def _resume(self, barrier: float) -> Any:
        """The same solver, for a start that is near the answer. It shares the first one's derivatives."""
        known = {key: self.solver.get_function(f"nlp_{name}") for key, name in _DERIVATIVES.items()}
        settings = self._settings | known | _WARM | {"ipopt.mu_init": barrier}
        return ca.nlpsol("again", "ipopt", self._problem, settings)

    def _period(self, steps: int) -> Any:
        plant = self.plant
        z = ca.SX.sym("z", plant.size - 1)
        scale = ca.SX.sym("scale", plant.size - 1)
        u = ca.SX.sym("u", plant.levers.size)
        p = ca.SX.sym("p", len(plant.free))
        ticks = ca.SX.sym("ticks", TICK * steps)
        x = ca.vertcat(scale * ca.sinh(z), 0)
        counted = ca.SX.zeros(plant.flows)
        checks = [plant.opening(x, u, p, ticks[:2], plant.flow_rates(x, u, p, ticks[:2]))]
        for tick in ca.vertsplit(ticks, TICK):
            x, counted, found = plant.advance(x, counted, u, p, tick)
            checks.append(found)
        results = [ca.asinh(x[:-1] / scale), x[-1], ca.vertcat(*checks), counted * ticks[3 - TICK]]
        return ca.Function("period", [z, u, p, ticks, scale], results, {"cse": True})

    def _kept(self, on: TimeGrid) -> Any:
        """A control can break a limit as its period begins. On the first day, a flow is judged by its rate."""
        opening = np.zeros((on.periods, 1, len(self.plant.always)), dtype=bool)
        for at, check in enumerate(self.plant.always):
            opening[:, 0, at] = check.reads_controls and not check.counts_flows
            opening[0, 0, at] |= check.is_supply or check.condition == PEAK
        return np.concatenate([opening, applies(self.plant, on)], axis=1)

    @interruptible()
    def solve(
        self,
        on: TimeGrid,
        guess: Rollout,
        parameters: Floats,
        scale: Floats,
        *,
        unit: float,
        allowance: Floats,
        price: float,
        weight: float = 1.0,
        smoothing: float = 0.0,
        previous: Floats | None = None,
        discount: float = 0.0,
        near: Solution | None = None,
        barrier: float = 1e-6,
    ) -> Solution:
        """Minimise `weight` * cost / `unit` + `price` * slack, from the start and the controls of `guess`.

        `smoothing` is the price of each squared change of a share, also from `previous`. `discount` is a day's.
        With `near`, the search goes on from that solution, and a larger `barrier` lets it move further.
        """
        plant = self.plant
        periods = self.periods
        if near is None:  # IPOPT starts inside the bounds, and the states must belong to that start
            guess = roll_out(plant, on, guess.states[0], np.clip(guess.shares, 0.01, 0.99), parameters)
        z = np.arcsinh(guess.states[1:, :-1] / scale)
        slacks = plant.conditions * self.slacks
        tops = int(self.has_peak)
        first = np.r_[z.ravel(), guess.shares.ravel(), np.full(slacks, min(guess.excess, 1e3)), np.ones(tops)]
        least = np.zeros(guess.shares.size)
        most = np.ones(guess.shares.size)
        floors = np.tile(np.where(plant.drawn, 0.0, -np.inf if plant.model.signed else -0.5), periods)
        floors.reshape(periods, -1)[:, plant.states :] = -np.inf
        weights = np.r_[weight, price * self.prices]
        changes = [smoothing, smoothing * (previous is not None)]
        worth = np.exp(-discount * (on.edges[:-1] - on.edges[0]))
        before = np.zeros(plant.levers.size) if previous is None else previous
        solver = self._resuming(barrier) if near else self.solver
        found = solver(
            **(near.point if near else {"x0": matrix(first[:, None])}),
            p=matrix(
                np.r_[
                    guess.states[0],
                    scale,
                    parameters,
                    on.ticks.ravel(),
                    weights,
                    unit,
                    changes,
                    worth,
                    before,
                ][:, None]
            ),
            lbx=matrix(np.r_[floors, least, np.zeros(slacks), np.full(tops, -np.inf)][:, None]),
            ubx=matrix(np.r_[np.full(z.size, np.inf), most, np.full(slacks + tops, np.inf)][:, None]),
            lbg=matrix(np.r_[np.zeros(z.size), np.full(len(self.conditions), -np.inf)][:, None]),
            ubg=matrix(np.r_[np.zeros(z.size), np.r_[allowance, 0.0][self.conditions]][:, None]),
        )
        _, shares, slack, _ = np.split(
            array(found["x"]).ravel(), np.cumsum([z.size, guess.shares.size, slacks])
        )
        stats = solver.stats()
        return Solution(
            np.clip(shares.reshape(periods, -1), 0, 1),
            slack.reshape(self.slacks, -1).max(axis=0),
            None if stats["return_status"] in _SOLVED else stats["return_status"].replace("_", " ").lower(),
            stats["iter_count"],
            {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]},
        )


def scales(plant: Plant, courses: list[Rollout]) -> Floats:
    """Far below the first infections for the infected, and near their usual size for all other states."""
    states = np.abs(np.nan_to_num(np.array([course.states[:, :-1] for course in courses]), posinf=0.0))
    highest = states.max(axis=(0, 1))
    highest = np.maximum(highest, 1e-9 * highest[: plant.states].max(initial=0.0) or 1.0)
    infected = states[0][:, plant.infected].sum(axis=1)
    seed = infected[infected > 0][0] if infected.any() else 1.0
    return np.asarray(np.where(plant.infected, 1e-4 * seed, 0.1 * highest))

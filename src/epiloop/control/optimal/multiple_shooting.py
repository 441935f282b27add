"""Optimal control by direct multiple shooting (Bock and Plitt 1984), solved by IPOPT (Wächter and Biegler 2006).

The unknowns are each period's controls uₖ, the state xₖ at its end, and slacks s:

    minimise    Σ L(xₖ₋₁, uₖ) + ρ Σ s + λ Σ |uₖ - uₖ₋₁|²
    subject to  xₖ = F(xₖ₋₁, uₖ),  g(x, u) <= s at every step,  0 <= uₖ <= 1,  s >= 0.

F integrates the plant over a period, and L is that period's cost. The constraints g are soft, with the L1 penalty ρ,
so the program is always feasible, and its slacks show what cannot be met.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from epiloop.control.optimal.interrupts import interruptible
from epiloop.control.optimal.measure_controls import held_rises, highest_controls
from epiloop.control.optimal.plant import PEAK, TIMING_SIZE, Plant
from epiloop.control.optimal.rollout import Rollout, TimeGrid, applies, array, matrix, roll_out
from epiloop.model.expressions.tree import Floats

_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
# A supply or a budget gives way only after the limits on the epidemic.
_FIRM_FACTOR = 100.0
# The size of the objective, against which IPOPT's first barrier is then mild.
_OBJECTIVE_SCALE = 100.0
# The penalty on a change of a control over its whole range within a day, as a share of the cost.
SMOOTHING = 2.0
_DERIVATIVES = {"grad_f": "grad_f", "jac_g": "jac_g", "hess_lag": "hess_l"}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
_WARM = {"ipopt.warm_start_init_point": "yes"} | {f"ipopt.warm_start_{name}": 1e-9 for name in _PUSHES}
_QUIET = {"print_time": False, "show_eval_warnings": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


def ipopt_settings(**options: float) -> dict[str, object]:
    """For a program that is scaled already, and whose bounds must hold exactly."""
    settings = {"max_iter": 500, "nlp_scaling_method": "none", "bound_relax_factor": 0.0} | options
    return _QUIET | {f"ipopt.{name}": value for name, value in settings.items()}


@dataclass(frozen=True, eq=False)
class Solution:
    """`slack` is by how much each condition is broken beyond its allowance. `failure` is IPOPT's status.

    `point` has the unknowns and the multipliers, and `given` the data and the bounds, as the solver takes them.
    """

    u: Floats
    slack: Floats
    failure: str | None
    point: Mapping[str, ca.DM]
    given: Mapping[str, ca.DM]


class ShootingProgram:
    """Serves every grid with the shape of `grid`.

    A state is held as asinh(x / scale), which is its logarithm when large. Growth is then nearly linear, and the
    solver cannot lose a small infection in its tolerance. With `by_period`, a limit that is broken in one period
    still binds in the others. `expand` takes longer to set up, and pays when the program is solved many times.
    """

    def __init__(
        self, plant: Plant, grid: TimeGrid, by_period: bool = False, expand: bool = False, **options: float
    ) -> None:
        self.plant = plant
        self.periods = periods = grid.periods
        size = plant.size - 1
        count = plant.conditions
        self.has_peak = any(check.condition == PEAK for check in plant.always)
        z = ca.MX.sym("z", size, periods)
        u = ca.MX.sym("u", plant.inputs.size, periods)
        self.slacks = periods if by_period else 1
        slack = ca.MX.sym("slack", count, self.slacks)
        peak = ca.MX.sym("top", int(self.has_peak))
        start = ca.MX.sym("start", plant.size)
        scale = ca.MX.sym("scale", size)
        p = ca.MX.sym("p", len(plant.free))
        timings = ca.MX.sym("ticks", TIMING_SIZE * grid.steps, periods)
        weights = ca.MX.sym("weights", 1 + count)
        unit = ca.MX.sym("unit")
        smoothing = ca.MX.sym("smoothing", 2)
        discounts = ca.MX.sym("worth", periods)
        previous = ca.MX.sym("previous", plant.inputs.size)

        before = ca.horzcat(ca.asinh(start[:size] / scale), z[:, :-1])
        after, sums, checks, counted = self._period(grid.steps).map(periods)(before, u, p, timings, scale)
        last = ca.vertcat(scale * ca.sinh(z[:, -1]), 0)
        final = plant.ending(last, u[:, -1], p, timings[-TIMING_SIZE : 2 - TIMING_SIZE, -1], counted[:, -1])

        # The checks at the start of each period come first, as one more step.
        self.kept = self._kept(grid)
        period, _, check = np.nonzero(self.kept)
        of_checks = np.array([each.condition for each in plant.always], dtype=np.int64)[check]
        of_final = np.array([each.condition for each in plant.final], dtype=np.int64)
        self.conditions = np.r_[of_checks, of_final]
        places = np.r_[period, np.full(len(of_final), periods - 1)] * by_period * count + self.conditions
        # A constraint is bounded by its slack, and a value whose peak is minimised by that peak.
        places = np.where(self.conditions == PEAK, slack.numel(), places)
        room = ca.vertcat(ca.vec(slack), peak)[places.tolist()]
        values = ca.vertcat(ca.vec(ca.vec(checks)[np.flatnonzero(self.kept).tolist()]), final)
        is_peak = ca.DM((self.conditions == PEAK).astype(float))
        limits = values * (1 + is_peak * (1 / unit - 1)) - ca.vec(room)
        objective = weights[0] * (sums @ discounts / unit + ca.sum1(peak)) + ca.sum2(weights[1:, 0].T @ slack)
        objective += smoothing[0] * ca.sumsqr(u[:, 1:] - u[:, :-1])
        objective += smoothing[1] * ca.sumsqr(u[:, 0] - previous)
        rises, holding = held_rises(plant.inputs, grid.edges, u)
        self._rises = rises.numel()
        # An empty symbol has no name of its own.
        data = {"start": start, "scale": scale, "p": p, "timings": timings, "weights": weights, "unit": unit}
        data |= {"smoothing": smoothing, "discounts": discounts, "previous": previous}
        edges = np.cumsum([0, *(each.numel() for each in data.values())])
        # Where each stands among the solver's parameters.
        self.data = {name: np.arange(*edges[at : at + 2]) for at, name in enumerate(data)}
        self._problem = {
            "x": ca.veccat(z, u, slack, peak, rises),
            "p": ca.veccat(*data.values()),
            "f": _OBJECTIVE_SCALE * objective,
            "g": ca.veccat(after - z, limits, holding),
        }
        self._settings = ipopt_settings(**{"tol": 1e-6} | options) | {"calc_lam_p": False, "expand": expand}
        self.solver = ca.nlpsol("plan", "ipopt", self._problem, self._settings)
        self._resuming = cache(self._resume)
        self.penalty_factors = np.ones(count)
        firm = [
            each.condition
            for each in plant.always
            if (each.reads_controls or each.is_supply) and each.condition != PEAK
        ]
        goal = plant.inputs.goal
        self.penalty_factors[[*firm, *range(len(goal.always), len(goal.always) + len(goal.budgets))]] = (
            _FIRM_FACTOR
        )

    def _resume(self, barrier: float) -> ca.Function:
        """The same solver, for a warm start. It shares the first one's derivatives."""
        known = {key: self.solver.get_function(f"nlp_{name}") for key, name in _DERIVATIVES.items()}
        settings = self._settings | known | _WARM | {"ipopt.mu_init": barrier}
        return ca.nlpsol("again", "ipopt", self._problem, settings)

    def _period(self, steps: int) -> ca.Function:
        plant = self.plant
        z = ca.SX.sym("z", plant.size - 1)
        scale = ca.SX.sym("scale", plant.size - 1)
        u = ca.SX.sym("u", plant.inputs.size)
        p = ca.SX.sym("p", len(plant.free))
        timings = ca.SX.sym("ticks", TIMING_SIZE * steps)
        x = ca.vertcat(scale * ca.sinh(z), 0)
        counted = ca.SX.zeros(plant.flows)
        checks = [plant.opening(x, u, p, timings[:2], plant.flow_rates(x, u, p, timings[:2]))]
        for timing in ca.vertsplit(timings, TIMING_SIZE):
            x, counted, found = plant.advance(x, counted, u, p, timing)
            checks.append(found)
        results = [ca.asinh(x[:-1] / scale), x[-1], ca.vertcat(*checks), counted * timings[3 - TIMING_SIZE]]
        # CasADi would also carry derivatives in the other inputs, though all are zero.
        options = {"cse": True, "der_options": {"cse": True}, "is_diff_in": [True, True, False, False, False]}
        return ca.Function("period", [z, u, p, timings, scale], results, options)

    def _kept(self, grid: TimeGrid) -> NDArray[np.bool_]:
        """A control can break a limit as its period begins. On the first day, a flow is judged by its rate."""
        opening = np.zeros((grid.periods, 1, len(self.plant.always)), dtype=bool)
        for at, check in enumerate(self.plant.always):
            opening[:, 0, at] = check.reads_controls and not check.counts_flows
            opening[0, 0, at] |= check.is_supply or check.condition == PEAK
        return np.concatenate([opening, applies(self.plant, grid)], axis=1)

    @interruptible()
    def solve(
        self,
        grid: TimeGrid,
        guess: Rollout,
        parameters: Floats,
        scale: Floats,
        *,
        unit: float,
        allowance: Floats,
        penalty: float,
        weight: float = 1.0,
        smoothing: float = 0.0,
        previous: Floats | None = None,
        discount: float = 0.0,
        near: Solution | None = None,
        barrier: float = 1e-6,
    ) -> Solution:
        """Minimise `weight` * cost / `unit` + `penalty` * slack, from the start and the controls of `guess`.

        `smoothing` is λ, which also applies to the change from `previous`. `discount` is a rate a day.
        With `near`, the solver is warm-started from that solution, and a larger `barrier` lets it move further.
        """
        plant = self.plant
        periods = self.periods
        highest = highest_controls(plant.inputs, grid.edges)
        if near is None:  # IPOPT starts inside the bounds, and the states must belong to that start
            guess = roll_out(plant, grid, guess.states[0], highest * np.clip(guess.u, 0.01, 0.99), parameters)
        z = np.arcsinh(guess.states[1:, :-1] / scale)
        slacks = plant.conditions * self.slacks
        peaks = int(self.has_peak)
        first = np.r_[z.ravel(), guess.u.ravel(), np.full(slacks, min(guess.excess, 1e3)), np.ones(peaks)]
        rises = np.zeros(self._rises)
        holding = np.zeros(2 * self._rises)
        least = np.zeros(guess.u.size)
        most = highest.ravel()
        floors = np.tile(np.where(plant.drawn, 0.0, -np.inf if plant.model.signed else -0.5), periods)
        floors.reshape(periods, -1)[:, plant.states :] = -np.inf
        weights = np.r_[weight, penalty * self.penalty_factors]
        changes = [smoothing, smoothing * (previous is not None)]
        discounts = np.exp(-discount * (grid.edges[:-1] - grid.edges[0]))
        before = np.zeros(plant.inputs.size) if previous is None else previous
        solver = self._resuming(barrier) if near else self.solver
        given = np.r_[
            guess.states[0],
            scale,
            parameters,
            grid.timings.ravel(),
            weights,
            unit,
            changes,
            discounts,
            before,
        ]
        arguments = {
            "p": matrix(given[:, None]),
            "lbx": matrix(np.r_[floors, least, np.zeros(slacks), np.full(peaks, -np.inf), rises][:, None]),
            "ubx": matrix(
                np.r_[np.full(z.size, np.inf), most, np.full(slacks + peaks + len(rises), np.inf)][:, None]
            ),
            "lbg": matrix(
                np.r_[np.zeros(z.size), np.full(len(self.conditions) + len(holding), -np.inf)][:, None]
            ),
            "ubg": matrix(np.r_[np.zeros(z.size), np.r_[allowance, 0.0][self.conditions], holding][:, None]),
        }
        found = solver(**(near.point if near else {"x0": matrix(np.r_[first, rises][:, None])}), **arguments)
        _, u, slack, _ = np.split(array(found["x"]).ravel(), np.cumsum([z.size, guess.u.size, slacks]))
        status = solver.stats()["return_status"]
        return Solution(
            np.clip(u.reshape(periods, -1), 0, 1),
            slack.reshape(self.slacks, -1).max(axis=0),
            None if status in _SOLVED else status.replace("_", " ").lower(),
            {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]},
            arguments,
        )


def scales(plant: Plant, rollouts: list[Rollout]) -> Floats:
    """Far below the first infections for the infected, and near their usual size for all other states."""
    states = np.abs(np.nan_to_num(np.array([rollout.states[:, :-1] for rollout in rollouts]), posinf=0.0))
    highest = states.max(axis=(0, 1))
    highest = np.maximum(highest, 1e-9 * highest[: plant.states].max(initial=0.0) or 1.0)
    infected = states[0][:, plant.infected].sum(axis=1)
    seed = infected[infected > 0][0] if infected.any() else 1.0
    return np.asarray(np.where(plant.infected, 1e-4 * seed, 0.1 * highest))

"""The cheapest constant controls under which the infected block decays at a given rate.

The block M has nothing negative off its diagonal, so its growth rate is at most g exactly when some w > 0 has
M w <= g w. With w as exp(v) this is one smooth, sparse constraint for each infected state. On a network it is
convex in v and the logarithms of the rates (Preciado and others).
"""

import contextlib
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from epiloop.analysis.next_generation import TRACE
from epiloop.compiler.backends.casadi import column, symbolic
from epiloop.compiler.lowering.objective import excesses, overall
from epiloop.compiler.lowering.scope import Scope
from epiloop.compiler.lowering.system import lower_scope
from epiloop.control.inputs import ControlInputs
from epiloop.control.optimal.interrupts import interruptible
from epiloop.control.optimal.multiple_shooting import QUIET
from epiloop.control.optimal.rollout import array, matrix
from epiloop.errors import ComputationError
from epiloop.model.expressions.tree import Expression, Floats

# The logarithm of the widest ratio of two weights. Parts that do not infect each other can ask for any.
_WIDEST = 25.0
_OPTIONS = {"tol": 1e-9, "max_iter": 500, "bound_relax_factor": 0.0, "nlp_scaling_method": "none"}


@dataclass(frozen=True, eq=False)
class Base:
    """The disease-free state over (state, group), and how it moves with each share away from `shares`."""

    state: Floats
    shares: Floats
    slopes: Floats


class Decay:
    """With `moving`, the disease-free state depends on the controls, and is taken as linear in them."""

    def __init__(self, levers: ControlInputs, cost: Expression, day: float, moving: bool) -> None:
        model = levers.model
        scope = Scope(levers.model)
        system = lower_scope(scope, (), model.discrete)
        graph = scope.graph
        groups = model.groups
        count = len(system.states)
        infected = [at for at in range(count) if system.states[at][0] in model.infected]
        people = {leaf: system.dynamics.people(scope, name) for name, leaf in scope.counts.items()}
        limits = [node for each in levers.goal.always for node in excesses(scope, each)]
        nodes = graph.substitute([overall(scope, cost), *limits], people)
        u = ca.SX.sym("u", levers.size)
        controls = levers.bound(scope.inputs, u)
        # A condition on the epidemic's course says nothing about a constant design. One on the controls does.
        course = [system.variables[at] for at in infected]
        nodes[1:] = [
            node for node in nodes[1:] if graph.uses([node], controls) and not graph.uses([node], course)
        ]

        rest = ca.SX.sym("rest", count * groups)
        around = ca.SX.sym("around", levers.size * moving)
        slopes = ca.SX.sym("slopes", count * groups, levers.size * moving)
        state = rest + slopes @ (u - around) if moving else rest
        y = ca.SX.sym("y", len(infected) * groups)
        v = ca.SX.sym("v", len(infected) * groups)
        growth = ca.SX.sym("g")
        known: dict[int, Any] = {each.node: each.default for each in scope.inputs} | controls
        known |= dict.fromkeys((graph.time, graph.side), day)
        known |= {system.variables[at]: state[at * groups : (at + 1) * groups] for at in range(count)}
        known |= dict(zip(course, ca.vertsplit(y, groups), strict=True))
        roots = graph.substitute([*(system.dynamics.derivatives[at] for at in infected), *nodes], system.size)
        found = symbolic(graph, roots, known, groups)
        change = ca.vertcat(*(column(each, groups) for each in found[: len(infected)]))
        rates = ca.jtimes(change, y, ca.exp(v)) * ca.exp(-v)
        rates, price, *kept = ca.substitute(
            [rates, *found[len(infected) :]], [y], [ca.SX(y.numel(), 1) + TRACE]
        )

        weights = ca.SX.sym("weights", 2)
        given = ca.veccat(rest, around, slopes)
        problem = {
            "x": ca.vertcat(u, v, growth),
            "p": ca.vertcat(weights, given),
            "f": weights[0] * price + weights[1] * growth + 1e-10 * ca.sumsqr(v),
            "g": ca.vertcat(rates - growth, *kept),
        }
        settings = QUIET | {f"ipopt.{name}": value for name, value in _OPTIONS.items()}
        self._solver = ca.nlpsol("decay", "ipopt", problem, settings)
        self._cost = ca.Function("cost", [u, given], [price])
        self._size = levers.size
        self._weights = v.numel()
        self._moving = moving

    def _given(self, base: Base) -> Floats:
        moves = [base.shares, base.slopes.ravel()] if self._moving else []
        return np.concatenate([base.state.ravel(), *moves])

    def cost(self, shares: Floats, base: Base) -> float:
        return float(self._cost(shares, self._given(base)))

    def has_price(self, base: Base) -> bool:
        """Whether the controls change the cost, by more than the trace of infection does."""
        tried = np.random.default_rng(0).random((4, self._size))
        return not np.ptp([self.cost(shares, base) for shares in tried]) <= TRACE**0.5

    def slowest(self, base: Base, enough: float) -> tuple[Floats, float]:
        """The shares with the lowest growth, or with one that is low `enough`, and that growth.

        With no transmission left, stages of equal length have no best weights. Narrower ones then end the search.
        """
        problem = (base, (0.0, float(self._weights)), (enough, np.inf))
        for widest in (_WIDEST, _WIDEST / 4):
            with contextlib.suppress(ComputationError):
                return self._solve(*problem, widest)
        return self._solve(*problem, _WIDEST / 16)

    def cheapest(self, base: Base, growth: float) -> Floats:
        costs = [self.cost(np.full(self._size, share), base) for share in (0.1, 0.5, 0.9)]
        return self._solve(base, (self._size / (np.ptp(costs) or 1.0), 0.0), (growth, growth))[0]

    @interruptible()
    def _solve(
        self, base: Base, weights: tuple[float, float], growth: tuple[float, float], widest: float = _WIDEST
    ) -> tuple[Floats, float]:
        size = self._size
        wide = np.full(self._weights, widest)
        found = self._solver(
            x0=np.r_[np.full(size, 0.5), 0 * wide, np.clip(1.0, *growth)],
            p=matrix(np.r_[weights, self._given(base)][:, None]),
            lbx=np.r_[np.zeros(size), -wide, growth[0]],
            ubx=np.r_[np.ones(size), wide, growth[1]],
            ubg=0,
        )
        if not (stats := self._solver.stats())["success"]:
            reason = stats["return_status"].replace("_", " ").lower()
            raise ComputationError("P012", f"the solver found no design: {reason}")
        x = array(found["x"]).ravel()
        shares = np.clip(x[:size], 0, 1)
        return np.where(np.abs(shares - np.round(shares)) < 1e-7, np.round(shares), shares), float(x[-1])

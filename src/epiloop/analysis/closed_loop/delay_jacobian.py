"""A model with lags or fixed dwell times near an equilibrium, as ordinary differential equations.

The method is pseudospectral (Breda, Maset and Vermiglio 2005). A lag is the far end of a transport equation,
∂u/∂t = -∂u/∂θ on 0 ≤ θ ≤ d, whose near end is the present value. Collocation at Chebyshev points turns that into
ordinary differential equations, whose Jacobian has the characteristic roots among its eigenvalues. In a fixed dwell
time u is the density of people by their time there, and the other exits act on it. In discrete time a lag is a
shift register, with a state for each day, and that is exact.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epiloop.analysis.closed_loop.collocation import collocation
from epiloop.analysis.closed_loop.state_space import MOST_DENSE_ORDER, Complexes, Differentiated
from epiloop.analysis.vector_field import Leaves
from epiloop.compiler.backends.numpy import evaluate
from epiloop.compiler.lowering.lags import LEAST_DELAY, lags_in
from epiloop.compiler.lowering.system import System
from epiloop.errors import ComputationError
from epiloop.model.delays import lagged_stays
from epiloop.model.expressions.tree import Floats

# The further points of the finer of two resolutions.
MORE_POINTS = 6

_AGREEMENT = 1e-6
_FEWEST_POINTS = 12
# The most points of one delay: for the model's own rates, and for a frequency that is asked for.
_MOST_POINTS = 150
_MOST_ASKED_POINTS = 400

# What each lag recorded at some ages, in days, over (age, group).
History = Callable[[Floats], list[Floats]]


def agreeing(roots: Complexes, others: Complexes, speed: float) -> NDArray[np.bool_]:
    """Which `roots` another resolution has too. The rest belong to the collocation, and not to the model."""
    gaps = np.abs(roots[:, None] - others).min(axis=1, initial=math.inf)
    return np.asarray(gaps <= _AGREEMENT * (np.abs(roots) + speed))


class HistoryCell(NamedTuple):
    """The past of one lag in one group: its `values` at some `ages` in days, the last of which is the delay.

    `drift` is their change a day. `missed` is the share of a fixed dwell time's people that they do not hold.
    """

    lag: int
    group: int
    ages: Floats
    values: Floats
    drift: Floats
    missed: float = 0.0


class Collocated(NamedTuple):
    """`matrix` is the Jacobian of the states, the cells' points and the outputs, by those and the inputs.

    It is accurate up to the frequency `resolved`, in radians a day.
    """

    matrix: Floats
    cells: list[HistoryCell]
    resolved: float


class DelayJacobian:
    """Built once, then called with the leaves of an equilibrium, less those of the lags; or with all, and a history.

    `outputs` are further nodes, and `inputs` further leaves. `rewrite` is applied to every node.
    """

    def __init__(
        self,
        system: System,
        outputs: Sequence[int] = (),
        inputs: Sequence[int] = (),
        rewrite: Callable[[Sequence[int]], list[int]] = list,
    ) -> None:
        self.system = system
        count = len(system.states)
        self.recorded = rewrite([lag.value for lag in system.lags])
        grouped = sum(lag.grouped for lag in system.lags)  # they come first
        self.leaves = [lag.leaf for lag in system.lags if lag.leaf is not None]
        self.nodes = Differentiated(
            system.graph,
            [*rewrite(system.rates[:count]), *self.recorded[:grouped]],
            [*self.recorded[grouped:], *rewrite(outputs)],
            [*system.variables[:count], *self.leaves, *inputs],
            system.model.groups,
        )

    def __call__(self, known: Leaves, history: History | None = None) -> "DelayLinearisation":
        return DelayLinearisation(self, known, history)


class _Stay(NamedTuple):
    """In discrete time, a `state` that is left only by the lag `leaf` of its inflow, at the rate `outflow`."""

    state: int
    leaf: int
    outflow: int


def _discrete_stays(system: System) -> Iterator[_Stay]:
    stays = lagged_stays(system.model) if system.discrete else {}
    for each in system.dynamics.transitions:
        if each.flow in stays and stays[each.flow].flaw is None:
            outflow = each.people if each.asked is None else each.asked
            state = next(at for at, count in each.changes if count < 0)
            yield from (_Stay(state, leaf, outflow) for leaf in lags_in(system.graph, [outflow]))


class DelayLinearisation:
    """`rates`, `recorded` and `outputs` are Jacobians by the states, the cells' far ends and the inputs."""

    def __init__(self, jacobian: DelayJacobian, known: Leaves, history: History | None) -> None:
        self.system = system = jacobian.system
        self.groups = system.model.groups
        self.widths = [self.groups if lag.grouped else 1 for lag in system.lags]
        self.delays = self._by_lag([lag.delay for lag in system.lags], known)
        self.history = history
        self.known = known = known if history else self._at_rest(jacobian, known)
        self.values = self._by_lag(jacobian.recorded, known)
        self.stays = list(_discrete_stays(system))
        for stay in self.stays:
            # The state holds all who are about to leave, so a limit on the outflow is not what sets it.
            leaving = evaluate(system.graph, [stay.outflow], known, self.groups)[stay.outflow]
            leaf = system.variables[stay.state]
            known = known | {leaf: np.maximum(known[leaf], (1 + 1e-9) * leaving)}
        size = len(system.states) * self.groups
        self.rows = np.cumsum([0, *self.widths])
        edges = [size, size + self.rows[-1]]
        self.rates, self.recorded, self.outputs = np.split(jacobian.nodes.jacobian(known)[0], edges)
        self.cells = [
            (at, group)
            for at, lag in enumerate(system.lags)
            if lag.leaf is not None
            for group in range(self.widths[at])
        ]
        # With every lag in phase, the system is as fast as any unstable root can be.
        read = np.abs(self.recorded[[self.rows[at] + group for at, group in self.cells]])
        ends = slice(size, size + len(read))
        through = np.linalg.lstsq(np.eye(len(read)) - read[:, ends], read[:, :size])[0]
        in_phase = np.abs(self.rates[:, :size]) + np.abs(self.rates[:, ends]) @ through
        self.speed = float(np.abs(np.linalg.eigvals(in_phase)).max())

    def _by_lag(self, nodes: list[int], known: Leaves) -> list[Floats]:
        found = evaluate(self.system.graph, nodes, known, self.groups)
        return [np.resize(found[node], width) for node, width in zip(nodes, self.widths, strict=True)]

    def _at_rest(self, jacobian: DelayJacobian, known: Leaves) -> Leaves:
        """With the lags' leaves, after a past that was all as the present is."""
        known = known | dict.fromkeys(jacobian.leaves, np.zeros(1))
        # One lag may read another, so each pass settles one more.
        for _ in range(len(jacobian.leaves) + 1):
            values = self._by_lag(jacobian.recorded, known)
            for at, lag in enumerate(self.system.lags):
                if lag.leaf is not None:
                    hazard = 0.0 if lag.state is None else values[at + 1]
                    known[lag.leaf] = values[at] * np.exp(-hazard * self.delays[at])
        return known

    def _points(self, delay: float, frequency: float, more: int) -> int:
        if self.system.discrete:  # as in the engine, a delay rounds up to whole days
            return max(math.ceil(delay - LEAST_DELAY), 1)
        own = min(_FEWEST_POINTS + math.ceil(self.speed * delay), _MOST_POINTS)
        return more + max(own, min(_FEWEST_POINTS + math.ceil(frequency * delay), _MOST_ASKED_POINTS))

    def _transport(self, delay: float, count: int) -> tuple[Floats, Floats]:
        """The ages of a cell's points, from 0; and the change a day at the later ones, by the values at all."""
        if self.system.discrete:
            return np.arange(count + 1.0), np.eye(count, count + 1) - np.eye(count, count + 1, 1)
        nodes, derivative, _ = collocation(count)
        # Nothing reads a lag whose delay is zero.
        return delay * nodes, -derivative[1:] / (delay if delay > LEAST_DELAY else 1.0)

    def _densities(self, ages: list[Floats]) -> Iterator[Floats]:
        """What each cell holds at its `ages`: what entered then, less what has left by other exits since."""
        every = np.unique(np.concatenate([[0.0], *ages]))
        recorded = self.history(every) if self.history else self.values
        # A run reports once what all groups share, such as a hazard.
        past = [
            np.broadcast_to(each, (len(every), width))
            for each, width in zip(recorded, self.widths, strict=True)
        ]
        for (at, group), own in zip(self.cells, ages, strict=True):
            rows = np.searchsorted(every, own)
            if self.system.lags[at].state is None:
                yield past[at][rows, group]
                continue
            grid = collocation(len(own) - 1)
            integrals = grid.weights() - np.array([grid.weights(each) for each in grid.points])
            yield past[at][rows, group] * np.exp(-own[-1] * integrals @ past[at + 1][rows, group])

    def collocated(self, more: int = 0, frequency: float = 0.0) -> Collocated:
        """With `more` points in each cell than the model's rates, and `frequency`, seem to need."""
        states = len(self.rates)
        delays = [float(self.delays[at][group]) for at, group in self.cells]
        points = [self._points(delay, frequency, more) for delay in delays]
        edges = np.cumsum([states, *points])
        size = edges[-1]
        if size > MOST_DENSE_ORDER:
            message = f"the stability of so many delays needs over {MOST_DENSE_ORDER:,} unknowns, too many for memory"
            raise ComputationError("A007", message, hint='Use fewer groups, or "stages".')
        inputs = self.rates.shape[1] - states - len(self.cells)
        # A lag is its cell's last point.
        read = np.r_[:states, edges[1:] - 1, size : size + inputs]
        matrix = np.zeros((size + len(self.outputs), size + inputs))
        matrix[:states, read] = self.rates
        matrix[size:, read] = self.outputs
        grids = list(map(self._transport, delays, points))
        densities = self._densities([ages for ages, _ in grids])
        cells = []
        for index, ((at, group), (ages, transport), density) in enumerate(
            zip(self.cells, grids, densities, strict=True)
        ):
            own = slice(edges[index], edges[index + 1])
            count = points[index]
            present = self.recorded[self.rows[at] + group]
            matrix[own, own] = transport[:, 1:]
            matrix[own, read] += np.outer(transport[:, 0], present)
            lag = self.system.lags[at]
            for stay in self.stays:
                if stay.leaf == lag.leaf:  # the state is the sum of the register, and no further mode
                    rows = stay.state * self.groups + np.arange(self.groups)
                    matrix[rows, own] -= self.rates[rows, states + index, None]
            drift = transport @ density
            missed = 0.0
            if lag.state is not None:
                hazard = self.values[at + 1][group]
                drift -= hazard * density[1:]
                matrix[own, own] -= hazard * np.eye(count)
                matrix[own, read] -= np.outer(density[1:], self.recorded[self.rows[at + 1] + group])
                # The compartment is the integral of the density. Any difference decays at a rate that is no root.
                row = lag.state * self.groups + group
                weights = collocation(count).weights()
                matrix[row, row] -= count / delays[index]
                matrix[row, read] += count * weights[0] * present
                matrix[row, own] += count * weights[1:]
                people = np.ravel(self.known[self.system.variables[lag.state]])[group]
                missed = abs(1 - delays[index] * weights @ density / people) if people > 0 else 0.0
            cells.append(HistoryCell(at, group, ages[1:], density[1:], drift * bool(self.history), missed))
        for stay in self.stays:
            rows = stay.state * self.groups + np.arange(self.groups)
            matrix[rows, rows] -= 1
        limits = [
            (count - _FEWEST_POINTS / 2) / delay
            for count, delay in zip(points, delays, strict=True)
            if delay and not self.system.discrete
        ]
        return Collocated(matrix, cells, min(limits, default=math.inf))

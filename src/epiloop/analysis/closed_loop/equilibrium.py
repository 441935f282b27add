"""Closed-loop equilibria: states x and efforts u with f(x, u) = 0, where each rule asks for the effort that it has.

A delay, an average or a hold does not move an equilibrium. A rule with integral action rests where its error is zero,
or else at a bound. The equations are solved with the conservation laws by a damped Gauss-Newton method, in which those
of the infected are divided by the prevalence, as for the open loop. With many groups the matrices are sparse: see
`large`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from epiloop.analysis.closed_loop.delay_jacobian import MORE_POINTS, DelayJacobian
from epiloop.analysis.closed_loop.feedback import Feedback
from epiloop.analysis.closed_loop.large.projection import KrylovProjection
from epiloop.analysis.closed_loop.large.sparse_field import SparseField, is_sparse
from epiloop.analysis.closed_loop.limit_cycle import as_shown
from epiloop.analysis.closed_loop.linear_loop import LinearLoop
from epiloop.analysis.closed_loop.newton import ON_BOUND, effort_residual, gauss_newton
from epiloop.analysis.closed_loop.sliding import filippov_mean, high_gain
from epiloop.analysis.closed_loop.state_space import (
    Differentiated,
    StateSpace,
    check_finite,
    ranked_directions,
)
from epiloop.analysis.closed_loop.supplies import supply_states, with_spent_supplies
from epiloop.analysis.equilibria import MOST_UNKNOWNS
from epiloop.analysis.next_generation import with_trace
from epiloop.analysis.vector_field import Leaves, VectorField
from epiloop.errors import ComputationError
from epiloop.model.expressions.tree import Floats
from epiloop.model.rules.base import LinearLaw

_ITERATIONS = 60
# Newton's method squares the error, so one more step from here leaves only rounding.
_NEARLY = 1e-8
_LONGEST_EFFORT_STEP = 0.25
# A supply that falls by less than this share a day is not in use: that is rounding in the effort.
_IDLE = 1e-10
_PREVALENCES = np.geomspace(0.2, 1e-6, 6)


@dataclass(frozen=True, eq=False)
class LoopEquilibrium:
    """`states` is over (state, group). There is an effort and a watched value for each policy."""

    states: Floats
    efforts: Floats
    watched: Floats
    is_endemic: bool


def _acting(law: LinearLaw, effort: float) -> bool:
    """Whether a small change in the report changes the effort."""
    if law.integral:
        return ON_BOUND < effort < 1 - ON_BOUND
    return 0 <= law.effort < 1 and bool(law.proportional or law.derivative)


def acting_laws(point: LoopEquilibrium, feedbacks: Sequence[Feedback]) -> dict[int, LinearLaw]:
    """By loop, the laws of the rules whose effort moves with their report at `point`."""
    return {
        at: high_gain(law) if each.slides else law
        for at, each in enumerate(feedbacks)
        if each.rule.linear_law and _acting(law := each.law(point.watched[at]), point.efforts[at])
    }


class _Leaves:
    """A vector field's leaves at points, with every policy in force."""

    def __init__(self, vector_field: VectorField, feedbacks: Sequence[Feedback]) -> None:
        system = vector_field.system
        self.vector_field = vector_field
        self.signals = [loop.signal for loop in system.loops[: len(feedbacks)]]
        self.watched = system.watched[: len(feedbacks)]
        sliding = [signal for signal, each in zip(self.signals, feedbacks, strict=True) if each.slides]
        self.mean = partial(filippov_mean, system.graph, signals=sliding)
        begins = [policy.prefix + "at" for policy in vector_field.model.policies]
        self._fixed = vector_field.fixed | {
            each.node: -math.inf for each in system.inputs if each.name in begins
        }

    def __call__(self, points: Floats) -> Leaves:
        variables = self.vector_field.variables
        size = points.shape[1] - len(self.signals)
        states = points[:, :size].reshape(len(points), len(variables), -1)
        known = self._fixed | {leaf: states[:, at] for at, leaf in enumerate(variables)}
        return known | {leaf: points[:, size + at, None] for at, leaf in enumerate(self.signals)}


class ClosedLoopField:
    """f(x, u) and the watched values h(x, u), at the rates of the vector field's day, with every policy in force.

    A point is a row: each state by group, then the efforts. A rule with no linear law keeps the effort that it is
    given. `start`, over (state, group), fixes the conserved totals and what is left of each supply. If the model has
    delays, it is `delayed`, and `vector_field` is its equivalent without them, which has the same equilibria.
    """

    # Whether many equilibria cost little more than one, and the relative accuracy to which a boundary is worth finding.
    is_vectorised = True
    resolution = 1e-4
    # Why the last search found no equilibrium, if a rule is the cause.
    failure: ComputationError | None = None

    def __init__(
        self,
        vector_field: VectorField,
        feedbacks: Sequence[Feedback],
        start: Floats,
        delayed: VectorField | None = None,
    ) -> None:
        self.vector_field = vector_field
        self.feedbacks = feedbacks
        self.start = with_spent_supplies(vector_field, start)
        self.size = start.size
        system = vector_field.system
        groups = vector_field.model.groups
        self._known = known = _Leaves(vector_field, feedbacks)
        watched = known.mean(known.watched)
        leaves = [*vector_field.variables, *known.signals]
        rates = known.mean(vector_field.right_hand_side)
        self._nodes = Differentiated(system.graph, rates, watched, leaves, groups)
        self._delayed = None
        if delayed:
            past = _Leaves(delayed, feedbacks)
            self._delayed = past, DelayJacobian(delayed.system, past.watched, past.signals, past.mean)
        self._infected = np.repeat(np.isin(np.arange(len(start)), vector_field.infected), groups)
        # A state that nothing reads, such as a count of deaths, may grow while the rest is still.
        read = system.graph.reachable([*vector_field.right_hand_side, *watched])
        self._counters = ~np.repeat(np.isin(vector_field.variables, read), groups) & ~self._infected
        is_supply = np.isin(np.arange(len(start)), list(supply_states(vector_field)))
        self._supplies = np.flatnonzero(np.repeat(is_supply, groups))
        people = np.abs(start[~is_supply]).sum(axis=0)
        self._people = np.broadcast_to(
            people if vector_field.susceptible else people.max() or 1.0, start.shape
        )
        self._scale = float(self._people[0].sum()) or 1.0
        self._free = ~self._counters & (self._people.ravel() > 0)
        self._free[self._supplies] = False
        self._sparse = None
        if is_sparse(start.shape, len(feedbacks), bool(delayed)):
            is_free = self._free.reshape(start.shape)
            self._sparse = SparseField(vector_field, self._nodes, known, self.start, self._people, is_free)
        # The last one made, with its point, its inputs and its outputs.
        self._projection: tuple[object, KrylovProjection] | None = None

    @cached_property
    def _conservation_laws(self) -> Floats:
        """Orthonormal rows c over the free states with c f = 0, from f and its Jacobian at random points."""
        random = np.random.default_rng(0)
        count = 8 if self.size <= MOST_UNKNOWNS else 2
        states = random.dirichlet(np.ones(len(self.start)), (count, self.start.shape[1])).transpose(0, 2, 1)
        states = (states * self._people).reshape(count, -1)
        states[:, self._supplies] = self.start.ravel()[self._supplies]
        known = self._known(np.c_[states, random.random((count, len(self.feedbacks)))])
        rates = self._nodes.values(known)[:, : self.size] / self._scale
        jacobians = self._nodes.jacobian(known)[:, : self.size, : self.size]
        samples = np.nan_to_num(np.hstack([rates.T, *jacobians]), posinf=0.0, neginf=0.0)[self._free]
        sizes = np.abs(samples).max(axis=1, keepdims=True)
        sizes[sizes == 0] = 1.0
        directions, extents = ranked_directions(samples / sizes)
        return np.asarray(np.linalg.qr(directions[:, extents < 1e-10] / sizes)[0].T)

    def guesses(self, near: Floats, efforts: Floats) -> Floats:
        """The states `near`, and those states at each level of prevalence."""
        states = np.tile(np.maximum(near, 1e-9 * self._people).ravel(), (len(_PREVALENCES) + 1, 1))
        states[1:, ~self._infected] += 0.1 * self._people.ravel()[~self._infected]
        states[1:, self._infected] = _PREVALENCES[:, None] * self._people.ravel()[self._infected]
        return np.hstack([states, np.tile(efforts, (len(states), 1))])

    def _equations(
        self, points: Floats, feedbacks: Sequence[Sequence[Feedback]]
    ) -> tuple[Floats, Floats, Floats]:
        """The residuals over (point, equation). Each point has its own `feedbacks`.

        Their Jacobian is that of f and h, with a factor on each row and a term on the diagonal, which come next.
        """
        residuals = self._nodes.values(self._known(points))
        factors = np.ones_like(points)
        diagonals = np.zeros_like(points)
        for at, own in enumerate(feedbacks):
            for row, feedback in enumerate(own, self.size):
                found = effort_residual(feedback, residuals[at, row], points[at, row])
                residuals[at, row], diagonals[at, row], by_report = found
                factors[at, row] = by_report * feedback.ascertainment
        return residuals, factors, diagonals

    def _newton_step(
        self,
        points: Floats,
        feedbacks: Sequence[Sequence[Feedback]],
        unknown: NDArray[np.bool_],
        max_factor: float,
    ) -> tuple[Floats, Floats]:
        """The next points, and how far the present ones are from solving the equations."""
        residuals, factors, diagonals = self._equations(points, feedbacks)
        states = points[:, : self.size]
        efforts = points[:, self.size :]
        is_endemic = unknown[: self.size][self._infected].any()
        floor = states[:, self._infected].sum(axis=1, keepdims=True) if is_endemic else self._scale
        scales = np.hstack([np.abs(states) + 1e-3 * floor / self.size, np.ones_like(efforts)])
        if self._sparse:
            (point,) = points
            jacobian = self._sparse.jacobian(point).scaled(factors[0], np.ones(len(point)))
            steps, errors = self._sparse.newton_step(
                point, residuals[0], jacobian.plus_diagonal(diagonals[0]), unknown, scales[0]
            )
        else:
            jacobians = self._nodes.jacobian(self._known(points)) * factors[..., None]
            rows = np.arange(points.shape[1])
            jacobians[:, rows, rows] += diagonals
            steps, errors = gauss_newton(
                *self._with_laws(points, residuals, jacobians, unknown), unknown, scales
            )
        low = np.hstack([states / max_factor, np.maximum(efforts - _LONGEST_EFFORT_STEP, 0)])
        high = np.hstack([scales[:, : self.size] * max_factor, np.minimum(efforts + _LONGEST_EFFORT_STEP, 1)])
        return np.where(unknown, np.clip(points + steps * scales, low, high), points), errors

    def _with_laws(
        self, points: Floats, residuals: Floats, jacobians: Floats, unknown: NDArray[np.bool_]
    ) -> tuple[Floats, Floats]:
        """The equations of the unknowns, those of the infected by prevalence, and then the conservation laws."""
        states = points[:, : self.size]
        infected = np.flatnonzero(self._infected)
        prevalence = states[:, infected].sum(axis=1, keepdims=True)
        if unknown[infected].any():
            jacobians[:, infected[:, None], infected] -= (residuals[:, infected] / prevalence)[..., None]
        laws = np.zeros((len(self._conservation_laws), points.shape[1]))
        laws[:, np.flatnonzero(self._free)] = self._conservation_laws
        matrices = np.concatenate([jacobians[:, unknown], np.tile(laws, (len(points), 1, 1))], axis=1)
        excess = (states - self.start.ravel()) @ laws[:, : self.size].T
        return np.hstack([residuals[:, unknown], excess]), matrices

    def solve(self, points: Floats, endemic: bool = True) -> LoopEquilibrium | None:
        """The equilibrium that is reached first, from any of `points`. Unless `endemic`, no one is infected."""
        return self.solve_each(points[None], [self.feedbacks], endemic).get(0)

    def solve_each(
        self, starts: Floats, problems: Sequence[Sequence[Feedback]], endemic: bool = True
    ) -> dict[int, LoopEquilibrium]:
        """`solve` with several sets of sensors at once. `starts` is over (problem, start, unknown)."""
        if self.size <= MOST_UNKNOWNS and not self._sparse:
            return self._solve_together(starts, problems, endemic)
        found = {}
        for at, (own, problem) in enumerate(zip(starts, problems, strict=True)):
            # A large model has room for one Jacobian at a time.
            tries = (self._solve_together(start[None, None], [problem], endemic) for start in own)
            if reached := next(filter(None, tries), None):
                found[at] = reached[0]
        return found

    def _solve_together(
        self, starts: Floats, problems: Sequence[Sequence[Feedback]], endemic: bool
    ) -> dict[int, LoopEquilibrium]:
        has_law = np.array([bool(each.rule.linear_law) for each in problems[0]], bool)
        unknown = np.r_[self._free & (endemic | ~self._infected), has_law]
        infected = np.flatnonzero(self._infected)
        owners = np.repeat(np.arange(len(problems)), starts.shape[1])
        points = np.concatenate(starts)
        points[:, infected] *= endemic
        points[:, self._supplies] = self.start.ravel()[self._supplies]
        found = {}
        with np.errstate(all="ignore"):
            for iteration in range(_ITERATIONS):
                feedbacks = [problems[int(at)] for at in owners]
                points, errors = self._newton_step(
                    points, feedbacks, unknown, 3.0 if iteration < 20 else 30.0
                )
                for at in np.flatnonzero(errors < _NEARLY)[::-1]:
                    found[int(owners[at])] = points[at]
                is_alive = (points[:, infected].sum(axis=1) > 1e-13 * self._scale) | (not endemic)
                goes_on = (
                    is_alive
                    & (np.abs(np.delete(points, self._supplies, axis=1)).sum(axis=1) < 1e9 * self._scale)
                    & ~np.isin(owners, list(found))
                )
                if not goes_on.any():
                    break
                points = points[goes_on]
                owners = owners[goes_on]
        return {at: self._operating_point(point, endemic) for at, point in found.items()}

    def _operating_point(self, point: Floats, endemic: bool) -> LoopEquilibrium:
        states = point[: self.size].reshape(self.start.shape)
        watched = self._nodes.values(self._known(point[None]))[0, self.size :]
        return LoopEquilibrium(states, point[self.size :], watched, endemic)

    def _rates(self, point: LoopEquilibrium) -> Floats:
        known = self._known(np.r_[point.states.ravel(), point.efforts][None])
        return self._nodes.values(known)[0, : self.size]

    def watched_by(self, loops: Sequence[int], point: LoopEquilibrium) -> Floats:
        """The values that any of the system's loops measure at `point`."""
        if max(loops) < len(point.watched):
            return point.watched[list(loops)]
        known = self._known(np.r_[point.states.ravel(), point.efforts][None])
        nodes = self._known.mean([self.vector_field.system.watched[at] for at in loops])
        return self.vector_field.evaluate(nodes, known)[0, :, 0]

    def shown(self, point: LoopEquilibrium) -> tuple[dict[str, float], dict[str, float]]:
        """By policy: its effort or level, and its report."""
        loops = list(enumerate(self.feedbacks[: len(point.efforts)]))
        efforts = {each.name: float(as_shown(each, point.efforts)[at]) for at, each in loops}
        return efforts, {each.name: each.ascertainment * float(point.watched[at]) for at, each in loops}

    def signals(self, point: LoopEquilibrium) -> Floats:
        """The efforts as a `VectorField` takes them."""
        return point.efforts

    def check_laws(self, point: LoopEquilibrium) -> list[str]:
        """What the rules' linear laws leave out at `point`. Those in closed form need no test."""
        return []

    def supplies_in_use(self, point: LoopEquilibrium) -> list[str]:
        """The measures that act on the rates at `point` from a supply that is still falling."""
        left = point.states.ravel()
        is_falling = (self._rates(point) < -_IDLE * left) & (left > 0) & ~self._counters
        by_state = np.asarray(is_falling.reshape(self.start.shape).any(axis=1))
        return [name for at, name in supply_states(self.vector_field).items() if by_state[at]]

    def limits(self, point: LoopEquilibrium) -> Floats:
        """The states, with a counter that keeps changing as infinite."""
        rates = self._rates(point)
        is_moving = self._counters & (np.abs(rates) > 1e-13 * self._scale)
        is_moving[self._supplies] = False
        return np.where(is_moving, np.copysign(np.inf, rates), point.states.ravel()).reshape(self.start.shape)

    def _jacobian(self, point: Floats, frequency: float, more: int) -> tuple[Floats, float]:
        """That of f and h, with any delay's points after the states; and the frequency up to which it holds."""
        if not self._delayed:
            return self._nodes.jacobian(self._known(point[None]))[0], math.inf
        known, jacobian = self._delayed
        matrix, cells, resolved = jacobian(known(point[None])).collocated(more, frequency)
        # A past value may be a share or a count, so each is put on the scale of the population.
        peaks = [float(np.abs(each.values).max()) for each in cells]
        own = [peak / self._scale if peak > 1e-30 else 1.0 for peak in peaks]
        units = np.ones(len(matrix))
        units[self.size : -len(self.feedbacks) or None] = np.repeat(own, [len(each.ages) for each in cells])
        return matrix * units / units[:, None], resolved

    def linear_loop(
        self,
        point: LoopEquilibrium,
        feedbacks: Sequence[Feedback],
        frequency: float = 0.0,
        more: int = MORE_POINTS,
    ) -> LinearLoop:
        """The loop of the rules that act at `point`, without the states that cannot move.

        The model's own delays are resolved up to `frequency` at least, with `more` points than that needs.
        """
        laws = acting_laws(point, feedbacks)
        plant, resolved = self._plant(point, list(laws), list(laws), frequency, more)
        return LinearLoop(plant, tuple(feedbacks[at] for at in laws), tuple(laws.values()), resolved)

    def refined_loop(
        self,
        point: LoopEquilibrium,
        feedbacks: Sequence[Feedback],
        frequency: float = 0.0,
        sign_only: bool = False,
    ) -> LinearLoop:
        """`linear_loop`, whose rightmost roots are those of the whole model even if its plant is a projection."""
        closed = partial(self.linear_loop, point, feedbacks, frequency)
        loop = closed()
        return self._projection[1].refined(loop, closed, sign_only) if self._projection else loop

    def growth_rate(self, point: LoopEquilibrium, feedbacks: Sequence[Feedback]) -> float:
        """The real part of the rightmost root. For a large model, it is exact only near zero."""
        return self.refined_loop(point, feedbacks, sign_only=True).growth_rate

    def _plant(
        self, point: LoopEquilibrium, driving: list[int], watching: list[int], frequency: float, more: int
    ) -> tuple[StateSpace, float]:
        """From the efforts of some loops to the watched values of others; and the frequency up to which it holds."""
        states = point.states if point.is_endemic else with_trace(self.vector_field, point.states[None])
        row = np.r_[states.ravel(), point.efforts]
        if self._sparse:
            key = (point, driving, watching)
            if not self._projection or self._projection[0] != key:
                projection = self._sparse.projection(row, point.is_endemic, driving, watching, self._scale)
                self._projection = key, projection
            return self._projection[1].plant, math.inf
        jacobian, resolved = self._jacobian(row, frequency, more)
        check_finite(jacobian)
        size = len(jacobian) - len(self.feedbacks)
        free = np.r_[np.flatnonzero(self._free), self.size : size].astype(int)
        inputs = size + np.array(driving, dtype=int)
        outputs = size + np.array(watching, dtype=int)
        # States are counted in shares of the population, so that efforts and states are of one size.
        A = jacobian[np.ix_(free, free)]
        B = jacobian[np.ix_(free, inputs)] / self._scale
        C = jacobian[np.ix_(outputs, free)] * self._scale
        discrete = self.vector_field.model.discrete
        plant = StateSpace(
            A + discrete * np.eye(len(A)), B, C, jacobian[np.ix_(outputs, inputs)], float(discrete)
        )
        return plant.restricted(self._moving_directions(np.c_[A, B], point.is_endemic)), resolved

    def _moving_directions(self, jacobian: Floats, is_endemic: bool) -> Floats:
        conserved = len(self._conservation_laws)
        if is_endemic and not self._delayed:
            return np.asarray(np.linalg.qr(self._conservation_laws.T, mode="complete")[0][:, conserved:])
        directions, extents = ranked_directions(jacobian)
        if is_endemic:  # a conserved total counts those within a delay too
            return directions[:, : len(directions) - conserved]
        # Any split between the susceptible and the immune may be at rest, which is no instability.
        return directions[:, extents > 1e-11 * extents.max(initial=0.0)]

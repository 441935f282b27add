"""The Newton step and the plant of a closed loop with many groups, from sparse Jacobians.

The conservation laws C x = C x(0) are not further equations, but are folded into the others as f - α W C (x - x(0)),
which keeps the system square and sparse. Each step is solved by a Krylov method (inexact Newton).
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from epiloop.analysis.closed_loop.large.conservation import ConservationLaws, conservation_laws
from epiloop.analysis.closed_loop.large.low_rank import (
    Indices,
    SparsePlusLowRank,
    low_rank_jacobian,
    solver,
    stays_sparse,
)
from epiloop.analysis.closed_loop.large.projection import KrylovProjection, SparsePlant
from epiloop.analysis.closed_loop.state_space import MOST_DENSE_ORDER, Differentiated, check_finite
from epiloop.analysis.equilibria import MOST_UNKNOWNS
from epiloop.analysis.vector_field import Leaves, VectorField
from epiloop.errors import ComputationError
from epiloop.model.expressions.tree import Floats

_STEP_TOLERANCE = 1e-6
# An effort that acts only on the trace of infection at a disease-free state acts on nothing.
_NO_EFFECT = 1e-50
_LEAST_GROUPS = 16
# A projection takes about so many directions for each loop.
_DIRECTIONS = 50
_MOST_LOOPS = 64


def is_sparse(shape: tuple[int, ...], loops: int, has_delays: bool) -> bool:
    """Whether sparse matrices serve a model whose states have this shape, over (state, group)."""
    states, groups = shape
    size = states * groups
    if not has_delays and loops <= _MOST_LOOPS:
        is_cheaper = groups >= _LEAST_GROUPS and size > max(MOST_UNKNOWNS, 2 * _DIRECTIONS * loops)
        return is_cheaper or size > MOST_DENSE_ORDER
    if size > MOST_DENSE_ORDER:
        cause = "delays of its own" if has_delays else f"over {_MOST_LOOPS} loops"
        message = f"with {cause}, over {MOST_DENSE_ORDER:,} states are too many for dense matrices in memory"
        raise ComputationError("A020", message)
    return False


class SparseField:
    """A point is a row: each state by group, then the efforts, of which `known` gives the leaves.

    `start`, `people` and `is_free` are over (state, group): the conserved totals, the size of the group, and whether
    the state is an unknown.
    """

    def __init__(
        self,
        vector_field: VectorField,
        nodes: Differentiated,
        known: Callable[[Floats], Leaves],
        start: Floats,
        people: Floats,
        is_free: NDArray[np.bool_],
    ) -> None:
        self._vector_field = vector_field
        self._nodes = nodes
        self._known = known
        self._start = start
        self._people = people
        self._is_free = is_free
        self._is_infected = np.zeros_like(is_free)
        self._is_infected[vector_field.infected] = True
        self._loops = sum(nodes.widths) - start.size
        # Each effort is a block by itself.
        groups = start.shape[1]
        self._groups = np.r_[np.tile(np.arange(groups), len(start)), groups + np.arange(self._loops)]

    def jacobian(self, point: Floats) -> SparsePlusLowRank:
        nodes = self._nodes
        known = self._known(point[None])
        return low_rank_jacobian(nodes.graph, nodes.nodes, nodes.widths, nodes.leaves, known, nodes.groups)

    def _laws(self, is_free: NDArray[np.bool_], efforts: Floats | None = None) -> ConservationLaws:
        random = np.random.default_rng(0)
        count = len(self._start) + 3
        shares = random.uniform(0.1, 2, (count, *is_free.shape)) / len(is_free)
        states = np.where(is_free, shares * self._people, self._start * ~self._is_infected)
        efforts = random.random((count, self._loops)) if efforts is None else np.tile(efforts, (count, 1))
        rates = self._nodes.values(self._known(np.c_[states.reshape(count, -1), efforts]))
        laws = conservation_laws(self._vector_field, rates[:, : is_free.size].reshape(states.shape), is_free)
        matrix: Any
        for matrix, shape in zip(laws, (1, -1), strict=True):  # the efforts have no part in them
            matrix.resize(*(laws.C.shape[0], len(self._groups))[::shape])
        return laws

    @cached_property
    def _endemic_laws(self) -> ConservationLaws:
        return self._laws(self._is_free)

    def _laws_at(self, point: Floats, is_endemic: bool) -> ConservationLaws:
        """Without infection more is conserved: any split between the susceptible and the immune may be at rest."""
        if is_endemic:
            return self._endemic_laws
        return self._laws(self._is_free & ~self._is_infected, point[self._start.size :])

    def _blocks(self, matrix: SparsePlusLowRank, unknowns: Indices) -> Indices | None:
        groups = self._groups[unknowns]
        return None if stays_sparse(matrix.S, groups) else groups

    def newton_step(
        self,
        point: Floats,
        residual: Floats,
        jacobian: SparsePlusLowRank,
        unknown: NDArray[np.bool_],
        scales: Floats,
    ) -> tuple[Floats, Floats]:
        """The step in units of `scales`, and the largest residual, each for a batch of one point."""
        is_infected = np.append(self._is_infected, np.zeros(self._loops, bool))
        is_endemic = bool(unknown[is_infected].any())
        laws = self._laws_at(point, is_endemic)
        if is_endemic:
            per_infected = residual * is_infected / point[is_infected].sum()
            jacobian = jacobian.plus(
                sparse.csr_array(-per_infected[:, None]), sparse.csr_array(is_infected[None] * 1.0)
            )
            residual = residual - laws.W @ (laws.C @ (point - np.append(self._start, np.zeros(self._loops))))
        unknowns = np.flatnonzero(unknown)
        matrix = (
            jacobian.plus(-laws.W, laws.C)
            .scaled(np.ones(len(point)), scales)
            .part(unknowns, unknowns)
            .merged()
        )
        norms = matrix.row_sizes() + 1e-3 * np.abs(residual[unknowns]) + 1e-300
        residual = residual[unknowns] / norms
        step = np.zeros_like(point)
        if not np.isfinite(norms).all():
            return step[None] + np.nan, np.array([np.inf])
        matrix = matrix.scaled(1 / norms, np.ones(len(norms)))
        step[unknowns] = -solver(matrix, self._blocks(matrix, unknowns), _STEP_TOLERANCE)(residual)
        return step[None], np.abs(residual[None]).max(axis=1, initial=0.0)

    def projection(
        self, point: Floats, is_endemic: bool, driving: list[int], watching: list[int], scale: float
    ) -> KrylovProjection:
        """Of the plant from some efforts to some watched values, whose states are counted in units of `scale`."""
        jacobian = self.jacobian(point)
        check_finite(jacobian.row_sizes())
        free = np.flatnonzero(self._is_free)
        inputs = self._start.size + np.array(driving, int)
        outputs = self._start.size + np.array(watching, int)
        laws = self._laws_at(point, is_endemic)
        step = float(self._vector_field.model.discrete)
        # The zeros of the laws go left of every root of interest. In discrete time they become multipliers of 0.
        rate = step or 2 * float(np.abs(jacobian.S.diagonal()[free]).max()) + 1
        A = (
            jacobian.plus(-rate * laws.W, laws.C)
            .part(free, free)
            .plus_diagonal(np.full(len(free), step))
            .merged()
        )
        B = jacobian.part(free, inputs).dense() / scale
        C = jacobian.part(outputs, free).dense() * scale
        D = jacobian.part(outputs, inputs).dense()
        plant = SparsePlant(A, B * (np.abs(B) >= _NO_EFFECT), C, D, step, self._blocks(A, free), -0.9 * rate)
        start = np.random.default_rng(0).random(len(point))
        return KrylovProjection(plant, (start - laws.W @ (laws.C @ start))[free])

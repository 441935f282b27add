"""A large sparse plant as a small dense one, with the same frequency response and the same rightmost roots.

The rational Krylov space starts from a random vector as well as from B, so it finds the modes that no effort moves
(shift-invert Arnoldi). Each rightmost root s of the small closed loop then has a Ritz vector x, whose residual r is the
part of A x outside the space. The space takes in (A - σ I)⁻¹ r, with σ beside s, until r is small (residual Arnoldi).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from epiloop.analysis.closed_loop.large.low_rank import Indices, Numbers, SparsePlusLowRank, solver
from epiloop.analysis.closed_loop.linear_loop import LinearLoop
from epiloop.analysis.closed_loop.reduction import TOLERANCE, projections, unit_columns
from epiloop.analysis.closed_loop.state_space import StateSpace, new_directions
from epiloop.errors import ComputationError
from epiloop.model.expressions.tree import Floats

_MOST_ROOTS = 6
_MOST_ROUNDS = 10
_MOST_FOR_EACH_START = 250
# The roots after the first may lie in a cluster, where they converge slowly, so they get only the first rounds.
_ROUNDS_FOR_ALL = 4
# The residuals that are sought, over the size of the root: for the first, for the others, and for its sign alone.
_ROOT_TOLERANCES = np.array([1e-8] + [1e-5] * (_MOST_ROOTS - 1))
_SIGN_TOLERANCE = 0.1
# For that sign, the frequency response need only be within this share.
_ROUGH_RESPONSE = 1e-2
# The projection is exact whatever its space, so an inexact solve only slows its convergence.
_SOLVE_TOLERANCE = 1e-7
_CORRECTION_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class SparsePlant:
    """As a `StateSpace`. `blocks` are those of its preconditioner, and roots left of `leftmost` are not the model's."""

    A: SparsePlusLowRank
    B: Floats
    C: Floats
    D: Floats
    step: float
    blocks: Indices | None
    leftmost: float

    def restricted(self, basis: Floats) -> StateSpace:
        A = np.real(basis.T @ (self.A @ basis))
        return StateSpace(A, basis.T @ self.B, self.C @ basis, self.D, self.step)

    def shifted(self, shift: complex) -> SparsePlusLowRank:
        return self.A.plus_diagonal(np.full(len(self.B), -shift))

    def resolvent(self, shift: float) -> Callable[[Floats], Floats]:
        solve = solver(self.shifted(shift), self.blocks, _SOLVE_TOLERANCE)
        return lambda columns: np.column_stack([solve(each) for each in columns.T])


class KrylovProjection:
    """`plant` is the small one, which `refined` improves."""

    def __init__(self, whole: SparsePlant, start: Floats) -> None:
        self._whole = whole
        self._random = np.random.default_rng(0)
        starts = np.c_[whole.B, start]
        self._larger = projections(whole, starts, _MOST_FOR_EACH_START * starts.shape[1])
        self._change = np.inf
        self._converge(_ROUGH_RESPONSE)

    def _converge(self, tolerance: float) -> None:
        while not self._change <= tolerance:
            if (found := next(self._larger, None)) is None:
                raise ComputationError("A020", "the frequency response of the large plant did not converge")
            self._basis, self.plant, self._change = found

    def refined(self, loop: LinearLoop, closed: Callable[[], LinearLoop], sign_only: bool) -> LinearLoop:
        """`loop`, `closed` anew around each better `plant`, until its rightmost roots are the whole model's."""
        if not sign_only:
            self._converge(TOLERANCE)
            loop = closed()
        for rounds in range(_MOST_ROUNDS + 1):
            roots = loop.roots[: 1 if sign_only else _MOST_ROOTS]
            roots = roots[roots.real > self._whole.leftmost]
            if not np.isfinite(roots).all():
                return loop
            points = np.exp(roots * self.plant.step) if self.plant.step else roots
            residuals = self._residuals(points)
            sizes = np.linalg.norm(residuals, axis=0)
            sought = _ROOT_TOLERANCES[: len(roots)] * (np.abs(roots) + 1e-3)
            sought += sign_only * _SIGN_TOLERANCE * np.abs(roots.real)
            is_open = (np.arange(len(roots)) == 0) | ((roots.imag >= 0) & (rounds < _ROUNDS_FOR_ALL))
            wanting = np.flatnonzero((sizes > sought) & is_open)
            if rounds == _MOST_ROUNDS or not len(wanting):
                break
            self._extend([self._correction(points[at] + sizes[at], residuals[:, at]) for at in wanting])
            loop = closed()
        return replace(loop, residuals=tuple(sizes.tolist()))

    def _residuals(self, points: Numbers) -> Numbers:
        """A column for each root, of a Ritz vector of length 1."""
        A = self.plant.A
        poles, modes = np.linalg.eig(A)
        driven = self.plant.B @ self._random.normal(size=self.plant.B.shape[1])
        vectors = np.empty((len(A), len(points)), complex)
        for at, point in enumerate(points):
            gaps = np.abs(poles - point)
            if gaps.min() <= 1e-9 * np.abs(poles).max() or not driven.any():  # no rule moves this mode
                vectors[:, at] = modes[:, gaps.argmin()]
            else:
                vectors[:, at] = np.linalg.solve(point * np.eye(len(A)) - A, driven)
        # In real arithmetic, since a complex copy of the basis would be large.
        parts = (vectors / np.linalg.norm(vectors, axis=0)).view(float)
        images = self._whole.A @ (self._basis @ parts) - self._basis @ (A @ parts)
        return np.ascontiguousarray(images).view(complex)

    def _correction(self, shift: complex, residual: Numbers) -> Floats:
        if abs(shift.imag) < 1e-12:
            shift = shift.real
            residual = max(residual.real, residual.imag, key=lambda part: float(np.abs(part).max()))
        found = solver(self._whole.shifted(shift), self._whole.blocks, _CORRECTION_TOLERANCE, 3)(residual)
        return np.column_stack([found.real, found.imag])

    def _extend(self, corrections: list[Floats]) -> None:
        new = new_directions(self._basis, unit_columns(np.hstack(corrections)))
        self._basis = np.hstack([self._basis, new_directions(self._basis, new)])
        self.plant = self._whole.restricted(self._basis)

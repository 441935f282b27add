"""Linear time-invariant systems in state-space form: x' = A x + B u, y = C x + D u."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from epiloop.analysis.vector_field import Leaves
from epiloop.compiler.ir.derivatives import DenseJacobian
from epiloop.compiler.ir.graph import Graph
from epiloop.compiler.ir.interpreter import count_runs, evaluate
from epiloop.errors import ComputationError
from epiloop.model.expressions.tree import Floats

Complexes = NDArray[np.complex128]

# A complex matrix of this order takes 0.6 GB, and its decompositions several times that.
MOST_DENSE_ORDER = 6000

# A direction this much smaller than the matrix that gave it is rounding.
_RANK_TOLERANCE = 1e-10
# What is left of an exact dependence between rows, by rounding alone.
_NULL_TOLERANCE = 1e-14


def check_finite(matrix: Floats) -> None:
    if not np.isfinite(matrix).all():
        raise ComputationError("A020", "the linearised loop has a gain or a rate that is not finite")


@dataclass(frozen=True, eq=False)
class StateSpace:
    """With a `step`, in days, x' is the state one step later. With none it is dx/dt."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    step: float = 0.0

    def restricted(self, basis: Floats) -> "StateSpace":
        """The system on an invariant subspace that holds the range of B. `basis` has orthonormal columns."""
        return StateSpace(basis.T @ self.A @ basis, basis.T @ self.B, self.C @ basis, self.D, self.step)

    def resolvent(self, shift: float) -> Callable[[Floats], Floats]:
        """A function that applies (A - shift I)⁻¹ to columns."""
        return partial(linalg.lu_solve, linalg.lu_factor(self.A - shift * np.eye(len(self.A))))

    def exponents(self, matrix: Floats) -> Complexes:
        """The s of each mode exp(s t) of a state matrix, a day, the rightmost first."""
        check_finite(matrix)
        values = np.linalg.eigvals(matrix).astype(complex)
        if self.step:
            values = np.log(values[np.abs(values) > 1e-12]) / self.step
        return values[np.lexsort((-values.imag, -values.real))]

    def feedback(self, gain: complex = 1.0) -> Floats:
        """The inputs by the states, under the feedback u = gain y."""
        return np.asarray(np.linalg.solve(np.eye(len(self.D)) - gain * self.D, gain * self.C))

    def closed(self, gain: complex = 1.0) -> Floats:
        """The state matrix under that feedback."""
        return self.A + self.B @ self.feedback(gain)

    @cached_property
    def _triangular(self) -> tuple[Complexes, Complexes, Complexes]:
        balanced, scaling = linalg.matrix_balance(self.A, permute=False)
        T, Q = linalg.schur(balanced, output="complex")
        return T, Q.conj().T @ np.linalg.solve(scaling, self.B), self.C @ scaling @ Q

    def response(self, frequencies: Floats) -> Complexes:
        """C (sI - A)⁻¹ B + D over (frequency, output, input), at s = jω or, with a step, at exp(jω step).

        One Schur decomposition leaves a back substitution for each frequency (Laub 1981).
        """
        T, B, C = self._triangular
        points = np.exp(1j * frequencies * self.step) if self.step else 1j * frequencies
        X = np.zeros((len(T), len(points), B.shape[1]), complex)
        with np.errstate(all="ignore"):  # a frequency may be a pole
            for row in reversed(range(len(T))):
                coupled = np.tensordot(T[row, row + 1 :], X[row + 1 :], 1)
                X[row] = (B[row] + coupled) / (points - T[row, row])[:, None]
            return np.asarray(np.tensordot(C, X, 1).transpose(1, 0, 2) + self.D)


def new_directions(basis: Floats, columns: Floats) -> Floats:
    """Orthonormal columns for what `columns`, which are of a size near 1, add to the span of `basis`."""
    for _ in range(2):  # Gram-Schmidt twice is accurate to rounding
        columns = columns - basis @ (basis.T @ columns)
    directions, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(directions[:, singular_values > _RANK_TOLERANCE])


def ranked_directions(matrix: Floats) -> tuple[Floats, Floats]:
    """Orthonormal columns that begin with the range of a wide matrix, and its size along each, by pivoted QR."""
    square = np.asarray(np.linalg.qr(matrix.T, mode="r")).T
    directions, triangle, _ = linalg.qr(square, pivoting=True)
    return directions, np.abs(triangle.diagonal())


def _conserved(matrix: Floats) -> Floats:
    """Orthonormal columns for the left null space. Rows and columns are equilibrated, as their units differ."""
    columns = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(columns > 0, columns, 1.0)
    rows = np.abs(scaled).max(axis=1, keepdims=True)
    rows[rows == 0] = 1.0
    directions, sizes = ranked_directions(scaled / rows)
    return np.asarray(np.linalg.qr(directions[:, sizes <= _NULL_TOLERANCE * sizes[0]] / rows)[0])


def reachable_basis(A: Floats, B: Floats) -> Floats:
    """Orthonormal columns that span B, A B, A² B and so on, by the block Arnoldi method.

    The Kalman matrix itself loses its rank to rounding once rates differ by a few orders of magnitude. Arnoldi's
    steps magnify rounding too, so conserved quantities, such as a group's total, are kept out from the start.
    """
    conserved = _conserved(np.hstack([A, B]))
    sizes = np.linalg.norm(B, axis=0)
    new = B[:, sizes > 0] / sizes[sizes > 0]
    A = A / (np.abs(A).max(initial=0.0) or 1.0)
    basis = conserved
    while new.size and basis.shape[1] < len(A):
        directions = new_directions(basis, new)
        basis = np.hstack([basis, directions])
        new = A @ directions
    return basis[:, conserved.shape[1] :]


class Differentiated:
    """Nodes of a graph, and their Jacobian by some leaves.

    Each of `rates` has a row for each group. Each of `others` has that only if it differs by group, and else one.
    """

    def __init__(
        self, graph: Graph, rates: Sequence[int], others: Sequence[int], leaves: Sequence[int], groups: int
    ) -> None:
        self.graph = graph
        self.groups = groups
        self.nodes = [*rates, *others]
        self.leaves = leaves
        self.widths = [groups] * len(rates) + [groups if graph[node].grouped else 1 for node in others]
        self._jacobian = DenseJacobian(graph, self.nodes, leaves, groups)
        repeats = [
            [1] * width if graph[node].grouped else [width]
            for node, width in zip(self.nodes, self.widths, strict=True)
        ]
        self._repeats = np.concatenate(repeats)

    def values(self, known: Leaves) -> Floats:
        """Over (run, row)."""
        found = evaluate(self.graph, self.nodes, known, self.groups)
        runs = count_runs(known)
        pairs = zip(self.nodes, self.widths, strict=True)
        return np.hstack([np.broadcast_to(found[node], (runs, width)) for node, width in pairs])

    def jacobian(self, known: Leaves) -> Floats:
        """Over (run, row, column)."""
        return np.repeat(self._jacobian(known), self._repeats, axis=1)

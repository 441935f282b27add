"""Matrices S + U V, where S is sparse and U V has a low rank, and linear systems in them.

A sum over all groups, such as N, would fill a Jacobian, but adds only one to the rank.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, gcrotmk, splu

from epiloop.analysis.vector_field import Leaves
from epiloop.compiler.ir.derivatives import sparse_jacobians
from epiloop.compiler.ir.graph import Graph
from epiloop.compiler.ir.interpreter import evaluate
from epiloop.model.expressions.tree import Floats

Indices = NDArray[np.intp]
Numbers = NDArray[np.inexact]

# A term of U V with no more entries than this on either side is cheaper as a part of S.
_MOST_MERGED = 200
# S may be singular where S + U V is not, so the preconditioner moves each pivot by this share of its row.
_PIVOT_SHIFT = 1e-8
# The LU factors of a map or a grid stay sparse. Its mean bandwidth is below this many times the root of its size.
_PLANAR = 6.0
_INNER_ITERATIONS = 30


@dataclass(frozen=True, eq=False)
class SparsePlusLowRank:
    S: sparse.csr_array
    U: sparse.csr_array
    V: sparse.csr_array

    def __matmul__(self, columns: Numbers) -> Numbers:
        return np.asarray(self.S @ columns + self.U @ (self.V @ columns))

    def plus(self, U: sparse.csr_array, V: sparse.csr_array) -> "SparsePlusLowRank":
        return SparsePlusLowRank(
            self.S, sparse.hstack([self.U, U], format="csr"), sparse.vstack([self.V, V], format="csr")
        )

    def plus_diagonal(self, entries: Numbers) -> "SparsePlusLowRank":
        return SparsePlusLowRank(sparse.csr_array(self.S + sparse.diags_array(entries)), self.U, self.V)

    def between(self, left: sparse.csr_array, right: sparse.csr_array) -> "SparsePlusLowRank":
        return SparsePlusLowRank(left @ self.S @ right, left @ self.U, self.V @ right)

    def scaled(self, rows: Floats, columns: Floats) -> "SparsePlusLowRank":
        return self.between(*(sparse.diags_array(each, format="csr") for each in (rows, columns)))

    def part(self, rows: Indices, columns: Indices) -> "SparsePlusLowRank":
        return SparsePlusLowRank(self.S[rows][:, columns], self.U[rows], self.V[:, columns])

    def row_sizes(self) -> Floats:
        """A bound on the sum of each row's absolute values."""
        return np.asarray(abs(self.S).sum(axis=1) + abs(self.U) @ abs(self.V).sum(axis=1))

    def dense(self) -> Floats:
        return np.asarray((self.S + self.U @ self.V).toarray())

    def merged(self) -> "SparsePlusLowRank":
        """The same matrix, with the small terms of U V in S."""
        counts = np.array([np.bincount(self.U.indices, minlength=self.V.shape[0]), np.diff(self.V.indptr)])
        is_small = (counts.max(axis=0) <= _MOST_MERGED) | (counts.min(axis=0) == 0)
        S = self.S + self.U[:, is_small] @ self.V[is_small]
        return SparsePlusLowRank(sparse.csr_array(S), self.U[:, ~is_small], self.V[~is_small])


def low_rank_jacobian(
    graph: Graph,
    nodes: Sequence[int],
    widths: Sequence[int],
    leaves: Sequence[int],
    known: Leaves,
    groups: int,
) -> SparsePlusLowRank:
    """That of `nodes`, with so many rows each, by `leaves`, for one run.

    Each sum over groups is first a further leaf z = T x + Z z, so that the Jacobian is S + U (I - Z)⁻¹ T.
    """
    varying = set(leaves)
    for node in graph.reachable(nodes, known):
        if node not in known and not varying.isdisjoint(graph[node].args):
            varying.add(node)
    sums = sorted(node for node in varying if graph[node].op == "total")
    values = evaluate(graph, sums, known, groups)
    terms = [graph[node].args[0] for node in sums]
    found = sparse_jacobians(
        graph, [*nodes, *terms], [*leaves, *sums], known | {node: values[node] for node in sums}, groups
    )
    ones = sparse.csr_array(np.ones((1, groups)))
    rows = [each[:width] for each, width in zip(found, widths, strict=False)]
    whole = sparse.vstack(rows + [ones @ each for each in found[len(nodes) :]], format="csr")
    count = sum(widths)
    size = whole.shape[1] - len(sums)
    nested = np.linalg.inv(np.eye(len(sums)) - whole[count:, size:].toarray())
    S = whole[:count, :size]
    # A leaf that all groups share has a full column, which would spoil a sparse factorisation too.
    is_shared = np.concatenate([[False] * groups if graph[leaf].grouped else [True] for leaf in leaves])
    shared = sparse.eye_array(size, format="csr")[is_shared]
    own = SparsePlusLowRank(S - S @ shared.T @ shared, S @ shared.T, shared)
    return own.plus(whole[:count, size:], sparse.csr_array(nested) @ whole[count:, :size])


def stays_sparse(S: sparse.csr_array, groups: Indices) -> bool:
    """Whether its LU factors do, by the bandwidth of the links between `groups` in reverse Cuthill-McKee order."""
    count = int(groups.max()) + 1
    entries = S.tocoo()
    ends = np.array([groups[entries.row], groups[entries.col]])
    links = sparse.csr_array((np.ones(entries.nnz), tuple(ends)), shape=(count, count))
    places = np.argsort(csgraph.reverse_cuthill_mckee(links, symmetric_mode=False))[ends]
    widths = np.zeros(count, int)
    np.maximum.at(widths, places.max(axis=0), np.ptp(places, axis=0))
    return bool(widths.mean() <= _PLANAR * math.sqrt(count))


def solver(
    matrix: SparsePlusLowRank, blocks: Indices | None, tolerance: float, restarts: int = 20
) -> Callable[[Numbers], Numbers]:
    """A function that applies the inverse to a vector, as nearly as GCROT gets within its `restarts`.

    The preconditioner is the sparse LU of S, with U V by the Woodbury identity. On a random network those factors would
    fill in, so with `blocks` it keeps only the entries of S within each (block Jacobi).
    """
    S = matrix.S.tocoo()
    kept = slice(None) if blocks is None else blocks[S.row] == blocks[S.col]
    near = sparse.csc_array((S.data[kept], (S.row[kept], S.col[kept])), shape=S.shape)
    near = sparse.csc_array(near - sparse.diags_array(_PIVOT_SHIFT * matrix.row_sizes() + 1e-300))
    factors = splu(near, permc_spec="MMD_AT_PLUS_A" if blocks is None else "NATURAL", diag_pivot_thresh=0.01)
    solved = factors.solve(matrix.U.toarray().astype(S.dtype))
    capacitance = linalg.pinv(np.eye(solved.shape[1]) + matrix.V @ solved, rtol=1e-15)

    def precondition(vector: Numbers) -> Numbers:
        first = factors.solve(vector)
        return np.asarray(first - solved @ (capacitance @ (matrix.V @ first)))

    operator: Any = LinearOperator
    A = operator(S.shape, matvec=matrix.__matmul__, dtype=S.dtype)
    M = operator(S.shape, matvec=precondition, dtype=S.dtype)

    def solve(vector: Numbers) -> Numbers:
        settings: dict[str, Any] = {"rtol": tolerance, "maxiter": restarts, "m": _INNER_ITERATIONS, "k": 5}
        return np.asarray(gcrotmk(A, vector.astype(S.dtype), M=M, **settings)[0])

    return solve

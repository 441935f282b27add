"""The leading eigenvalues of an infected block: dense for many small ones, sparse for a large one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from epiloop.analysis.next_generation import InfectedSubsystem
from epiloop.errors import ComputationError
from epiloop.model.expressions.tree import Floats

MOST_DENSE = 300

_RESTARTS = 40
_TOLERANCE = 1e-10


def leading(block: InfectedSubsystem, discrete: bool) -> tuple[Floats, Floats]:
    """For each run, the spectral radius of F V⁻¹ and the growth rate.

    The first is NaN where some of the infected never leave, and both are where a rate is not a number.
    """
    numbers = np.full(block.runs, np.nan)
    growth = np.full(block.runs, np.nan)
    sound = np.isfinite((block.new - block.moves).sum(axis=1).reshape(block.runs, -1)).all(axis=1)
    regular = sound & ~trapped(block).any(axis=1)
    if block.size <= MOST_DENSE:
        new, moves = block.dense()
        values = np.linalg.eigvals((new - moves)[sound])
        growth[sound] = np.abs(1 + values).max(axis=1) - 1 if discrete else values.real.max(axis=1)
        # Only the states in which infections begin matter.
        entered = np.flatnonzero(new[regular].any(axis=(0, 2)))
        stays = np.linalg.solve(moves[regular], np.eye(block.size)[None, :, entered])
        generations = new[regular][:, entered] @ stays
        numbers[regular] = np.abs(np.linalg.eigvals(generations)).max(axis=1, initial=0.0)
    else:
        for run in np.flatnonzero(sound).tolist():
            one = _within_cycles(block.of_run(run))
            growth[run] = abscissa(one.new - one.moves)
            if regular[run]:
                numbers[run] = _perron(one.new, one.moves)[0]
    # The infected can also last for ever by multiplying as they move on, and then R says nothing.
    numbers[(numbers < 1 - 1e-6) & (growth > 1e-9) & (not discrete)] = np.nan
    with np.errstate(divide="ignore"):
        return numbers, np.log1p(np.maximum(growth, -1.0)) if discrete else growth


def trapped(block: InfectedSubsystem) -> Any:
    """Over (run, state), whether people stay there or circle back for ever, which makes V singular."""
    moves = block.moves.tocoo()
    count = block.runs * block.size
    origins = moves.row // block.size * block.size + moves.col
    links = sparse.csr_array((np.ones(moves.nnz), (moves.row, origins)), shape=(count, count))
    cycles = csgraph.connected_components(links, connection="strong")[1]
    # Each cycle needs a way out of its own: what its people shed elsewhere does not remove them.
    within = np.where(cycles[moves.row] == cycles[origins], moves.data, 0.0)
    leaks = np.bincount(origins, within, count) > 1e-13 * np.bincount(origins, np.abs(within), count)
    return (np.bincount(cycles, leaks)[cycles] == 0).reshape(block.runs, block.size)


def perron(block: InfectedSubsystem, discrete: bool) -> tuple[float, float, Floats]:
    """For one run with a regular V: R, the growth rate, and each state's share of the new infections."""
    if block.size <= MOST_DENSE:
        (number,), (growth,) = leading(block, discrete)
        (new,), (moves,) = block.dense()
        shares = new.sum(axis=1)
        if number > 0:
            # Inverse iteration keeps every share positive, also when two strains tie.
            for _ in range(3):
                shares = moves @ np.linalg.solve(moves * number * (1 + 1e-9) - new, shares / shares.sum())
    else:
        cycles = _within_cycles(block)
        number, shares = _perron(cycles.new, cycles.moves)
        growth = abscissa(cycles.new - cycles.moves)
        growth = np.log1p(max(growth, -1 + 1e-300)) if discrete else growth
        if number > 0 and cycles is not block:
            solve = solver(block.moves)
            for _ in range(2000):  # the leading cycle also infects whatever lies downstream of it
                before, shares = shares, (shares + block.new @ solve(shares) / number) / 2
                if np.abs(shares - before).sum() < 1e-9 * shares.sum():
                    break
    shares = np.where(shares > 1e-14 * shares.max(), shares, 0.0)
    return float(number), float(growth), shares / (shares.sum() or 1.0)


def abscissa(matrix: sparse.csr_array) -> float:
    """The largest real part of an eigenvalue, for a matrix with nothing negative off its diagonal."""
    size = matrix.shape[0]
    if size <= MOST_DENSE:
        return float(np.linalg.eigvals(matrix.toarray()).real.max())
    shift = max(-float(matrix.diagonal().min()), 0.0)
    identity = sparse.eye_array(size, format="csr")
    cycles = _within_cycles(InfectedSubsystem(sparse.csr_array(matrix + shift * identity), identity))
    return _perron(cycles.new, identity)[0] - shift


def _within_cycles(block: InfectedSubsystem) -> InfectedSubsystem:
    """Without the entries that lie on no cycle. They move no eigenvalue, but they mislead an iteration."""
    count, labels = csgraph.connected_components(abs(block.new) + abs(block.moves), connection="strong")
    if count == 1:
        return block

    def kept(matrix: sparse.csr_array) -> sparse.csr_array:
        result = matrix.copy()
        result.data[np.repeat(labels, np.diff(matrix.indptr)) != labels[matrix.indices]] = 0
        result.eliminate_zeros()
        return result

    return InfectedSubsystem(kept(block.new), kept(block.moves))


def solver(moves: sparse.csr_array) -> Callable[[Floats], Floats]:
    """Applies V⁻¹. Where people travel among many groups its factors would be dense, so it iterates."""
    diagonal = moves.diagonal()
    if moves.nnz == np.count_nonzero(diagonal):
        return lambda right: right / diagonal
    if np.bincount(csgraph.connected_components(moves, directed=False)[1]).max() <= 2000:
        return linalg.splu(moves.tocsc()).solve
    scaling = sparse.diags_array(1 / diagonal)

    def solve(right: Floats) -> Floats:
        result, failed = linalg.lgmres(moves, right, M=scaling, rtol=1e-12, maxiter=300)
        if failed:
            raise ComputationError("A006", "the time that the infected spend in each group did not converge")
        return np.asarray(result, dtype=float)

    return solve


def _perron(new: sparse.csr_array, moves: sparse.csr_array) -> tuple[float, Floats]:
    """The spectral radius of F V⁻¹, and its eigenvector, from products with it alone."""
    size = new.shape[0]
    if not new.nnz:
        return 0.0, np.zeros(size)
    solve = solver(moves)
    operator: Any = linalg.LinearOperator
    generation = operator((size, size), matvec=lambda shares: new @ solve(shares), dtype=float)
    start = 1 + 1e-3 * np.random.default_rng(0).random(size)
    try:
        (value,), vectors = linalg.eigs(
            generation, 1, which="LR", v0=start, tol=_TOLERANCE, maxiter=_RESTARTS
        )
    except linalg.ArpackError:
        return _noda(new, moves, solve)
    shares = np.abs(vectors[:, 0])
    if np.linalg.norm(generation @ shares - value.real * shares) > 1e-8 * abs(value):
        return _noda(new, moves, solve)
    return float(value.real), shares


def _noda(
    new: sparse.csr_array, moves: sparse.csr_array, solve: Callable[[Floats], Floats]
) -> tuple[float, Floats]:
    """Inverse iteration from above. Rings and grids need it, and their factors stay sparse."""
    shares = np.ones(new.shape[0])
    upper = np.inf
    for _ in range(100):
        before, upper = upper, float((new @ solve(shares) / shares).max())
        if before - upper <= _TOLERANCE * upper:
            return min(before, upper), shares
        factors = linalg.splu((moves * (upper * (1 + 1e-12)) - new).tocsc(), permc_spec="MMD_AT_PLUS_A")
        # V times the solution, written as a sum of positive terms.
        shares = shares + new @ factors.solve(shares)
        shares = np.maximum(shares / shares.max(), 1e-250)
    raise ComputationError("A006", "the leading eigenvalue did not converge")

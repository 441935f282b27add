"""The rank tests, and the combinations of parameters that survive them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph, csr_array

from epiloop.analysis.identifiability import global_identifiability as twins
from epiloop.analysis.identifiability.arithmetic import (
    PRIME,
    Modular,
    echelon,
    null_space,
    rank,
    small_fraction,
)
from epiloop.analysis.identifiability.problem import ObservedSystem, problem
from epiloop.analysis.identifiability.taylor_series import TaylorSeries
from epiloop.analysis.outbreak import run_states
from epiloop.analysis.vector_field import VectorField
from epiloop.compiler.ir.derivatives import DenseJacobian
from epiloop.errors import EpiloopError, warn

_DAYS = (0, 7, 30, 90)


@dataclass(frozen=True)
class LinearRank:
    """How many directions of the state the linearised model shows on one day, with every parameter known."""

    day: float
    rank: int


@dataclass(frozen=True)
class Observability:
    """From perfect, continuous observations, with the initial state unknown.

    `identifiable` is local. `only_locally` lists those of them with a second solution, and is None where that was
    not searched for. Each of `confounded` is a set of parameters that can change together unseen, and each of
    `combinations` is identifiable although its parts are not.
    """

    outputs: tuple[str, ...]
    states: int
    linear: tuple[LinearRank, ...]
    observable: tuple[str, ...]
    unobservable: tuple[str, ...]
    identifiable: tuple[str, ...]
    only_locally: tuple[str, ...] | None
    unidentifiable: tuple[str, ...]
    confounded: tuple[tuple[str, ...], ...]
    combinations: tuple[str, ...]


def observability(snapshot: VectorField, observe: Sequence[str], known: Sequence[str] = ()) -> Observability:
    posed = problem(snapshot, observe, known)
    numbers = Modular()
    size = len(posed.names)
    series = TaylorSeries(posed, numbers)
    orders = _orders(series, numbers)

    def unseen(points: Any) -> list[Any]:
        matrices = series(points, orders)[1].reshape(len(points), -1, size)
        return [null_space(np.concatenate([matrix, twins.size_rows(posed)])) for matrix in matrices]

    # An unlucky point can only lower the rank.
    directions = min(unseen(numbers.draw((2, size))), key=len)
    hidden = directions.any(axis=0)
    states = range(posed.states)
    parameters = range(posed.states, size)
    lost = [at for at in parameters if hidden[at]]
    found = [at for at in parameters if not hidden[at]]
    combinations: list[str] = []
    if len(lost) > rank(directions[:, lost]):
        points = numbers.draw((min(len(lost), 12) + 1, size))
        spaces = [space[:, lost] for space in unseen(points)]
        combinations = _combinations([posed.names[at] for at in lost], points[:, lost], spaces)
    together = echelon(directions[:, lost])[0].astype(bool).astype(int)
    labels = csgraph.connected_components(csr_array(together.T @ together))[1] if lost else np.empty(0)

    def named(places: Any) -> tuple[str, ...]:
        return tuple(posed.names[at] for at in places)

    searched = size <= twins.MOST_UNKNOWNS
    return Observability(
        outputs=tuple(observe),
        states=posed.states,
        linear=_linear_ranks(snapshot, posed),
        observable=named(at for at in states if not hidden[at]),
        unobservable=named(at for at in states if hidden[at]),
        identifiable=named(found),
        only_locally=named(found and twins.ambiguous(posed, found, orders + 2)) if searched else None,
        unidentifiable=named(lost),
        confounded=tuple(named(np.array(lost)[labels == label]) for label in np.unique(labels)),
        combinations=tuple(combinations),
    )


def _orders(series: TaylorSeries, numbers: Modular) -> int:
    """How many derivatives tell all there is: once one adds nothing to the rank, no later one does."""
    size = len(series.problem.names)
    point = numbers.draw((1, size))
    orders = size // (len(series.problem.outputs) * series.groups) + 2
    while True:
        (slopes,) = series(point, orders)[1]
        if orders > size or rank(slopes.reshape(-1, size)) == rank(slopes[:-1].reshape(-1, size)):
            return orders
        orders = min(2 * orders, size + 1)


def _combinations(names: list[str], points: Any, spaces: list[Any]) -> list[str]:
    """Sums and products of powers that no unseen direction changes, at any of the points."""
    inverses = Modular().inverse(points)
    relative = [space * inverse % PRIME for space, inverse in zip(spaces, inverses, strict=True)]
    found = []
    gradients = np.zeros((0, len(names)), dtype=np.int64)
    for is_product, constraints in ((True, relative), (False, spaces)):
        for row in null_space(np.concatenate(constraints)):
            fractions = [each for residue in row.tolist() if (each := small_fraction(residue)) is not None]
            more = np.vstack([gradients, row * inverses[0] % PRIME if is_product else row])
            if len(fractions) == len(names) and rank(more) == len(more):
                common = math.lcm(*(each.denominator for each in fractions))
                counts = {
                    name: int(each * common) for name, each in zip(names, fractions, strict=True) if each
                }
                found.append(_product(counts) if is_product else _sum(counts))
                gradients = more
    return found


def _product(powers: dict[str, int]) -> str:
    factors = {name: name if abs(power) == 1 else f"{name}^{abs(power)}" for name, power in powers.items()}
    above = " * ".join(factors[name] for name in powers if powers[name] > 0)
    return " / ".join([above, *(factors[name] for name in powers if powers[name] < 0)])


def _sum(weights: dict[str, int]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} " + f"{abs(weight)} * {name}".removeprefix("1 * ")
        for name, weight in weights.items()
    ]
    return " ".join(terms).removeprefix("+ ")


def _linear_ranks(snapshot: VectorField, posed: ObservedSystem) -> tuple[LinearRank, ...]:
    """Kalman's test along the run, by orthogonal steps because powers of the Jacobian lose all precision."""
    days = math.ceil(posed.time) + np.array(_DAYS, dtype=float)
    try:
        states = run_states(snapshot, np.union1d([0.0], days))[0][-len(days) :]
    except EpiloopError as error:
        warn(f"the linear rank test needs a run, which failed: {error.message}")
        return ()
    graph = posed.system.graph
    variables = posed.system.variables[: len(posed.rates)]
    known = (
        posed.values | {leaf: states[:, at] for at, leaf in enumerate(variables)} | {graph.time: posed.time}
    )
    slopes, seen = (
        DenseJacobian(graph, roots, variables, snapshot.model.groups)(known)
        for roots in (posed.rates, posed.outputs)
    )
    found = []
    for day, change, rows in zip(days.tolist(), slopes, seen, strict=True):
        if not (np.isfinite(change).all() and np.isfinite(rows).all()):
            continue
        basis = linalg.orth((rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)).T, 1e-10)
        change = change / (np.abs(change).max() or 1.0)
        for _ in range(posed.states):
            basis = linalg.orth(np.hstack([basis, change.T @ basis]), 1e-10)
        totals = twins.size_rows(posed)[:, : posed.states]
        found.append(LinearRank(day, linalg.orth(np.hstack([basis, totals.T]), 1e-8).shape[1]))
    return tuple(found)

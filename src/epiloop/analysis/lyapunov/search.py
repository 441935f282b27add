"""Look for a certificate. This only proposes, from samples in floating point: the exact checker decides."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from epiloop.analysis.eigenvalues import abscissa, solver
from epiloop.analysis.lyapunov.certificate import ByGroup, Certificate, Lyapunov, Region, written
from epiloop.analysis.lyapunov.checker import Proof
from epiloop.analysis.lyapunov.exact_intervals import Unproved
from epiloop.analysis.next_generation import frozen
from epiloop.analysis.vector_field import VectorField
from epiloop.errors import ComputationError
from epiloop.model.expressions.tree import Floats

MOST_TERMS = 60_000

# Room for rounding, so that the exact initial state lies inside the set.
_ROOM = 1e-10
# Shares of the best decay rate to try. A lower one leaves the checker's wider bounds more slack.
_AMBITIONS = (0.9999, 0.99, 0.9, 0.5, 0.05)


def certify(snapshot: VectorField, inside: Floats) -> tuple[Certificate | None, str]:
    """A checked certificate from the snapshot's day on, or else why there is none.

    Its set holds the model's initial state and each of the states `inside`, such as the disease-free one.
    """
    try:
        return _certificate(snapshot, np.concatenate([snapshot.initial(), inside])), ""
    except (Unproved, OverflowError, ComputationError) as failure:
        return None, str(failure) if isinstance(failure, Unproved) else "a bound is too large to compute"


def epidemic_ends(snapshot: VectorField) -> str | None:
    """The weaker statement, where it can be proved."""
    try:
        return _invariant(snapshot, _tightest(snapshot, snapshot.initial(), capped=False)).ends()
    except (Unproved, OverflowError):
        return None


def stays_non_negative(snapshot: VectorField) -> bool:
    """Whether it can be proved that no flow turns round, on any day."""
    try:
        region = _invariant(snapshot, _tightest(snapshot, snapshot.initial(), capped=False)).region
        Proof(snapshot.model, snapshot.values, region, 0.0).check_flows()
    except (Unproved, OverflowError):
        return False
    return True


def _certificate(snapshot: VectorField, inside: Floats) -> Certificate:
    model = snapshot.model
    proof = _invariant(snapshot, _tightest(snapshot, inside, capped=True))
    sampled = _worst_case(snapshot, proof.region, inside)
    _best_rate(sampled)
    # Samples can miss a worst case, and the checker's bounds can be wide: the function must suit both.
    matrix = sparse.csr_array(sampled.maximum(_rounded(proof)))
    best = _best_rate(matrix)
    for ambition in _AMBITIONS:
        rate = min(best, 1.0) * ambition if model.discrete else best * ambition
        shifted = sparse.csr_array(-matrix - rate * sparse.eye_array(matrix.shape[0]))
        with np.errstate(all="ignore"):
            left, right = (
                solver(sparse.csr_array(each))(np.ones(shifted.shape[0])) for each in (shifted.T, shifted)
            )
            squares = left / right
        if not all(np.isfinite(each).all() and each.min() > 0 for each in (left, right, squares)):
            continue
        linear = _function(snapshot, left, rate, "")
        quadratic = _function(snapshot, squares, rate * (2 - rate * model.discrete), "^2")
        for second in (dataclasses.replace(quadratic, witness=_named(snapshot, right)), None):
            try:
                statement = proof.check(linear, second)
            except Unproved:
                continue
            return Certificate(1, model.name, statement, proof.day, proof.region, linear, second)
    raise Unproved("no function was found that the exact bounds on the rates confirm")


def _best_rate(matrix: sparse.csr_array) -> float:
    if not np.isfinite(matrix.data).all():
        raise Unproved("new infections are not proportional to the infected everywhere")
    if (rate := -abscissa(matrix)) <= 1e-13 * np.abs(matrix.data).max(initial=0.0):
        raise Unproved(
            "with each rate at its worst, over all states that a run may reach and all later days, "
            "the infected need not fall"
        )
    return rate


def _rounded(proof: Proof) -> sparse.csr_array:
    cells = {cell: at for at, cell in enumerate(itertools.product(proof.infected, proof.groups))}
    rows, columns = ([cells[pair[side]] for pair in proof.matrix] for side in (0, 1))
    entries = [float(entry) for entry in proof.matrix.values()]
    return sparse.csr_array((entries, (rows, columns)), shape=(len(cells), len(cells)))


def _tightest(snapshot: VectorField, inside: Floats, capped: bool) -> Region:
    matrices = snapshot.system.graph.matrices
    terms = sum(matrix.nnz for matrix in matrices) * len(snapshot.infected) + 3 * inside[0].size
    if terms > MOST_TERMS:
        raise Unproved(f"the model has over {MOST_TERMS:,} terms, too many to check in exact arithmetic")
    # A source fed by births in proportion to N needs more room than N has.
    people = inside.sum(axis=1)
    highest = inside.max(axis=0) * (1 + 2 * _ROOM)
    caps = {snapshot.labels[at]: tuple(highest[at].tolist()) for at in snapshot.susceptible if capped}
    least = people.min(axis=0) * (1 - _ROOM)
    most = people.max(axis=0) * (1 + _ROOM)
    if not (snapshot.susceptible or most.all()):
        # In reduced form a start with no one infected is all zeros, and a proof about that alone says nothing.
        return Region(caps, tuple(least.tolist()), None)
    return Region(caps, tuple(least.tolist()), tuple(most.tolist()))


def _invariant(snapshot: VectorField, region: Region) -> Proof:
    """Give up the limits that a run may not keep, until all the rest hold."""
    while (proof := Proof(snapshot.model, snapshot.values, region, float(snapshot.time))).leaks:
        region = Region(
            {label: caps for label, caps in region.caps.items() if label not in proof.leaks},
            (0.0,) * snapshot.model.groups if "least_people" in proof.leaks else region.least_people,
            None if "most_people" in proof.leaks else region.most_people,
        )
    return proof


def _corners(snapshot: VectorField, region: Region, inside: Floats) -> Iterator[Floats]:
    """Disease-free states in which the susceptible states fill up in each order."""
    sources = snapshot.susceptible
    rotations = (sources[at:] + sources[:at] for at in range(len(sources)))
    for order in itertools.permutations(sources) if len(sources) <= 3 else rotations:
        room = np.array(region.most_people or inside.sum(axis=1).max(axis=0))
        state = np.zeros_like(inside[0])
        for at in order:
            state[at] = np.minimum(room, region.caps.get(snapshot.labels[at], math.inf))
            room = room - state[at]
        spare = [at for at in range(len(state)) if at not in (*sources, *snapshot.infected)]
        if spare and any(region.least_people):
            state[spare[-1]] = room
        yield state


def _days(snapshot: VectorField) -> Floats:
    """Days that show each value which a rate takes from now on."""
    system = snapshot.system
    first = float(snapshot.time)
    if not snapshot.varies:
        return np.array([first])
    count = int(np.clip(2000 // snapshot.model.groups, 8, 200))
    switches = snapshot.switch_days()
    switches = switches[switches >= first][:: 1 + len(switches) // count]
    smooth = first + np.linspace(0, 365, count * math.isfinite(system.longest_step))
    return np.unique(np.concatenate([[first, first + 1e5], switches, switches + 1e-6, smooth]))


def _worst_case(snapshot: VectorField, region: Region, inside: Floats) -> sparse.csr_array:
    """The largest of each entry of F - V, over corners of the region, prevalences, days and efforts."""
    policies = len(snapshot.model.policies)
    cases = np.array(
        list(itertools.product(_days(snapshot), (0.0, 0.2, 0.999), (0.0, 1.0)[: 1 + bool(policies)]))
    )
    days, levels, efforts = cases.T
    sampled = VectorField(snapshot.model, snapshot.values, days, [efforts] * policies)
    worst: Any = None
    for corner in _corners(snapshot, region, inside):
        states = corner * (1 - levels[:, None, None])
        states[:, snapshot.infected] = corner.sum(axis=0) * levels[:, None, None] / len(snapshot.infected)
        block = frozen(sampled, states)
        change = block.new - block.moves
        for run in range(block.runs):
            each = change[run * block.size : (run + 1) * block.size]
            worst = each if worst is None else worst.maximum(each)
    return sparse.csr_array(worst)


def _named(snapshot: VectorField, vector: Floats) -> dict[str, ByGroup]:
    rows = (vector / vector.max()).reshape(len(snapshot.infected), -1).tolist()
    return {snapshot.labels[at]: tuple(row) for at, row in zip(snapshot.infected, rows, strict=True)}


def _function(snapshot: VectorField, vector: Floats, rate: float, power: str) -> Lyapunov:
    weights = _named(snapshot, vector)
    return Lyapunov(written(weights, power), weights, rate)

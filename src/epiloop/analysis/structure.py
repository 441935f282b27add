"""What follows from the form of the flows."""

from dataclasses import dataclass

import numpy as np

from epiloop.analysis.lyapunov.search import stays_non_negative
from epiloop.analysis.vector_field import VectorField
from epiloop.compiler.ir.derivatives import derivative


@dataclass(frozen=True)
class Structure:
    """`non_negative` is True where it is proved and otherwise None. Each of `conserved` sums over all groups."""

    non_negative: bool | None
    closed: bool
    conserved: tuple[str, ...]
    linear: bool
    varies_with_time: bool


def structure(snapshot: VectorField) -> Structure:
    system = snapshot.system
    names = snapshot.model.compartments
    counts = _counts(snapshot)
    pace = dict.fromkeys(snapshot.variables, system.graph.one)
    gradients = [
        node for leaf in pace for node in derivative(system.graph, snapshot.slopes, {leaf: system.graph.one})
    ]
    linear = not (system.graph.uses(gradients, pace) or system.jumps_with_state or system.loops)
    return Structure(
        non_negative=stays_non_negative(snapshot) or None,
        closed=all(abs(sum(row)) < 1e-12 for row in counts),
        conserved=tuple(_written(law, names) for law in _laws(counts, len(names))),
        linear=linear,
        varies_with_time=snapshot.varies or bool(system.moved_at),
    )


def _counts(snapshot: VectorField) -> list[list[float]]:
    """What each flow, move and assignment does to each compartment."""
    model = snapshot.model
    effects = [(flow.takes, flow.gives) for flow in model.flows.values()]
    for change in model.changes:
        effects += [({move.source or "": 1.0}, {move.target or "": 1.0}) for move in change.moves]
        effects += [({}, {name: 1.0}) for name in change.assign]
    return [
        [gives.get(name, 0.0) - takes.get(name, 0.0) for name in model.compartments]
        for takes, gives in effects
    ]


def _laws(counts: list[list[float]], size: int) -> list[list[float]]:
    """A basis of the weighted sums that nothing changes, by elimination so that each is short."""
    laws = np.eye(size)
    for row in counts:
        effect = laws @ row
        if (touched := np.flatnonzero(np.abs(effect) > 1e-12)).size:
            pivot = touched[-1]
            laws = np.delete(laws - np.outer(effect / effect[pivot], laws[pivot]), pivot, axis=0)
    return [law.tolist() for law in laws]


def _written(law: list[float], names: tuple[str, ...]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} " + f"{abs(weight):.6g} * {name}".removeprefix("1 * ")
        for weight, name in zip(law, names, strict=True)
        if abs(weight) > 1e-12
    ]
    return " ".join(terms).removeprefix("+ ")

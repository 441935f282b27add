"""Structural properties: positivity, linearity and conservation laws.

The conservation laws are the weighted sums c · x with S c = 0, where S is the stoichiometric matrix with one row
for each flow.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epiloop.analysis.lyapunov.search import stays_non_negative
from epiloop.analysis.vector_field import VectorField
from epiloop.compiler.ir.derivatives import derivative


@dataclass(frozen=True)
class Structure:
    """Structural properties of a model.

    Attributes
    ----------
    non_negative : bool or None
        True where it is proved that no compartment goes below zero, and otherwise None.
    closed : bool
        Whether the number of people is conserved.
    conserved : tuple of str
        The conservation laws. Each sums over all groups.
    linear, varies_with_time : bool
        Whether the equations are linear in the state, and whether they depend on time. A policy that only begins
        later does not count.
    """

    non_negative: bool | None
    closed: bool
    conserved: tuple[str, ...]
    linear: bool
    varies_with_time: bool


def structure(vector_field: VectorField, rates: VectorField) -> Structure:
    """`rates` is the same field, less any policy that changes no rate while it is at rest."""
    system = vector_field.system
    names = vector_field.model.compartments
    stoichiometry = _stoichiometry(vector_field)
    is_people = np.isin(names, vector_field.model.people)
    gradients = [
        node
        for leaf in vector_field.variables
        for node in derivative(system.graph, vector_field.right_hand_side, {leaf: system.graph.one})
    ]
    linear = not (
        system.graph.uses(gradients, vector_field.variables) or system.jumps_with_state or system.loops
    )
    return Structure(
        non_negative=stays_non_negative(vector_field) or None,
        closed=all(abs(np.dot(row, is_people)) < 1e-12 for row in stoichiometry),
        conserved=tuple(
            linear_combination(dict(zip(names, law, strict=True)))
            for law in _conservation_laws(stoichiometry, len(names))
        ),
        linear=linear,
        varies_with_time=rates.varies or bool(system.moved_at),
    )


def _stoichiometry(vector_field: VectorField) -> list[list[float]]:
    """What each flow, move and assignment does to each compartment."""
    model = vector_field.model
    effects = [(flow.takes, flow.gives) for flow in model.flows.values()]
    for change in model.changes:
        effects += [({move.source or "": 1.0}, {move.target or "": 1.0}) for move in change.moves]
        effects += [({}, {name: 1.0}) for name in change.assign]
    return [
        [gives.get(name, 0.0) - takes.get(name, 0.0) for name in model.compartments]
        for takes, gives in effects
    ]


def _conservation_laws(stoichiometry: list[list[float]], size: int) -> list[list[float]]:
    """A basis of the weighted sums that nothing changes, by elimination so that each is short."""
    laws = np.eye(size)
    for row in stoichiometry:
        effect = laws @ row
        if (touched := np.flatnonzero(np.abs(effect) > 1e-12)).size:
            pivot = touched[-1]
            laws = np.delete(laws - np.outer(effect / effect[pivot], laws[pivot]), pivot, axis=0)
    return [law.tolist() for law in laws]


def linear_combination(weights: Mapping[str, float], digits: int = 6) -> str:
    """A weighted sum as text, such as "S + 2 * I"."""
    terms = [
        f"{'-' if weight < 0 else '+'} " + f"{abs(weight):.{digits}g} * {name}".removeprefix("1 * ")
        for name, weight in weights.items()
        if abs(weight) > 1e-12
    ]
    return " ".join(terms).removeprefix("+ ")

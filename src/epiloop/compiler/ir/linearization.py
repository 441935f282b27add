"""A Jacobian in factored form, as nodes of the graph: each tangent is a short sum of partial derivatives times others.

Multiplied out, a Jacobian is dense wherever groups mix or a rate reads many compartments. Here such a value stays an
unknown of its own, with its own equation, so the entries are no more than the graph's operations and the matrices'
entries. This is the extended Jacobian of Griewank and Walther (2008), with most of its vertices eliminated.
"""

import sys
from collections.abc import Collection, Sequence
from typing import NamedTuple

from epiloop.compiler.ir.derivatives import derivative
from epiloop.compiler.ir.graph import Graph
from epiloop.model.expressions.operations import GROUP_SUMS

# From a leaf or an intermediate value, to the node with the partial derivative by it within one group.
Tangent = dict[int, int]

_MOST_TERMS = 12
# These have an infinite derivative at the edge of their domain.
_SINGULAR = ("sqrt", "^", "log", "asin", "acos")


class FactoredJacobian(NamedTuple):
    """`intermediates` holds the tangent of each value that stays an unknown, and `sums` that of each sum's argument."""

    roots: list[Tangent]
    intermediates: dict[int, Tangent]
    sums: dict[int, Tangent]


def linearize(graph: Graph, roots: Sequence[int], leaves: Collection[int]) -> FactoredJacobian:
    tangents: dict[int, Tangent] = {leaf: {leaf: graph.one} for leaf in leaves}
    intermediates: dict[int, Tangent] = {}
    sums: dict[int, Tangent] = {}
    for node in graph.reachable(roots):
        args = graph[node].args
        if not any(arg in tangents for arg in args):
            continue
        if graph[node].op in GROUP_SUMS:
            sums[node] = tangents[args[0]]
            tangents[node] = {node: graph.one}
        elif len(tangent := _chain_rule(graph, node, tangents)) > _MOST_TERMS:
            intermediates[node] = tangent
            tangents[node] = {node: graph.one}
        elif tangent:
            tangents[node] = tangent
    return FactoredJacobian([tangents.get(root, {}) for root in roots], intermediates, sums)


def _chain_rule(graph: Graph, node: int, tangents: dict[int, Tangent]) -> Tangent:
    given = {arg: tangents.get(arg, {}) for arg in graph[node].args}
    found = {}
    for unknown in sorted(set().union(*given.values())):
        direction = {arg: tangent.get(unknown, graph.zero) for arg, tangent in given.items()}
        (partial,) = derivative(graph, [node], direction, zero_wins=True)
        if partial != graph.zero:
            found[unknown] = _finite(graph, partial) if graph[node].op in _SINGULAR else partial
    return found


def _finite(graph: Graph, partial: int) -> int:
    """Zero where it is infinite. It would spoil every sum that it enters, and hide a fast rate there."""
    is_finite = graph.add("<=", graph.add("abs", partial), graph.const(sys.float_info.max))
    return graph.add("where", is_finite, partial, graph.zero)

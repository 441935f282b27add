"""The conservation laws of a model with many groups, as sparse rows.

A law is a weighted sum of the states. It holds in each group, or in each set of groups that movement joins, or in the
whole population. The weights are the null vectors of the rates of change at random states, summed over each.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse import csgraph

from epiloop.analysis.closed_loop.large.low_rank import Indices
from epiloop.analysis.closed_loop.state_space import new_directions
from epiloop.analysis.vector_field import VectorField
from epiloop.model.expressions.tree import Floats


class ConservationLaws(NamedTuple):
    """C f = 0 and C W = I. So J - α W C has the eigenvalues of J, but -α for each law's zero (Wielandt's deflation)."""

    C: sparse.csr_array
    W: sparse.csr_array


def conservation_laws(
    vector_field: VectorField, rates: Floats, is_free: NDArray[np.bool_]
) -> ConservationLaws:
    """Those among the states that are free, over (state, group). `rates` is over (sample, state, group)."""
    count, groups = is_free.shape
    kinds = np.flatnonzero(is_free.any(axis=1))
    rates = np.nan_to_num(rates * is_free, posinf=0.0, neginf=0.0)[:, kinds]
    weights = np.empty((len(kinds), 0))
    sums = []
    for parts in (np.arange(groups), _joined(vector_field), np.zeros(groups, int)):
        entries: Any = (is_free.any(axis=0) * 1.0, (parts, np.arange(groups)))
        members: Any = sparse.csr_array(entries)
        members = members[members.sum(axis=1) > 0]
        net, gross = (members @ each.reshape(-1, groups).T for each in (rates, np.abs(rates)))
        samples = (net / (gross.max(axis=1, keepdims=True) + 1e-300)).reshape(-1, len(kinds))
        _, sizes, directions = np.linalg.svd(np.linalg.qr(samples, mode="r"))
        new = new_directions(weights, directions[(sizes > 1e-12 * np.sqrt(len(samples))).sum() :].T)
        weights = np.hstack([weights, new])
        sums += [members] * new.shape[1]
    C = np.zeros((len(sums), count))
    C[:, kinds] = weights.T
    # The infected may be very few, so their equations are left as they are.
    W = linalg.pinv(C * ~np.isin(np.arange(count), vector_field.infected)).T
    rows = [sparse.kron(law[None], members) for law, members in zip(C, sums, strict=True)]
    columns = [
        sparse.kron(law[None], members / members.sum(axis=1)[:, None])
        for law, members in zip(W, sums, strict=True)
    ]
    nothing = sparse.csr_array((0, is_free.size))
    return ConservationLaws(
        sparse.vstack([nothing, *rows], format="csr"), sparse.csr_array(sparse.vstack([nothing, *columns]).T)
    )


def _joined(vector_field: VectorField) -> Indices:
    """A label for each group, shared by those between which people move."""
    graph = vector_field.system.graph
    groups = vector_field.model.groups
    arriving = graph.reachable([travel.arriving for travel in vector_field.system.dynamics.travels])
    matrices = [abs(graph.matrices[graph[node].data]) for node in arriving if graph[node].op == "mix"]
    links = sum(matrices, sparse.csr_array((groups, groups)))
    return np.asarray(csgraph.connected_components(links, directed=False)[1])

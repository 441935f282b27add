import numpy as np
import pytest

from epiloop.compiler.backends.numpy import evaluate
from epiloop.compiler.ir.bounds import bounds
from epiloop.compiler.ir.graph import Graph, Level
from epiloop.model.expressions.operations import PRIMITIVES


@pytest.mark.parametrize("op", PRIMITIVES)
def test_every_operation_stays_within_its_bounds(op):
    """Leaps are exact only if this holds."""
    graph, random = Graph(), np.random.default_rng(1)
    leaves = np.reshape([graph.leaf("variable", at, Level.STATE) for at in range(9)], (3, 3)).tolist()
    numbers = np.sort(random.integers(-5, 6, (3, 3, 20_000, 1)) / 2, axis=1)
    count = len(PRIMITIVES[op].partials)
    node = graph.add(op, *(middle for _, middle, _ in leaves[:count]))
    ((low, high),) = bounds(graph, [node], {middle: (least, most) for least, middle, most in leaves})
    known = dict(zip(np.ravel(leaves).tolist(), numbers.reshape(9, -1, 1), strict=True))
    found = evaluate(graph, [low, node, high], known, 1)
    least, value, most = np.broadcast_arrays(found[low], found[node], found[high])
    bounded = np.isfinite(least + most)
    assert bounded.any() == (op not in ("tan", "cosh"))
    assert ((least <= value) & (value <= most))[bounded].all()

"""Hundreds of changes give the right run, for work that grows in proportion to their number."""

import numpy as np
import pytest

import epiloop
from epiloop.compiler.ir.graph import Graph
from epiloop.compiler.lowering import schedule
from epiloop.compiler.lowering.system import lower

KINDS = {
    "set": lambda i: {"set": {"k": i % 3}},
    "set until": lambda i: {"set": {"k": i % 3}, "until": i + 0.5},
    "set formula": lambda i: {"set": {"k": f"k * {i % 3}"}},
    "scale": lambda i: {"scale": {"k": 0.5 if i % 2 else 2}},
    "scale until": lambda i: {"scale": {"k": 3}, "until": i + 0.5},
    "move": lambda i: {"move": {"to": "X", "people": 2}},
}


def model(kind, count):
    return {
        "compartments": ["X"],
        "initial": {"X": 0},
        "parameters": {"k": 1},
        "flows": {"arrival": {"to": "X", "total": "k"}},
        "changes": [{"at": i, **KINDS[kind](i)} for i in reversed(range(count))],
    }


@pytest.mark.parametrize("kind", KINDS)
def test_twice_the_changes_visit_twice_the_nodes(kind, monkeypatch):
    visited = []
    reachable = Graph.reachable

    def counted(*args):
        found = reachable(*args)
        visited.append(len(found))
        return found

    monkeypatch.setattr(Graph, "reachable", counted)
    work = []
    for count in (40, 80):
        visited.clear()
        lower(epiloop.load(model(kind, count)))
        work.append(sum(visited))
    assert work[1] <= 2.1 * work[0]


@pytest.mark.parametrize(
    ("kind", "daily"), [("set until", [0.5, 1, 1.5]), ("scale until", [2, 2, 2]), ("move", [3, 3, 3])]
)
def test_hundreds_of_changes(kind, daily):
    run = epiloop.simulate(model(kind, 240), 240)
    assert float(run["X"][-1]) == pytest.approx(80 * np.sum(daily))


def test_a_table_of_overlapping_changes_is_the_same_as_a_test_for_each(monkeypatch):
    random = np.random.default_rng(0)
    changes = []
    for at, length, value in random.integers(1, 9, (24, 3)).tolist():
        change = {"at": 3 * at - 5, str(random.choice(["set", "scale"])): {"k": value / 4}}
        changes.append(change | ({"until": change["at"] + length} if length < 8 else {}))
    stated = model("set", 0) | {"changes": changes, "outputs": {"value": "k"}}
    chained = epiloop.simulate(stated, 30, parameters={"k": [1, 2]})
    monkeypatch.setattr(schedule, "LONGEST_CHAIN", 0)
    assert lower(epiloop.load(stated)).graph.tables
    tabulated = epiloop.simulate(stated, 30, parameters={"k": [1, 2]})
    for name in ("value", "X"):
        assert tabulated[name].values == pytest.approx(chained[name].values)

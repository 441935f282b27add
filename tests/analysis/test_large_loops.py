"""Closed loops of models with many groups, whose matrices are sparse."""

import networkx
import numpy as np
import pytest
from random_loops import PID, SEIRS
from scipy import sparse

import epiloop

SMOOTH = {"kind": "smooth", "watch": "I / N", "ceiling": 0.01, "sensor": {"delay": 5}}
MARGINS = ("critical_delay", "gain_margin", "phase_margin")


def closed(model):
    return epiloop.analyze(model, days=1).closed_loop


def closed_sparsely(model, monkeypatch):
    """As if it were large."""
    monkeypatch.setattr("epiloop.analysis.closed_loop.equilibrium.is_sparse", lambda *_: True)
    return closed(model)


@pytest.fixture
def one_ascertainment(monkeypatch):
    monkeypatch.setattr("epiloop.analysis.closed_loop.stability.stable_ascertainment", lambda *_: None)


@pytest.mark.usefixtures("one_ascertainment")
def test_a_regular_network_has_the_margins_of_one_node_and_the_roots_of_its_eigenvalues(monkeypatch):
    """On a graph in which all have 4 neighbours, a mode with the eigenvalue m decays at the rate b (1 - u) - m g."""
    # As on a far larger network, the systems are solved by iteration.
    monkeypatch.setattr("epiloop.analysis.closed_loop.large.sparse_field.stays_sparse", lambda *_: False)
    graph = networkx.random_regular_graph(4, 30, seed=1)
    links = networkx.to_scipy_sparse_array(graph) / 4
    policy = SMOOTH | {"ceiling": 0.2, "sensor": {"delay": 1}}
    one = closed({"extends": "sis", "policy": policy})
    many = {"extends": "network-sis", "strata": {"node": {"contacts": {"links": links}}}, "policy": policy}
    found = closed_sparsely(many | {"parameters": {"beta": 0.3}}, monkeypatch)
    assert found.infected / 30 == pytest.approx(one.infected / 1e6, rel=1e-7)
    for name in MARGINS:
        assert getattr(found, name) == pytest.approx(getattr(one, name), rel=1e-6)
    second = sparse.linalg.eigsh(links, 2, which="LA")[0][0]
    expected = 0.1 * second - 0.3 * (1 - one.effort["policy"])
    assert found.eigenvalues[0][0] == pytest.approx(expected, rel=1e-4)


def test_in_like_groups_the_stable_ascertainment_ends_at_the_critical_delay_of_one(monkeypatch):
    policy = SMOOTH | {"ceiling": 0.2, "sensor": {"seen": 0.3}}
    delay = closed({"extends": "sis", "policy": policy}).critical_delay
    grouped = {"extends": "sis", "strata": {"place": {"groups": ["a", "b"]}}}
    found = closed_sparsely(
        grouped | {"policy": policy | {"sensor": {"delay": delay, "seen": 0.05}}}, monkeypatch
    )
    assert np.ravel(found.stable_ascertainment) == pytest.approx([0.01, 0.3], rel=3e-4)


COUNT = 5
RING = networkx.to_numpy_array(networkx.cycle_graph(COUNT))
PLACES = {"groups": [f"p{at}" for at in range(COUNT)]}
NEAR = PLACES | {"contacts": {"all": 0.6 * np.eye(COUNT) + 0.2 * RING}}
BIRTHS = {f"death_{name}": {"from": name, "rate": 1e-3} for name in "SEIR"} | {
    "births": {"to": "S", "total": "0.001 * N"}
}


@pytest.mark.parametrize(
    "more",
    [
        {
            "strata": {"place": NEAR | {"movement": {"travel": {"matrix": RING, "rate": 0.01}}}},
            "policy": PID | {"watch": "I / N"},
        },
        {"flows": SEIRS["flows"] | BIRTHS, "time": "discrete", "policy": SMOOTH | {"review": 7}},
        {"strata": {"place": NEAR}, "flows": dict(list(SEIRS["flows"].items())[:3])},
    ],
    ids=["movement and integral action", "births in discrete time", "an epidemic that ends"],
)
@pytest.mark.usefixtures("one_ascertainment")
def test_sparse_and_dense_matrices_agree(more, monkeypatch):
    model = SEIRS | {"strata": {"place": PLACES}, "population": 1e6, "initial": {"I": "0.001 * N"}}
    model |= {"parameters": {"b": np.linspace(0.3, 0.7, COUNT).tolist(), "g": 0.2}, "policy": SMOOTH} | more
    expected = closed(model)
    found = closed_sparsely(model, monkeypatch)
    assert found.state["S"] == pytest.approx(expected.state["S"], rel=1e-6)
    assert found.eigenvalues[0] == pytest.approx(expected.eigenvalues[0], rel=1e-5)
    for name in ("stable", *MARGINS):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-5)


def test_a_rule_in_each_of_many_like_regions_has_the_margins_of_one(monkeypatch):
    for module in ("margins", "boundaries.searched_loop"):
        monkeypatch.setattr(f"epiloop.analysis.closed_loop.{module}.MOST_LOCI", 1)
    one = closed(SEIRS | {"policy": SMOOTH})
    regions = {"place": {"groups": ["a", "b"], "contacts": {"all": np.eye(2)}}}
    found = closed(SEIRS | {"strata": regions, "policy": SMOOTH | {"each": "place"}})
    for name in (*MARGINS, "critical_period"):
        assert getattr(found, name) == pytest.approx(getattr(one, name), rel=1e-5)

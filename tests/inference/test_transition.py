import numpy as np
import pytest

import epiloop
from epiloop.engines.request import Request
from epiloop.errors import EpiloopError
from epiloop.inference.filters.transition import Propagator, run_from


def recovery(**more):
    """No one is infected anew, so I decays at the rate gamma."""
    model = epiloop.load(
        {"extends": "sir", "population": 1000, "parameters": {"beta": 0, "gamma": 0.1}} | more
    )
    return Propagator(model, ["I"])


def rows(*infected):
    return np.array([[1000.0 - each, each, 0] for each in infected])


def test_a_step_owes_nothing_to_the_steps_before():
    propagator = recovery(changes=[{"at": 5, "scale": {"gamma": 2}}])
    late = propagator.advance(rows(100, 200), {"gamma": np.array([0.3, 0.4])}, 6.0, 7.0)
    early = propagator.advance(rows(10, 20), {}, 0.0, 2.0)
    across = propagator.advance(rows(10, 20, 30), {}, 4.0, 6.0)
    assert late[:, -1] == pytest.approx([100, 200] * np.exp([-0.6, -0.8]))
    assert early[:, -1] == pytest.approx(np.exp(-0.2) * np.array([10, 20]))
    assert across[:, -1] == pytest.approx(np.exp(-0.3) * np.array([10, 20, 30]))


def test_a_failed_step_is_explained_and_the_next_is_right():
    propagator = recovery()
    with pytest.raises(EpiloopError):
        propagator.advance(rows(10, np.nan), {}, 0.0, 1.0)
    assert propagator.advance(rows(10, 20), {}, 0.0, 1.0)[:, -1] == pytest.approx(
        np.exp(-0.1) * np.array([10, 20])
    )


def test_a_stiff_step_is_solved():
    found = recovery().advance(rows(10, 20), {"gamma": np.array([0.1, 1e8])}, 0.0, 1.0)
    assert found[:, -1] == pytest.approx([10 * np.exp(-0.1), 0], abs=1e-6)


@pytest.mark.parametrize("groups", [1, 2])
def test_a_request_goes_on_from_given_states_and_its_further_states_start_as_stated(groups):
    """I and the stock each decay. The move on day 4 is in the given states already, and that on day 6 is not."""
    table = {
        "compartments": ["S", "I", "stock"],
        "initial": {"S": 900, "I": 100, "stock": 50},
        "parameters": {"gamma": 0.1},
        "flows": {
            "recovery": {"from": "I", "to": "S", "rate": "gamma"},
            "use": {"from": "stock", "to": "S", "rate": 0.5},
        },
        "changes": [{"at": day, "move": {"from": "I", "to": "S", "share": 0.5}} for day in (4, 6)],
    }
    model = epiloop.load(table | ({"strata": {"age": {"groups": ["young", "old"]}}} if groups > 1 else {}))
    infected = np.array([[10.0, 20.0], [30.0, 40.0]])[:, :groups]
    rates = np.array([0.2, 0.3])
    request = Request(model, {"gamma": rates}, np.array([4.0, 7.0]), 2, report=("I", "stock"))
    found = run_from(np.hstack([1000 - infected, infected]), 4.0, request)
    assert found["I"][:, 1].reshape(2, groups) == pytest.approx(infected * np.exp(-3 * rates[:, None]) / 2)
    assert found["stock"].reshape(2, 2, groups).sum(axis=2) == pytest.approx(50 * np.exp([[0, -1.5]] * 2))

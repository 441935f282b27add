import numpy as np
import pytest

import epiloop
from epiloop.errors import EpiloopError
from epiloop.inference.filters.transition import Propagator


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

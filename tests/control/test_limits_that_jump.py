"""A plan keeps a limit on both sides of a jump, and pays no more for that than it must."""

import numpy as np
import pytest
from scipy.optimize import brentq

import epiloop

SIR = {"extends": "sir", "population": 10_000, "initial": {"I": 10}}
GOAL = {"controls": {"restriction": [0, 0.8]}, "always": ["I <= beds"]}


@pytest.mark.parametrize(
    "more",
    [
        {"parameters": {"beds": 800}, "changes": [{"at": 20, "until": 60, "set": {"beds": 1600}}]},
        {"parameters": {"beds": {"days": [0, 20, 60], "values": [800, 1600, 800]}}},
        {"parameters": {"beds": "where(20 <= t <= 60, 1600, 800)"}},
    ],
)
def test_a_limit_that_drops_on_the_last_day(more):
    """SLSQP on SciPy's own integration gives 15.91."""
    found = epiloop.optimize(SIR | {"goal": GOAL} | more, 60, step=7)
    assert found.feasible
    assert found.cost == pytest.approx(15.91, rel=2e-3)


def growth(goal, **more):
    """I' = (0.1 - u) I from 100, so the cost of reaching I on day T is 0.1 T - log(I / 100)."""
    return {
        "compartments": ["I"],
        "infected": ["I"],
        "parameters": {"u": 0, "beds": "where(t < 20, 1000, 200)"},
        "initial": {"I": 100},
        "flows": {"in": {"to": "I", "total": "0.2 * I"}, "out": {"from": "I", "rate": "0.1 + u"}},
        "goal": {"controls": {"u": [0, 0.3]}, "minimize": "u"} | goal,
    } | more


@pytest.mark.parametrize("kind", ["always", "finally"])
def test_the_last_days_limit_in_closed_form(kind):
    found = epiloop.optimize(growth({kind: ["I <= beds"]}), 20, step=5)
    assert found.feasible
    assert found.cost == pytest.approx(2 - np.log(2), rel=1e-3)


def test_in_discrete_time():
    found = epiloop.optimize(growth({"always": ["I <= beds"]}, time="discrete"), 20, step=20)
    assert found.cost == pytest.approx(20 * brentq(lambda u: (1.1 - u) ** 20 - 2, 0, 0.3), rel=1e-3)


def test_the_peak_just_before_people_are_moved():
    cull = [{"at": 20, "move": {"from": "I", "share": 0.9}}]
    found = epiloop.optimize(growth({"always": ["I <= 200"]}, changes=cull), 25, step=5)
    assert found.feasible
    assert found.cost == pytest.approx(2 - np.log(2), rel=1e-3)


def test_a_cap_on_the_control_binds_only_from_its_own_period():
    goal = {"always": ["u <= where(t < 10, 0.3, 0.01)"], "finally": ["I <= 200"]}
    found = epiloop.optimize(growth(goal), 20, step=10)
    assert found.feasible
    assert found.cost == pytest.approx(2 - np.log(2), rel=1e-3)


def test_mpc_comes_down_to_a_limit_that_drops_on_its_last_day():
    policy = {"kind": "mpc", "watch": "I", "until": 21, "caution": 0}
    model = SIR | {"parameters": {"beds": "where(t < 21, 1000, 100)"}, "goal": GOAL, "policy": policy}
    assert float(epiloop.simulate(model, 21)["I"][-1]) == pytest.approx(100, rel=1e-2)


def test_a_goal_that_reads_no_compartment():
    """Halving the arrivals in the last two weeks costs 14 / 4."""
    model = {
        "compartments": ["X"],
        "population": 100,
        "parameters": {"u": 0},
        "flows": {"arrivals": {"to": "X", "total": "10 * (1 - u)"}},
        "goal": {
            "controls": {"u": [0, 1]},
            "minimize": "u^2",
            "always": ["arrivals <= where(t < 10, 20, 5)"],
        },
    }
    assert epiloop.optimize(model, 21, step=7).cost == pytest.approx(3.5, rel=1e-4)

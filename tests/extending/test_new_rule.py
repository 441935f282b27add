"""The recipe for a rule in docs/architecture.md: one module, and one line that registers it."""

import numpy as np
import pytest
from extending import toy_rule
from scipy.integrate import solve_ivp

import epiloop
from epiloop.model.rules import RULES

MODEL = {
    "extends": "sir",
    "population": 1_000_000,
    "parameters": {"beta": 0.3, "gamma": 0.1},
    "initial": {"I": 10_000},
    "policy": {"kind": "proportional", "watch": "I / N", "gain": 8, "review": 7},
    "goal": {"controls": {"restriction": [0, 1]}, "minimize": "restriction", "always": ["I / N <= 0.1"]},
}


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(RULES, "proportional", toy_rule.RULE)


def infected_by_week(gain, weeks):
    def sir(_, y, beta):
        return [-beta * y[0] * y[1], beta * y[0] * y[1] - 0.1 * y[1]]

    states = [[0.99, 0.01]]
    for _ in range(weeks):
        beta = 0.3 * (1 - min(gain * states[-1][1], 1))
        states.append(solve_ivp(sir, (0, 7), states[-1], args=(beta,), rtol=1e-10, atol=1e-14).y[:, -1])
    return 1e6 * np.array(states)[:, 1]


def test_it_acts_as_written_with_a_setting_that_varies_by_run():
    runs = epiloop.simulate(MODEL, 84, every=7, parameters={"gain": [8, 3]})
    assert runs["I"].values == pytest.approx(
        np.array([infected_by_week(gain, 12) for gain in (8, 3)]), rel=1e-6
    )


def test_it_decides_on_a_stochastic_engine():
    run = epiloop.simulate(MODEL, 84, every=7, engine="binomial", seed=1)
    assert run["restriction"].values == pytest.approx(np.minimum(8 * run["I"].values / 1e6, 1))


def test_stress_judges_it():
    assert infected_by_week(8, 30).max() < 0.09e6 < 0.11e6 < infected_by_week(3, 30).max()
    judged = [
        epiloop.stress(MODEL, 210, parameters={"gain": gain}, vary={"delay": [0]}, margins=False)
        for gain in (8, 3)
    ]
    assert [each.holds for each in judged] == [True, False]


def test_its_setting_is_checked():
    with pytest.raises(epiloop.InputError, match='Did you mean "gain"'):
        epiloop.load(MODEL | {"policy": {"kind": "proportional", "watch": "I", "gian": 1}})
    with pytest.raises(epiloop.InputError, match="belongs to the proportional rule"):
        epiloop.load(MODEL | {"policy": {"kind": "smooth", "watch": "I", "ceiling": 1, "gain": 1}})

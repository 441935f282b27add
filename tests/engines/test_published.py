"""Published values, and values from independent integrations."""

import numpy as np
import pytest

import epiloop


def test_sir():
    run = epiloop.simulate("sir", 400, every=0.01) / 1e6
    assert run["I"].max() == pytest.approx(0.300796, abs=5e-7)
    assert run["S"][-1] == pytest.approx(0.059448, abs=5e-7)


def test_sirs_settles_at_its_endemic_state():
    beta, gamma, delta = 0.3, 0.1, 0.01
    end = epiloop.simulate("sirs", 3000).isel(day=-1) / 1e6
    assert end["S"] == pytest.approx(gamma / beta, rel=1e-7)
    assert end["I"] == pytest.approx(delta * (beta - gamma) / (beta * (delta + gamma)), rel=1e-7)


def test_si_is_logistic():
    run = epiloop.simulate("si", 60)
    assert run["I"].values == pytest.approx(1e6 / (1 + 999 * np.exp(-0.3 * np.arange(61))), rel=1e-7)


@pytest.mark.parametrize(
    ("doses", "expected"),
    [(0, (329_733, 49_836, 103_696)), (500, (323_313, 49_642, 102_144)), (5000, (267_614, 47_572, 88_155))],
)
def test_sijrd(doses, expected):
    run = epiloop.simulate("sijrd", 365, parameters={"u": doses / 506_335})
    assert [run[name].max().item() for name in "IJD"] == pytest.approx(expected, abs=3)


PHASES = {
    4: {"alpha": 0.422, "beta": 0.0057, "delta": 0.0057, "gamma": 0.285},
    12: {"epsilon": 0.143},
    22: {"alpha": 0.36, "beta": 0.005, "delta": 0.005, "gamma": 0.2, "zeta": 0.034, "eta": 0.034}
    | {"mu": 0.008, "nu": 0.015, "lambda": 0.08, "rho": 0.017},
    28: {"alpha": 0.21, "gamma": 0.11},
    38: {"epsilon": 0.2, "zeta": 0.025, "eta": 0.025, "rho": 0.02, "kappa": 0.02, "xi": 0.02, "sigma": 0.01},
}


def test_sidarthe():
    changes = [{"at": day, "set": values} for day, values in PHASES.items()]
    run = epiloop.simulate({"extends": "sidarthe", "changes": changes}, 350) / 60e6
    assert 100 * (1 - run["S"][-1]) == pytest.approx(0.61, abs=0.02)
    assert 100 * run["E"][-1] == pytest.approx(0.06, abs=0.02)
    on_day_45 = [run[name][45].item() for name in "DRTE"]
    assert on_day_45 == pytest.approx([9.2569e-4, 5.6413e-4, 1.2000e-4, 1.5156e-5], rel=1e-4)


SMOOTH = {"extends": "sir", "population": 1, "initial": {"I": 0.001}}
SMOOTH["policy"] = {"kind": "smooth", "watch": "I / N", "ceiling": 0.05}


@pytest.mark.parametrize(
    ("settings", "peak"),
    [
        ({}, 0.019889),
        ({"power": 2}, 0.011486),
        ({"delay": 7}, 0.030391),
        ({"delay": 14}, 0.085082),
        ({"delay": 21}, 0.180514),
        ({"seen": 0.5}, 0.037779),
        ({"seen": 0.25}, 0.068659),
    ],
)
def test_smooth_rule(settings, peak):
    run = epiloop.simulate(SMOOTH, 400, parameters=settings, every=0.01)
    assert run["I"].max() == pytest.approx(peak, abs=5e-7)


@pytest.mark.parametrize(
    "edge",
    [{"delay": [10.33, 10.35]}, {"delay": [6.0, 6.02], "seen": 0.5}, {"seen": [0.3643, 0.3641]}],
)
def test_where_the_smooth_rule_fails(edge):
    holds, fails = epiloop.simulate(SMOOTH, 400, parameters=edge, every=0.01)["I"].max("day")
    assert holds < 0.05 < fails

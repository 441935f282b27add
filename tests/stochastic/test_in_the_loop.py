"""Policies and changes on the stochastic engines."""

import numpy as np
import pytest
from monte_carlo import assert_poisson, assert_share, assert_within_error
from scipy import stats

import epiloop

ENGINES = ("exact", "binomial", "hybrid")


def arrivals(rate, **more):
    """X counts a Poisson stream."""
    flows = {"arrive": {"to": "X", "total": rate}}
    model = {"compartments": ["X"], "initial": {"X": 0}, "parameters": {"u": 0}, "flows": flows}
    return model | {"outputs": {"new": "arrive"}} | more


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rate", [3, 3000])
def test_a_sensor_sees_the_events_that_happened(engine, rate):
    sensor = {"delay": 2, "average": 3, "seen": 0.5}
    policy = {"kind": "smooth", "watch": "new", "drives": "u", "level": 1, "ceiling": 1e4, "power": 0.5}
    runs = epiloop.simulate(
        arrivals(rate, policy=policy | {"sensor": sensor}), 12, engine=engine, runs=3, seed=1
    )
    expected = 0.5 * (runs["X"][:, 3:-2].values - runs["X"][:, :-5].values) / 3
    assert 1e4 * runs["u"][:, 5:].values == pytest.approx(expected, abs=1e-6, rel=0.01 * (engine == "hybrid"))


@pytest.mark.parametrize("delay", [0, 1.5])
def test_a_threshold_acts_at_the_very_event(delay):
    """Arrivals stop `delay` days after the fifth, so a Poisson number more get in."""
    policy = {"kind": "threshold", "watch": "X", "on": 5, "off": 5, "drives": "u", "level": 1}
    model = arrivals("2 * (1 - u)", policy=policy | {"sensor": {"delay": delay}})
    more = epiloop.simulate(model, 30, engine="exact", runs=8000, seed=1, every=30)["X"][:, -1] - 5
    assert more.min() == 0
    mean = 2 * delay
    assert_poisson(more.mean(), mean, runs=8000)
    assert_within_error(more.var(), mean, np.sqrt((mean + 2 * mean**2) / 8000))


def test_a_live_delayed_rule_changes_the_hazard_between_events():
    """The first arrival halves the rate a day later, and the second ends it a day later."""
    policy = {"kind": "smooth", "watch": "X", "ceiling": 2, "power": 0.5, "drives": "u", "level": 1}
    model = arrivals("2 * (1 - u)", policy=policy | {"sensor": {"delay": 1}})
    found = epiloop.simulate(model, 25, engine="exact", runs=3000, seed=1, every=25)["X"][:, -1]
    # Just two: the second comes at once and none in the rest of that day or at half rate after; or it comes late.
    probability = np.exp(-2) * 2 * (1 - np.exp(-1)) + np.exp(-2) * np.exp(-1)
    assert_share((found == 2).mean(), probability, 3000)
    assert found.min() == 2


@pytest.mark.parametrize("engine", ENGINES)
def test_a_change_fires_each_time_its_condition_turns_true(engine):
    model = arrivals(2, changes=[{"when": "X > 3", "assign": {"X": "X - 4"}}])
    runs = epiloop.simulate(model, 30, engine=engine, runs=20, seed=1)
    assert (runs["X"] == runs["new"].cumsum("day") % 4).all()


def test_a_condition_on_time_and_count_is_met_between_events():
    stop = {"when": "t >= 2.5 and X >= 0", "assign": {"X": 1000}}
    found = epiloop.simulate(arrivals(1, changes=[stop]), 3, engine="exact", runs=10_000, seed=1)["X"][:, -1]
    assert_poisson(found.mean() - 1000, 0.5, runs=10_000)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "policy",
    [
        {"kind": "smooth", "ceiling": 0.05},
        {"kind": "smooth", "ceiling": 0.05, "sensor": {"delay": 4, "average": 3}},
        {"kind": "threshold", "on": 0.06, "off": 0.02, "level": 0.8},
        {"kind": "pid", "target": 0.03, "kp": 0.5, "ki": 0.03, "review": 3},
    ],
)
def test_feedback_follows_the_ode_in_a_large_population(engine, policy):
    people = 10**5 if engine == "exact" else 10**8
    model = {"extends": "sir", "population": people, "initial": {"I": people // 50}}
    model["policy"] = policy | {"watch": "I / N"}
    expected = epiloop.simulate(model, 25)
    options = {} if engine == "exact" else {"step": 0.02}
    runs = 32 if engine == "exact" else 8
    found = epiloop.simulate(model, 25, engine=engine, runs=runs, seed=1, **options)["I"].values
    # Among 10^8 people the noise is negligible, and the tolerance is for the bias of the step.
    assert found.mean(axis=0) == pytest.approx(expected["I"], rel=0.04 if engine == "exact" else 0.005)
    if engine == "exact":
        assert_within_error(found.mean(axis=0), expected["I"], stats.sem(found) + 1e-9)

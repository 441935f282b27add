import math

import numpy as np
import pytest
from scipy.optimize import brentq

import epiloop


def probe(watch, sensor=None, **policy):
    """A policy that drives `u`, which only feeds the meter M. X decays at 0.1 a day whatever happens."""
    return {
        "compartments": ["X", "M"],
        "initial": {"X": 1},
        "parameters": {"u": 0},
        "flows": {"loss": {"from": "X", "rate": 0.1}, "meter": {"to": "M", "total": "u"}},
        "outputs": {"lost": "2 * loss"},
        "policy": {"watch": watch, "drives": "u", "level": 1, "sensor": sensor or {}, **policy},
    }


def reported(watch, days=30, every=1, sensor=None, **policy):
    """With a power of one half, the smooth rule's effort is the report over the ceiling."""
    model = probe(watch, sensor, kind="smooth", ceiling=1, power=0.5, **policy)
    return epiloop.simulate(model, days, every=every)["u"].values


def integral_of_x(t):
    return np.where(t < 0, t, 10 * (1 - np.exp(-0.1 * t)))


@pytest.mark.parametrize("delay", [0, 0.05, 3.3, 14])
@pytest.mark.parametrize("average", [0, 0.5, 7])
def test_the_sensor(delay, average):
    then = np.arange(31) - delay
    expected = np.exp(-0.1 * np.maximum(then, 0))
    if average:
        expected = (integral_of_x(then) - integral_of_x(then - average)) / average
    found = reported("X", sensor={"delay": delay, "average": average, "seen": 0.4})
    assert found == pytest.approx(0.4 * expected, abs=1e-7)


def test_a_long_delay_over_many_short_steps():
    found = reported("0.5 + 0.4 * sin(20 * t)", 90, sensor={"delay": 60})
    assert found == pytest.approx(0.5 + 0.4 * np.sin(20 * np.maximum(np.arange(91) - 60, 0)), abs=1e-6)


def test_a_flow_is_watched_as_its_count_over_the_last_day():
    assert reported("lost")[1:] == pytest.approx(-2 * np.diff(np.exp(-0.1 * np.arange(31))), abs=1e-7)


def test_reviews_hold_each_decision_from_the_first_day():
    days = np.arange(31)
    expected = np.where(days < 3, 0, np.exp(-0.1 * (1 + (days - 3) // 7 * 7)))
    assert reported("X", sensor={"delay": 2}, review=7, at=3) == pytest.approx(expected, abs=1e-7)


def hump(t):
    return 4 * math.exp(-0.1 * t) * (1 - math.exp(-0.1 * t))


@pytest.mark.parametrize("delay", [0, 4.5])
def test_a_brief_crossing_is_found(delay):
    """The watched value tops 1 - 1e-6 for 0.02 days, around day 6.93."""
    on, off, top = 1 - 1e-6, 0.9, 10 * math.log(2)
    model = probe("4 * X * (1 - X)", {"delay": delay}, kind="threshold", on=on, off=off)
    expected = brentq(lambda t: hump(t) - off, top, 50) - brentq(lambda t: hump(t) - on, 0, top)
    assert epiloop.simulate(model, 50, every=50)["M"][-1] == pytest.approx(expected, abs=2e-3)


def test_a_sampled_rule_acts_on_its_stated_days():
    run = epiloop.simulate(probe("4 * X * (1 - X)", kind="threshold", on=0.9, review=5), 30)
    expected = [float(hump(day // 5 * 5) >= 0.9) for day in range(31)]
    assert run["u"].values.tolist() == expected
    assert run["M"][-1] == pytest.approx(sum(expected))


def test_a_delayed_pulse_reaches_the_rule():
    model = probe("10 < t < 10.01", {"delay": 5}, kind="smooth", ceiling=1)
    run = epiloop.simulate(model, 20)
    assert run["M"].values == pytest.approx([0] * 16 + [0.01] * 5, abs=1e-9)


@pytest.mark.parametrize("review", [0, 1])
def test_no_gap_while_the_trigger_holds(review):
    model = probe("X", kind="threshold", on=math.exp(-2.25), hold=5, review=review)
    run = epiloop.simulate(model, 40, every=0.01)
    assert run["u"].sel(day=slice(0, 22.49)).min() == 1
    assert run["M"][-1] == pytest.approx(23 if review else 22.5, abs=1e-3)


def test_the_least_hold():
    run = epiloop.simulate(probe("X", kind="threshold", on=0.9, hold=12.5), 40)
    assert run["M"][-1] == pytest.approx(12.5)


def test_any_expression_can_trigger():
    model = probe("-log(X) * where(t > 2, 1, 0) + sqrt(X) * 0", kind="threshold", on=1.234)
    assert epiloop.simulate(model, 20)["M"][-1] == pytest.approx(20 - 12.34, abs=1e-6)


def test_each_run_has_its_own_settings():
    delays, levels = np.linspace(0, 9, 21), np.linspace(0.2, 0.8, 21)
    model = probe("X", kind="threshold", on=1, off=0.5)
    runs = epiloop.simulate(model, 40, parameters={"delay": delays, "off": levels})
    assert runs["M"][:, -1].values == pytest.approx(delays - 10 * np.log(levels), abs=1e-6)


def test_hysteresis_keeps_an_epidemic_between_its_levels():
    policy = {"kind": "threshold", "watch": "I", "on": 20_000, "off": 10_000, "level": 0.9}
    infected = epiloop.simulate({"extends": "sir", "policy": policy}, 200, every=0.001)["I"].sel(
        day=slice(20, None)
    )
    assert (infected.min(), infected.max()) == pytest.approx((10_000, 20_000), rel=1e-4)


def test_a_standing_restriction_and_driving_transmission():
    policy = {"kind": "smooth", "watch": "I / N", "ceiling": 0.05}
    by_contacts = epiloop.simulate({"extends": "sir", "policy": policy}, 100, parameters={"restriction": 0.2})
    by_beta = epiloop.simulate(
        {"extends": "sir", "policy": policy | {"drives": "beta"}}, 100, parameters={"beta": 0.24}
    )
    expected = 1 - 0.8 * (1 - by_contacts["I"].values / 50_000) ** 2
    assert by_contacts["restriction"].values == pytest.approx(expected)
    assert by_beta["I"].values == pytest.approx(by_contacts["I"].values, rel=1e-7)


def test_feedback_on_a_stiff_model():
    flows = {"there": {"from": "R", "to": "Q", "rate": 1e7}, "back": {"from": "Q", "to": "R", "rate": 1e7}}
    policy = {"kind": "smooth", "watch": "I / N", "ceiling": 0.05, "sensor": {"delay": 14}}
    model = {"extends": "sir", "compartments": ["S", "I", "R", "Q"], "flows": flows, "policy": policy}
    assert epiloop.simulate(model, 60, every=0.01)["I"].max() / 1e6 == pytest.approx(0.085082, abs=5e-7)


def test_endless_switching_is_refused():
    with pytest.raises(epiloop.InputError, match="S004"):
        epiloop.simulate({"extends": "sir", "policy": {"kind": "threshold", "watch": "I", "on": 20_000}}, 100)


def test_a_policy_cannot_watch_its_own_effect_at_once():
    with pytest.raises(epiloop.InputError, match="watches what it drives"):
        reported("X * (1 - u)")

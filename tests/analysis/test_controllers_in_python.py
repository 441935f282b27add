"""The closed loop of a rule in Python and of MPC, against the built-in rules, python-control and real runs."""

import math
import random

import control
import numpy as np
import pytest
from planned_loops import GOAL, SENSOR, disturbed_run, leading_root, planned
from random_loops import SEIRS

import epiloop

SIS = {"extends": "sis", "parameters": {"beta": 0.3, "gamma": 0.1}}
WEEKLY = {"watch": "I", "review": 7, "sensor": {"delay": 3, "spread": 2, "average": 3}}
FIGURES = ("critical_delay", "critical_period", "gain_margin", "phase_margin", "period", "infected")


@pytest.fixture(autouse=True)
def few_ascertainments(monkeypatch):
    module = "epiloop.analysis.closed_loop.boundaries.ascertainment"
    monkeypatch.setattr(f"{module}._ASCERTAINMENTS", np.array([0.2, 0.5, 1.0]))


def closed(model, **settings):
    return epiloop.analyze(model, parameters=settings).closed_loop


def smooth(review):
    return 1 - max(1 - review.latest() / 0.01, 0) ** 2


def pid(review):
    """It also keeps a clock, a log and a running total, none of which ever rests."""
    memory = review.memory
    error = review.latest() / 0.01 - 1
    effort = 0.2 * error
    integral = memory.get("integral", 0.0)
    if "day" in memory:
        elapsed = review.day - memory["day"]
        effort += 0.5 * (error - memory["errors"][-1]) / elapsed
        integral = min(max(integral + 0.003 * error * elapsed, 0.0), 1.0)
    errors = [*memory.get("errors", [])[-2:], error]
    memory.update(day=review.day, integral=integral, errors=errors, total=memory.get("total", 0.0) + integral)
    return min(max(effort + integral, 0), 1)


@pytest.mark.parametrize(
    ("rule", "built_in", "delay"),
    [
        (smooth, {"kind": "smooth", "ceiling": 0.01}, 14),
        (pid, {"kind": "pid", "target": 0.01, "kp": 0.2, "ki": 0.003, "kd": 0.5}, 3),
    ],
)
def test_a_rule_in_python_has_the_figures_of_the_rule_that_it_restates(rule, built_in, delay):
    found, expected = (
        closed(SEIRS | {"policy": WEEKLY | each}, delay=delay) for each in ({"rule": rule}, built_in)
    )
    assert found.stable is expected.stable is (delay == 3)
    for name in FIGURES:
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-5), name
    assert found.effort == pytest.approx(expected.effort)
    np.testing.assert_allclose(found.eigenvalues[:3], expected.eigenvalues[:3], atol=1e-7)
    np.testing.assert_allclose(found.stable_ascertainment, expected.stable_ascertainment, rtol=1e-3)


def test_a_rule_with_a_memory_a_history_and_two_series_agrees_with_python_control():
    def rule(review):
        mean = review.memory.get("mean", 0.0)
        review.memory["mean"] = 0.8 * mean + 0.2 * review.reports["share"][-1]
        older = review.reports["well"][-3:][0]
        return {"beta": max(0.3 - 2 * mean - (1 - older), 0.0)}

    policy = {"rule": rule, "watch": {"share": "I / N", "well": "S / N"}, "drives": {"beta": [0, 0.3]}}
    found = closed(SIS | {"policy": policy | {"sensor": {"delay": 4}}})
    share = min(np.roots([3, -3.3, 0.2]))  # (0.3 - 3 i) (1 - i) = 0.1
    beta = 0.3 - 3 * share
    assert found.effort == {"policy": pytest.approx(beta)}
    assert found.report == pytest.approx({"policy.share": share, "policy.well": 1 - share})
    z = control.tf([1, 0], 1, 1)
    plant = control.c2d(control.tf(share * (1 - share), [1, beta * share]), 1)
    loop = plant * (2 * 0.2 / (z - 0.8) + z**-2) * z**-4
    gain, phase, *_ = control.stability_margins(loop, method="poly")
    assert (found.gain_margin, found.phase_margin) == pytest.approx((gain, phase), rel=1e-4)
    rightmost = np.log(max(control.feedback(loop).poles(), key=abs))
    assert found.eigenvalues[0] == pytest.approx((rightmost.real, abs(rightmost.imag)), rel=1e-5)


def test_regions_under_a_rule_in_python_beside_a_built_in_one():
    contacts = {"all": [[0.8, 0.2], [0.3, 0.7]]}
    model = SIS | {"strata": {"town": {"groups": ["a", "b"], "contacts": contacts}}}
    care = {"kind": "smooth", "watch": "I / N", "ceiling": 0.5, "review": 7, "drives": "gamma", "level": 0.2}
    local = WEEKLY | {"watch": "0.1 * I / N", "each": "town"}
    found, expected = (
        closed(model | {"policies": {"care": care, "local": local | each}})
        for each in ({"rule": smooth}, {"kind": "smooth", "ceiling": 0.01})
    )
    assert found.effort == pytest.approx(expected.effort)
    for name in FIGURES:
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-5), name


def test_a_relay_in_python_has_its_limit_cycle_and_no_roots():
    policy = {"watch": "I / N", "review": 7}
    found = closed(SIS | {"policy": policy | {"rule": lambda review: float(review.latest() >= 0.1)}})
    expected = closed(SIS | {"policy": policy | {"kind": "threshold", "on": 0.1}})
    assert (found.stable, found.eigenvalues) == (False, ())
    assert found.limit_cycle.period == pytest.approx(expected.limit_cycle.period, rel=1e-3)
    assert any("like a relay" in note for note in found.notes)


def hidden(review, state=[0.0]):  # noqa: B006
    state[0] += 0.3 * (review.latest() - state[0])
    return min(5 * state[0], 1)


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        (hidden, "state outside review.memory"),
        (lambda _, draws=random.Random(1): draws.random() / 2, "random"),  # noqa: B008
        (lambda review: 0.3 + 0.2 * math.sin(review.day / 50), "depends on time"),
        (lambda review: min(review.latest() * (2 + math.sin(review.day / 50)), 1), "depends on time"),
        (
            lambda review: min(0.3 + max(np.diff(review.reports["I / N"][-2:]).sum(), 0), 1),
            "no one derivative",
        ),
        (lambda review: review.reports["I / N"].mean(), "over 512 days old"),
    ],
)
def test_a_rule_with_no_linear_law_is_named_as_such(rule, reason):
    found = closed(SIS | {"policy": {"watch": "I / N", "review": 7, "rule": rule}})
    assert (found.stable, found.critical_delay) == (None, None)
    assert reason in found.why_not_analysed


def test_the_plant_is_linearised_at_the_equilibrium_of_a_rule_in_python():
    found, expected = (
        epiloop.linearize(SEIRS | {"policy": WEEKLY | each})
        for each in ({"rule": smooth}, {"kind": "smooth", "ceiling": 0.01})
    )
    np.testing.assert_allclose(np.c_[found.A, found.B], np.c_[expected.A, expected.B], rtol=1e-6, atol=1e-12)


PLANNED = planned(SIS, review=14, horizon=42)


def test_the_roots_under_mpc_are_those_of_its_disturbed_run():
    found = closed(PLANNED, delay=15)
    assert found.stable
    assert 15 < found.critical_delay < 20
    resting, swinging = disturbed_run(PLANNED, found.state, 15, 10, 22)
    # The back-off alternates, and the equilibrium is at one end of that ripple.
    assert any("ripple" in note for note in found.notes)
    assert np.abs(resting[-2:] / found.state["I"] - 1).min() < 2e-3
    root = leading_root(swinging[3:], 14)
    assert root.real < 0
    assert root == pytest.approx(complex(*found.eigenvalues[0]), rel=0.02)
    assert math.tau / root.imag == pytest.approx(found.period, rel=0.02)


def test_a_planner_that_cannot_keep_its_limit_leaves_the_loop_open():
    found = closed(PLANNED | {"goal": GOAL | {"controls": {"restriction": [0, 0.5]}}})
    assert (found.stable, found.effort, found.gain_margin) == (True, {"policy": 0.5}, math.inf)
    assert found.eigenvalues == ((pytest.approx(0.1 - 0.15), 0),)


@pytest.mark.parametrize(
    ("more", "reason"),
    [
        ({"policy": SENSOR | {"kind": "mpc", "until": 100}}, "one last day"),
        ({"policy": PLANNED["policy"] | {"drift": 0}}, "no steady gain"),
        ({"changes": [{"at": 30, "set": {"beta": 0.4}}]}, "change between day 0"),
    ],
)
def test_a_planner_whose_law_changes_with_time_has_no_roots(more, reason):
    found = closed(PLANNED | more)
    assert found.stable is None
    assert reason in found.why_not_analysed

from dataclasses import replace

import numpy as np
import pytest

import epiloop
from epiloop.control.robustness.criteria import DailyLimits
from epiloop.control.robustness.evaluator import Evaluator
from epiloop.control.robustness.margins import delay_margin

CAP = {"always": ["I / N <= 0.05"]}
SMOOTH = {"extends": "sir", "policy": {"kind": "smooth", "watch": "I / N", "ceiling": 0.05}, "goal": CAP}


def evaluator(model, **fields):
    defaults = {"draws": {}, "runs": 1, "times": np.array([365.0]), "risk": 0.05, "engine": "ode"}
    return Evaluator(model=epiloop.load(model), **defaults | fields)


@pytest.mark.parametrize("batch_runs", [1, 1000])
def test_every_point_meets_every_draw_from_the_starting_day(batch_runs):
    """With no transmission, I = I₀ exp(-γ (t - start))."""
    gamma = np.array([0.05, 0.1, 0.2])
    factors = np.array([[1.0], [1.0], [2.0]]) * np.ones(5)
    times = np.arange(-1.0, 5)
    found = evaluator(
        "sir",
        draws={"gamma": gamma},
        runs=3,
        settings={"beta": 0},
        start=-10,
        times=times,
        criterion=DailyLimits({"I": 500}, {"I": factors}),
        batch_runs=batch_runs,
    ).evaluate({"I": np.array([1000.0, 1500.0])})
    expected = np.multiply.outer([1000, 1500], factors * np.exp(-np.outer(gamma, times[1:] + 10)))
    assert found.trajectories["I"] == pytest.approx(expected, rel=1e-6)
    assert found.worst == pytest.approx(expected[..., 0] / 500 - 1, abs=1e-6)
    assert found.failure_probability == pytest.approx([1 / 3, 2 / 3])


def test_points_share_their_random_numbers_and_another_seed_is_fresh():
    random = evaluator(SMOOTH, engine="binomial", runs=5, times=np.array([30.0]))
    twice = {"ceiling": np.array([0.05, 0.05])}
    first, second = random.evaluate(twice).worst
    assert np.ptp(first) > 0
    assert (first == second).all()
    assert (replace(random, seed=1).evaluate(twice).worst[0] != first).any()


@pytest.mark.parametrize(("stated", "last", "expected"), [(0, 42, 10), (10.2, 42, 10.2), (3, 7, 7)])
def test_the_delay_margin_in_whole_days(stated, last, expected):
    """An independent solver puts the margin at 10.34 days."""
    late = evaluator(SMOOTH | {"policy": SMOOTH["policy"] | {"sensor": {"delay": stated}}})
    assert delay_margin(late, late.model, whole_days_to=last) == expected

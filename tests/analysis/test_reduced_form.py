"""Models from which the susceptibles are eliminated."""

import numpy as np
import pytest

import epiloop


def sis(size=1, catch="b * p * (1 - p / size)", **more):
    return {
        "compartments": ["p"],
        "infected": ["p"],
        "parameters": {"b": 0.3, "d": 0.1, "size": size},
        "initial": {"p": "0.01 * size"},
        "flows": {"catch": {"to": "p", "total": catch}, "cure": {"from": "p", "rate": "d"}},
    } | more


@pytest.mark.parametrize("size", [1e-3, 1, 8e7])
@pytest.mark.parametrize("more", [{}, {"time": "discrete"}, {"initial": {"p": 0}}])
def test_the_endemic_state_of_sis(size, more):
    (found,) = epiloop.analyze(sis(size, **more)).endemic
    assert found.state["p"] == pytest.approx(size * 2 / 3)
    assert found.stable


def test_stages_keep_the_endemic_level():
    model = sis()
    model["flows"]["cure"]["stages"] = 3
    assert [each.state["p"] for each in epiloop.analyze(model).endemic] == pytest.approx([2 / 3])


def test_each_group_has_its_own_level():
    model = sis(strata={"town": {"groups": ["a", "b"]}}, initial={"p": [0.01, 0.01]})
    model["parameters"] |= {"b": [0.3, 0.2], "size": [1, 500]}
    (stable,) = (each for each in epiloop.analyze(model).endemic if each.stable)
    assert stable.state["p"] == pytest.approx([2 / 3, 250])


@pytest.mark.parametrize("size", [1, 1e6])
def test_below_the_threshold(size):
    found = epiloop.analyze(sis(size), parameters={"b": 0.05})
    assert (found.R0, found.growth_rate) == pytest.approx((0.5, -0.05))
    assert found.endemic == ()
    # Everyone infected is cured, so the final size is d times the integral of the logistic curve.
    assert found.outbreak.final_size == pytest.approx(2 * np.log(1.01), rel=1e-6)


def test_a_branching_process_has_no_share_of_a_population():
    run = epiloop.analyze(sis(1000, "b * p"), parameters={"b": 0.05}).outbreak
    assert run.infections == pytest.approx(10 / (1 - 0.5))
    assert run.over
    assert run.final_size is None


def test_both_states_of_a_backward_bifurcation():
    model = sis(1000, "b * p * (1 + 10 * p / size) * (1 - p / size)")
    result = epiloop.analyze(model, parameters={"b": 0.05})
    assert "a large outbreak can persist" in result.verdict[1]
    found = result.endemic
    assert [each.state["p"] / 1000 for each in found] == pytest.approx(sorted(np.roots([10, -9, 1])))
    assert [each.stable for each in found] == [False, True]


def test_the_endemic_state_of_sairs():
    force = "0.25 * (1 - A - I - R) * (A + I)"
    flows = {
        "to_A": {"to": "A", "total": f"0.7 * {force}"},
        "to_I": {"to": "I", "total": f"0.3 * {force}"},
        "onset": {"from": "A", "to": "I", "rate": 0.15},
        "recovery_A": {"from": "A", "to": "R", "rate": 0.08},
        "recovery_I": {"from": "I", "to": "R", "rate": 0.11},
        "waning": {"from": "R", "rate": 0.01},
    }
    model = {"compartments": ["A", "I", "R"], "infected": ["A", "I"], "initial": {"A": 0.004}, "flows": flows}
    (found,) = epiloop.analyze(model).endemic
    assert found.state == pytest.approx({"A": 0.016524, "I": 0.037341, "R": 0.542947}, abs=1e-6)
    assert found.stable

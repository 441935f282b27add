import math

import numpy as np
import pytest

import epiloop
from epiloop.engines.request import Request
from epiloop.experiments.objective import evaluate_goal
from epiloop.model.loading.overrides import apply


def judged(model, days, engine="ode", **parameters):
    model, values = apply(epiloop.load(model), parameters)
    runs = max([1, *(value.size for value in values.values())])
    return evaluate_goal(Request(model, values, np.array([float(days)]), runs), engine)


def test_the_peak_of_a_fast_epidemic_falls_between_days():
    betas = np.linspace(2, 9, 20)
    goal = {"always": ["I / N <= 0.5", "0.9 * N >= R"], "finally": ["S >= 0"], "minimize": "infection"}
    found = judged({"extends": "sir", "goal": goal}, 40, beta=betas, gamma=1)
    peaks = 1 - (1 + np.log(0.999 * betas)) / betas
    assert found.excess["I / N <= 0.5"] == pytest.approx(peaks / 0.5 - 1, abs=1e-6)
    left = -found.excess["S >= 0 at the end"] / 1e6
    assert np.log(0.999 / left) == pytest.approx(betas * (1 - left), rel=1e-6)
    assert found.cost == pytest.approx(1e6 * (0.999 - left), rel=1e-6)
    assert found.holds().tolist() == [True, True] + [False] * 18


def test_the_peak_at_a_switch_and_the_days_of_restriction():
    """The rule stops the growth dead, at its threshold and not at the end of the step that crossed it."""
    policy = {"kind": "threshold", "watch": "I", "on": 20_000, "off": 0}
    model = {"extends": "si", "policy": policy, "goal": {"always": ["I <= 25000"]}}
    found = judged(model, 100, beta=0.3, I=1000, population=1e6)
    assert found.worst == pytest.approx(-0.2, abs=1e-6)
    assert found.cost == pytest.approx(100 - math.log(999 / 49) / 0.3, abs=1e-5)


@pytest.mark.parametrize("engine", ["ode", "discrete"])
def test_a_flow_is_judged_by_its_daily_counts(engine):
    goal = {"always": ["new <= 1e4"], "finally": ["new <= 1e4", "I < 1 or I > 2e4 and R > 1"]}
    model = {"extends": "sir", "outputs": {"new": "infection"}, "goal": goal}
    run = epiloop.simulate(model, 45, engine=engine)
    expected = [run["new"].max() / 1e4 - 1, run["new"][-1] / 1e4 - 1, 1 - run["I"][-1] / 2e4]
    assert np.ravel([*judged(model, 45, engine).excess.values()]) == pytest.approx(
        np.array(expected), rel=1e-6
    )


def test_the_last_day_of_a_discrete_run_counts():
    model = {"extends": "sir", "goal": {"always": ["R <= 1000"]}}
    assert judged(model, 20, "discrete").worst == pytest.approx(
        epiloop.simulate(model, 20, engine="discrete")["R"][-1].item() / 1000 - 1
    )


def test_a_cap_in_each_region_and_a_cost_by_population():
    strata = {"region": {"groups": ["a", "b"], "population": [250_000, 750_000], "mixing": "within"}}
    parameters = {"beds": [50_000, 900_000], "restriction": [0.2, 0.6]}
    model = {"extends": "sir", "strata": strata, "parameters": parameters}
    found = judged(model | {"goal": {"always": ["I <= beds"], "each": "region"}}, 200)
    assert found.worst == pytest.approx(5 * (1 - (1 + math.log(0.999 * 2.4)) / 2.4) - 1, abs=1e-6)
    assert found.cost == pytest.approx(200 * 0.5)
    with pytest.raises(epiloop.InputError, match="not one for each group"):
        judged(model | {"goal": {"always": ["I <= beds"]}}, 200)


@pytest.mark.parametrize(
    "goal", [{"always": ["I"]}, {"finally": ["I == 0"]}, {"controls": {"restriction": [0, 2]}}]
)
def test_faulty_goals(goal):
    with pytest.raises(epiloop.InputError, match="M022"):
        epiloop.load({"extends": "sir", "goal": goal})


def test_a_value_on_its_limit_meets_only_the_weak_comparison():
    model = {"extends": "sir", "parameters": {"restriction": 0.7}}
    assert judged(model | {"goal": {"always": ["restriction <= 0.7"]}}, 9).holds().all()
    assert not judged(model | {"goal": {"always": ["restriction < 0.7"]}}, 9).holds().any()


def test_on_an_engine_of_chance_a_python_rule_acts_and_the_peak_is_a_count():
    policy = {"rule": lambda review: 0.8 * (review.latest() >= 40), "watch": "I", "review": 7}
    model = {"extends": "sir", "population": 2000, "initial": {"I": 20}, "policy": policy}
    model["goal"] = {"always": ["I <= 100"]}
    run = epiloop.simulate(model, 40, engine="binomial", seed=0, step=1)
    assert run["restriction"][::7].values.tolist() == (0.8 * (run["I"][::7] >= 40)).values.tolist()
    found = evaluate_goal(Request(epiloop.load(model), {}, np.array([40.0]), options={"step": 1}), "binomial")
    assert 100 * (1 + found.worst) == pytest.approx(run["I"].max().item())
    assert found.cost == pytest.approx(run["restriction"][:-1].sum().item())

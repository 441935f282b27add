import contextlib
import math
import signal
from pathlib import Path

import casadi
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, minimize_scalar

import epiloop
from epiloop.control.optimal.planning import Planner

EXAMPLES = Path(__file__).parents[2] / "examples"
CAPPED = EXAMPLES / "least-restriction.toml"
CUT = {"restriction": [0, 1]}


def sir(**goal):
    return {"extends": "sir", "goal": {"controls": CUT, **goal}}


def free_peak(s, i, number):
    return i + s - (1 + math.log(number * s)) / number if number * s > 1 else i


def least_restriction(cap):
    """Wait for the cap, then hold it until a third are left: S falls by 0.1 cap a day."""
    reached = brentq(lambda s: 1 - s + math.log(s / 0.999) / 3 - cap, 1 / 3, 0.999)
    return quad(lambda s: (1 - 1 / (3 * s)) / (0.1 * cap), 1 / 3, reached)[0]


def test_least_restriction_under_a_cap(cli_json, tmp_path):
    found = cli_json("optimize", CAPPED, "--days", 400, "--out", tmp_path / "run.csv")
    assert least_restriction(0.05) == pytest.approx(50.159, abs=1e-3)
    assert found["feasible"]
    assert 50.159 <= found["cost"] <= 50.159 * 1.005
    table = pd.read_csv(tmp_path / "run.csv")
    assert list(table.columns) == ["day", "S", "I", "R", "restriction"]

    state, peak = [0.999, 0.001], 0.0
    for cut in table["restriction"][:200]:  # the cap holds between days too, by another integrator
        rates = lambda _, y, b=0.3 * (1 - cut): [-b * y[0] * y[1], b * y[0] * y[1] - 0.1 * y[1]]  # noqa: E731
        path = solve_ivp(rates, (0, 1), state, rtol=1e-10, atol=1e-14, t_eval=np.linspace(0, 1, 21)).y
        state, peak = path[:, -1], max(peak, path[1].max())
    assert 0.0499 < peak <= 0.05


def test_the_published_single_intervention():
    found = epiloop.optimize(EXAMPLES / "one-intervention.toml", once=28.657)
    begins, ends, cut = found.periods.iloc[0]
    assert (begins, ends - begins) == pytest.approx((86.32, 28.657), abs=0.01)
    assert found.cost == pytest.approx(0.148138, abs=3e-6)

    def second_peak(kept):
        def rates(_, y, share):
            return [-3 / 14 * share * y[0] * y[1], (3 * share * y[0] - 1) / 14 * y[1]]

        state = [1 - 1e-6, 1e-6]
        for length, share in ((begins, 1), (28.657, kept)):
            state = solve_ivp(rates, (0, length), state, args=(share,), rtol=1e-11, atol=1e-16).y[:, -1]
        return free_peak(*state, 3)

    # The peak is flat in the strength: the published 0.4024 and the exact minimum differ in its sixth digit.
    exact = minimize_scalar(second_peak, bounds=(0.3, 0.5), options={"xatol": 1e-6})
    assert 1 - cut == pytest.approx(exact.x, abs=2e-4)
    assert 1 - cut == pytest.approx(0.4024, rel=0.005)
    assert 0 <= second_peak(0.4024) - exact.fun < 5e-6


def test_the_lowest_peak_for_a_budget_is_the_cap_that_costs_as_much():
    model = sir(minimize_peak="I / N", budgets={"restriction": least_restriction(0.1)})
    found = epiloop.optimize(model, 200)
    assert found.feasible
    assert found.cost == pytest.approx(0.1, rel=0.005)
    assert found.run["restriction"][:-1].sum() == pytest.approx(least_restriction(0.1), rel=1e-5)


def test_an_infeasible_goal_gives_the_nearest():
    found = epiloop.optimize(sir(controls={"restriction": [0, 0.3]}, always=["I / N <= 0.05"]), 150, step=5)
    (limit,) = found.limits
    assert not found.feasible
    assert not limit.holds
    assert limit.reached == pytest.approx(free_peak(0.999, 0.001, 2.1), rel=0.003)
    assert "no schedule was found" in repr(found)


def test_the_tradeoff_follows_the_closed_form():
    found = epiloop.optimize(sir(always=["I / N <= 0.2"]), 250, step=2, tradeoff=3)
    tight, middle, loose = found.tradeoff
    assert (tight.limit, loose.limit) == pytest.approx((0.05, 0.300796), rel=2e-3)
    assert loose.cost == pytest.approx(0, abs=1e-4)
    for point in (tight, middle):
        assert point.cost == pytest.approx(least_restriction(point.limit), rel=0.01)
    assert len([each for each in epiloop.plot(found).axes if each.get_visible()]) == 4


def test_doses_go_to_those_at_risk_within_the_supply_and_the_budget():
    """Without spread, the cost is linear, and the best plan is to vaccinate the frail at once."""
    model = {
        "compartments": ["S", "V"],
        "parameters": {"doses": 0, "risk": {"value": {"young": 1, "old": 5}}},
        "flows": {"jab": {"from": "S", "to": "V", "total": "doses"}},
        "strata": {"age": {"groups": ["young", "old"], "population": [1000, 300]}},
        "goal": {
            "controls": {"doses": {"range": [0, 200], "each": "age"}},
            "minimize": "risk * S",
            "always": ["jab <= 50"],
            "budgets": {"jab": 500},
        },
    }
    found = epiloop.optimize(model, 12)
    assert found.feasible
    assert found.periods["doses[old]"].tolist() == pytest.approx([50] * 6 + [0] * 6, abs=0.1)
    assert found.periods["doses[young]"].tolist() == pytest.approx([0] * 6 + [50] * 4 + [0] * 2, abs=0.1)
    assert found.cost == pytest.approx(5 * 300 * 3 + 1000 * 12 - 200 * 4, rel=1e-4)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_changes_and_layers_reach_the_plan(time):
    """Prevalence is flat when 0.3 (1 - cut) = 0.1 in a sea of susceptibles; then transmission doubles."""
    model = {
        "extends": "sir",
        "time": time,
        "population": 1e12,
        "strata": {"all": {"groups": ["one"], "contacts": {"street": [[1]]}}},
        "changes": [
            {"at": 10, "scale": {"beta": 2}},
            {"at": 15, "move": {"from": "I", "to": "R", "share": 1e-6}},
        ],
        "goal": {
            "controls": {"restriction": {"street": [0, 1]}},
            "minimize": "restriction.street^2",
            "always": ["I <= 1000"],
        },
    }
    cuts = epiloop.optimize(model, 20, step=10).periods["restriction.street"]
    assert cuts[0] >= 2 / 3 - 1e-6
    growth = [0.3 * (1 - cuts[0]) - 0.1, 0.6 * (1 - cuts[1]) - 0.1]
    assert sum(np.log1p(growth) if time == "discrete" else growth) == pytest.approx(0, abs=1e-5)


def test_a_plan_from_a_later_state_holds_the_cap_from_there():
    start = np.array([600_000.0, 50_000 * (1 - 1e-4), 350_005])
    plan = Planner(epiloop.load(CAPPED), 120, start=start, first=40.0).plan()
    assert plan.feasible
    assert (plan.times[0], plan.columns["S"][0, 0]) == (40, 600_000)
    assert plan.cost == pytest.approx(quad(lambda s: (1 - 1 / (3 * s)) / 0.005, 1 / 3, 0.6)[0], rel=0.005)


def test_stress_judges_a_budget():
    rule = {"kind": "threshold", "watch": "t", "on": 10, "level": 0.5}
    model = sir(budgets={"restriction": 4}) | {"policy": rule}
    tested = epiloop.stress(model, 20, vary={}, margins=False)
    assert not tested.holds
    assert tested.excess["restriction in all <= 4"] == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("model", "options", "code"),
    [
        ("sir", {}, "M022"),
        (sir(controls={"beta": [0, 0.3]}, always=["I <= 1e4"]), {}, "M022"),
        (sir(controls={"x": [0, 1]}, minimize="x") | {"parameters": {"x": 0}}, {}, "M022"),
        (sir(controls={"restriction": {"range": [0, 1], "each": "age"}}), {}, "M030"),
        (sir(controls={"restriction": 1}), {}, "M022"),
        (sir(budgets={"restriction": "I"}), {}, "M017"),
        (
            sir() | {"changes": [{"when": "I > 5e3", "move": {"from": "S", "to": "R", "share": 0.1}}]},
            {},
            "P010",
        ),
        (sir(), {"days": 10.5}, "U001"),
        (sir(), {"once": 400}, "U001"),
        (sir(), {"once": 10, "step": 7}, "U001"),
        (sir(), {"tradeoff": 3}, "U001"),
    ],
)
def test_bad_input(model, options, code):
    with pytest.raises(epiloop.InputError) as raised:
        epiloop.optimize(model, **options)
    assert raised.value.code == code


@pytest.mark.parametrize(("cap", "days"), [(1100, 1), (1300, 10), (1000, 5)])
def test_rounding_does_not_make_a_goal_infeasible(cap, days):
    found = epiloop.optimize(sir(always=[f"I <= {cap}"]), days)
    assert found.feasible
    assert found.cost == pytest.approx((0.2 * days - math.log(cap / 1000)) / 0.3, rel=0.003)


@pytest.mark.parametrize("task", ["optimize", "simulate"])
def test_ctrl_c_inside_the_solver_is_not_taken_for_its_failure(task, monkeypatch):
    class Interrupted:
        """As CasADi does, it swallows what the handler raises."""

        def __call__(self, **given):
            with contextlib.suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            return self.solver(**given)

        def __getattr__(self, name):
            return getattr(self.solver, name)

        def __init__(self, *arguments):
            self.solver = build(*arguments)

    build, before = casadi.nlpsol, signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(casadi, "nlpsol", Interrupted)
    goal = {"controls": {"restriction": [0, 1]}, "always": ["I / N <= 0.05"]}
    try:
        with pytest.raises(KeyboardInterrupt):
            getattr(epiloop, task)(
                {"extends": "sir", "goal": goal, "policy": {"kind": "mpc", "watch": "I"}}, 10
            )
    finally:
        signal.signal(signal.SIGINT, before)

import tomllib
from pathlib import Path

import numpy as np
import pytest

import epiloop
from epiloop.control.mpc import controller as mpc
from epiloop.model.loading.overrides import apply
from epiloop.model.writing import to_toml

EXAMPLES = Path(__file__).parents[2] / "examples"
STUDY = tomllib.loads((EXAMPLES / "mpc.toml").read_text())
LATE = STUDY | {"initial": {"E": 1500, "I": 1500}}


def changed(model, **policy):
    return model | {"policy": model["policy"] | policy}


@pytest.fixture(scope="module")
def late():
    return epiloop.load(LATE)


def test_it_keeps_the_cap_with_less_restriction_than_a_tuned_threshold():
    """A small version of benchmarks/mpc.py."""
    betas = {"beta": [0.34, 0.4, 0.48]}
    planned = epiloop.simulate(STUDY, 175, parameters=betas, seed=2)
    rule = {"kind": "threshold", "watch": "onset", "on": 500, "level": 0.5, "review": 7}
    model = STUDY | {"policy": rule | {"sensor": STUDY["policy"]["sensor"] | {"average": 3}}}
    tuned = epiloop.tune(model, 175, uncertain={"beta": "20%"}, runs=30, rounds=8)
    ruled = epiloop.simulate(tuned.model, 175, parameters=betas, seed=2)
    assert planned["H"].max() <= 1000
    assert planned["restriction"].sum() < ruled["restriction"].sum()


def test_it_cannot_read_the_true_state(late):
    """Twice the people, each half as likely to be seen, give the same reports: and so the same decisions."""
    twice = {"population": 2e6, "E": 3000, "I": 3000, "seen": 0.25, "hospitalised": 0.2}
    one, other = (epiloop.simulate(late, 50, parameters=given, seed=3) for given in ({}, twice))
    assert one["restriction"].max() > 0.1
    assert other["H"].max() > 10 * one["H"].max()
    assert other["restriction"].values == pytest.approx(one["restriction"].values, abs=1e-4)


def test_it_learns_of_a_surge_only_once_the_delay_has_passed(late):
    """Transmission differs from day 0, and the reports of day 0 are all that has come by day 21."""
    runs = epiloop.simulate(late, 29, parameters={"beta": [0.3, 0.6], "delay": 21, "noise": 0}, workers=1)
    slow, fast = runs["restriction"].values
    assert slow[:28].tolist() == fast[:28].tolist()
    assert fast[28] > slow[28]


def test_with_exact_reports_it_nears_the_closed_form_optimum():
    policy = {
        "kind": "mpc",
        "watch": ["I", "S"],
        "review": 3,
        "horizon": 30,
        "caution": 0,
        "doubt": 0,
        "drift": 0,
    }
    goal = {"controls": {"restriction": [0, 1]}, "always": ["I / N <= 0.05"]}
    run = epiloop.simulate({"extends": "sir", "policy": policy, "goal": goal}, 160)
    assert run["I"].max() == pytest.approx(50_000, rel=1e-3)
    assert run["restriction"].sum() == pytest.approx(50.159, rel=0.03)


def test_a_budget_is_spent_and_no_more():
    policy = {"kind": "mpc", "watch": "I", "review": 10, "until": 50, "lag": 2}
    goal = {"controls": {"restriction": [0, 1]}, "minimize": "infection", "budgets": {"restriction": 12}}
    run = epiloop.simulate({"extends": "sir", "policy": policy, "goal": goal}, 70)
    assert run["restriction"][:50].sum() == pytest.approx(12, abs=0.05)
    assert not run["restriction"][52:].any()


def test_without_until_the_goal_is_due_on_the_last_day_of_the_run():
    policy = {"kind": "mpc", "watch": "I", "drives": "restriction", "review": 10, "ceiling": 0.05}
    goal = {"controls": {"restriction": [0, 1]}, "minimize": "infection", "budgets": {"restriction": 12}}
    with pytest.warns(epiloop.EpiloopWarning, match='"ceiling" is not used'):
        model = epiloop.load({"extends": "sir", "policy": policy, "goal": goal})
    for days in (30, 50):
        assert epiloop.simulate(model, days)["restriction"].sum() == pytest.approx(12, abs=0.05)


def test_a_scheduled_restriction_is_a_floor_and_is_not_taken_for_lower_transmission():
    model = {
        "extends": "sir",
        "changes": [{"at": 10, "until": 60, "set": {"restriction": 0.6}}],
        "policy": {"kind": "mpc", "watch": "I", "sensor": {"delay": 14}},
        "goal": {"controls": {"restriction": [0, 1]}, "always": ["I / N <= 0.05"]},
    }
    run = epiloop.simulate(model, 140)
    assert run["restriction"][10:60].min() == pytest.approx(0.6)
    assert 35_000 < run["I"].max() <= 50_000


@pytest.mark.parametrize("watch", ["I / N", "share", "infection / N"])
def test_it_watches_a_share_of_a_population_with_strata(watch):
    model = {
        "extends": "sir",
        "outputs": {"share": "I / N"},
        "policy": {"kind": "mpc", "watch": watch},
        "goal": {"controls": {"restriction": [0, 1]}, "always": ["I / N <= 0.05"]},
    }
    ages = {"groups": ["a", "b"], "population": [6e5, 4e5], "contacts": {"all": [[0.6, 0.4], [0.6, 0.4]]}}
    mixed = epiloop.simulate(model, 50, parameters={"beta": 0.34})["I"]
    split = epiloop.simulate(model | {"strata": {"age": ages}}, 50, parameters={"beta": 0.34})["I"].sum("age")
    assert split.max() == pytest.approx(float(mixed.max()), rel=0.05)


def test_stress_runs_it_on_another_engine(late):
    tested = epiloop.stress(late, 60, engine="binomial", uncertain={"beta": "20%"}, runs=2, margins=False)
    assert tested.excess["H <= 1000"] < 0 < tested.cost.estimate


def test_a_failed_solve_falls_back_on_constant_controls(monkeypatch):
    monkeypatch.setattr(mpc, "MOST_ITERATIONS", 0)
    with pytest.warns(epiloop.EpiloopWarning, match="best constant controls"):
        run = epiloop.simulate(LATE, 100, seed=1)
    assert run["H"].max() <= 1000
    assert np.isin(np.round(run["restriction"] / 0.08, 6), np.arange(11)).all()


def test_the_planner_knows_the_file_and_what_it_assumes(tmp_path):
    model = epiloop.load(changed(STUDY, assumes={"beta": 0.3, "delay": 2}))
    (tmp_path / "again.toml").write_text(to_toml(model))
    assumed = epiloop.load(tmp_path / "again.toml").policies[0].assumed.parameters
    assert (assumed["beta"].value.value, assumed["policy.delay"].value.value) == (0.3, 2)
    assert model.parameters["beta"].value.value == 0.4


@pytest.mark.parametrize(
    "model",
    [
        {"extends": "seihrd", "policy": STUDY["policy"]},
        changed(STUDY, horizon=50) | {"goal": STUDY["goal"] | {"finally": ["I <= 10"]}},
        changed(STUDY, until=100, horizon=50),
        changed(STUDY, drives="beta"),
        STUDY | {"changes": [{"at": 3, "scale": {"restriction": 0.2}}]},
        STUDY | {"policies": {"other": {"kind": "smooth", "watch": "H", "ceiling": 10}}},
    ],
)
def test_bad_input(model):
    with pytest.raises(epiloop.InputError, match="M021"):
        epiloop.load(model)


def test_setting_a_limit_warns_that_the_planner_keeps_its_own():
    model = STUDY | {"parameters": {"beds": 1000}, "goal": STUDY["goal"] | {"always": ["H <= beds"]}}
    with pytest.warns(epiloop.EpiloopWarning, match='still plans for the value of "beds"'):
        apply(epiloop.load(model), {"beds": 500})

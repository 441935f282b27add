"""A factor on a flow's count is integrated with the flow."""

import numpy as np
import pandas as pd
import pytest

import epiloop
from epiloop.inference.filters.transition import Propagator

RANDOM = ["exact", "binomial", "hybrid", "agents"]
STEADY = {
    "compartments": ["S", "I"],
    "population": 100_000,
    "initial": {"I": 2000},
    "parameters": {"rho": 0.1},
    "flows": {"infection": {"from": "S", "to": "I", "total": 100}},
    "changes": [{"at": 10.5, "set": {"rho": 0.5}}],
}
AGES = {"strata": {"age": {"groups": ["young", "old"], "population": [25_000, 75_000]}}}
# Over 28 days: each output's integral, and that of its factor squared, which is its variance as a Poisson sum.
INTEGRALS = {
    "rho * infection": (105 + 875, 10.5 + 437.5),
    "infection * t / 28": (1400, 2800 / 3),
    "where(mod(t, 7) < 2, 0, infection)": (2000, 2000),
    "-rho * (infection - 2 * infection)": (980, 448),
}


def total(output, days=28, more=None, **options):
    run = epiloop.simulate(
        STEADY | {"outputs": {"cases": output, "unused": "rho"}} | (more or {}), days, **options
    )
    return run["cases"].sum([name for name in run["cases"].dims if name != "run"]).values


@pytest.mark.parametrize("every", [1, 7, 28])
@pytest.mark.parametrize("more", [{}, AGES])
@pytest.mark.parametrize("output", INTEGRALS)
def test_the_count_is_the_integral_whatever_the_interval(output, more, every):
    assert total(output, more=more, every=every) == pytest.approx(INTEGRALS[output][0], rel=1e-7)


@pytest.mark.parametrize("engine", RANDOM)
@pytest.mark.parametrize("output", list(INTEGRALS)[:3])
def test_random_engines_weigh_each_move(output, engine):
    mean, variance = INTEGRALS[output]
    found = total(output, more=AGES, engine=engine, runs=8, seed=1, every=28)
    assert found.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / 8))


@pytest.mark.parametrize("engine", ["ode", *RANDOM])
def test_a_factor_of_the_state_is_read_as_people_move(engine):
    """The integral of I dI is half the rise in I squared. A step's moves read I as the step begins."""
    run = epiloop.simulate(
        STEADY | {"outputs": {"a": "I * infection", "b": "rho"}}, 28, every=28, engine=engine, seed=1
    )
    first, last = run["I"].values
    assert run["a"][-1] == pytest.approx((last**2 - first**2) / 2, rel=1e-7 if engine == "ode" else 3e-3)


def test_daily_steps_read_the_factor_as_they_begin():
    assert total("rho * infection", engine="discrete", every=28) == pytest.approx(11 * 10 + 17 * 50)


def test_a_factor_that_a_policy_drives():
    policy = {"kind": "threshold", "watch": "I", "on": 3000, "off": 0, "drives": "rho", "level": 0.6}
    found = total("rho * infection", more={"changes": [], "policy": policy}, every=28)
    assert found == pytest.approx(1000 * 0.1 + 1800 * 0.6, rel=1e-6)


@pytest.mark.parametrize("engine", ["ode", "hybrid"])
def test_a_factor_on_the_sum_over_groups_gives_one_column(engine):
    assert total("rho * sum(infection)", more=AGES, every=28, engine=engine, seed=1) == pytest.approx(
        total("rho * infection", more=AGES, every=28, engine=engine, seed=1)
    )


def test_what_is_not_linear_in_the_flows_is_of_the_whole_interval():
    outputs = {
        "share": "rho * infection / (infection + 200)",
        "capped": "min(rho * infection, 900)",
        "more": "rho * (infection + 4)",
    }
    run = epiloop.simulate(STEADY | {"outputs": outputs}, 28, every=28)
    assert [run[name][-1] for name in outputs] == pytest.approx([980 / 3000, 900, 982])


@pytest.mark.parametrize("engine", ["ode", "binomial"])
def test_a_factor_that_is_not_finite_spoils_only_its_own_reports(engine):
    model = STEADY | {"outputs": {"cases": "infection / where(2 <= t < 3, 0, rho)"}}
    with pytest.warns(epiloop.EpiloopWarning, match='"cases" is not a finite number on day 3$'):
        run = epiloop.simulate(model, 5, engine=engine, seed=1)
    assert run["cases"][-1] == pytest.approx(10 * run["I"].diff("day")[-1])


def test_a_ratio_survives_the_underflow_of_its_compartment():
    model = {"extends": "sir", "outputs": {"exposure": "where(I > 0, recovery / I, 0)"}}
    assert epiloop.simulate(model, 20_000, every=1000)["exposure"][1] == pytest.approx(0.1 * 1000)


def test_a_fit_to_weekly_counts_finds_the_factor():
    days = np.arange(7, 57, 7)
    weekly = pd.DataFrame({"day": days, "new_cases": 100 * 0.01 * (days**2 - (days - 7) ** 2) / 2})
    model = STEADY | {"changes": [], "outputs": {"cases": "rho * t * infection"}}
    found = epiloop.fit(model, weekly, observe={"cases": "new_cases"}, free=["rho"], kind="incidence")
    assert found.parameters["rho"].estimate == pytest.approx(0.01, rel=1e-4)


def test_the_noise_of_a_filter_reaches_a_weighted_count():
    model = epiloop.load(STEADY | {"outputs": {"cases": "rho * infection"}})
    # One standard deviation is 10 more people a day.
    (row,) = Propagator(model, ["cases"], demographic_noise=1.0).advance(
        np.array([[98_000, 2000, 1.0]]), {}, 10.0, 11.0
    )
    assert row[-1] == pytest.approx(110 * (0.1 + 0.5) / 2)


@pytest.mark.parametrize("more", [{}, AGES])
def test_a_plan_limits_the_integral_over_a_day(more):
    """The factor averages 1/2 over each day, so 30 cases allow 60 infections of the 100."""
    model = (
        STEADY
        | more
        | {
            "changes": [],
            "flows": {"infection": {"from": "S", "to": "I", "total": "100 * (1 - restriction)"}},
            "goal": {"controls": {"restriction": [0, 1]}, "always": ["mod(t, 1) * infection <= 30"]},
        }
    )
    found = epiloop.optimize(model, 4, step=2)
    assert found.feasible
    assert found.cost == pytest.approx(4 * 0.4, rel=1e-2)

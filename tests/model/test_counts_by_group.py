"""A count of people is shared among groups, never copied, and what one group cannot use passes to the others."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import epiloop
from epiloop.analysis.parameters import values_in_force, with_fixed_parameters
from epiloop.analysis.vector_field import VectorField
from epiloop.model.writing import to_toml

AGE = {"population": {"young": 20_000, "middle": 50_000, "old": 30_000}}
REGION = {"population": {"north": 0.25, "south": 0.75}}
CROSSED = {"age": AGE, "region": REGION}
BY_AGE = {"young": 10, "middle": 20, "old": 70}
RANDOM = ("exact", "binomial", "hybrid", "agents")


def vaccination(total="doses", doses=100, strata=None, **more):
    return {
        "compartments": ["S", "V"],
        "parameters": {"doses": doses, **more.pop("parameters", {})},
        "flows": {"vaccination": {"from": "S", "to": "V", "total": total}},
        "outputs": {"given": "vaccination"},
        "strata": strata or {"age": AGE},
        **more,
    }


def vaccinated(model, days, **options):
    return epiloop.simulate(model, days, **options)["V"].isel(day=-1).values


@pytest.mark.parametrize("engine", ["ode", "discrete"])
@pytest.mark.parametrize("doses", [100, "2 * 50", {"days": [0, 99], "values": [100, 0]}])
@pytest.mark.parametrize(
    ("change", "later"),
    [
        ({"scale": {"doses": {"old": 2}}}, [20, 50, 60]),
        ({"set": {"doses": BY_AGE}}, [10, 20, 70]),
        ({"set": {"doses": "doses * boost"}}, [20, 50, 60]),
        ({"set": {"doses": "doses * split"}}, [10, 20, 70]),
        ({"set": {"doses": "doses * N / sum(N)"}}, [20, 50, 30]),
        ({"scale": {"boost": {"old": 2}}}, [20, 50, 30]),
    ],
)
def test_a_change_by_group_does_not_copy_a_count(engine, doses, change, later):
    model = vaccination(
        doses=doses,
        parameters={"boost": [1, 1, 2], "split": [0.1, 0.2, 0.7]},
        changes=[{"at": 4, "until": 6, **change}],
    )
    expected = 8 * np.array([20, 50, 30]) + 2 * np.array(later)
    assert vaccinated(model, 10, engine=engine) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "later"),
    [
        ({"uptake": [1, 1, 1]}, [20, 50, 30]),
        ({"uptake": [0.5, 1, 2]}, [10, 50, 60]),
        ({"uptake": [0.1, 0.2, 0.7]}, [10, 20, 70]),
        ({"doses": [1, 2, 3]}, [1, 2, 3]),
    ],
)
def test_a_factor_that_is_set_by_group_does_not_copy_the_count(change, later):
    model = vaccination("uptake * doses", parameters={"uptake": 1}, changes=[{"at": 1, "set": change}])
    assert vaccinated(model, 2) == pytest.approx(np.add([20, 50, 30], later))


def test_a_split_that_is_set_to_one_number_is_still_each_groups_part():
    changes = [{"at": 1, "set": {"split": 0.25}}]
    model = vaccination("split * doses", parameters={"split": [0.1, 0.2, 0.7]}, changes=changes)
    assert vaccinated(model, 2) == pytest.approx([35, 45, 95])


def test_show_gives_the_people_in_each_group():
    model = vaccination(strata=CROSSED, initial={"V": {"old": 40}})
    assert epiloop.show(model).initial["V"] == "0, 0, 0, 0, 10, 30"


def test_a_count_by_group_that_is_set_to_one_number_is_shared():
    model = vaccination(doses=BY_AGE, changes=[{"at": 1, "set": {"doses": 1000}}])
    assert vaccinated(model, 2) == pytest.approx([210, 520, 370])
    assert vaccinated(model, 1, parameters={"doses": 10}) == pytest.approx([2, 5, 3])


def test_each_branch_of_a_condition_on_time_is_shared_as_it_is_given():
    assert vaccinated(vaccination("where(t < 1, 1000, doses)", BY_AGE), 2) == pytest.approx([210, 520, 370])


def test_a_restriction_by_group_is_a_factor_and_no_count():
    changes = [{"at": 1, "set": {"restriction": {"young": 0, "middle": 0, "old": 1}}}]
    model = vaccination("doses * (1 - restriction)", changes=changes)
    assert vaccinated(model, 2) == pytest.approx([40, 100, 30])


@pytest.mark.parametrize(("level", "north"), [(400, 100), ({"north": 40, "south": 7}, 40)])
def test_a_policy_for_each_region_does_not_copy_a_count(level, north):
    policy = {"kind": "threshold", "watch": "X", "on": 1, "each": "region", "drives": "doses", "level": level}
    model = vaccination(
        strata=CROSSED, policy=policy, initial={"X": {"north": 5}}, compartments=["S", "V", "X"]
    )
    assert vaccinated(model, 1) == pytest.approx(np.outer([0.2, 0.5, 0.3], [north, 75]))


@pytest.mark.parametrize(
    ("count", "expected"),
    [
        ({"old": 40}, [[0, 0], [0, 0], [10, 30]]),
        ({"age": [0, 0, 40]}, [[0, 0], [0, 0], [10, 30]]),
        ([10, 0], [[2, 0], [5, 0], [3, 0]]),
        ({"north": {"old": 7}, "south": 10}, [[0, 2], [0, 5], [7, 3]]),
        ([[1, 2], [3, 4], [5, 6]], [[1, 2], [3, 4], [5, 6]]),
    ],
)
@pytest.mark.parametrize("use", ["initial", "people", "assign", "total", "given"])
def test_a_count_given_by_one_stratum_is_shared_over_the_others(count, expected, use):
    if use == "assign" and isinstance(count, dict) and "age" not in count:
        count = {"young": 0, "middle": 0} | count if "old" in count else count | {"north": [0, 0, 7]}
    more = {
        "initial": {"initial": {"V": count}},
        "people": {"changes": [{"at": 0.5, "move": {"from": "S", "to": "V", "people": count}}]},
        "assign": {"changes": [{"at": 0.5, "assign": {"V": count}}]},
    }.get(use, {})
    model = vaccination(total=count if use == "total" else 0, strata=CROSSED, **more)
    given = {"V": count if isinstance(count, dict) else str(count)} if use == "given" else {}
    assert vaccinated(model, 1, parameters=given) == pytest.approx(np.array(expected))
    written = tomllib.loads(to_toml(epiloop.load(model), given))
    assert vaccinated(written, 1) == pytest.approx(np.array(expected))


def test_a_population_given_by_one_stratum_is_shared_over_the_others():
    model = vaccination(strata={"age": {"groups": 2}, "region": REGION}, population={"age": [40, 400]})
    assert epiloop.simulate(model, 0)["S"][0].values == pytest.approx(np.array([[10, 30], [100, 300]]))


def test_people_can_enter_groups_that_start_empty():
    model = {
        "compartments": ["S"],
        "flows": {"arrival": {"to": "S", "total": {"residents": 0, "visitors": 8}}},
        "strata": {"kind": {"population": {"residents": 100, "visitors": 0}}, "region": REGION},
    }
    assert epiloop.simulate(model, 1)["S"][-1, 1].values == pytest.approx([2, 6])


def booster(total=10, rate=0.05, **more):
    jab = {"matrix": [[0, 1], [0, 0]], "rate": rate, "compartments": ["S"]}
    status = {"groups": ["no", "yes"], "population": [10_000, 0], "mixing": "even", "movement": {"jab": jab}}
    return vaccination(doses=total, strata={"status": status}, **more)


def nearly_immune(**more):
    """The old run out on the first day, and then gain 15 a day, which is less than their share."""
    model = vaccination(doses=1000, initial={"R": {"old": 29_900}}, compartments=["S", "V", "R"], **more)
    model["flows"]["waning"] = {"from": "R", "to": "S", "rate": 0.0005}
    return model


@pytest.mark.parametrize("engine", ["ode", "discrete", *RANDOM])
@pytest.mark.parametrize(("model", "days", "doses"), [(booster(), 300, 3000), (nearly_immune(), 20, 20_000)])
def test_the_share_of_an_empty_group_passes_to_the_others(engine, model, days, doses):
    runs = {"runs": 4, "seed": 1} if engine in RANDOM else {}
    run = epiloop.simulate(model, days, engine=engine, **runs)
    # The doses are a Poisson count; the tolerance is four standard errors of the mean.
    tolerance = 4 * np.sqrt(doses / 4) if runs else 1e-6 * doses
    assert float(run["given"].sum()) / runs.get("runs", 1) == pytest.approx(doses, abs=tolerance)
    assert float(run["S"].min()) >= 0


@pytest.mark.parametrize(
    "options",
    [
        {"engine": "binomial", "step": 1},
        {"engine": "agents", "step": 1},
        {"engine": "network", "network": sparse.eye_array(100_000, k=1) + sparse.eye_array(100_000, k=-1)},
    ],
)
def test_long_steps_and_networks_lose_no_share(options):
    model = nearly_immune()
    model["flows"]["infection"] = {"from": "S", "to": "R", "rate": "1e-4 * contact(V)"}
    run = epiloop.simulate(model, 20, seed=1, **options)
    assert float(run["given"].sum()) == pytest.approx(20_000, abs=4 * np.sqrt(20_000))


def test_groups_take_over_by_their_sizes_until_everyone_is_served():
    model = vaccination(doses=1000, initial={"V": {"old": 29_700}})
    assert vaccinated(model, 8) == pytest.approx([200 + 2000, 500 + 5000, 30_000])
    assert vaccinated(model, 100) == pytest.approx([20_000, 50_000, 30_000])


@pytest.mark.parametrize("arrivals", [1, 4, 6, 30])
def test_empty_groups_that_gain_people_are_served_as_far_as_the_total_goes(arrivals):
    model = vaccination(doses=10, strata={"g": {"population": [10, 0, 0], "groups": 3}})
    model["flows"]["arrival"] = {"to": "S", "total": [0, arrivals, arrivals / 2]}
    end = epiloop.simulate(model, 30).isel(day=-1)
    assert float(end["V"].sum()) == pytest.approx(min(300, 10 + 45 * arrivals))
    assert float((end["S"] + end["V"]).sum()) == pytest.approx(10 + 45 * arrivals)


@pytest.mark.parametrize("strata", [{}, {"age": AGE}])
def test_a_ring_of_totals_with_two_empty_sources_keeps_its_people(strata):
    """All three flows come to run at the pace of the slowest, before which everyone gathers."""
    flows = {
        "first": {"from": "S", "to": "V", "total": 9000},
        "second": {"from": "V", "to": "B", "total": 3000},
        "third": {"from": "B", "to": "S", "total": 6000},
    }
    model = {"compartments": [*"SVB"], "population": 100_000, "flows": flows, "strata": strata}
    model["initial"] = {"B": {"old": 20_000} if strata else 20_000}
    for order in ([*flows], [*flows][::-1], ["third", "first", "second"]):
        run = epiloop.simulate(model | {"flows": {name: flows[name] for name in order}}, 100)
        assert [float(run[name][-1].sum()) for name in "SVB"] == pytest.approx([0, 100_000, 0], abs=1e-3)


def test_a_share_passes_only_among_the_groups_that_the_count_is_for():
    initial = {"V": {"old": {"north": 7500}, "young": 20_000}}
    model = vaccination(doses=BY_AGE, strata=CROSSED, initial=initial)
    given = epiloop.simulate(model, 1)["given"][-1].values
    assert given == pytest.approx(np.array([[0, 0], [5, 15], [0, 70]]))
    model = vaccination(initial={"V": {"old": 30_000}}, changes=[{"at": 0, "scale": {"doses": {"young": 0}}}])
    assert epiloop.simulate(model, 1)["given"][-1].values == pytest.approx([0, 80, 0])


@pytest.mark.parametrize("engine", ["ode", "discrete", *RANDOM])
@pytest.mark.parametrize(("people", "moved"), [(7000, 7000), (90_000, 70_000)])
def test_a_move_takes_from_other_groups_what_one_lacks(engine, people, moved):
    changes = [{"at": 1, "move": {"from": "S", "to": "V", "people": people}}]
    model = vaccination(doses=0, initial={"V": {"old": 30_000}}, changes=changes)
    assert vaccinated(model, 2, engine=engine, seed=1).sum() == pytest.approx(30_000 + moved)


def test_a_count_freed_in_one_group_keeps_the_shares_of_the_others():
    days = np.arange(1, 11)
    data = pd.DataFrame({"day": days, "V": (20 + 50 + 45) * days})
    fit = epiloop.fit(
        vaccination(strata=CROSSED), data, observe={"V": "V"}, free=["doses[old]"], kind="prevalence"
    )
    assert vaccinated(fit.fitted, 1).sum(axis=1) == pytest.approx([20, 50, 45], rel=1e-4)


@pytest.mark.parametrize("before", [0, 29_000, 30_000])
def test_a_plan_goes_on_with_the_groups_that_have_people(before):
    goal = {"controls": {"doses": [0, 5000]}, "minimize": "doses", "finally": ["V >= 40000"]}
    plan = epiloop.optimize(vaccination(initial={"V": {"old": before}}, goal=goal), 20, step=10)
    assert plan.feasible
    assert plan.cost == pytest.approx(40_000 - before, rel=1e-4)


def test_a_control_for_each_age_is_shared_over_the_regions():
    goal = {"controls": {"doses": {"range": [0, 500], "each": "age"}}, "minimize": "-vaccination"}
    plan = epiloop.optimize(vaccination(strata=CROSSED, goal=goal | {"finally": ["V >= 0"]}), 10, step=10)
    assert plan.cost == pytest.approx(-3 * 500 * 10, rel=1e-4)


def test_a_shared_count_keeps_its_sensitivities():
    """S* = (b - d) / mu of N* = b / mu, and R0 is proportional to their ratio."""
    flows = {f"death_{name}": {"from": name, "rate": 0.001} for name in "SIR"}
    flows |= {"birth": {"to": "S", "total": "b"}, "jab": {"from": "S", "to": "R", "total": "d"}}
    strata = {"sex": {"groups": 2}, "region": REGION}
    model = {"extends": "sir", "strata": strata, "parameters": {"b": {"sex": [500, 500]}, "d": 100}}
    found = epiloop.analyze(model | {"flows": flows})
    assert float(found.R0) == pytest.approx(0.9 * 0.3 / 0.101)
    assert found.elasticities["d"] == pytest.approx(-1 / 9, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"scale": {"doses": {"old": 2}}}, [20, 50, 60]),
        ({"set": {"doses": dict.fromkeys(BY_AGE, 7)}}, [7, 7, 7]),
    ],
)
def test_a_count_that_the_analysis_holds_fixed_is_shared_as_before(change, expected):
    snapshot = VectorField(epiloop.load(vaccination(changes=[{"at": 5, **change}])), {}, 10.0)
    fixed = with_fixed_parameters(snapshot, values_in_force(snapshot))
    assert vaccinated(fixed.model, 1) == pytest.approx(expected)

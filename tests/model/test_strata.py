"""Groups, against hand computations and integrations that SciPy makes of the equations written out."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import epiloop

SIZES = np.array([1000.0, 3000.0])
CONTACTS = np.array([[2.0, 3.0], [1.0, 0.5]])
TRAVEL = np.array([[0, 0.02, 0.01], [0.05, 0, 0], [0, 0.03, 0]])
AGE = {"groups": ["young", "old"], "population": SIZES, "contacts": {"all": CONTACTS}}
REGION = {"groups": ["a", "b", "c"], "population": [0.5, 0.3, 0.2]}


def sir(strata, **more):
    return {"extends": "sir", "initial": {"I": 10}, "strata": strata} | more


def check(model, slopes, start, days=60, **options):
    """`slopes` takes the time and an array for each of S, I and R."""
    start = np.array(start, dtype=float)
    expected = solve_ivp(
        lambda t, y: np.ravel(slopes(t, *y.reshape(start.shape))),
        (0, days),
        start.ravel(),
        "DOP853",
        np.arange(days + 1),
        rtol=1e-11,
        atol=1e-11,
    ).y.reshape(*start.shape, -1)
    run = epiloop.simulate(model, days, **options)
    for name, column in zip("SIR", expected, strict=True):
        assert run[name].values == pytest.approx(np.moveaxis(column, -1, 0), rel=2e-6, abs=1e-6)


def test_one_step_of_unequal_groups_by_hand():
    model = sir({"age": AGE}, time="discrete", initial={"I": {"young": 10, "old": 600}})
    day = epiloop.simulate(model, 1).isel(day=1)
    # The young meet 2 * 1% + 3 * 20% = 0.62 infectives, and the old 1 * 1% + 0.5 * 20% = 0.11.
    assert day["S"].values == pytest.approx([990 * (1 - 0.3 * 0.62), 2400 * (1 - 0.3 * 0.11)], rel=1e-14)


def test_layers_restrictions_transmission_and_values_by_group():
    school = np.array([[4.0, 0.3], [0.1, 0.0]])
    age = AGE | {
        "contacts": {"home": CONTACTS, "school": school},
        "transmission": [["p", 0.2], ["2 * p", 0.1]],
    }
    parameters = {
        "p": 0.3,
        "gamma": {"old": 0.1, "young": 0.25},
        "restriction": 0.1,
        "restriction.school": [0.5, 0],
    }
    matrix = 0.9 * (CONTACTS + [[0.5], [1]] * school) * [[0.3, 0.2], [0.6, 0.1]]

    def slopes(t, S, I, R):
        new, healed = 0.3 * S * (matrix @ (I / SIZES)), [0.25, 0.1] * I
        return -new, new - healed, healed

    check(sir({"age": age}, parameters=parameters), slopes, [SIZES - [2.5, 7.5], [2.5, 7.5], [0, 0]])


@pytest.mark.parametrize("mixing", ["even", "within", "matrix"])
@pytest.mark.parametrize("age_first", [True, False])
def test_ages_crossed_with_regions_between_which_people_travel(mixing, age_first):
    visits = np.array([[0.8, 0.15, 0.05], [0.25, 0.7, 0.05], [0.125, 0.075, 0.8]])
    region = REGION | ({"contacts": {"visits": visits}} if mixing == "matrix" else {"mixing": mixing})
    region["movement"] = {"trips": {"matrix": TRAVEL, "rate": "1 + sin(t / 5)", "compartments": ["S", "I"]}}
    strata = {"age": AGE, "region": region} if age_first else {"region": region, "age": AGE}
    model = sir(
        strata, initial={"I": {"b": {"old": 5}}}, parameters={"beta": {"a": 0.1, "b": 0.2, "c": 0.05}}
    )
    turn = (lambda x: x) if age_first else np.transpose

    def slopes(t, *states):
        S, I, R = map(turn, states)
        N = S + I + R
        share = {"even": (I.sum(1) / N.sum(1))[:, None], "within": I / N, "matrix": I / N @ visits.T}[mixing]
        new = [0.1, 0.2, 0.05] * S * (CONTACTS @ share)
        moved = [(1 + np.sin(t / 5)) * (X @ TRAVEL - X * TRAVEL.sum(1)) for X in (S, I)]
        return [turn(x) for x in (moved[0] - new, moved[1] + new - 0.1 * I, 0.1 * I)]

    seeds = np.array([[0, 0, 0], [0, 5, 0]])
    check(model, slopes, [turn(x) for x in (np.outer(SIZES, [0.5, 0.3, 0.2]) - seeds, seeds, 0 * seeds)], 40)


def test_an_array_gives_runs_even_where_its_length_is_that_of_the_groups():
    model = sir({"age": AGE})
    runs = epiloop.simulate(model, 20, parameters={"beta": [0.1, 0.2]})
    alone = epiloop.simulate(model, 20, parameters={"beta": 0.2})
    assert runs["I"].dims == ("run", "day", "age")
    assert runs["I"][1].values == pytest.approx(alone["I"].values, rel=1e-6)


@pytest.mark.parametrize(
    "beta",
    [[0.1, 0.2], {"old": 0.2, "young": 0.1}, {"age": [0.1, 0.2]}, pd.Series({"old": 0.2, "young": 0.1})],
)
def test_every_spelling_of_a_value_by_group(beta):
    model = sir({"age": AGE, "region": REGION}, parameters={"beta": beta}, outputs={"b": "beta"})
    assert epiloop.simulate(model, 0)["b"][0].values.tolist() == [[0.1] * 3, [0.2] * 3]


def test_a_series_of_values_is_set_by_label():
    model = sir({"age": AGE}, outputs={"b": "beta"})
    run = epiloop.simulate(model, 0, parameters={"beta": pd.Series({"old": 0.2, "young": 0.1})})
    assert run["b"].values.tolist() == [[0.1, 0.2]]


def test_one_group_can_be_restricted_by_its_label():
    changes = [{"at": 0, "set": {"restriction": {"young": 0, "old": 1}}}]
    end = epiloop.simulate(sir({"age": AGE}, changes=changes), 50).isel(day=-1)
    assert end["S"].sel(age="old") == 3000 - 7.5
    assert end["S"].sel(age="young") < 100


def test_groups_that_mix_evenly_add_up_to_one_population():
    split = epiloop.simulate({"extends": "sir", "strata": {"region": REGION}}, 100)
    assert split["I"].sum("region").values == pytest.approx(
        epiloop.simulate("sir", 100)["I"].values, rel=1e-7
    )


def test_an_empty_group_neither_infects_nor_breaks_the_others():
    run = epiloop.simulate(
        sir({"age": AGE | {"population": [1000, 0], "contacts": {"all": np.ones((2, 2))}}}), 50
    )
    alone = epiloop.simulate("sir", 50, parameters={"population": 1000, "I": 10})
    assert run["I"].values == pytest.approx(np.outer(alone["I"], [1, 0]), rel=1e-6)


def test_ageing_follows_the_widths_of_the_bands():
    age = {"groups": ["0-4", "5-14", "15+"], "population": [100, 0, 0], "mixing": "even"}
    age["movement"] = {"ageing": {"matrix": {"ageing": True}}}
    end = epiloop.simulate(sir({"age": age}, initial={"I": 0}), 3652.5, every=365.25)["S"][-1]
    young, middle = np.exp(-2), 2 * (np.exp(-1) - np.exp(-2))
    assert end.values == pytest.approx(100 * np.array([young, middle, 1 - young - middle]), rel=1e-7)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_diffusion_on_a_grid(time):
    cell = {"mixing": "within", "movement": {"walk": {"matrix": {"grid": [2, 3]}, "rate": 0.1}}}
    model = {"compartments": ["X"], "time": time, "initial": {"X": {"0": 1}}, "strata": {"cell": cell}}
    beside = np.zeros((6, 6))
    for i, j in [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)]:
        beside[i, j] = beside[j, i] = 0.1
    change = beside - np.diag(beside.sum(1))
    expected = expm(10 * change) if time == "continuous" else np.linalg.matrix_power(np.eye(6) + change, 10)
    assert epiloop.simulate(model, 10)["X"][-1].values == pytest.approx(expected[0], rel=1e-7)


def test_numbers_of_people_are_shared_by_size_unless_given_by_group():
    model = sir({"age": AGE}, parameters={"beta": 0, "gamma": 0}, initial={"I": 0})
    model["flows"] = {"doses": {"from": "S", "to": "R", "total": 40}}
    model["changes"] = [{"at": 2, "move": {"from": "S", "to": "I", "people": {"old": 7}}}]
    end = epiloop.simulate(model, 10).isel(day=-1)
    assert end["R"].values == pytest.approx([100, 300])
    assert end["I"].values == pytest.approx([0, 7])


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"parameters": {"beta": {"young": 0.1}}}, 'no value for the group "old"'),
        ({"parameters": {"beta": {"young": 0.1, "olde": 0.1}}}, 'Did you mean "old"'),
        ({"parameters": {"beta": [0.1, 0.2, 0.3]}}, "has 3 values"),
        ({"parameters": {"restriction.al": 0.5}}, "restriction.all"),
        ({"initial": {"I": {"young": 1001}}}, "M019"),
        ({"strata": {"x": {"groups": 2}, "y": {"groups": 3}}, "initial": {"I": {"1": 5}}}, "both x and y"),
        (
            {"strata": {"x": {"groups": 2}, "y": {"groups": 2}}, "parameters": {"beta": [1, 2]}},
            "Name the stratum",
        ),
        (
            {"strata": {"age": AGE, "region": REGION | {"population": [1, 2, 3]}}},
            "4,000 by age and 6 by region",
        ),
        ({"strata": {"region": REGION | {"movement": {"m": {"matrix": TRAVEL}}}}}, "who infects whom"),
    ],
)
def test_values_that_do_not_fit_the_groups(more, words):
    with pytest.raises(epiloop.InputError, match=words):
        epiloop.simulate(sir({"age": AGE}) | more, 1)


def test_shares_divide_a_population_that_the_initial_values_give():
    model = {
        "compartments": ["S", "I"],
        "initial": {"S": 990, "I": 10},
        "flows": {"onset": {"from": "S", "to": "I", "rate": 0.1}},
        "strata": {"region": REGION},
    }
    run = epiloop.simulate(model, 10)
    np.testing.assert_allclose(run["S"][-1], 990 * np.array(REGION["population"]) / np.e, rtol=1e-6)


@pytest.mark.parametrize(
    ("susceptible", "expected"),
    [({"a": 100, "b": 200, "c": 300}, [100, 200, 300]), ("2 * half - 10", [495, 297, 198])],
)
def test_shares_need_no_population_beside_counts_by_group_or_expressions(susceptible, expected):
    model = {
        "compartments": ["S", "I"],
        "parameters": {"half": 500},
        "initial": {"S": susceptible, "I": "half / 50"},
        "flows": {"onset": {"from": "S", "to": "I", "rate": 0.1}},
        "strata": {"region": REGION},
    }
    np.testing.assert_allclose(epiloop.simulate(model, 1)["S"][0], expected)

"""What people write when they have not read the manual."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import epiloop

AGES = {"extends": "sir", "strata": {"age": {"groups": ["young", "old"], "population": [1000, 3000]}}}


@pytest.mark.parametrize(
    ("flow", "advice"),
    [
        ({"from": "S", "to": "I", "rate": "beta * S * I / N"}, 'write "total"'),
        ({"from": "I", "to": "R", "rate": "gamma * I"}, 'write "total"'),
        ({"from": "S", "to": "I", "total": "beta * contact(I)"}, 'write "rate"'),
    ],
)
def test_a_total_written_as_a_rate_or_the_reverse_warns(flow, advice):
    with pytest.warns(epiloop.EpiloopWarning, match=advice):
        epiloop.load({"extends": "sir", "flows": {"more": flow}})


def test_sound_flows_do_not_warn():
    with warnings.catch_warnings(action="error"):
        for entry in epiloop.models():
            epiloop.load({"extends": entry.name})
        flow = {"from": "S", "to": "I", "total": "beta * S * contact(I)"}
        assert "more" in epiloop.load({"extends": "sir", "flows": {"more": flow}}).flows


@pytest.mark.parametrize("text", ["[0.1, 0.2]", "{old = 0.2, young = 0.1}"])
def test_values_by_group_as_text(text):
    run = epiloop.simulate(AGES, days=10, parameters={"beta": 0, "gamma": text, "I": "[10, 20]"})
    np.testing.assert_allclose(run["I"].isel(day=-1), [10 * np.exp(-1), 20 * np.exp(-2)], rtol=1e-6)


@pytest.mark.parametrize("given", [{"gamma": "[0.1,"}, {"gamma": '{file = "a.csv"}'}, {"gamma.old": 0.1}])
def test_other_spellings_of_a_value_by_group_are_shown_the_right_one(given):
    with pytest.raises(epiloop.InputError, match="values by group"):
        epiloop.simulate(AGES, days=1, parameters=given)


def test_parameters_from_pandas():
    draws = pd.DataFrame({"beta": [0.0, 0.0], "gamma": [0.1, 0.2]}, index=["a", "b"])
    runs = epiloop.simulate("sir", days=10, parameters=draws)
    np.testing.assert_allclose(runs["I"].isel(day=-1), 1000 * np.exp([-1, -2]), rtol=1e-6)
    run = epiloop.simulate("sir", days=10, parameters=draws.loc["b"])
    assert run["I"].values[-1] == pytest.approx(1000 * np.exp(-2))
    with pytest.raises(epiloop.InputError, match="dictionary"):
        epiloop.simulate("sir", days=10, parameters=[("beta", 0.2)])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_model_can_be_copied_and_sent_to_another_process(duplicate):
    model = epiloop.load("age-vaccination")
    run = epiloop.simulate(model, days=5)
    assert epiloop.simulate(duplicate(model), days=5).equals(run)


def test_contacts_without_a_layer():
    with pytest.raises(epiloop.InputError, match=r"contacts\.home"):
        epiloop.load({"extends": "sir", "strata": {"age": {"contacts": [[1, 2], [2, 1]]}}})


def test_the_margins_of_a_cross_table_are_not_a_group():
    table = pd.crosstab(pd.Series(list("aabbc")), pd.Series(list("bcaca")), margins=True)
    with pytest.raises(epiloop.InputError, match='"All" holds the totals'):
        epiloop.load({"extends": "sir", "strata": {"town": {"contacts": {"trips": table}}}})


def test_inline_links_with_labels_that_look_alike_warn():
    links = {"links": [["Bern", "Zug", 1], ["Zug", "Bern.", 1]], "symmetric": True}
    with pytest.warns(epiloop.EpiloopWarning, match="look alike"):
        epiloop.load({"extends": "sir", "strata": {"town": {"contacts": {"roads": links}}}})


def test_a_code_without_its_zero_is_offered_with_it():
    table = pd.DataFrame({"date": "2021-01-01", "state": ["06", "36"], "cases": [1, 2]})
    with pytest.raises(epiloop.InputError, match='Did you mean "06"'):
        epiloop.data(table, where={"state": "6"})


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("beat", '"beta"'),
        ("Beta", '"beta"'),
        ("gama", '"gamma"'),
        ("gammaa", '"gamma"'),
        ("restrictions", '"restriction"'),
        ("population", "above the first"),
    ],
)
def test_a_parameter_misspelt_in_a_scenario_is_refused_at_its_line(tmp_path, name, advice):
    path = tmp_path / "scenario.toml"
    path.write_text(f'extends = "sir"\n[parameters]\n{name} = 0.5\n')
    with pytest.raises(epiloop.InputError, match=advice) as caught:
        epiloop.load(path)
    assert caught.value.place.line == 3


@pytest.mark.parametrize("name", ["R0", "beta_2"])
def test_a_parameter_that_a_scenario_adds_in_vain_warns(name):
    with pytest.warns(epiloop.EpiloopWarning, match="no effect"):
        epiloop.load({"extends": "sir", "parameters": {name: 2}})


@pytest.mark.filterwarnings("error")
def test_parameters_that_are_used_or_derived_pass():
    model = epiloop.load(
        {"extends": "sir", "parameters": {"betas": 2, "beta": "betas", "R0": "beta / gamma"}}
    )
    assert "R0" in model.parameters


def test_a_parameter_n_is_not_the_population():
    with pytest.warns(epiloop.EpiloopWarning, match='set "population"'):
        epiloop.load({"extends": "sir", "parameters": {"N": 5000}, "outputs": {"share": "I / N"}})


def test_rounded_shares_divide_the_population():
    thirds = {"groups": 3, "population": [0.333, 0.333, 0.333]}
    run = epiloop.simulate({"extends": "sir", "strata": {"age": thirds}}, days=0)
    np.testing.assert_allclose((run["S"] + run["I"]).isel(day=0), 1e6 / 3)


@pytest.mark.parametrize("gamma", [["1/5", "2 * (1 - 0.5) / 8"], {"old": "1 / 8", "young": 0.2}])
def test_arithmetic_in_values_by_group(gamma):
    run = epiloop.simulate(
        AGES | {"parameters": {"beta": 0, "gamma": gamma}, "initial": {"I": [1, 1]}}, days=8
    )
    np.testing.assert_allclose(run["I"].isel(day=-1), np.exp([-1.6, -1]), rtol=1e-6)


@pytest.mark.parametrize("text", ["0.01 * N", "1 / 0"])
def test_other_expressions_by_group_are_shown_a_way(text):
    with pytest.raises(epiloop.InputError, match="one expression"):
        epiloop.load(AGES | {"initial": {"I": {"young": text}}})


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("[parameters]\ngamma = 1/7", "needs quotes"),
        ("[changes]\nat = 3\nset = { beta = 0 }", "double brackets"),
        ('start = "24/02/2020"', "like 2020-02-24"),
    ],
)
def test_slips_of_toml_are_shown_the_right_form(tmp_path, text, advice):
    path = tmp_path / "scenario.toml"
    path.write_text(f'extends = "sir"\n{text}\n')
    with pytest.raises(epiloop.InputError, match=advice):
        epiloop.load(path)

"""Warnings of what a model validly says but hardly means, and their absence where it is sound."""

import datetime

import pandas as pd
import pytest

import epiloop
from epiloop.errors import collecting

AGE = {"population": {"young": 20_000, "middle": 50_000, "old": 30_000}}


def warnings_of(function, *args, **options):
    with collecting() as found:
        function(*args, **options)
    return " ".join(found)


def on_load(model):
    return warnings_of(epiloop.load, model)


def vaccination(total, **parameters):
    flows = {"jab": {"from": "S", "to": "V", "total": total}}
    return {"compartments": ["S", "V"], "parameters": parameters, "flows": flows, "strata": {"age": AGE}}


COUNTS = {"doses": 500, "each": [10, 20, 30], "uptake": [0.8, 0.8, 0.4], "split": [0.2, 0.3, 0.5]}


@pytest.mark.parametrize(
    "total",
    [
        "min(500, S)",
        "0.9 * min(S, doses)",
        "where(S > 0, doses, 0)",
        "doses * (S > 1)",
        "doses * S / N",
        "doses * S / (S + 1)",
        "each + doses",
        "doses * uptake",
    ],
)
def test_a_count_that_applies_to_each_group(total):
    assert 'flow "jab" differs by group, so the count in it applies to each group' in on_load(
        vaccination(total, **COUNTS)
    )


@pytest.mark.parametrize(
    "total",
    [
        "doses",
        "min(doses, sum(S))",
        "min(each, S)",
        "min(doses * N / sum(N), S)",
        "doses * S / sum(S)",
        "doses * split",
        "max(0, 0.1 * S - V)",
        "0.3 * S * contact(V)",
        "0.01 * uptake * S",
        "where(t < 5, doses, each)",
        "S * (1 - uptake) / each",
    ],
)
def test_a_count_that_is_shared_or_given_by_group(total):
    assert not on_load(vaccination(total, **COUNTS))


def test_a_guarded_count_keeps_its_value_and_is_found_wherever_it_stands():
    with pytest.warns(epiloop.EpiloopWarning, match="each group"):
        assert float(epiloop.simulate(vaccination("min(500, S)"), 10)["V"][-1].sum()) == pytest.approx(15_000)
    sound = vaccination("min(each, S)", **COUNTS)
    assert "each group" in warnings_of(epiloop.simulate, sound, 1, parameters={"each": 500})
    assert "each group of region" in on_load(sound | {"strata": {"age": AGE, "region": {"groups": 2}}})
    assert '"V"' in on_load(sound | {"initial": {"V": "min(5, N)"}})
    assert "change 1" in on_load(sound | {"changes": [{"at": 1, "assign": {"V": "V + 5"}}]})


def ageing(name, flow, **parameters):
    age = {"groups": ["0-4", "5-14", "15+"], "population": [500, 1000, 6000], "mixing": "even"}
    age["movement"] = {"older": {"matrix": {"ageing": True}}}
    model = {"compartments": ["S", "I"], "infected": ["I"], "strata": {"age": age}}
    return model | {"flows": {name: flow}, "parameters": parameters}


@pytest.mark.parametrize(
    ("name", "flow", "warns"),
    [
        ("birth", {"to": "S", "total": "N / 27000"}, True),
        ("recruitment", {"to": "S", "total": 3}, True),
        ("birth", {"to": "S", "total": "fertility * N"}, True),
        ("birth", {"from": "S", "to": {"S": 2}, "rate": 0.001}, True),
        ("birth", {"to": "S", "total": [3, 0, 0]}, False),
        ("birth", {"to": "S", "total": "newborn * sum(fertility * N)"}, False),
        ("seeding", {"to": "I", "total": 1}, False),
        ("death", {"from": "S", "rate": 0.001}, False),
    ],
)
def test_births_into_every_age(name, flow, warns):
    model = ageing(name, flow, newborn=[1, 0, 0], fertility=[0, 0, 1e-4])
    assert (f'flow "{name}" adds' in on_load(model)) == warns
    model["strata"]["age"].pop("movement")
    assert not on_load(model)


@pytest.mark.parametrize("action", [{"move": {"from": "S", "to": "R", "share": 0.8}}, {"assign": {"R": 5}}])
@pytest.mark.parametrize("at", [-10, datetime.date(2024, 2, 20), "opens - 2 * max(lead, 1)"])
def test_people_moved_before_day_0(action, at):
    model = {"extends": "sir", "start": "2024-03-01", "changes": [{"at": at, **action}]}
    model["parameters"] = {"opens": 0, "lead": 5} if isinstance(at, str) else {}
    for command in (epiloop.simulate, epiloop.analyze):
        assert "change 1 is at day -10 (2024-02-20), before the run starts" in warnings_of(command, model)
    if isinstance(at, str):
        assert not warnings_of(epiloop.simulate, model, 1, parameters={"opens": 10})
        assert "day -1 " in warnings_of(epiloop.simulate, model, 1, parameters={"opens": [20, 9]})


def test_a_parameter_set_before_day_0_is_in_force():
    assert not warnings_of(
        epiloop.simulate, {"extends": "sir", "changes": [{"at": -5, "set": {"beta": 0.1}}]}
    )


@pytest.mark.parametrize(
    ("total", "spacing", "values", "words"),
    [
        ("doses", 7, 700, '"doses" has weekly spacing'),
        ("0.9 * min(doses, S)", 7, 700, "weekly spacing"),
        ("doses * S / N", 30, 700, "monthly spacing"),
        ("doses / 7", 7, 700, ""),
        ("doses", 1, 700, ""),
        ("100 * doses", 7, 1.2, ""),
        ("doses * S", 7, 0.01, ""),
    ],
)
def test_counts_for_periods_used_as_a_daily_total(tmp_path, total, spacing, values, words):
    dates = pd.date_range("2021-01-07", periods=5, freq=f"{spacing}D")
    pd.DataFrame({"date": dates, "doses": values}).to_csv(tmp_path / "doses.csv", index=False)
    model = vaccination(total, doses={"series": str(tmp_path / "doses.csv"), "column": "doses"})
    model |= {"start": "2021-01-01", "strata": {}, "population": 1e6}
    given = {"doses": pd.Series(values, dates)}
    for found in (
        on_load(model),
        warnings_of(epiloop.simulate, model | {"parameters": {"doses": 1}}, 1, parameters=given),
    ):
        assert words in found if words else not found


def cholera(contact="contact(I)", infected=("I", "W"), **flows):
    stated = {
        "infection": {"from": "S", "to": "I", "rate": f"0.25 * {contact} + 1e-6 * W"},
        "recovery": {"from": "I", "to": "R", "rate": 0.25},
        "shedding": {"to": "W", "total": "10 * I"},
        "decay": {"from": "W", "rate": 0.1},
    }
    model = {"compartments": [*"SIRW"], "infected": [*infected], "population": 10_000, "initial": {"I": 10}}
    return model | {"flows": stated | flows}


OWN = "I / (S + I + R)"


@pytest.mark.parametrize(
    "model",
    [
        cholera(),
        cholera("I / N", infected=()),
        cholera(shedding={"from": "I", "to": {"I": 1, "W": 1}, "rate": 10}),
        cholera(OWN) | {"outputs": {"prevalence": "I / N"}},
        cholera(OWN) | {"initial": {"W": 100}},
    ],
)
def test_a_reservoir_counted_among_the_people(model):
    assert '"W"' in on_load(model)


def test_a_reservoir_counted_among_the_infected():
    ensemble = {"engine": "binomial", "runs": 2, "seed": 1}
    assert not warnings_of(epiloop.simulate, cholera(OWN), 5)
    assert '"W"' in warnings_of(epiloop.simulate, cholera(OWN), 5, **ensemble)
    assert '"W"' in warnings_of(epiloop.compare, {"a": cholera(OWN), "b": cholera(OWN)}, 5)
    sound = cholera(OWN, infected=["I"])
    assert not warnings_of(epiloop.compare, {"a": sound, "b": sound}, 5)
    assert not warnings_of(epiloop.simulate, sound, 5, **ensemble)


def test_births_and_imports_are_people():
    flows = {"birth": {"to": "S", "total": "1e-4 * (S + I + R)"}, "imports": {"to": "I", "total": 2}}
    assert not warnings_of(epiloop.compare, {"a": {"extends": "sir", "flows": flows}, "b": "sir"}, 5)


def test_vectors_counted_in_an_attack_rate():
    flows = {
        "bite": {"from": "S", "to": "I", "rate": "0.001 * Z"},
        "uptake": {"from": "X", "to": "Z", "rate": "0.002 * I"},
        "emergence": {"to": "X", "total": "0.1 * Z"},
        "death": {"from": "Z", "rate": 0.1},
    }
    model = {
        "compartments": [*"SIXZ"],
        "infected": [*"IZ"],
        "initial": {"S": 99, "I": 1, "X": 500},
        "flows": flows,
    }
    assert '"Z"' in warnings_of(epiloop.compare, {"a": model, "b": model}, 200)

import math

import numpy as np
import pandas as pd
import pytest
from monte_carlo import assert_mean, assert_poisson, assert_share, assert_within_error
from PIL import Image
from scipy import stats

import epiloop

LAYERS = {"household": {}, "school": {}, "work": {}, "community": {}}
TOWN = {
    "extends": "sir",
    "start": "2025-09-01",  # a Monday
    "population": 30_000,
    "initial": {"I": 100},
    "parameters": {"beta": 0.025},
    "agents": {"layers": LAYERS},
}


@pytest.fixture(scope="module")
def town():
    return epiloop.follow(TOWN, 100, seed=1)


def pairs(count=60_000, **agents):
    """Half of the people are infectious for ever. Infection takes the others to E, where they stay."""
    return {
        "compartments": ["S", "E", "I"],
        "infected": ["I"],
        "population": count,
        "initial": {"I": count // 2},
        "parameters": {"beta": 0.2},
        "flows": {"infection": {"from": "S", "to": "E", "rate": "beta * contact(I)"}},
        "agents": agents,
    }


def test_the_population_has_the_stated_places(town):
    people = town.people
    assert len(people) / people["household"].nunique() == pytest.approx(2.5, rel=0.001)
    assert (people.groupby("household")["age"].max() >= 19).all()
    assert people["household"].value_counts().max() < 16
    assert (people["school"].notna() == people["age"].between(6, 19)).all()
    assert (people["work"].notna() == people["age"].between(19, 65)).all()
    assert set(people["school"].value_counts()) <= {24, 25, 26}
    assert people.groupby("school")["age"].agg(np.ptp).max() < 1
    assert_share(people["sex"].mean(), 0.5, len(people))
    assert_mean(people["illness"][people["age"].between(60, 70)], 0.5)


@pytest.mark.parametrize("step", [None, 1])
def test_a_source_was_infectious_and_shared_the_place(step):
    outbreak = epiloop.follow(TOWN, 100, seed=1, step=step)
    infections, events, people = outbreak.infections, outbreak.events, outbreak.people
    assert len(infections) == outbreak.counts["S"][0] - outbreak.counts["S"][-1] > 10_000
    entered = events.pivot(index="person", columns="to", values="day").reindex(infections["by"])
    assert (entered["I"].fillna(0).to_numpy() < infections["day"]).all()
    assert (entered["R"].fillna(math.inf).to_numpy() >= infections["day"]).all()
    for layer in ("household", "school", "work"):
        rows = infections[infections["layer"] == layer]
        assert len(rows) > 1000
        assert list(people.loc[rows["person"], layer]) == list(people.loc[rows["by"], layer])


def test_schools_rest_at_weekends_and_close_alone(town):
    weekdays = town.infections["day"].astype(int) % 7
    assert set(weekdays[town.infections["layer"] == "school"]) == {0, 1, 2, 3, 4}
    closed = TOWN | {"changes": [{"at": 15, "set": {"restriction.school": 1}}]}
    last = epiloop.follow(closed, 100, seed=1).infections.groupby("layer")["day"].max()
    assert last["school"] < 15 and last["work"] > 60


@pytest.mark.parametrize("step", [None, 1])
def test_layers_add_their_rates(step):
    layers = {"desk": {"size": 2, "contacts": 2, "weekend": 0.5}, "street": {"contacts": 0.4, "weekend": 3}}
    result = epiloop.simulate(
        pairs(layers=layers), 7, seed=2, step=step, parameters={"restriction.desk": 0.5}
    )
    weekend = np.maximum(np.arange(8) - 5, 0)
    expected = (
        np.exp(-0.04 * (np.arange(8) + 2 * weekend)) * (1 + np.exp(-0.2 * (np.arange(8) - weekend / 2))) / 2
    )
    assert_share(result["S"] / 30_000, expected, 30_000)


@pytest.mark.parametrize("step", [None, 1])
def test_rates_read_the_attributes_of_both_people(step):
    attributes = {
        "frailty": {"distribution": "gamma", "mean": 1, "cv": 1},
        "shedding": {"values": [0, 0.5, 4], "shares": [2, 1, 1]},
    }
    model = pairs(200_000, attributes=attributes)
    model["flows"]["infection"]["rate"] = "beta * frailty * contact(shedding * I)"
    outbreak = epiloop.follow(model, 10, seed=3, step=step)
    shedding = outbreak.people["shedding"]
    force = 0.2 * shedding[outbreak.people["at_start"] == "I"].sum() / 200_000
    assert_mean(shedding[outbreak.people["at_start"] == "I"], 1.125)
    assert_share(outbreak.counts["S"] / 100_000, 1 / (1 + force * np.arange(11)), 100_000)
    infectious = shedding[outbreak.people["at_start"] == "I"]
    sources = shedding[outbreak.infections["by"]]
    assert_share((sources == 4).mean(), infectious[infectious == 4].sum() / infectious.sum(), len(sources))


def test_attributes_have_their_distributions():
    laws = {
        "a": ({"distribution": "uniform", "low": 1, "high": 3}, stats.uniform(1, 2)),
        "b": ({"distribution": "normal", "mean": 1, "sd": 3}, stats.norm(1, 3)),
        "c": ({"distribution": "gamma", "mean": 2, "cv": 0.5}, stats.gamma(4, scale=0.5)),
        "d": ({"distribution": "weibull", "mean": 2, "cv": 1}, stats.expon(scale=2)),
        "e": (
            {"distribution": "lognormal", "mean": math.exp(0.5), "cv": math.sqrt(math.e - 1)},
            stats.lognorm(1),
        ),
        "f": ("2 * a", stats.uniform(2, 4)),
    }
    people = epiloop.follow(pairs(attributes={name: law[0] for name, law in laws.items()}), 0, seed=4).people
    for name, (_, law) in laws.items():
        assert stats.kstest(people[name], law.cdf).pvalue > 0.001


def test_ages_follow_their_stratum_and_places_their_region():
    strata = {
        "age": {"groups": ["0-19", "20-64", "65+"], "population": [6000, 18_000, 6000]},
        "region": {"groups": ["north", "south"], "mixing": "within"},
    }
    model = TOWN | {"strata": strata, "initial": {"I": {"north": 30}}}
    outbreak = epiloop.follow(model, 60, seed=5)
    people = outbreak.people
    assert list(pd.cut(people["age"], [0, 20, 65, 100], right=False).cat.codes) == list(
        people["age_group"].cat.codes
    )
    assert set(people.loc[outbreak.infections["person"], "region"]) == {"north"}


def test_doses_go_by_priority():
    doses = {"from": "S", "to": "R", "total": 500, "priority": "age + 100 * illness"}
    outbreak = epiloop.follow(TOWN | {"flows": {"doses": doses}}, 80, seed=6)
    given = outbreak.events.query("flow == 'doses'")
    assert outbreak.people.loc[given["person"]].eval("age + 100 * illness").is_monotonic_decreasing
    assert_poisson((given["day"] < 30).sum(), 15_000)
    assert outbreak.counts["S"][-1] == 0


TALLIES = {"outputs": {"swabs": "tests", "found": "positives", "contacts": "traced", "lost": "days_apart"}}


def test_tests_find_cases_at_their_rate_and_after_their_delay():
    testing = {
        "rate": {"I": 0.25, "S": 0.1},
        "sensitivity": 0.8,
        "specificity": 0.5,
        "delay": 2,
        "isolation": 99,
    }
    result = epiloop.simulate(pairs(testing=testing) | TALLIES, 10, parameters={"beta": 0}, seed=7)
    days = np.maximum(np.arange(11) - 2, 0)
    shares = np.array([1 - np.exp(-rate * days) for rate in (0.2, 0.05)])
    error = np.sqrt(30_000 * (shares * (1 - shares)).sum(axis=0))
    assert_within_error(result["found"].cumsum(), 30_000 * shares.sum(axis=0), error)
    # A person's days apart are 8 less an exponential wait, if that is shorter.
    squares = [stats.expon(scale=1 / rate).expect(lambda wait: (8 - wait) ** 2, ub=8) for rate in (0.2, 0.05)]
    means = [8 - (1 - math.exp(-rate * 8)) / rate for rate in (0.2, 0.05)]
    error = math.sqrt(30_000 * (sum(squares) - np.square(means).sum()))
    assert_within_error(result["lost"].sum(), 30_000 * sum(means), error)
    # Tests end at the first positive one, so their number varies less than a Poisson count.
    assert_poisson(result["swabs"].sum(), 37_500 * (1 - math.exp(-2)) + 60_000 * (1 - math.exp(-0.5)))


@pytest.mark.parametrize("step", [None, 0.5])
@pytest.mark.parametrize(("home", "days_met"), [(False, 2 + 0.25 * 3 + 1), (True, 6)])
def test_isolation_cuts_contacts_outside_the_home(home, days_met, step):
    """Everyone infectious is tested at once, hears after two days, and is then apart for three."""
    testing = {"rate": {"I": "where(t < 0.01, 1000, 0)"}, "delay": 1.99, "isolation": 3, "effect": 0.75}
    layers = {"desk": {"size": 2, "contacts": 1, "home": home, "alike": "age"}}
    result = epiloop.simulate(pairs(100_000, layers=layers, testing=testing), 6, seed=8, step=step)
    assert_share(result["E"][-1] / 50_000, (1 - math.exp(-0.2 * days_met)) / 2, 50_000)


def test_tracing_quarantines_the_contacts_that_it_reaches():
    agents = {
        "layers": {"desk": {"size": 2, "contacts": 0}, "street": {"contacts": 1}},
        "testing": {"rate": {"I": "where(t < 0.01, 1000, 0)"}, "isolation": 0},
        "tracing": {"reach": {"desk": 0.6}, "delay": 1, "quarantine": 4},
    }
    model = pairs(100_000, **agents) | TALLIES
    model["agents"]["testing"] |= {"delay": 0.5}
    result = epiloop.simulate(model, 7, seed=9)
    assert_share(result["contacts"].sum() / 50_000, 0.6, 50_000)
    assert result["lost"].sum() == pytest.approx(4 * float(result["contacts"].sum()))
    # From day 1.5 to 5.5, three in ten of both the infectious and the susceptible are apart.
    escape = math.exp(-0.1 * 3) * (0.3 + 0.7 * math.exp(-0.1 * 0.7 * 4))
    assert_share(result["S"][-1] / 50_000, escape, 50_000)


def test_a_policy_can_watch_positive_tests():
    model = TOWN | {
        "agents": {"layers": LAYERS, "testing": {"rate": {"I": 0.1}, "effect": 0}},
        "outputs": {"found": "positives"},
        "policy": {"kind": "threshold", "watch": "found", "on": 60, "off": 0, "review": 1, "level": 0.9},
    }
    result = epiloop.simulate(model, 40, seed=10)
    assert (
        int(np.argmax(result["restriction"].to_numpy() > 0))
        == int(np.argmax(result["found"].to_numpy() >= 60))
        > 3
    )


def test_people_who_stand_still_are_infected_by_those_within_the_radius():
    outbreak = epiloop.follow(pairs(40_000, space={"side": 400, "radius": 1.5}), 5, seed=11)
    where = outbreak.positions[0].to_numpy()
    infections = outbreak.infections
    assert np.hypot(*(where[infections["person"]] - where[infections["by"].to_numpy(int)]).T).max() <= 1.5
    # The infectious within the radius are Poisson.
    near = 20_000 * math.pi * 1.5**2 / 400**2
    assert_share(outbreak.counts["S"][-1] / 20_000, math.exp(-near * (1 - math.exp(-1))), 20_000)


def test_people_move_at_their_speed_and_are_drawn(cli, tmp_path):
    (tmp_path / "room.toml").write_text(
        'extends = "sir"\npopulation = 200\n[initial]\nI = 5\n'
        '[agents.space]\nside = 50\nradius = 2\nspeed = 4\ntick = 0.5\nstill = ["I", "R"]\n'
    )
    outbreak = epiloop.follow(tmp_path / "room.toml", 10, seed=12)
    strides = np.hypot(*np.diff(outbreak.positions.to_numpy(), axis=0).T)
    assert np.median(strides[outbreak.people["at_end"] == "S"]) == pytest.approx(2)
    assert strides[outbreak.people["at_start"] == "I"].max() == 0
    assert 0 <= outbreak.positions.min() < outbreak.positions.max() <= 50
    for name in ("a.gif", "a.png", "a.csv"):
        assert (
            cli(
                "follow", tmp_path / "room.toml", "--days", 2, "--seed", 12, "--out", tmp_path / name
            ).exit_code
            == 0
        )
    with Image.open(tmp_path / "a.gif") as movie:
        assert movie.n_frames == 5
    assert list(pd.read_csv(tmp_path / "a.csv")["person"]) == list(
        outbreak.events.query("day <= 2")["person"]
    )


def test_the_newborn_and_the_dead_are_followed():
    flows = {"birth": {"to": "S", "total": 50}, "death": {"from": "R", "rate": 0.2}}
    outbreak = epiloop.follow(
        {"extends": "sir", "population": 100, "initial": {"I": 20}, "flows": flows}, 30, seed=13
    )
    born = outbreak.events.query("flow == 'birth'")
    assert born["from"].isna().all() and born["person"].is_unique
    assert len(outbreak.people) == 100 + len(born)
    assert_poisson(len(born), 1500)
    assert dict(outbreak.people["at_end"].value_counts()) == {
        name: outbreak.counts[name][-1] for name in "SIR"
    }

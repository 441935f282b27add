"""The same file on the ODE engine and among a few hundred thousand people."""

import _thread
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from monte_carlo import assert_share

import epiloop
from epiloop.engines.agents.runs import AgentEngine
from epiloop.engines.request import Request

SIR = {"extends": "sir", "population": 400_000, "initial": {"I": 8000}}
AGES = {"groups": ["young", "old"], "population": [300_000, 100_000]}
HOME = {"values": [[1.2, 0.1], [0.6, 0.3]], "transpose": False}


def flows(**named):
    return {
        "flows": {name: dict(zip(("from", "to", "rate"), each, strict=True)) for name, each in named.items()}
    }


SCENARIOS = {
    "plain": {},
    "stages": {"flows": {"recovery": {"stages": 3}}, "outputs": {"cases": "infection"}},
    "seasons": {"parameters": {"beta": "0.3 * (1 + 0.8 * sin(t / 3))"}},
    "without contact()": flows(infection=("S", "I", "beta * I / N")),
    "saturating": flows(infection=("S", "I", "beta * contact(I) / (1 + 4 * contact(I))")),
    "births and deaths": {
        "flows": {
            "birth": {"to": "S", "total": "0.02 * N"},
            **{f"death_{name}": {"from": name, "rate": 0.03} for name in "SIR"},
        }
    },
    "doses that run out": {"flows": {"doses": {"from": "S", "to": "R", "total": 12_000}}},
    "changes": {
        "changes": [
            {"at": 5.5, "until": 12.25, "set": {"restriction": 0.7}},
            {"at": 10, "move": {"from": "S", "to": "R", "share": 0.123}},
            {"at": 20, "move": {"to": "I", "people": 30_000}},
            {"when": "R > 200000", "move": {"from": "I", "share": 0.02}},
        ]
    },
    "matrices": {
        "strata": {"age": AGES | {"contacts": {"home": HOME, "other": [[0.3, 0.1], [0.3, 0.1]]}}},
        "parameters": {"gamma": [0.1, 0.2], "restriction.other": 0.5},
    },
    "travel": {
        "initial": {"I": [8000, 0]},
        "strata": {
            "town": AGES | {"mixing": "within", "movement": {"trips": {"matrix": [[0, 0.05], [0.01, 0]]}}}
        },
    },
    "smooth rule": {"policy": {"kind": "smooth", "watch": "I / N", "ceiling": 1, "sensor": {"delay": 3}}},
    "rule on a flow": {"policy": {"kind": "smooth", "watch": "infection", "ceiling": 30_000, "review": 5}},
    "feedback controller": {"policy": {"kind": "pid", "watch": "I / N", "target": 0.1, "kp": 1}},
    "reports spread in time": {
        "policy": {
            "kind": "smooth",
            "watch": "infection",
            "ceiling": 60_000,
            "sensor": {"delay": 4, "spread": 2},
        }
    },
    "threshold rule": {
        "policy": {"kind": "threshold", "watch": "I / N", "on": 0.15, "off": 0.02, "level": 0.6}
    },
}


def gap(found, expected):
    return max(float(abs(found[name] - expected[name]).max()) for name in "SIR") / 400_000


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_large_population_follows_the_ode(name):
    model = epiloop.load(SIR | SCENARIOS[name])
    found = epiloop.simulate(model, 40, engine="agents", seed=1, runs=2).mean("run")
    expected = epiloop.simulate(model, 40)
    assert list(found) == list(expected)
    assert gap(found, expected) < 0.008
    faster = SIR | SCENARIOS[name]
    faster["changes"] = [*faster.get("changes", ()), {"at": 0, "scale": {"gamma": 1.05}}]
    assert gap(found, epiloop.simulate(faster, 40)) > 0.008


@pytest.mark.parametrize("name", ["age-vaccination", "model-h"])
def test_daily_chances_follow_the_discrete_engine(name):
    seeds = {"I_U" if name == "age-vaccination" else "E": 10_000, "population": 500_000}
    found, expected = (
        epiloop.simulate(name, 40, engine=e, parameters=seeds, seed=2) for e in ("agents", None)
    )
    assert float(abs(found - expected).to_dataarray().max()) < 3000


def test_synchronous_steps_converge_on_continuous_time():
    expected = epiloop.simulate(SIR, 30)
    gaps = [
        gap(epiloop.simulate(SIR, 30, engine="network", step=step, seed=3), expected) for step in (2**-5, 1)
    ]
    assert gaps[0] < min(0.008, gaps[1] / 5)


@pytest.mark.parametrize("step", [None, 1])
def test_tiny_counts_are_conserved_and_flows_add_up(step):
    model = {
        "extends": "sird",
        "population": 5,
        "initial": {"I": 2},
        "parameters": {"beta": 9, "gamma": 4, "mu": 5},
        "flows": {"doses": {"from": "S", "to": "R", "total": 3}},
        "outputs": {"gained": "recovery + doses"},
    }
    result = epiloop.simulate(model, 2, engine="network", runs=1000, seed=4, step=step)
    counts = result[["S", "I", "R", "D"]].to_dataarray()
    assert (counts >= 0).all() and (counts % 1 == 0).all() and (counts.sum("variable") == 5).all()
    assert (result["gained"].cumsum("day") == result["R"]).all()
    assert len(np.unique(result["D"][:, -1])) > 3


TOWN = {
    "extends": "seir",
    "population": 6000,
    "initial": {"I": 20},
    "parameters": {"beta": "0.03 + 0.01 * sin(t)"},
    "agents": {"layers": {"household": {}, "school": {}, "community": {}}},
    "network": {"generate": "small-world", "degree": 4},
}


def test_runs_depend_only_on_the_seed_and_their_index():
    one, three = (epiloop.simulate(TOWN, 30, runs=5, seed=5, workers=workers) for workers in (1, 3))
    assert one.identical(three)
    assert len(np.unique(one["S"][:, -1])) > 2
    assert not one.equals(epiloop.simulate(TOWN, 30, runs=5, seed=6))
    later = AgentEngine().run(Request(epiloop.load(TOWN), {}, np.arange(31.0), runs=2, first_run=3, seed=5))
    assert (later["S"] == one["S"][3:]).all()
    assert (epiloop.follow(TOWN, 30, seed=5, run=4).counts["S"] == one["S"][4]).all()
    stepped = epiloop.simulate(TOWN, 30, seed=5, step=0.5)
    assert epiloop.follow(TOWN, 30, seed=5, step=0.5).counts.equals(stepped)


def test_a_followed_run_meets_the_same_sensor_noise():
    model = TOWN | {"policy": {"kind": "smooth", "watch": "I", "ceiling": 200, "sensor": {"noise": 0.5}}}
    runs = epiloop.simulate(model, 20, runs=2, seed=9)["restriction"]
    assert (epiloop.follow(model, 20, seed=9, run=1).counts["restriction"] == runs[1]).all()
    assert len(np.unique(runs)) > 30


def test_the_monte_carlo_example_has_its_stated_chance_of_immunity():
    example = Path(__file__).parents[2] / "examples/sijrd-individuals.toml"
    flows = epiloop.follow(example, 100, parameters={"population": 20_000, "I": 20}, seed=1).events["flow"]
    counts = flows.value_counts()
    recovered = counts["recovery"] + counts["recovery_without_immunity"]
    assert recovered > 5000
    assert_share(counts["recovery"] / recovered, 0.9, recovered)


def test_scenarios_share_their_history_until_they_differ():
    closed = TOWN | {"changes": [{"at": 20, "set": {"restriction.school": 1}}]}
    first, second = (epiloop.simulate(model, 60, seed=7)["S"] for model in (TOWN, closed))
    assert (first[:21] == second[:21]).all()
    assert first[-1] < second[-1]


def test_each_run_can_have_its_own_values():
    result = epiloop.simulate(
        "sir", 5, engine="agents", parameters={"population": [2000, 3000], "beta": [0, 20]}, seed=8
    )
    assert list(result["S"][:, -1]) == [1000, 0]


def test_an_interrupt_stops_compiled_work():
    endless = {"extends": "sis", "population": 100_000, "parameters": {"beta": 20, "gamma": 10}}
    epiloop.simulate(endless, 0.01, engine="agents")
    timer, began = threading.Timer(0.3, _thread.interrupt_main), time.process_time()
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        epiloop.simulate(endless, 1e5, every=1e5, engine="agents")
    assert time.process_time() - began < 2

"""Every claim of `analyze`, `stabilize` and `optimize` holds when it is run, on random models.

EPILOOP_EXAMPLES raises the number of models.
"""

import os

import numpy as np
import pytest

import epiloop

SEEDS = range(int(os.environ.get("EPILOOP_EXAMPLES", "6")))
PEOPLE = 100_000


def random_model(rng, steady=False):
    """SIR, with any of the features that make R0 a poor guide. A `steady` one has constant rates and no stages."""

    def maybe(probability=0.3):
        return rng.random() < probability

    gamma = rng.uniform(0.08, 0.3)
    beta = gamma * rng.uniform(0.5, 3)
    entry = "E" if maybe() else "I"
    flows = {
        "infection": {"from": "S", "to": entry, "rate": "beta * contact(I)"},
        "recovery": {"from": "I", "to": "S" if maybe(0.25) else "R", "rate": gamma},
    }
    model = {
        "compartments": ["S", *dict.fromkeys([entry, "I"]), "R"],
        "infected": list(dict.fromkeys([entry, "I"])),
        "population": PEOPLE,
        "parameters": {"beta": beta},
        "initial": {"I": PEOPLE * 10 ** rng.uniform(-4, -1), "R": PEOPLE * rng.uniform(0, 0.8) * maybe()},
        "flows": flows,
        "changes": [],
    }
    if entry == "E":
        flows["onset"] = {"from": "E", "to": "I", "rate": rng.uniform(0.1, 0.5)}
    if maybe(0.6):
        flows["waning"] = {"from": "R", "to": "S", "rate": rng.uniform(0.005, 0.05)}
    if maybe():
        flows["vaccination"] = {"from": "S", "to": "R", "rate": rng.uniform(0.002, 0.03)}
    if maybe():
        flows["reinfection"] = {
            "from": "R",
            "to": entry,
            "rate": f"{rng.uniform(0.1, 3)} * beta * contact(I)",
        }
    if maybe(0.2):
        flows["treatment"] = {"from": "I", "to": "R", "rate": f"{gamma} / (1 + 100 * I / N)"}
    if maybe(0.1):
        flows["imports"] = {"from": "S", "to": "I", "rate": 1e-5}
    if maybe(0.2):
        flows["birth"] = {"to": "S", "total": "0.002 * N"}
        flows |= {f"death_{name}": {"from": name, "rate": 0.002} for name in model["compartments"]}
    if maybe():
        contacts = {"all": {"values": rng.uniform(0.1, 0.9, (2, 2)).tolist(), "transpose": False}}
        model["strata"] = {
            "age": {"groups": ["a", "b"], "population": [30_000, 70_000], "contacts": contacts}
        }
        del model["population"]
    if not steady:
        if maybe():
            flows["recovery"]["stages"] = 3
        vary_in_time(rng, model, beta)
    return model


def vary_in_time(rng, model, beta):
    day = int(rng.integers(1, 60))
    factor = rng.uniform(0.3, 2)
    match rng.integers(8):
        case 0:
            model["parameters"]["beta"] = f"{beta} * (1 + 0.6 * cos(2 * pi * t / 365 + {day}))"
        case 1:
            between = {"between": "line"} if day % 2 else {}
            model["parameters"]["beta"] = {"days": [0, day], "values": [beta, factor * beta]} | between
        case 2:
            model["changes"] = [{"at": day, "scale": {"beta": factor}}]
        case 3:
            model["changes"] = [{"at": day, "until": day + 40, "scale": {"beta": factor}}]
        case 4:
            source, target = rng.permutation(["S", "R"]).tolist()
            model["changes"] = [{"at": day * (day % 2), "move": {"from": source, "to": target, "share": 0.6}}]


def total(run, names):
    return sum(run[name].to_numpy().reshape(run.sizes["day"], -1).sum(axis=1) for name in names)


@pytest.mark.parametrize("seed", SEEDS)
def test_controls_said_to_end_an_epidemic_end_it(seed):
    rng = np.random.default_rng([1, seed])
    model = random_model(rng)
    rate = rng.choice([0, 0.005])
    design = epiloop.stabilize(model, rate=rate, controls={"restriction": (0, rng.choice([0.6, 1]))})
    infected = total(epiloop.simulate(design.scenario, 8000, every=5), model["infected"])
    is_gone = infected[-200:].max() < 1e-6 * infected.max()
    if design.feasible and rate:
        assert is_gone
    elif design.feasible:  # on the threshold the fall is slow, but it does not stop as at an endemic state
        assert is_gone or infected[-200:].max() < 0.9995 * infected[-400:-200].max()
    elif design.dies_out is False:
        assert not is_gone
    else:
        assert design.growth_rate > -max(rate, 1e-6)
    if design.certificate:
        assert epiloop.verify(design.scenario, design.certificate).holds


@pytest.mark.parametrize("seed", SEEDS)
def test_equilibria_are_stationary_and_include_the_one_that_the_run_reaches(seed):
    model = random_model(np.random.default_rng([2, seed]), steady=True)
    found = epiloop.analyze(model)
    for each in found.endemic:
        initial = {name: np.asarray(people).tolist() for name, people in each.state.items() if name != "S"}
        run = epiloop.simulate(model | {"initial": initial}, 20)
        for name, people in each.state.items():
            assert run[name][-1].to_numpy() == pytest.approx(people, rel=1e-5, abs=1e-6)
    infected = total(epiloop.simulate(model, 20_000, every=1000), model["infected"])
    if infected[-1] > 1 and np.ptp(infected[-3:]) < 1e-5 * infected[-1]:
        levels = [
            sum(np.sum(each.state[name]) for name in model["infected"])
            for each in found.endemic
            if each.stable
        ]
        assert pytest.approx(infected[-1], rel=1e-3) in levels


@pytest.mark.parametrize("seed", SEEDS)
def test_the_headline_agrees_with_the_run(seed):
    model = random_model(np.random.default_rng([3, seed]))
    model["initial"]["I"] = 1e-6
    found = epiloop.analyze(model)
    headline = found.verdict[0]
    infected = total(epiloop.simulate(model, 400), model["infected"])
    if "small outbreak fades" in headline:
        assert infected[400] < infected[200] or infected[400] < 1e-15
    elif "small outbreak grows" in headline:
        assert infected.max() > infected[20]
    elif "only falls" in headline:
        assert (np.diff(infected[20:]) <= 1e-15).all()
    elif "grows at first" in headline:
        assert found.effective_R > 1
    else:
        assert any(words in headline for words in ("does not decide", "at first", "imported"))
    assert found.certificate is None or infected[400] < infected[0]


@pytest.mark.parametrize("seed", SEEDS[: max(len(SEEDS) // 4, 2)])
def test_a_feasible_schedule_keeps_its_limit_and_beats_constant_controls(seed):
    rng = np.random.default_rng([4, seed])
    model = random_model(rng)
    model["initial"]["I"] = 300
    day = float(rng.choice([14, 17.5, 30, 42]))
    model["parameters"]["beds"] = {"days": [0, day], "values": rng.uniform(400, 4000, 2).tolist()}
    model["outputs"] = {"load": "sum(I) / beds"}
    model["goal"] = {"controls": {"restriction": [0, 0.8]}, "always": ["sum(I) <= beds"]}
    best = epiloop.optimize(model, 42, step=7)

    levels = np.linspace(0, 0.8, 17)
    constant = epiloop.simulate(model, 42, every=0.02, parameters={"restriction": levels})["load"]
    kept = levels[constant.to_numpy().reshape(len(levels), -1).max(axis=1) < 0.99]
    if len(kept):
        assert best.feasible
        assert best.cost <= 42 * kept.min() + 1e-2
    load = float(epiloop.simulate(best.scenario, 42, every=0.02)["load"].max())
    assert best.feasible == (load <= 1 + 1e-6)
    if best.feasible and best.cost > 0.05:
        assert load > 0.97

"""Changes that a condition triggers, `assign`, and rates that are sharp in time, on every engine."""

import numpy as np
import pytest
from scipy import special, stats

import epiloop

CONTINUOUS = ["ode", "exact", "binomial", "hybrid", "agents"]
SETTINGS = [{"engine": name} for name in (*CONTINUOUS, "discrete")] + [
    {"engine": "discrete", "step": 0.4},
    {"engine": "agents", "step": 1},
]
everywhere = pytest.mark.parametrize("options", SETTINGS, ids=lambda each: "-".join(map(str, each.values())))
AGES = {"strata": {"age": {"groups": ["young", "old"], "population": [2500, 7500]}}}


def pulsed(when, **more):
    change = {"when": when, "at_start": False, "move": {"from": "S", "to": "V", "people": 100}}
    flows = {"waning": {"from": "V", "to": "S", "rate": 0}}
    return {"compartments": ["S", "V"], "population": 10_000, "flows": flows, "changes": [change]} | more


@everywhere
@pytest.mark.parametrize(
    ("when", "times"),
    [
        ("mod(t, 7) == 0", 4),
        ("mod(t, 7) < 0.01", 4),
        ("mod(t, 7) <= 0", 4),
        ("not(mod(t, 7) != 3)", 4),
        ("mod(t, 7.3) < 0.01", 4),
        ("mod(t, 0.7) == 0", 42),
        ("ceil(t / 7) == t / 7", 4),
        ("mod(t, 0.5) == 0.25", 60),
        ("t == 10.5 or 30 == t", 2),
        ("mod(t, 7.3) == 0 and V < 150", 2),
    ],
)
def test_a_condition_on_time_fires_once_for_each_occurrence(when, times, options):
    run = epiloop.simulate(pulsed(when, **AGES), 30, every=10, seed=1, **options)
    assert run["V"][-1].sum() == pytest.approx(100 * times)


@everywhere
def test_the_report_on_the_day_shows_the_state_after_it(options):
    run = epiloop.simulate(pulsed("mod(t, 4) == 0"), 8, every=2, seed=1, **options)
    assert run["V"].values == pytest.approx([0, 0, 100, 100, 200])


@pytest.mark.parametrize("engine", ["ode", "discrete"])
def test_each_run_has_its_own_instants(engine):
    model = pulsed("mod(t, period) == 0", parameters={"period": 1})
    run = epiloop.simulate(model, 20, parameters={"period": [2.5, 3.3, 7]}, engine=engine)
    assert run["V"][:, -1].values == pytest.approx([800, 600, 200])


def test_a_weekly_condition_fires_again_in_a_large_population():
    run = epiloop.simulate(pulsed("mod(t, 7) < 1 and S > 1000", population=1e9), 30)
    assert run["V"][-1] == pytest.approx(400)


def test_a_condition_fires_again_however_far_its_value_has_been():
    """X halves daily from 2^30, and is put back to 2 whenever it falls to 1."""
    model = {
        "compartments": ["X", "times"],
        "initial": {"X": 2**30},
        "flows": {"decay": {"from": "X", "rate": "log(2)"}},
        "changes": [{"when": "X <= 1", "assign": {"X": 2, "times": "times + 1"}}],
    }
    assert epiloop.simulate(model, 34.5)["times"][-1] == pytest.approx(5)


@pytest.mark.parametrize("beta", [0.05, 0.3])
@pytest.mark.parametrize("when", ["I >= 1000", "I / N >= 0.001", "I >= 1000 - 1e-12", "not(I < 1000)"])
@pytest.mark.parametrize("at_start", [True, False])
def test_a_condition_that_starts_on_its_threshold_fires_once(when, beta, at_start):
    change = {"when": when, "at_start": at_start, "move": {"from": "S", "to": "V", "people": 100}}
    model = {"extends": "sir", "compartments": ["S", "I", "R", "V"], "changes": [change]}
    run = epiloop.simulate(model, 400, parameters={"beta": beta})
    assert run["V"].values == pytest.approx(100 * at_start)


@everywhere
@pytest.mark.parametrize("emptied", [{"when": "mod(t, 4) == 3"}, {"when": "X > 0"}])
def test_a_strict_condition_is_false_again_on_its_threshold(emptied, options):
    changes = [
        *({"at": day, "move": {"from": "S", "to": "X", "people": 1}} for day in (2, 6, 10)),
        {"when": "X > 0", "move": {"from": "S", "to": "V", "people": 100}},
        emptied | {"move": {"from": "X", "to": "S", "share": 1}},
    ]
    model = pulsed("", compartments=["S", "V", "X"], changes=changes)
    assert epiloop.simulate(model, 12, every=2, seed=1, **options)["V"][-1] == pytest.approx(300)


@pytest.mark.parametrize("when", ["I > 1000", "I / N > 0.001"])
def test_a_strict_condition_that_leaves_its_threshold_fires_once(when):
    change = {"when": when, "move": {"from": "S", "to": "V", "people": 100}}
    model = {"extends": "sir", "compartments": ["S", "I", "R", "V"], "changes": [change]}
    assert epiloop.simulate(model, 400)["V"][-1] == pytest.approx(100)


@pytest.mark.parametrize("day", [0, 12])
@pytest.mark.parametrize(
    "policy",
    [{"kind": "pid", "target": 877, "kp": 0.05}, {"kind": "smooth", "ceiling": 20_000, "review": 4}],
)
def test_a_policy_decides_after_the_changes_of_its_instant(policy, day):
    def run(**time):
        change = time | {"move": {"to": "I", "people": 5000}}
        return epiloop.simulate(
            {"extends": "sir", "changes": [change], "policy": policy | {"watch": "I"}}, 20
        )

    assert run(when=f"t >= {day}")["restriction"].values == pytest.approx(run(at=day)["restriction"].values)


WANING = {
    "compartments": ["R", "S"],
    "population": 10_000,
    "flows": {"waning": {"from": "R", "to": "S", "rate": 0.05, "stages": 4}},
}


@pytest.mark.parametrize("engine", CONTINUOUS)
@pytest.mark.parametrize(("value", "share"), [("R", 1), ("R / 2", 0.5)])
def test_assign_scales_the_stages_in_proportion(engine, value, share):
    model = WANING | AGES | {"changes": [{"at": 10, "assign": {"R": value}}]}
    left = 10_000 * share * stats.gamma.sf(20, 4, scale=5)
    # Binomial steps lengthen each stay by 1%, which leaves 2% more.
    spread = 1e-3 if engine == "ode" else 4 * np.sqrt(left) + 0.02 * left * (engine == "binomial")
    assert epiloop.simulate(model, 20, engine=engine, seed=1)["R"][-1].sum() == pytest.approx(
        left, abs=spread
    )


@pytest.mark.parametrize("engine", CONTINUOUS[1:])
@pytest.mark.parametrize(
    ("change", "name"),
    [({"assign": {"R": 100}}, "R"), ({"move": {"from": "R", "to": "V", "people": 100}}, "V")],
)
def test_a_whole_number_stays_whole_over_stages_and_groups(change, name, engine):
    model = WANING | AGES | {"compartments": ["R", "S", "V"], "changes": [change | {"at": 10}]}
    runs = epiloop.simulate(model, 10, engine=engine, runs=10, seed=1)
    assert (runs[name][:, -1].sum("age") == 100).all()


def test_assign_fills_an_empty_compartment_from_its_first_stage():
    model = WANING | {"initial": {"R": 0, "S": 10_000}, "changes": [{"at": 10, "assign": {"R": 500}}]}
    assert epiloop.simulate(model, 20)["R"][-1] == pytest.approx(500 * stats.gamma.sf(10, 4, scale=5))


def campaign(rate, **more):
    return {
        "compartments": ["S", "V"],
        "population": 10_000,
        "flows": {"doses": {"from": "S", "to": "V", "rate": rate}},
    } | more


@pytest.mark.parametrize("engine", CONTINUOUS)
@pytest.mark.parametrize(
    ("rate", "days", "integral"),
    [
        ("20 * exp(-130 * cos(pi * t)^2)", 1, 20 * special.i0e(65)),
        ("100 * exp(-((t - 50.37) / 0.005)^2)", 100, 0.5 * np.sqrt(np.pi)),
        ("10 * exp(-((mod(t, 7) - 3.3) / 0.02)^2)", 14, 0.4 * np.sqrt(np.pi)),
        ("20 * max(1 - ((t - 3.3) / 0.02)^2, 0)", 5, 0.4 * 4 / 3),
    ],
)
def test_a_narrow_smooth_pulse_is_resolved(rate, days, integral, engine):
    share = -np.expm1(-integral)
    spread = 0.01 if engine == "ode" else 4 * np.sqrt(10_000 * share * (1 - share))
    run = epiloop.simulate(campaign(rate), days, engine=engine, seed=1)
    assert run["V"][-1] == pytest.approx(10_000 * share, abs=spread)


def test_each_run_has_its_own_pulse():
    model = campaign("100 * exp(-((t - day) / 0.005)^2)", parameters={"day": 1})
    run = epiloop.simulate(model, 100, parameters={"day": np.linspace(3, 97, 40)})
    assert run["V"][:, -1].values == pytest.approx(-10_000 * np.expm1(-0.5 * np.sqrt(np.pi)), abs=0.01)


@pytest.mark.filterwarnings("error")
def test_fixed_steps_warn_of_a_smooth_pulse_but_not_of_a_season():
    with pytest.warns(epiloop.EpiloopWarning, match="within one step"):
        epiloop.simulate(campaign("exp(-130 * cos(pi * t)^2)"), 3, engine="discrete")
    epiloop.simulate(campaign("0.01 * (1 + cos(2 * pi * t / 7))"), 100, engine="discrete")


@pytest.mark.filterwarnings("error")
def test_fixed_steps_warn_of_a_smooth_pulse_as_one_begins():
    model = campaign("0.5 * exp(-((t - 2) / 0.02)^2)")
    with pytest.warns(epiloop.EpiloopWarning, match="pulse on day 2 is shorter than a step"):
        epiloop.simulate(model, 3, engine="discrete")
    epiloop.simulate(model | {"time": "discrete"}, 3)
    epiloop.simulate(campaign("0.1 * (1 + tanh(50 * (t - 2)))"), 3, engine="discrete")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", ["0.1 * (t == 2)", "where(mod(t, 7) != 2, 0, 0.1)"])
def test_equality_on_time_in_a_rate_draws_a_warning_in_continuous_time(rate):
    with pytest.warns(epiloop.EpiloopWarning, match='flow "doses" tests t for equality'):
        epiloop.simulate(campaign(rate), 3)
    assert epiloop.simulate(campaign(rate), 3, engine="discrete")["V"][-1] == pytest.approx(1000)
    epiloop.simulate(campaign("0.1 * (floor(t) == 2) + 0.1 * (max(t - 1, 0) == 0)"), 3)


@pytest.mark.filterwarnings("error")
def test_equality_on_a_compartment_draws_a_warning_unless_people_are_whole():
    def model(when):
        return campaign(0.1, changes=[{"when": when, "move": {"from": "S", "to": "V", "share": 1}}])

    with pytest.warns(epiloop.EpiloopWarning, match="change 1 tests a compartment for equality"):
        epiloop.simulate(model("V == 500"), 3)
    assert epiloop.simulate(model("V == 500"), 3, engine="exact", seed=1)["V"][-1] == 10_000
    epiloop.simulate(model("S == 0"), 3)


def test_the_warning_names_the_step_that_holds_a_smooth_pulse():
    with pytest.warns(epiloop.EpiloopWarning, match="between days 3 and 4"):
        epiloop.simulate(campaign("exp(-((t - 3.33) / 0.01)^2)"), 7, engine="discrete")

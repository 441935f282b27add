"""Measures and plans in `assess`."""

import re
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epiloop
from epiloop.assessment import hindcast, place
from epiloop.assessment.policy.harms import efficient
from epiloop.assessment.policy.plans import PlanSearch
from epiloop.assessment.projection.projections import Projections

pytestmark = pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")

PEOPLE = 2e6
KNOWN = {
    "sigma": 0.333,
    "gamma": 0.25,
    "hospitalised": 0.025,
    "reported": 0.35,
    "discharge": 0.09,
    "fatality": 0.15,
    "R": 0,
}


def measure(effect, severity, **keys):
    return {
        "cuts": "transmission",
        "effect": effect,
        "lead_time": 4,
        "shortest_duration": 14,
        "severity": severity,
    } | keys


MEASURES = {
    "leaflets": measure(0, 0.01),
    "tracing": measure({"value": 0.4, "plausible": [0.3, 0.5]}, 0.1),
    "curfew": {"kind": "restriction", "effect": 0.6, "lead_time": 1, "shortest_duration": 7, "severity": 0.6},
}


def epidemic(days, cut=lambda t: 0):
    """The running totals of infections and cases in the default model, and H, from an independent solver."""

    def rates(t, y):
        s, e, i, h, _ = y
        new = 0.34 * (1 - cut(t)) * s * i / PEOPLE
        return [-new, new - 0.333 * e, 0.333 * e - 0.25 * i, 0.025 * 0.25 * i - 0.09 * h, 0.35 * 0.333 * e]

    found = solve_ivp(
        rates, (0, days), [PEOPLE - 1200, 600, 600, 0, 0], t_eval=range(days + 1), rtol=1e-8, max_step=0.5
    )
    return PEOPLE - found.y[0], found.y[4], found.y[3]


def assess(measures=MEASURES, **options):
    cases = np.random.default_rng(1).poisson(np.diff(epidemic(50)[1]))
    table = pd.DataFrame({"date": pd.date_range("2025-01-02", periods=50), "cases": cases})[10:]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(place, "DRAWS", 120)
        patch.setattr(hindcast, "WEEKS_BACK", ())
        options = {"population": PEOPLE, "kind": "incidence", "days": 70, "parameters": KNOWN} | options
        return epiloop.assess(table, measures=measures, **options)


@pytest.fixture(scope="module")
def planned():
    return assess(capacity={"H": 2500})


def named(found, name):
    return next(each for each in found.options if each.name == name)


def test_a_measure_with_no_effect_averts_exactly_nothing(planned):
    leaflets = named(planned, "leaflets")
    for harms in (leaflets.averted, leaflets.cost_of_waiting, planned.options[0].averted):
        assert [tuple(vars(each).values()) for each in vars(harms).values()] == [(0, 0, 0)] * 3
    assert leaflets.burden > 0
    assert not leaflets.efficient


def test_what_is_averted_agrees_with_the_true_epidemic(planned):
    """Tracing is decided on day 53 and acts from day 57. Its trigger is far below the reports until day 120."""
    infections = [epidemic(120, lambda t, start=start: 0.4 * (t > start))[0][-1] for start in (120, 57, 64)]
    tracing = named(planned, "tracing")
    averted = tracing.averted.infections
    assert averted.low < infections[0] - infections[1] < averted.high
    # The median of 240 projections, whose logarithm has a standard deviation near 1.1.
    assert np.log(averted.estimate / (infections[0] - infections[1])) == pytest.approx(0, abs=0.4)
    waiting = tracing.cost_of_waiting.infections
    assert np.log(waiting.estimate / (infections[2] - infections[1])) == pytest.approx(0, abs=0.4)
    (step,) = tracing.steps
    assert (step.trigger, str(step.start), step.probability) == (None, "2025-02-27", 1)
    deaths = tracing.averted.deaths.estimate / tracing.averted.admissions.estimate
    assert 0.05 < deaths < 0.15


def test_burden_is_the_squared_severity_over_the_days_in_force(planned):
    """A run whose reports fall below the release lifts it sooner."""
    assert 0.9 < named(planned, "leaflets").burden / (0.01**2 * (70 - 7)) <= 1 + 1e-9
    assert named(planned, "curfew").burden / named(planned, "curfew").restriction_days == pytest.approx(0.6)


def test_the_recommended_plan_meets_the_risk_with_slack_and_holds_on_the_true_epidemic(planned):
    chosen = named(planned, planned.recommended)
    assert chosen.chance_over_capacity <= 0.1 < planned.options[0].chance_over_capacity
    assert chosen.burden < named(planned, "curfew").burden
    assert "leaflets" not in [step.measure for step in chosen.steps]
    assert planned.slack.holds == (planned.delay_margin >= 3 + 7)
    assert planned.slack.holds
    assert planned.slack.burden_without <= planned.slack.burden_with == chosen.burden
    first = chosen.steps[0]
    weekly = np.diff(epidemic(120)[1][1::7])
    decided = 53 if first.trigger is None else 8 + 7 * np.argmax(weekly >= first.trigger) + 3
    cut = {"tracing": 0.4, "curfew": 0.6}[first.measure]
    assert (
        epidemic(120, lambda t: cut * (t > decided + first.lead_time))[2].max()
        < 2500
        < epidemic(120)[2].max()
    )


def test_a_wave_that_is_held_back_is_said_to_return(planned):
    """Nearly everyone is still susceptible at the horizon, and Rt without measures is 1.3."""
    assert planned.after_horizon.postpones
    assert (
        planned.after_horizon.chance_over_capacity
        > 2 * named(planned, planned.recommended).chance_over_capacity
    )
    assert "only put off" in planned.advice[1]
    assert "only puts off" in repr(planned)


def test_the_plan_is_a_scenario_that_simulate_and_stress_take(planned, tmp_path):
    path = planned.save(tmp_path / "plan.toml")
    beds = epiloop.simulate(path, 14 + 70, seed=0)["H"]
    assert str(beds["date"][14].to_numpy())[:10] == str(planned.as_of)
    assert beds[14] == pytest.approx(planned.options[0].path[0].estimate, rel=0.1)
    assert beds.max() < 2500
    off = {f"{step.measure}.level": 0 for step in named(planned, planned.recommended).steps}
    unchanged = epiloop.simulate(path, 14 + 70, seed=0, parameters=off)["H"]
    assert unchanged.max() == pytest.approx(planned.options[0].peak.estimate, rel=0.25)
    assert epiloop.stress(path, 14 + 70, runs=16, margins=False, vary={"delay": [3]}).holds


def test_more_beds_by_a_date_are_an_answer():
    beds = {"kind": "beds", "capacity": "H", "beds": 40_000, "effect": 1, "lead_time": 2, "severity": 0.1}
    found = assess({"beds": beds, "curfew": MEASURES["curfew"]}, capacity={"H": 400}, days=42)
    chosen = named(found, found.recommended)
    assert [step.measure for step in chosen.steps] == ["beds"]
    assert chosen.averted.infections.high == 0
    assert chosen.peak.estimate < 400 + chosen.beds_added < 40_400
    assert f"open {chosen.beds_added:,.0f} more beds" in found.advice[0].lower()


def test_with_room_to_spare_the_advice_is_to_keep_watching():
    found = assess({"tracing": MEASURES["tracing"]}, capacity={"H": 1e6}, days=28)
    assert found.recommended == "no change"
    assert found.advice[0].startswith("Keep watching, and look again if ")
    assert named(found, "tracing").averted.infections.low > 0


@pytest.mark.parametrize(
    ("disease", "offered"),
    [
        ("measles", {"vaccination", "isolation"}),
        ("cholera", {"water", "vaccination"}),
        ("dengue", {"vector control"}),
    ],
)
def test_each_disease_brings_the_measures_that_suit_it(quick, disease, offered):
    counts = [60, 75, 95, 120, 150, 190]
    table = pd.DataFrame({"date": pd.date_range("2025-01-04", periods=6, freq="7D"), "cases": counts})
    found = epiloop.assess(
        table, disease=disease, population=2e6, kind="incidence", capacity={"H": 1e6}, days=56
    )
    helping = {each.steps[0].kind for each in found.options if each.averted.infections.estimate > 0}
    assert offered <= helping
    assert ("restriction" in helping) == (disease == "measles")


def test_a_measure_that_the_model_lacks_is_refused():
    with pytest.raises(epiloop.InputError, match="quarantine_rate"):
        assess({"quarantine": measure(0.5, 0.1, cuts="quarantine_rate")}, capacity={"H": 2500})


def test_the_efficient_options_are_those_that_no_other_beats():
    assert efficient([(0, 9), (1, 5), (2, 5), (1, 5), (3, 1), (4, 2)]) == [
        True,
        True,
        False,
        True,
        True,
        False,
    ]


AGED = {"extends": "seihrd", "strata": {"age": {"population": {"young": 0.7, "old": 0.3}}}}
SURGE = {"kind": "beds", "beds": 200_000, "effect": 1, "lead_time": 2, "severity": 0.1}


def worst_excess(path, days, **parameters):
    found = epiloop.stress(path, days, runs=2, margins=False, vary={"delay": [3]}, parameters=parameters)
    return max(found.excess.values())


@pytest.mark.parametrize(
    ("model", "name", "limit", "words"),
    [
        (AGED, "H[old]", "200", r"open [\d,]+ more beds \(old\)"),
        ("seihrd", "cases", "9000/week", r"raise capacity to [\d,]+ cases a week"),
    ],
)
def test_saved_surge_beds_raise_a_limit_on_a_group_or_a_week_by_the_number_advised(
    tmp_path, model, name, limit, words
):
    surge = SURGE | {"capacity": name.partition("[")[0]}
    measures = {"beds": surge, "leaflets": MEASURES["leaflets"]}
    found = assess(measures, model=model, capacity={name: limit}, days=42)
    chosen = named(found, found.recommended)
    assert [step.measure for step in chosen.steps] == ["beds"]
    assert re.search(words, found.advice[0].lower())
    path = found.save(tmp_path / "plan.toml")
    stated = float(limit.removesuffix("/week"))
    peak = stated * (1 + worst_excess(path, 56, **{"beds.level": 0}))
    scale = 7 if limit.endswith("week") else 1
    assert peak == pytest.approx(scale * chosen.peak.estimate, rel=0.3)
    # With a tenth of the beds that this projection lacks, opened in good time, nine tenths are still lacking.
    few = {"beds.level": 1, "beds.on": 0, "beds.off": 0, "measures.beds.beds": (peak - stated) / 10}
    assert stated * worst_excess(path, 56, **few) == pytest.approx(0.9 * (peak - stated), rel=0.01)


def test_a_saved_plan_that_keeps_its_days_has_no_wave_before_the_reports(tmp_path):
    model = {"extends": "seihrd", "changes": [{"at": 300, "scale": {"beta": 0.5}}]}
    found = assess({"tracing": MEASURES["tracing"]}, model=model, capacity={"H": 1e6}, days=28)
    beds = epiloop.simulate(found.save(tmp_path / "plan.toml"), found.day + 28)["H"]
    today = beds.sel(day=found.day)
    assert today == pytest.approx(found.options[0].path[0].estimate, rel=0.1)
    assert beds.sel(day=slice(found.day - 15)).max() == 0


def test_a_diseases_surge_beds_serve_a_model_with_no_admissions(quick):
    model = {
        "population": PEOPLE,
        "compartments": ["S", "I", "H", "R"],
        "infected": ["I"],
        "initial": {"I": 100},
        "flows": {
            "infection": {"from": "S", "to": "I", "rate": "0.3 * contact(I)"},
            "recovery": {"from": "I", "to": "R", "rate": 0.24},
            "worsening": {"from": "I", "to": "H", "rate": 0.01},
            "release": {"from": "H", "to": "R", "rate": 0.1},
        },
    }
    found = assess(None, model=model, disease="new-pathogen", capacity={"H": 1e6}, days=28, parameters={})
    assert named(found, "surge beds").beds_added == 0.25 * 1e6


def test_the_period_of_weekly_reports_is_an_assumption_and_no_warning(quick):
    counts = [600, 750, 950, 1200, 1500, 1900]
    table = pd.DataFrame({"date": pd.date_range("2025-01-04", periods=6, freq="7D"), "cases": counts})
    with warnings.catch_warnings():
        warnings.simplefilter("error", epiloop.EpiloopWarning)
        found = epiloop.assess(table, population=2e6, kind="incidence", days=28)
    assert any("Reports are weekly" in each for each in found.assumptions)


def test_the_nearest_plan_for_a_small_outbreak_keeps_mild_measures_whose_gain_chance_hides():
    measures = epiloop.diseases("measles").measures

    def evaluate(plan):
        """Only the gain from schools shows."""
        risk = 0.3 if "school_measures" in plan.triggers else 0.4
        return SimpleNamespace(strategy=plan, failure_probability=risk, outcomes=SimpleNamespace(worst=0))

    tuning = SimpleNamespace(projections=SimpleNamespace(is_stochastic=True))
    search = SimpleNamespace(evaluate=evaluate, tuning=tuning)
    plans = PlanSearch(measures, 0.8)
    names = ["light_restrictions", "school_measures", "surge_beds", "isolation", "vaccination"]
    nearest = plans._worthwhile(search, evaluate(plans.plan(dict.fromkeys(names, 0))), 0)
    assert set(nearest.triggers) == {"school_measures", "isolation", "vaccination"}


def test_only_a_plan_with_a_later_stage_is_called_an_escalation():
    plans = PlanSearch(epiloop.diseases("measles").measures, 0.8)
    at_once, staged = (plans.plan({"isolation": 0, "vaccination": each}) for each in (5, 20))
    assert [each.name for each in plans._distinct([at_once, staged], 5)] == [
        "combined measures",
        "escalation plan",
    ]


def test_running_the_past_once_gives_what_whole_runs_do(monkeypatch):
    """With a supply, which adds a state. The two take different steps, each at a tolerance of 1e-5."""
    measures = {"tracing": MEASURES["tracing"] | {"supply": {"days": 21}}}
    resumed = assess(measures)
    monkeypatch.setattr(Projections, "_policy_runner", property(lambda own: own.run))
    whole = assess(measures)
    assert resumed.options[1].burden == pytest.approx(21 * 0.1**2, rel=0.1)
    for ours, theirs in zip(resumed.options, whole.options, strict=True):
        assert ours.burden == pytest.approx(theirs.burden)
        assert ours._bands["cases"] == pytest.approx(theirs._bands["cases"], rel=1e-3)

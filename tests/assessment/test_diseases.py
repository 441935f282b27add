"""Named diseases: the situation report, seasons, immunity and units."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epiloop
from epiloop.assessment import hindcast
from epiloop.views.assessment.report import report

pytestmark = pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")

PEOPLE = 5e6
FLU = {"disease": "influenza", "observe": {"admissions": "admissions"}, "population": PEOPLE, "days": 112}


@pytest.fixture(scope="module")
def seasons():
    """Weekly admissions of a forced SIRS model, which is not the library's, once it has settled to a yearly wave."""

    def rates(t, y):
        s, i, _ = y
        new = 0.6 * (1 + 0.2 * np.cos(2 * np.pi * t / 364)) * s * (i + 2e-5)
        return [(1 - s - i) / 1000 - new, new - i / 3, 0.005 * PEOPLE * new]

    total = solve_ivp(
        rates, (0, 364 * 12), [0.55, 1e-4, 0], t_eval=np.arange(364 * 8 + 210, 364 * 12, 7), rtol=1e-7
    ).y[2]
    admissions = np.random.default_rng(0).poisson(np.diff(total))
    return pd.DataFrame(
        {"date": pd.date_range("2021-08-07", periods=len(admissions), freq="7D"), "admissions": admissions}
    )


@pytest.fixture(scope="module")
def rising(seasons):
    """Five weeks before the third peak."""
    now = 104 + seasons["admissions"][104:156].argmax() - 5
    return seasons[: now + 1], seasons["admissions"][now + 1 : now + 17].to_numpy()


@pytest.fixture(scope="module")
def assessed(rising):
    return epiloop.assess(rising[0], **FLU, parameters={"stay": 5})


def test_a_season_is_projected_from_the_earlier_ones(assessed, rising):
    known, later = rising
    assert assessed.disease == "influenza"
    assert assessed.verdict[0].startswith("Assessed as influenza, with a generation time of 2.")
    peak = assessed.peak_ahead
    assert peak.low < later.max() < peak.high < 3.5 * later.max()
    assert assessed.peak_date.days.low <= 7 * (later.argmax() + 1) <= assessed.peak_date.days.high
    assert assessed.probability_of_growth > 0.9
    assert assessed.intensity.earlier_peaks == (
        known["admissions"][:52].max(),
        known["admissions"][52:104].max(),
    )
    assert assessed.intensity.value == known["admissions"].iloc[-1]
    assert (assessed.options, assessed.recommended, assessed.outbreak) == ((), None, None)
    assert [check.days_ahead for check in assessed.hindsight] == [7, 14, 21, 7, 14, 7]


def test_the_outlook_is_the_forecast(assessed, rising):
    quantiles = epiloop.forecast(rising[0], disease="influenza").to_frame()
    quantiles = quantiles.pivot(index="output_type_id", columns="target_end_date", values="value")
    assert [str(each.date) for each in assessed.outlook] == [str(each)[:10] for each in quantiles]
    # The median of 1,000 samples has a rank error of 1.6 points.
    for point, date in zip(assessed.outlook, quantiles, strict=True):
        assert quantiles[date][0.45] - 1 <= point.estimate <= quantiles[date][0.55] + 1


def test_beds_follow_from_admissions_and_the_stay(assessed):
    """Little's law. A stay smooths a peak, by up to a tenth for a wave this sharp."""
    assert 0.85 < assessed.beds_needed.estimate / (assessed.peak_ahead.estimate / 7 * 5) < 1.05


def test_a_weekly_capacity_is_judged_on_the_draws_of_the_peak(assessed, rising):
    limit = assessed.peak_ahead.high
    found = epiloop.assess(
        rising[0], **FLU, parameters={"stay": 5}, capacity={"admissions": f"{limit + 0.01}/week"}
    )
    unchanged = found.options[0]
    assert unchanged.chance_over_capacity == pytest.approx(0.025, abs=0.002)
    assert 7 * unchanged.peak.estimate == pytest.approx(assessed.peak_ahead.estimate, rel=1e-3)
    assert found.capacity == {"admissions": pytest.approx((limit + 0.01) / 7)}
    assert found.recommended == "no change"
    assert not any("/week" in note for note in found.notes)


def test_a_rule_lowers_a_seasonal_peak(quick, rising):
    known, later = rising
    found = epiloop.assess(known, **FLU | {"days": 56}, capacity={"H": later.max() * 0.6})
    chosen = next(each for each in found.options if each.name == found.recommended)
    assert chosen.chance_over_capacity <= 0.1 < found.options[0].chance_over_capacity
    assert found.options[0].peak == found.beds_needed
    assert report(found).count("<svg") == 4


def test_after_the_peak_none_is_promised(quick, seasons):
    now = 104 + seasons["admissions"][104:156].argmax() + 7
    found = epiloop.assess(seasons[: now + 1], **FLU)
    assert found.probability_of_growth < 0.1
    assert found.peak_ahead.estimate < seasons["admissions"][now]
    assert "the probability that any week is above the last" in repr(found)


def test_a_bare_capacity_is_per_day_and_says_so(monkeypatch):
    monkeypatch.setattr(hindcast, "WEEKS_BACK", ())
    weeks = pd.DataFrame(
        {"date": pd.date_range("2025-01-04", periods=12, freq="7D"), "admissions": [700, 707] * 6}
    )
    options = {"observe": {"admissions": "admissions"}, "population": PEOPLE, "days": 28, "kind": "incidence"}
    with pytest.warns(epiloop.EpiloopWarning, match="600 a day, but the reports are weekly"):
        daily = epiloop.assess(weeks, capacity={"admissions": 600}, **options)
    assert "pass 600 a day (4,200 a week)" in repr(daily)
    weekly = epiloop.assess(weeks, capacity={"admissions": "600/week"}, **options)
    assert daily.options[0].chance_over_capacity < 0.1 < 0.9 < weekly.options[0].chance_over_capacity
    assert not any("/week" in note for note in weekly.notes)


def growing(rate, days=42, first=30):
    counts = np.random.default_rng(1).poisson(first * np.exp(rate * np.arange(days)))
    return pd.DataFrame({"date": pd.date_range("2025-03-01", periods=days), "measles_cases": counts})


def test_rt_follows_the_generation_time_of_the_disease(quick):
    options = {"column": "measles_cases", "population": 2e7, "days": 28, "kind": "incidence"}
    default = epiloop.assess(growing(0.05), **options)
    assert default.disease in default.verdict[0]
    assert "add --disease measles" in default.verdict[0]
    assert default.generation_time.low < 1 / 0.333 + 1 / 0.25 < default.generation_time.high
    found = epiloop.assess(growing(0.05), disease="measles", parameters={"generation_time": 12}, **options)
    assert found.verdict[0] == "Assessed as measles, with a generation time of 12.0 days."
    # The Euler-Lotka equation, for five stages of 2.4 days.
    assert found.rt.low < (1 + 0.05 * 2.4) ** 5 < found.rt.high < 2.2
    assert [each.day for each in found.outlook] == list(range(1, 29))


@pytest.mark.parametrize("disease", [None, "new-pathogen"])
def test_immunity_lowers_the_peak_but_not_the_trend(quick, disease):
    options = {
        "column": "measles_cases",
        "population": 400_000,
        "days": 90,
        "kind": "incidence",
        "disease": disease,
    }
    options["parameters"] = {"at_risk": 1, "response_time": 1000} if disease else {}
    nobody, most = (epiloop.assess(growing(0.05), immune=share, **options) for share in (0, 0.9))
    assert most.growth_rate.low < 0.05 < most.growth_rate.high
    assert vars(most.rt) == pytest.approx(vars(nobody.rt))
    assert most.peak_ahead.estimate < nobody.peak_ahead.estimate
    assert most.beds_needed.high < nobody.beds_needed.high
    assert "susceptible, so that has been raised" not in repr(most)
    too_few = epiloop.assess(growing(0.05), immune=0.995, **options)
    assert "susceptible, so that has been raised" in repr(too_few)
    assert vars(too_few.rt) == pytest.approx(vars(nobody.rt))


def test_an_initial_value_of_the_immune_leaves_the_trend_too(quick):
    options = {"column": "measles_cases", "population": 400_000, "days": 28, "kind": "incidence"}
    found = epiloop.assess(growing(0.05), parameters={"R": 360_000}, **options)
    assert 0.02 < found.growth_rate.low < 0.05 < found.growth_rate.high


def test_an_unknown_population_at_risk_leaves_the_peak_unbounded(quick):
    options = {"column": "measles_cases", "population": 8e6, "kind": "incidence", "disease": "mpox"}
    found = epiloop.assess(growing(0.07, first=3), **options)
    assert not found.peak_is_bounded
    assert repr(found).index("in the next four weeks") < repr(found).index("cannot bound the peak")
    known = epiloop.assess(growing(0.07, first=3), parameters={"at_risk": 0.0005}, **options)
    assert known.beds_needed.high < found.beds_needed.high
    # Of 4,000 at risk, at most 13% are admitted in all.
    assert known.beds_needed.high < 0.13 * 4000


@pytest.mark.parametrize("disease", ["cholera", "dengue"])
def test_water_and_mosquitoes_are_not_people(quick, disease):
    found = epiloop.assess(
        growing(0.03), column="measles_cases", population=1e7, kind="incidence", disease=disease
    )
    assert found.population == pytest.approx(1e7)
    assert found.growth_rate.low < 0.03 < found.growth_rate.high
    stated = epiloop.diseases(disease).values["generation_time"]
    assert stated.low < found.generation_time.estimate < stated.high


def test_late_reports_are_nowcast_and_not_read_as_a_decline(quick):
    random = np.random.default_rng(0)
    days = np.repeat(np.arange(60), random.poisson(10 * np.exp(0.05 * np.arange(60))))
    dates = pd.Timestamp("2025-01-01") + pd.to_timedelta(days, "D")
    cases = pd.DataFrame(
        {"onset": dates, "reported": dates + pd.to_timedelta(random.integers(0, 9, len(days)), "D")}
    )
    known = cases[cases["reported"] <= dates[-1]]
    options = {"column": "rows", "date_column": "onset", "population": 1e7, "days": 28}
    found = epiloop.assess(known, report_date="reported", **options)
    assert 0 < found.growth_rate.low < 0.05 < found.growth_rate.high
    last = found.nowcast[-1]
    assert last.reported == (known["onset"] == dates[-1]).sum()
    alone = epiloop.nowcast(known, "rows", date_column="onset", report_date="reported").nowcast[-1]
    assert (last.estimate, last.low, last.high) == pytest.approx(
        (alone.estimate, alone.low, alone.high), rel=0.03
    )
    with pytest.warns(epiloop.EpiloopWarning, match="right truncation"):
        blind = epiloop.assess(known[["onset"]], **options)
    assert "shrinking" not in repr(blind)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"disease": "infuenza"}, 'Did you mean "influenza"'),
        ({"capacity": {"H": "900/week"}}, "number present"),
        ({"capacity": {"admissions": "900/month"}}, "must be a number"),
        ({"immune": 1.2}, "immune"),
        ({"immune": 0.5, "parameters": {"R": 100}}, "not both"),
        ({"population": None}, "--population"),
        ({"population": "people.csv"}, "--by"),
        ({"values": "signal"}, "count"),
    ],
)
def test_bad_input(seasons, options, words):
    with pytest.raises(epiloop.InputError, match=words):
        epiloop.assess(seasons, **FLU | options)


def test_beds_follow_admissions_through_a_quiet_summer_and_later_seasons(quick, seasons):
    small = seasons[:146].assign(admissions=seasons["admissions"][:146] // 8)
    found = epiloop.assess(small, **FLU | {"days": 730, "population": PEOPLE / 8}, parameters={"stay": 5})
    for end in ("estimate", "low"):
        assert 0.7 < getattr(found.beds_needed, end) / (getattr(found.peak_ahead, end) / 7 * 5) < 1.1


def test_an_old_spike_does_not_hide_a_doubling(quick):
    counts = [2, 1, 0, 88, 0, 1, 3, 5, 11, 18, 40, 91, 227]
    weeks = pd.DataFrame({"date": pd.date_range("2024-09-28", periods=13, freq="7D"), "admissions": counts})
    found = epiloop.assess(weeks, **FLU, kind="incidence")
    assert 0 < found.growth_rate.low < np.log(227 / 11) / 28 < found.growth_rate.high
    assert any("left out of the fit (2024-10-19)" in note for note in found.notes)


def test_a_column_of_admissions_is_not_silently_taken_as_cases(quick, seasons):
    options = FLU | {"observe": None, "days": 7}
    with pytest.warns(epiloop.EpiloopWarning, match="--observe admissions=admissions"):
        epiloop.assess(seasons, **options)
    found = epiloop.assess(seasons.rename(columns={"admissions": "cases"}), **options)
    assert not any("seems to count" in note for note in found.notes)


def test_reports_beyond_what_the_disease_explains_raise_the_ascertainment_and_are_named(quick):
    found = epiloop.assess(
        growing(0.1, 21, 2),
        column="measles_cases",
        disease="influenza",
        population=600,
        kind="incidence",
        days=28,
    )
    assert found.growth_rate.low < 0.1 < found.growth_rate.high
    assert "times more cases than the disease's values give" in repr(found)


def test_a_model_of_ones_own_is_named_and_compared_with_the_disease(quick, seasons):
    found = epiloop.assess(seasons, **FLU | {"observe": {"cases": "admissions"}, "model": "sir", "days": 28})
    assert found.verdict[0].startswith('Assessed as influenza on the model "sir"')
    assert "not those of influenza" in repr(found)


def test_a_season_may_be_declared_larger(quick, seasons):
    usual, large = (
        epiloop.assess(seasons[:106], **FLU | {"days": 250}, parameters=values).peak_ahead.estimate
        for values in ({"season_ratio": "0.9:1.1"}, {"season_ratio": "2.7:3.3"})
    )
    assert 2 < large / usual < 4


def test_days_too_sparse_for_any_weekly_total_still_give_a_trend():
    found = epiloop.assess(
        growing(0.03, 60).iloc[[0, 1, *range(4, 60, 4)]],
        column="measles_cases",
        disease="ebola",
        population=1e7,
        kind="incidence",
        days=28,
        absent="missing",
        covers="period",
    )
    assert found.growth_rate.low < 0.03 < found.growth_rate.high


def test_a_wave_too_large_for_the_usual_ascertainment_keeps_its_beds_in_step_with_its_cases():
    """At the usual 2% of infections reported, this wave would infect everyone within weeks."""
    weeks = np.arange(10)
    cases = 1500 * np.exp(0.25 * weeks)
    dates = pd.date_range("2020-08-08", periods=len(weeks), freq="7D")
    reports = pd.DataFrame({"date": dates, "new_cases": cases.round(), "beds": (0.05 * cases).round()})
    observe = {"cases": "new_cases", "H": "beds"}
    found = epiloop.assess(reports, disease="covid-19", observe=observe, population=PEOPLE, days=112)
    assert found.beds_needed.estimate / found.peak_ahead.estimate == pytest.approx(0.05, rel=0.3)
    assert any("hold since 2021-12-01, and these reports end on 2020-10-10" in each for each in found.verdict)


def test_reports_that_suit_their_disease_raise_no_doubt(assessed):
    assert not any("hold since" in each or "nearly everyone" in each for each in assessed.verdict)


def test_a_season_that_needs_more_people_than_there_are_is_doubted(rising):
    found = epiloop.assess(rising[0], **FLU, parameters={"hospitalised": 0.0005})
    assert any("need nearly everyone to be infected" in each for each in found.verdict)

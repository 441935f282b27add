"""Forecasts, baselines and reports are of one target and period, and the baseline sees nothing later."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import epiloop
from epiloop.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FLU, COVID = "wk inc flu hosp", "wk inc covid hosp"
COUNTS = [90, 110, 95, 105, 120, 100, 160, 240, 380, 400]
REFERENCE = 6  # the position of the reference date


def reports(values=COUNTS, step=7, **labels):
    dates = pd.date_range("2024-01-06", periods=len(values), freq=f"{step}D")
    return pd.DataFrame({"target_end_date": dates, "location": "06", **labels, "observation": values})


def two_targets():
    return pd.concat([reports(target=FLU), reports([3 * n + 7 for n in COUNTS[::-1]], target=COVID)])


def medians(horizons=(3,), value=340, step=7, reference="2024-02-17", **labels):
    """With one level, the WIS is the absolute error."""
    start = pd.Timestamp(reference)
    columns = {
        "reference_date": start,
        "target": FLU,
        "horizon": list(horizons),
        "target_end_date": [start + pd.Timedelta(days=step * horizon) for horizon in horizons],
        "location": "06",
        "output_type": "quantile",
        "output_type_id": 0.5,
        "value": value,
    }
    return pd.DataFrame(columns | labels)


def oracle():
    counts = [
        two_targets().assign(horizon=horizon, output_type=kind, output_type_id=None)
        for horizon in range(4)
        for kind in ("quantile", "mean", "sample")
    ]
    categories = [
        reports([hit] * 10, target=FLU).assign(horizon=0, output_type=kind, output_type_id=name)
        for kind, name, hit in (("pmf", "low", 0), ("pmf", "high", 1), ("cdf", "500", 1))
    ]
    return pd.concat(counts + categories).rename(columns={"observation": "oracle_value"})


@pytest.mark.parametrize("horizons", [(3,), (2, 3), (0, 1, 2, 3), (-1, 3)])
@pytest.mark.parametrize("form", ["plain", "versions", "cumulative"])
def test_the_baseline_starts_before_the_reference_date(horizons, form):
    truth = reports([50, *COUNTS]).assign(target_end_date=lambda t: t.target_end_date - pd.Timedelta(days=7))
    if form == "versions":
        days = truth["target_end_date"]
        truth = pd.concat([truth[days <= day].assign(as_of=day) for day in days])
    if form == "cumulative":
        truth["observation"] = truth["observation"].cumsum()
    kind = "cumulative" if form == "cumulative" else "incidence"
    found = epiloop.score(medians(horizons), truth, kind=kind)
    assert found.by_horizon[3].relative_wis == pytest.approx((400 - 340) / (400 - 100))


def test_the_baseline_reads_the_version_of_its_time():
    early = reports([*COUNTS[:5], 70], as_of=pd.Timestamp("2024-02-14"))
    truth = pd.concat([early, reports(as_of=pd.Timestamp("2024-02-17"))])
    assert epiloop.score(medians(), truth, kind="incidence").relative_wis == pytest.approx(60 / (400 - 70))


def test_a_later_total_does_not_fill_the_baselines_gap():
    totals = reports(np.cumsum(COUNTS)).drop(index=REFERENCE - 1)
    assert epiloop.score(medians(), totals, kind="cumulative").relative_wis == pytest.approx(60 / (400 - 120))


def test_the_daily_baseline_repeats_a_weekday_before_the_reference_date():
    days = reports([10, 30, 20, 25, 15, 5, 8] * 6 + [100, 90, 110, 95, 105, 85, 99] * 2, step=1)
    forecasts = medians([8], 80, step=1, target="cases")
    assert epiloop.score(forecasts, days).relative_wis == pytest.approx((90 - 80) / (90 - 30))


def test_days_summed_into_weeks_give_the_weekly_score():
    days = reports(np.repeat(COUNTS, 7), step=1)
    days["target_end_date"] -= pd.Timedelta(days=6)
    found = epiloop.score(medians(value=7 * 340), days, kind="incidence", repair="weekdays")
    assert found.relative_wis == pytest.approx(0.2)


@pytest.mark.parametrize("truth", [two_targets, oracle])
@pytest.mark.parametrize("options", [{}, {"target": FLU}, {"where": {"target": FLU}}])
def test_a_score_is_against_the_forecasts_target(truth, options):
    found = epiloop.score(medians(), truth(), kind="incidence", **options)
    assert (found.wis, found.relative_wis) == pytest.approx((60, 0.2))
    assert not [note for note in found.notes if "Reports are weekly" not in note]


def test_oracle_output_is_dated_by_the_end_of_its_period():
    truth = oracle()
    truth.insert(0, "reference_date", truth["target_end_date"] - pd.to_timedelta(7 * truth["horizon"], "D"))
    assert epiloop.score(medians(), truth, kind="incidence").wis == 60


def test_repeated_values_must_agree():
    truth = oracle()
    truth["oracle_value"] += truth["horizon"]
    with pytest.raises(InputError, match="horizon"):
        epiloop.score(medians(), truth)


def test_parts_are_summed_unless_the_forecasts_are_for_one():
    parts = pd.concat([oracle().assign(age_group=group) for group in ("young", "old")])
    assert epiloop.score(medians(), parts, kind="incidence").wis == 800 - 340
    old = medians(age_group="old")
    assert epiloop.score(old, parts, kind="incidence").wis == 60
    with pytest.raises(InputError, match="age group"):
        epiloop.score(old, parts, kind="incidence", baseline=medians(age_group="young"))


@pytest.mark.parametrize(
    ("forecasts", "truth", "options", "words"),
    [
        (medians(), reports(target=COVID), {}, "no target"),
        (medians(), two_targets(), {"where": {"target": COVID}}, "no target"),
        (medians().drop(columns="target"), two_targets(), {}, "several targets"),
        (medians(), reports(), {"baseline": medians(target=COVID)}, "baseline is of"),
        (medians(), reports(), {"baseline": medians(target=COVID), "target": FLU}, "baseline is of"),
        (medians(target="value"), reports(target=FLU), {"baseline": medians(target=COVID)}, "baseline is of"),
        (medians(target="a"), reports(), {"baseline": medians([21], step=1, target="a")}, "covers 1 days"),
        (medians(target="a"), reports(COUNTS * 9, step=1), {}, "covers 7 days"),
        (medians([21], step=1, target="a"), reports(), {}, "covers 1 days"),
        (medians([0], target="day inc hosp"), reports(), {}, "covers 1 days"),
        (medians([0]), reports(COUNTS * 9, step=1).rename(columns={"observation": "hosp"}), {}, "covers 7"),
    ],
)
def test_another_target_or_period_is_refused(forecasts, truth, options, words):
    with pytest.raises(InputError, match=words):
        epiloop.score(forecasts, truth, kind=None if "hosp" in truth else "incidence", **options)


def test_a_forecast_in_memory_knows_its_period():
    weekly = epiloop.forecast(reports(), as_of="2024-02-10", horizons=1, kind="incidence")
    with pytest.raises(InputError, match="covers 7 days"):
        epiloop.score(weekly, reports(COUNTS * 9, step=1))


def test_a_period_that_nothing_tells_is_named():
    found = epiloop.score(medians([0], target="cases"), reports(), kind="incidence")
    assert any("taken to be that of the reports: 7 days" in note for note in found.notes)


def test_the_baselines_rows_are_those_of_the_same_target():
    both = pd.concat([medians(value=1, target=COVID), medians(value=280)])
    assert epiloop.score(medians(), reports(), kind="incidence", baseline=both).relative_wis == 60 / 120


def test_a_target_of_another_name_can_be_paired_by_hand():
    found = epiloop.score(medians(target="flu"), two_targets(), kind="incidence", where={"target": FLU})
    assert found.wis == 60
    assert any(f'"flu" are scored against reports of "{FLU}"' in note for note in found.notes)


def test_forecasts_labelled_by_their_column_match_any_target():
    options = {"where": {"target": FLU}, "kind": "incidence", "baseline": medians(value=280)}
    assert epiloop.score(medians(target="observation"), two_targets(), **options).relative_wis == 0.5


@pytest.mark.parametrize("source", [two_targets, oracle])
@pytest.mark.parametrize("options", [{"target": FLU}, {"target": FLU.upper()}, {"where": {"target": FLU}}])
def test_a_forecast_is_of_the_target_chosen(source, options):
    alone = epiloop.forecast(reports(), target=FLU, kind="incidence").to_frame()
    pd.testing.assert_frame_equal(epiloop.forecast(source(), kind="incidence", **options).to_frame(), alone)


@pytest.mark.parametrize("truth", [None, oracle()])
def test_a_backtest_is_of_the_target_chosen(truth):
    options = {"first": "2024-02-24", "kind": "incidence", "target": FLU}
    found = epiloop.backtest(two_targets(), truth=truth, **options)
    pd.testing.assert_frame_equal(found.to_frame(), epiloop.backtest(reports(), **options).to_frame())


@pytest.mark.parametrize("command", ["forecast", "backtest"])
def test_several_targets_are_never_summed(cli, tmp_path, command):
    two_targets().to_csv(tmp_path / "in.csv", index=False)
    result = cli(command, tmp_path / "in.csv", "--column", "observation", "--kind", "incidence")
    assert result.exit_code == 2
    assert "several targets" in result.stderr


def test_each_target_can_be_forecast_as_a_location():
    found = epiloop.forecast(two_targets(), by="target", kind="incidence")
    assert {row.location for row in found.forecasts} == {FLU, COVID}


def test_a_weekly_name_for_daily_forecasts_is_warned_of():
    for step, warned in ((1, True), (7, False)):
        notes = epiloop.forecast(reports(COUNTS * 9, step=step), target=FLU).notes
        assert any("names another period" in note for note in notes) == warned


@pytest.mark.parametrize("command", ["forecast", "backtest"])
def test_parquet_has_the_hubs_types_and_the_selected_target(cli, tmp_path, command):
    two_targets().to_csv(tmp_path / "in.csv", index=False)
    out = tmp_path / "out.parquet"
    cli(command, tmp_path / "in.csv", "--where", f"target={FLU}", "--kind", "incidence", "--out", out)
    table = pq.read_table(out)
    assert str(table.schema.field("value").type) == "double"
    assert set(table["target"].to_pylist()) == {FLU}


def test_two_spellings_of_a_code_are_one_location():
    mixed = reports().assign(location=["17", "17.0"] * 5)
    found, expected = (epiloop.forecast(t, kind="incidence") for t in (mixed, mixed.assign(location="17")))
    assert found.forecasts == expected.forecasts


def test_a_filter_on_the_target_also_picks_among_the_forecasts():
    forecasts = pd.concat([medians(), medians(value=1, target=COVID)])
    assert epiloop.score(forecasts, two_targets(), where={"target": FLU}).wis == 400 - 340


def test_forecasts_of_totals_are_not_scored_against_increases():
    truth = reports(np.cumsum(COUNTS), target="wk cum death")
    of_totals = medians(value=sum(COUNTS) - 25, target="wk cum death")
    with pytest.raises(InputError, match="look like running totals"):
        epiloop.score(of_totals, truth)
    assert epiloop.score(of_totals, truth, kind="prevalence").wis == 25
    assert epiloop.score(medians(target="wk cum death"), truth).wis == 400 - 340


def test_increases_that_are_labelled_as_totals_draw_a_warning():
    totals = reports(np.cumsum(COUNTS), target="wk cum death")
    assert any("not of totals" in note for note in epiloop.forecast(totals).notes)
    assert not any("not of totals" in note for note in epiloop.forecast(reports(target=FLU)).notes)

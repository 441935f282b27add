import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiloop
from epiloop.errors import InputError
from epiloop.forecasting.ensemble import predict
from epiloop.forecasting.wis import quantile_at

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WEEKS = pd.date_range("2021-01-02", periods=70, freq="7D")


def series(values, step="7D"):
    return pd.Series(values, pd.date_range("2021-01-02", periods=len(values), freq=step), name="cases")


def waves():
    random = np.random.default_rng(0)
    means = {"06": 400, "US": 5000}
    shape = np.exp(np.sin(np.arange(len(WEEKS)) / 5))
    return pd.concat(
        [
            pd.DataFrame({"date": WEEKS, "location": at, "value": random.poisson(n * shape)})
            for at, n in means.items()
        ],
        ignore_index=True,
    )


def versions(final, first_share=0.7):
    """Each version reports only a share of its last week."""
    parts = []
    for day in WEEKS[50:]:
        part = final[final["date"] <= day].assign(as_of=day)
        part["value"] = np.round(part["value"] * np.where(part["date"] == day, first_share, 1))
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def test_locations_are_shown_by_name_and_written_by_code(cli, tmp_path):
    reports = waves()
    reports["location_name"] = reports["location"].replace({"06": "California"})
    found = epiloop.forecast(reports, "value", horizons=1)
    assert [panel.get_title("left") for panel in found.plot().axes] == ["California", "US"]
    assert set(found.to_frame()["location"]) == {"06", "US"}
    reports.to_csv(tmp_path / "in.csv", index=False)
    printed = cli("forecast", tmp_path / "in.csv", "--horizons", 1).stdout
    assert "California (06)" in printed and "US (US)" not in printed


def test_hubverse_file(cli, tmp_path):
    waves().to_csv(tmp_path / "in.csv", index=False)
    result = cli("forecast", tmp_path / "in.csv", "--as-of", "2021-12-25", "--out", tmp_path / "out.csv")
    assert result.exit_code == 0
    found = pd.read_csv(tmp_path / "out.csv", dtype={"location": str, "output_type_id": str})
    assert (
        " ".join(found)
        == "reference_date target horizon target_end_date location output_type output_type_id value"
    )
    assert len(found) == 2 * 4 * 23
    assert set(found["location"]) == {"06", "US"}
    assert (
        set(found["reference_date"]) == set(found["target_end_date"][found["horizon"] == 0]) == {"2022-01-01"}
    )
    assert set(found["target_end_date"][found["horizon"] == 3]) == {"2022-01-22"}
    assert list(found["output_type_id"][:5]) == ["0.01", "0.025", "0.05", "0.1", "0.15"]
    assert (np.diff(found["value"].to_numpy().reshape(-1, 23)) >= 0).all()


@pytest.mark.parametrize(("as_of", "first"), [("2021-12-24", "2021-12-25"), ("2021-12-29", "2022-01-01")])
def test_horizon_zero_is_the_first_period_after(as_of, first):
    assert str(epiloop.forecast(waves(), as_of=as_of).forecasts[0].date) == first


@pytest.mark.parametrize("step", ["1D", "7D"])
@pytest.mark.parametrize("kind", ["incidence", "cumulative"])
def test_a_forecast_never_sees_later_dates(step, kind):
    cases = series(np.random.default_rng(0).poisson(200, 120), step)
    cases = cases.cumsum() if kind == "cumulative" else cases
    day = cases.index[80]
    changed = cases.where(cases.index <= day, 7.5)
    cut, *others = (
        epiloop.forecast(data, as_of=day.date()).to_frame() for data in (cases[:day], cases, changed)
    )
    for other in others:
        pd.testing.assert_frame_equal(other, cut)


@pytest.mark.parametrize("versioned", [False, True])
def test_a_backtest_never_sees_the_future(versioned):
    data = versions(waves()) if versioned else waves()
    day = WEEKS[60]
    later = data["as_of" if versioned else "date"] > day
    spoiled = data.assign(value=np.where(later, data["value"] * 3 + 11, data["value"]))
    honest, other = (
        epiloop.backtest(d, first=WEEKS[56].date(), last=WEEKS[61].date()) for d in (data, spoiled)
    )
    assert honest.vintages == versioned
    honest, other = honest.quantiles(), other.quantiles()
    past = honest["reference_date"] <= WEEKS[61].date()
    pd.testing.assert_frame_equal(honest[past], other[past])
    assert (honest["value"][~past] != other["value"][~past]).mean() > 0.9
    alone = epiloop.forecast(data[~later]).to_frame()
    pd.testing.assert_frame_equal(
        honest[honest["reference_date"] == WEEKS[61].date()].reset_index(drop=True), alone
    )


def test_steady_under_reporting_is_learnt_from_versions():
    final, day = waves(), WEEKS[65].date()
    complete, early = (epiloop.forecast(data, as_of=day).forecasts[4] for data in (final, versions(final)))
    # The nowcast leans on the trend for the 30% that are missing, so it may be off by their Poisson noise.
    reported = final.query("location == 'US'")["value"].iloc[65]
    assert early.estimate == pytest.approx(complete.estimate, abs=2 * np.sqrt(0.3 * reported))


def test_a_steady_series_stays_and_is_covered():
    runs = 200
    counts = np.random.default_rng(2).poisson(300, (runs, 1, 40)).astype(float)
    quantiles = np.array([predict(each, 7, 1).quantiles()[0, 0] for each in counts])
    # Repeating the last report would have a mean squared error of 300, the Poisson variance.
    squares = (quantile_at(quantiles, 0.5) - 300) ** 2
    assert squares.mean() + 3 * stats.sem(squares) < 300
    # The probability that the next report falls in each interval is known, which leaves little Monte Carlo error.
    low, high = (quantile_at(quantiles, level) for level in (0.025, 0.975))
    held = stats.poisson.cdf(high, 300) - stats.poisson.cdf(low - 1, 300)
    assert held.mean() + 3 * stats.sem(held) > 0.95


@pytest.mark.parametrize("factor", [1.3, 0.75])
def test_a_trend_is_carried_on(factor):
    counts = np.round(3000 * factor ** np.arange(16.0))
    found = epiloop.forecast(series(counts[:12]), kind="incidence").forecasts
    assert found[0].estimate == pytest.approx(counts[12], 0.12)
    assert all(row.low <= truth <= row.high for row, truth in zip(found, counts[12:], strict=True))


def test_weekdays_keep_their_pattern():
    means = np.tile([0, 300, 1500, 1200, 1000, 1000, 900], 14)
    found = epiloop.forecast(series(np.random.default_rng(0).poisson(means[:-8]), "1D"), horizons=8)
    # A weekday's share rests on about 6 weeks, as weights fade by 0.75; the level and trend on the last week or two.
    relative_se = np.sqrt(1 / (6 * np.maximum(means[-8:], 1)) + 2 / means[:7].sum())
    errors = np.array([row.estimate for row in found.forecasts]) - means[-8:]
    assert (np.abs(errors) <= 3 * relative_se * means[-8:]).all()


def test_rates_do_not_depend_on_their_unit():
    rates = series(2.1 + np.sin(np.arange(40) / 4))
    small, large = (epiloop.forecast(rates * scale).to_frame()["value"] / scale for scale in (0.001, 10))
    assert list(small) == pytest.approx(list(large))


def test_months_end_with_the_calendar():
    cases = pd.Series([90, 120, 100] * 8, pd.date_range("2022-01-31", periods=24, freq="ME"))
    assert epiloop.forecast(cases).forecasts[1].date == datetime.date(2024, 2, 29)


@pytest.mark.parametrize("command", ["forecast", "backtest"])
@pytest.mark.parametrize(("values", "words"), [([0] * 30, "all zeros"), ([5, 9, 7], "too few points")])
def test_no_number_without_evidence(cli, tmp_path, command, values, words):
    series(values).rename_axis("date").to_csv(tmp_path / "in.csv")
    result = cli(command, tmp_path / "in.csv", "--out", tmp_path / "out.csv")
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr
    assert not (tmp_path / "out.csv").exists()


def test_an_empty_location_is_named_and_the_rest_forecast():
    data = waves()
    data.loc[data["location"] == "06", "value"] = 0
    found = epiloop.forecast(data)
    assert {row.location for row in found.forecasts} == {"US"}
    assert "all zeros" in found.skipped["06"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"as_of": "2030-01-01"}, "past the last report"),
        ({"as_of": "2019-01-01"}, "too few points"),
        ({"as_of": "soon"}, "--as-of"),
        ({"horizons": 0}, "--horizons"),
        ({"by": "county"}, "county"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(InputError, match=words):
        epiloop.forecast(waves(), **options)


def test_backtest_file_scores_the_same(cli_json, tmp_path):
    data, out = tmp_path / "in.csv", tmp_path / "out.csv"
    versions(waves()).to_csv(data, index=False)
    made = cli_json("backtest", data, "--every", 28, "--out", out)
    scored = cli_json("score", out, data)
    for key in ("forecasts", "wis", "relative_wis", "relative_log_wis", "coverage_95"):
        assert scored[key] == pytest.approx(made[key])
    assert made["relative_wis"] < 1


@pytest.mark.parametrize("command", [["forecast"], ["backtest", "--every", 70]])
def test_names_stay_text_in_tables_and_figures(cli, tmp_path, command):
    waves().replace({"US": "[red]$a_$"}).to_csv(tmp_path / "in.csv", index=False)
    result = cli(*command, tmp_path / "in.csv", "--out", tmp_path / "out.svg")
    assert "[red]$a_$" in result.stdout
    assert "<svg" in (tmp_path / "out.svg").read_text()


def test_anomalies_are_noted_for_the_version_that_is_forecast_and_not_for_earlier_ones():
    table = versions(waves())
    corrected = (table["location"] == "06") & (table["date"] == WEEKS[10]) & (table["as_of"] <= WEEKS[60])
    table.loc[corrected, "value"] = -5

    def corrections(**when):
        return [note for note in epiloop.forecast(table, **when).notes if "Negative counts" in note]

    (note,) = corrections(as_of=WEEKS[60].date())
    assert note.startswith("06: ")
    assert not corrections()
    table = table[table["as_of"] <= WEEKS[60]]
    assert corrections() == [note]

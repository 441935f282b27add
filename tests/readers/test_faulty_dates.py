"""Dates that are empty, sparse or at odds with a horizon are refused, with the cause."""

import pandas as pd
import pytest

import epiloop

pytestmark = pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")


@pytest.mark.parametrize("option", ["--since", "--until"])
def test_an_empty_bound_is_refused(cli, daily, option):
    result = cli("data", daily([3, 1, 4]), option, "")
    assert result.exit_code == 2
    assert f"{option} is empty" in result.stderr


def test_rt_on_three_reports_a_week_suggests_covers_gap(refusal):
    dates = pd.date_range("2024-01-01", periods=70)
    table = pd.DataFrame({"date": dates[dates.day_of_week.isin([0, 2, 3])], "new_cases": 50})
    assert "--covers gap" in refusal("F002", table, using=epiloop.rt)
    assert epiloop.rt(table, covers="gap").rt


def test_a_horizon_that_disagrees_with_its_dates_is_refused(refusal):
    dates = pd.date_range("2024-01-06", periods=4, freq="7D")
    reports = pd.DataFrame({"date": dates, "location": "A", "new_cases": [9, 12, 8, 10]})
    forecasts = pd.DataFrame(
        {"reference_date": dates[0], "target_end_date": date, "horizon": horizon, "location": "A"}
        | {"output_type": "quantile", "output_type_id": level, "value": 20 * level}
        for horizon, date in enumerate(dates)
        for level in (0.25, 0.5, 0.75)
    )
    assert len(epiloop.score(forecasts, reports).by_horizon) == 4
    forecasts.loc[4, "horizon"] = 3
    assert "horizon disagrees" in refusal("F006", forecasts, reports, using=epiloop.score)

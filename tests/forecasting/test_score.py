import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiloop
from epiloop.errors import InputError
from epiloop.forecasting.members.baseline import flat_quantiles
from epiloop.forecasting.wis import LEVELS, interval_scores

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TRUTH = pd.DataFrame(
    {
        "date": pd.date_range("2024-01-06", periods=6, freq="7D"),
        "location": "06",
        "value": [9, 14, 8, 12, 20, 11],
    }
)


def submission(**changes):
    columns = {
        "reference_date": "2024-02-03",
        "target": "cases",
        "horizon": 0,
        "target_end_date": "2024-02-03",
        "location": "06",
        "output_type": "quantile",
        "output_type_id": [0.25, 0.5, 0.75],
        "value": [8, 10, 14],
    }
    return pd.DataFrame(columns | changes)


def test_the_hubs_scores(shared, cli_json):
    folder = shared / "data/flusight"
    ensemble, baseline = (folder / f"FluSight-{name}_quantiles.csv.gz" for name in ("ensemble", "baseline"))
    truth = folder / "target-hospital-admissions.csv"
    found = cli_json("score", ensemble, truth, "--baseline", baseline)
    assert found["forecasts"] == 720
    assert (found["wis"], epiloop.score(baseline, truth).wis) == pytest.approx((311.49, 435.25), abs=0.005)
    assert (found["relative_wis"], found["relative_log_wis"]) == pytest.approx((0.716, 0.698), abs=0.0005)


def test_a_submission_with_nowcasts_and_other_types(shared):
    folder = shared / "data/flusight"
    found = epiloop.score(
        folder / "2024-01-06-FluSight-ensemble.csv", folder / "target-hospital-admissions.csv"
    )
    assert list(found.by_horizon) == [-1, 0, 1, 2, 3]
    assert any("other types" in note for note in found.notes)


@pytest.mark.parametrize("truth", [-4, -0.3, 0, 1.1, 9])
def test_parts_follow_the_interval_form(truth):
    quantiles = stats.norm.ppf(LEVELS)
    alpha, low, high = 2 * LEVELS[:11], quantiles[:11], quantiles[:11:-1]
    expected = [
        (alpha / 2) @ (high - low),
        np.maximum(low - truth, 0).sum() + max(-truth, 0) / 2,
        np.maximum(truth - high, 0).sum() + max(truth, 0) / 2,
    ]
    found = interval_scores(quantiles, truth)
    assert [found.dispersion, found.overprediction, found.underprediction] == pytest.approx(
        np.array(expected) / 11.5
    )
    assert found.wis == pytest.approx(sum(expected) / 11.5)


def test_a_score_by_hand():
    found = epiloop.score(submission(), TRUTH, baseline=submission(value=[10, 10, 10]))
    assert found.wis == pytest.approx(2 * (0.25 * 12 + 0.5 * 10 + 0.75 * 6) / 3)
    assert found.relative_wis == pytest.approx(found.wis / 10)
    assert found.coverage_50 == 0
    assert np.isnan(found.coverage_95)


def test_the_baseline_of_a_random_walk():
    walk = 1e4 + np.cumsum(np.random.default_rng(0).normal(0, 10, 4000))
    found = flat_quantiles(walk, 4, levels=np.array([0.1, 0.5, 0.9])) - walk[-1]
    sd = 10 * np.sqrt([[1], [2], [3], [4]])
    z = stats.norm.ppf([0.1, 0.5, 0.9])
    # The standard error of a sample quantile, from 4,000 changes and then from 2,000 paths, each mirrored.
    se = sd * np.sqrt(0.1 * 0.8 / 2 * (1 / 4000 + 1 / 2000)) / stats.norm.pdf(z[0])
    assert (np.abs(found - sd * z) < 3 * se).all()
    assert found[:, 1] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("forecasts", "words"),
    [
        (submission(value=[8, 15, 14]), "below that of a lower level"),
        (submission(value=[8, None, 14]), "lacks"),
        (submission(output_type_id=[25, 50, 75]), "between 0 and 1"),
        (submission(output_type_id=[0.25, 0.5, 0.9]), "pair up"),
        (submission(output_type="mean"), "no rows"),
        (submission(location="48"), "the reports for"),
        (submission(target_end_date="2025-02-01"), "no forecast has a report"),
        (pd.concat([submission(), submission()]), "given twice"),
        (pd.concat([submission(), submission(target="deaths")]), "several targets"),
        (TRUTH, "not a table of forecasts"),
    ],
)
def test_bad_forecasts(forecasts, words):
    with pytest.raises(InputError, match=words):
        epiloop.score(forecasts, TRUTH)


def test_weekly_forecasts_are_not_scored_against_days():
    days = pd.DataFrame(
        {"date": pd.date_range("2024-01-01", periods=60), "location": "06", "value": [2, 3] * 30}
    )
    forecasts = pd.concat([submission(), submission(horizon=1, target_end_date="2024-02-10")])
    with pytest.raises(InputError, match="covers 7 days"):
        epiloop.score(forecasts, days)
    with pytest.raises(InputError, match="covers 7 days"):
        epiloop.score(submission(target="wk inc flu hosp"), days)

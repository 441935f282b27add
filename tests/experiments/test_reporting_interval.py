"""Summaries of a run do not depend on how seldom it reports."""

import pandas as pd
import pytest
import xarray as xr

import epiloop
from epiloop.experiments import simulate as simulation

SHIP = {
    "extends": "sir",
    "population": 300,
    "parameters": {"beta": 2.5, "gamma": 0.5},
    "initial": {"I": 1},
    "outputs": {"cases": "infection", "ratio": "recovery / (1 + infection)"},
}


def test_early_extinction_has_the_probability_of_a_branching_process():
    runs = epiloop.simulate(SHIP, 84, engine="exact", runs=1000, seed=1, every=14)
    assert runs["outbreak.extinct"].mean() == pytest.approx(0.2, abs=4 * (0.2 * 0.8 / 1000) ** 0.5)


@pytest.mark.parametrize("engine", ["exact", "binomial", "hybrid", "agents"])
def test_a_seed_gives_the_same_outbreaks(engine, monkeypatch):
    monkeypatch.setattr(simulation, "_DAILY_VALUES", 1000)
    options = {"engine": engine, "runs": 12, "seed": 1} | ({"step": 0.02} if engine == "binomial" else {})
    daily, seldom = (epiloop.simulate(SHIP, 28, every=every, **options) for every in (1, 14))
    xr.testing.assert_equal(seldom["I"], daily["I"].sel(day=[0, 14, 28]))
    assert seldom["cases"].sel(day=14).values.tolist() == daily["cases"][:, :15].sum("day").values.tolist()
    assert seldom["ratio"][:, 1].values == pytest.approx(
        (seldom["R"][:, 1] / (1 + seldom["cases"][:, 1])).values
    )


@pytest.mark.parametrize("options", [{}, {"engine": "exact", "runs": 20, "seed": 1}])
def test_compare_and_sweep_give_the_same_measures(options):
    for call in (
        lambda every: epiloop.compare([SHIP], 42, every=every, **options),
        lambda every: epiloop.sweep(SHIP, {"beta": [2, 3]}, 42, every=every, **options),
    ):
        pd.testing.assert_frame_equal(call(14).table, call(1).table)


def test_a_watched_flow_is_the_count_of_an_interval():
    (peak,) = epiloop.compare([SHIP], 42, every=14, watch="infection").table["peak"]
    assert peak == pytest.approx(epiloop.simulate(SHIP, 42, every=14)["cases"].max())


@pytest.mark.parametrize("runs", [5, 600])
def test_summarize_gives_the_same_peaks_and_days_over(runs):
    options = {"engine": "exact", "runs": runs, "seed": 1, "caps": {"I": 20}}
    daily, seldom = (epiloop.summarize(SHIP, 28, every=every, **options) for every in (1, 14))
    kept = ["peak", "peak_day", "final", "days_over"]
    xr.testing.assert_equal(seldom.runs[kept].sel(column="I"), daily.runs[kept].sel(column="I"))
    xr.testing.assert_equal(seldom.runs["total"].sel(column="cases"), daily.runs["total"].sel(column="cases"))
    xr.testing.assert_allclose(
        seldom.days["mean"].sel(column="I"), daily.days["mean"].sel(column="I", day=[0, 14, 28])
    )


def test_the_command_prints_the_same_peak(cli_json):
    daily, seldom = (cli_json("simulate", "sir", "--days", 120, "--every", every) for every in (1, 30))
    assert seldom["columns"]["I"] == pytest.approx(daily["columns"]["I"])


def test_a_streamed_ensemble_is_that_of_simulate(tmp_path):
    options = {"engine": "agents", "runs": 4, "seed": 1, "every": 7}
    epiloop.stream(SHIP, tmp_path / "runs.parquet", 14, **options)
    written = pd.read_parquet(tmp_path / "runs.parquet")["cases"]
    assert written.tolist() == epiloop.simulate(SHIP, 14, **options)["cases"].values.ravel().tolist()

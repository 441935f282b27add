"""What the labels of ages and the index of a pandas object mean."""

import numpy as np
import pandas as pd
import pytest

import epiloop

YEARS = {str(age): 1000 for age in range(90)} | {"90+": 1000}


@pytest.mark.parametrize(
    "labels",
    [
        ["[0,5)", "[5,18)", "18+"],
        ["[0, 5)", "[5.0, 18.0)", "[18,Inf)"],
        ["[0,4]", "(4,17]", "(17,inf]"],
        ["[0;5[", "5-<18", "≥18"],
        ["under 5", "5 to 17 years", "18 and over"],
        ["<=4", "05–17", ">17"],
    ],
)
def test_spellings_of_age_bands(labels):
    age = {"groups": labels, "population": YEARS, "mixing": "even"}
    age["movement"] = {"ageing": {"matrix": {"ageing": True}}}
    run = epiloop.simulate({"compartments": ["S"], "strata": {"age": age}}, 365.25, every=365.25)
    assert run["S"][0].values == pytest.approx([5000, 13_000, 73_000])
    assert float(run["S"][1, 0]) == pytest.approx(5000 * np.exp(-1 / 5))


DATES = pd.to_datetime(["2024-01-01", "2024-01-31", "2024-03-01"])
BETA = pd.Series([0.3, 0.2, 0.1], DATES)
MODEL = {"extends": "sir", "start": "2024-01-01", "outputs": {"b": "beta"}}


@pytest.mark.parametrize(
    "beta",
    [
        BETA,
        BETA[::-1],
        BETA.tz_localize("Asia/Tokyo"),
        BETA.to_period("D"),
        BETA.set_axis(DATES.date),
        BETA.set_axis(DATES.strftime("%Y-%m-%d")),
        BETA.set_axis(DATES - DATES[0]),
        BETA.set_axis(pd.Index([0, 30, 60], name="day")),
    ],
)
@pytest.mark.parametrize("strata", [{}, {"age": {"groups": 3}}])
def test_a_series_indexed_by_dates_is_a_time_series(beta, strata):
    model = MODEL | {"strata": strata}
    for run in (
        epiloop.simulate(model, 90, parameters={"beta": beta}),
        epiloop.simulate(model, 90, parameters=beta.to_frame("beta")),
        epiloop.simulate(model, 90, parameters={"beta": beta.to_xarray()}),
        epiloop.simulate(model | {"parameters": {"beta": beta}}, 90),
    ):
        assert run["b"].values.tolist() == [0.3] * 30 + [0.2] * 30 + [0.1] * 31


def test_a_series_indexed_by_position_still_gives_runs():
    assert epiloop.simulate(MODEL, 1, parameters={"beta": BETA.reset_index(drop=True)}).sizes["run"] == 3


def test_gaps_repeated_dates_and_no_start():
    with pytest.warns(epiloop.EpiloopWarning, match="1 of 3"):
        run = epiloop.simulate(MODEL, 40, parameters={"beta": BETA.where(BETA != 0.2)})
    assert float(run["b"][-1]) == 0.3
    with pytest.raises(epiloop.InputError, match="of its own"):
        epiloop.simulate(MODEL, 1, parameters={"beta": pd.concat([BETA, BETA])})
    with pytest.raises(epiloop.InputError, match="no start"):
        epiloop.simulate("sir", 1, parameters={"beta": BETA})

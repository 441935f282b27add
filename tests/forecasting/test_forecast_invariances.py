"""A forecast or a score as of a date rests only on its own target's rows up to that date, in any order."""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epiloop
from epiloop.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EXAMPLES = int(os.environ.get("EPILOOP_EXAMPLES", "10"))
TARGET = "flu"


@dataclass
class Case:
    reports: pd.DataFrame
    as_of: pd.Timestamp
    step: pd.Timedelta
    options: dict
    seed: int

    def __repr__(self):
        return f"{self.as_of}, {self.options}, seed {self.seed}\n{self.reports}"


@st.composite
def cases(draw):
    seed = draw(st.integers(0, 10_000))
    random = np.random.default_rng(seed)
    step = pd.Timedelta(days=draw(st.sampled_from([1, 7])))
    dates = pd.date_range("2023-01-07", periods=56 if step.days == 1 else 20, freq=step)
    kind = draw(st.sampled_from(["incidence", "cumulative"]))
    parts = []
    for location in draw(st.lists(st.sampled_from(["06", "US", "+44"]), min_size=1, max_size=2, unique=True)):
        wave = np.exp(np.sin(np.arange(len(dates)) / 4 + random.uniform(0, 6)))
        counts = random.poisson(draw(st.sampled_from([3, 300])) * wave)
        values = counts.cumsum() if kind == "cumulative" else counts
        part = pd.DataFrame({"date": dates, "location": location, "target": TARGET, "value": values})
        parts.append(part[random.random(len(part)) >= draw(st.sampled_from([0, 0.1]))])
    reports = pd.concat(parts, ignore_index=True)
    if draw(st.booleans()):
        first = reports.assign(as_of=reports["date"], value=np.floor(0.9 * reports["value"]))
        reports = pd.concat([first, reports.assign(as_of=reports["date"] + 2 * step)], ignore_index=True)
    options = {"kind": kind} if draw(st.booleans()) else {}
    if repair := draw(st.sampled_from([None, None, "corrections", "backlogs", "zeros"])):
        options["repair"] = repair
    as_of = dates[-draw(st.integers(5, 9))] + pd.Timedelta(days=draw(st.integers(0, step.days - 1)))
    return Case(reports, as_of, step, options, seed)


def outcome(function, *arguments, **options):
    """The result's table, or the code of its refusal."""
    try:
        return function(*arguments, target=TARGET, **options).to_frame()
    except InputError as error:
        return error.code


def assert_same(found, expected, change):
    assert type(found) is type(expected), (change, found, expected)
    if isinstance(expected, str):
        assert found == expected, change
    else:
        pd.testing.assert_frame_equal(found, expected, obj=change)


def disguises(reports, random):
    """The same reports among other rows and columns, and in another order."""
    other = reports.assign(target="covid", value=random.poisson(900, len(reports)))
    other["date"] += pd.Timedelta(days=3)
    extra = {"rate": random.random(len(reports)), "deaths": random.poisson(5, len(reports)), "note": "x"}
    return {
        "other targets": pd.concat([other, reports], ignore_index=True),
        "other columns": reports.assign(**extra).iloc[:, ::-1],
        "row order": reports.sample(frac=1, random_state=random).reset_index(drop=True),
    }


def later_changed(reports, later, random):
    """The reports without the `later` rows, and with other values and another location in them."""
    spoiled = reports.assign(value=np.where(later, random.uniform(0, 5000, len(reports)), reports["value"]))
    newcomer = (
        spoiled[later].assign(location="new").drop_duplicates(["date", "as_of"][: 1 + ("as_of" in reports)])
    )
    return {"later rows cut": reports[~later], "later rows changed": pd.concat([spoiled, newcomer])}


@settings(max_examples=EXAMPLES)
@given(cases())
def test_a_forecast_rests_only_on_what_was_known(case):
    random, reports = np.random.default_rng(case.seed), case.reports
    options = {"as_of": case.as_of.date(), "horizons": 2, **case.options}
    expected = outcome(epiloop.forecast, reports, **options)
    later = reports.get("as_of", reports["date"]) > case.as_of
    for change, changed in (disguises(reports, random) | later_changed(reports, later, random)).items():
        assert_same(outcome(epiloop.forecast, changed, **options), expected, change)


@settings(max_examples=EXAMPLES)
@given(cases(), st.sets(st.integers(0, 3), min_size=1))
def test_a_score_rests_only_on_its_observation_and_on_what_the_baseline_knew(case, horizons):
    random, reports = np.random.default_rng(case.seed), case.reports
    reference = reports["date"][reports["date"] <= case.as_of].max()
    forecasts = pd.DataFrame(
        {
            "reference_date": reference,
            "target": TARGET,
            "horizon": horizon,
            "target_end_date": reference + horizon * case.step,
            "location": location,
            "output_type": "quantile",
            "output_type_id": level,
            "value": 400 * level,
        }
        for location in reports["location"].unique()
        for horizon in range(4)
        for level in (0.25, 0.5, 0.75)
    )
    expected = outcome(epiloop.score, forecasts, reports, **case.options)
    for change, changed in disguises(reports, random).items():
        shuffled = forecasts.sample(frac=1, random_state=random)
        assert_same(outcome(epiloop.score, shuffled, changed, **case.options), expected, change)
    if isinstance(expected, str):
        return

    kept = expected[expected["horizon"].isin(horizons)].reset_index(drop=True)
    found = outcome(epiloop.score, forecasts[forecasts["horizon"].isin(horizons)], reports, **case.options)
    assert_same(found, kept if len(kept) else "F007", "other horizons")
    # The observations are the final ones, so later rows do bear on their repair and on a guess of their kind.
    if case.options.keys() == {"kind"}:
        later = reports["date"] > forecasts["target_end_date"].max()
        for change, changed in later_changed(reports, later, random).items():
            assert_same(outcome(epiloop.score, forecasts, changed, **case.options), expected, change)

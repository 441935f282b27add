"""Random tables of reports, read by epiloop and by plain pandas. EPILOOP_EXAMPLES sets how many."""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import epiloop
from epiloop.forecasting.archive import open_archive

pytestmark = pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning", "error::RuntimeWarning")
examples = settings(max_examples=int(os.environ.get("EPILOOP_EXAMPLES", "15")))

# The name of the column of dates, the frequency, and whether a date is the start of its period.
CALENDARS = [
    ("date", "D", False),
    ("week_ending", "W-SAT", False),
    ("week_start", "W-SUN", True),
    ("date", "M", False),
    ("date", "M", True),
]
PLACES = ["North", "06", "NA", "National Park District", "New York"]
READINGS = [{}, {"kind": "incidence"}, {"kind": "cumulative"}, {"covers": "gap", "absent": None}]
TARGETS = ["wk inc flu hosp", "wk inc covid hosp"]


@dataclass
class Reports:
    rows: pd.DataFrame  # period, place, age, target, as_of and cases, whichever of them the file shows
    date_name: str
    by_start: bool
    place_name: str
    labels: list
    wide: bool
    form: str
    until: pd.Timestamp | None
    choices: dict
    seed: int

    def dates(self, periods):
        periods = pd.PeriodIndex(periods)
        return periods.start_time if self.by_start else periods.end_time.normalize()

    def options(self):
        where = {self.place_name: self.choices["place"]} if self.choices["place"] else None
        until = self.until and self.until.date()
        return {"where": where, "until": until, "absent": self.choices["absent"]}

    def known(self):
        """The rows that existed on `until`."""
        if self.until is None:
            return self.rows
        ended = self.rows["period"].dt.end_time.dt.normalize() <= self.until
        published = self.rows["as_of"] <= self.until if "as_of" in self.labels else True
        return self.rows[ended & published]

    def chosen(self):
        rows = self.known()
        rows = rows[rows["target"] == TARGETS[0]]
        return rows[rows["place"] == self.choices["place"]] if self.choices["place"] else rows

    def source(self, rows, folder, disorder):
        """The rows as a file or a DataFrame. `disorder` shuffles them and adds columns of no interest."""
        random = np.random.default_rng(self.seed)
        table = rows[[*self.labels, "cases"]].rename(columns={"place": self.place_name})
        typed = self.form != "csv" and not self.by_start and self.seed % 2
        dates = rows["period"] if typed else self.dates(rows["period"]).strftime("%Y-%m-%d")
        table.insert(0, self.date_name, dates)
        if self.wide:
            table = table.pivot(index=list(table.columns[1:-1]), columns=self.date_name, values="cases")
            table = table.rename(columns=str if self.form != "frame" else lambda name: name).reset_index()
        if disorder:
            table["status"] = random.choice(["provisional", "final"], len(table))
            table["laboratory"] = random.choice(["hospital", "community"], len(table))
            table["deaths"] = random.integers(0, 3, len(table))
            table = table.sample(frac=1, random_state=random).sample(frac=1, axis=1, random_state=random)
        if self.form == "frame":
            return table
        path = folder / f"reports.{self.form}"
        table.to_csv(path, index=False) if self.form == "csv" else table.to_parquet(path)
        return path


@st.composite
def reports(draw):
    date_name, frequency, by_start = draw(st.sampled_from(CALENDARS))
    first = pd.Timestamp("2019-12-01") + pd.Timedelta(days=draw(st.integers(0, 1500)))
    periods = pd.period_range(first, periods=draw(st.integers(10, 30)), freq=frequency)
    ends = periods.end_time.normalize()
    places = draw(st.lists(st.sampled_from(PLACES), min_size=1, max_size=3, unique=True))
    ages = draw(st.sampled_from([["all"], ["0-17", "18+"]]))
    targets = TARGETS[: draw(st.integers(1, 2))]
    versions = draw(st.sampled_from([0, 0, 2, 4]))
    # A header has no name that could say that its weeks are dated by their start.
    wide = date_name != "week_start" and draw(st.integers(0, 3)) == 0
    seed = draw(st.integers(0, 2**16))
    random = np.random.default_rng(seed)

    published = ends[-1:]
    if versions:
        published = ends[np.sort(random.choice(np.arange(6, len(ends)), versions, replace=False))]
        published += pd.Timedelta(days=draw(st.integers(0, 4)))
    levels = {"period": periods, "place": places, "age": ages, "target": targets, "as_of": published}
    rows = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    rows = rows[rows["period"].dt.end_time.dt.normalize() <= rows["as_of"]]
    growth = draw(st.sampled_from([1, 1.3])) ** (rows["period"].astype("int64") - periods[0].ordinal)
    rows = rows.assign(cases=random.poisson(draw(st.sampled_from([2, 60])) * growth))
    if not wide:
        # The first dates stay, so that the spacing is beyond doubt.
        gaps = draw(st.sets(st.sampled_from(list(periods[6:])), max_size=2))
        rows = rows[~rows["period"].isin(gaps)]
        if versions and draw(st.booleans()):  # later versions list only the rows that they revise
            is_new = ~rows.duplicated(["period", "place", "age", "target"])
            rows = rows[is_new | (random.random(len(rows)) < 0.5)]

    shown = {"place": True, "age": len(ages) > 1, "target": len(targets) > 1, "as_of": versions > 0}
    until = None
    if draw(st.booleans()):
        earliest = published[0] if versions else ends[5]
        until = earliest + pd.Timedelta(days=draw(st.integers(0, max((ends[-1] - earliest).days, 0))))
    choices = {
        "place": draw(st.sampled_from([None, *places])),
        "absent": None if wide else draw(st.sampled_from([None, "zero", "missing"])),
    }
    return Reports(
        rows=rows,
        date_name=date_name,
        by_start=by_start,
        place_name=draw(st.sampled_from(["region", "site"])),
        labels=[name for name in shown if shown[name]],
        wide=wide,
        form=draw(st.sampled_from(["csv", "parquet", "frame"])),
        until=until,
        choices=choices,
        seed=seed,
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


def arguments(table):
    target = {"target": TARGETS[0]} if "target" in table.labels else {}
    return {"column": None if table.wide else "cases", **table.options(), **target}


@examples
@given(reports(), st.booleans())
def test_the_series_is_the_sum_of_the_latest_versions_of_one_target(folder, table, disorder):
    latest = table.chosen().sort_values("as_of").groupby(["period", "place", "age"])["cases"].last()
    expected = latest.groupby("period").sum().astype(float)
    if absent := table.choices["absent"]:
        periods = pd.period_range(expected.index[0], expected.index[-1])
        if absent == "zero" and table.until is not None and "as_of" not in table.labels:
            periods = pd.period_range(periods[0], table.until.to_period(periods.freq))
            periods = periods[periods.end_time.normalize() <= table.until]
        expected = expected.reindex(periods, fill_value=0 if absent == "zero" else np.nan)

    found = epiloop.data(table.source(table.rows, folder, disorder), kind="incidence", **arguments(table))
    values = pd.Series(found.values, pd.DatetimeIndex(found.dates))
    assert list(values.index) == list(table.dates(expected.index))
    np.testing.assert_array_equal(values, expected)

    starts, ends, _ = found.series.counts()
    periods = expected.dropna().index
    origin = pd.Timestamp(found.series.origin)
    assert list(starts + 1) == list((periods.start_time - origin).days)
    assert list(ends) == list((periods.end_time - origin).days)


def assume_that_dates_stand_for_periods(table, reading):
    """A running total on the first of a month, or a count since the report before, is known on that day."""
    is_of_the_day = reading.get("kind") == "cumulative" or "covers" in reading
    assume(not (is_of_the_day and table.by_start and table.date_name == "date"))


def outcome(command, *words, **options):
    try:
        return command(*words, **options)
    except epiloop.InputError as error:
        return error.code


@examples
@given(reports(), st.sampled_from(READINGS))
def test_rt_is_unchanged_by_later_rows_other_columns_and_any_order(folder, table, reading):
    assume_that_dates_stand_for_periods(table, reading)

    def estimate(rows, disorder):
        source = table.source(rows, folder, disorder)
        found = epiloop.rt(source, si_mean=12, si_sd=4, **arguments(table) | reading)
        return found.rt, found.growth_rate

    assert outcome(estimate, table.rows, True) == outcome(estimate, table.known(), False)


@examples
@given(reports(), st.sampled_from(READINGS))
def test_a_forecast_starts_from_the_same_reports_without_the_later_rows(folder, table, reading):
    assume(table.until is not None)
    assume_that_dates_stand_for_periods(table, reading)
    options = arguments(table) | reading | {"until": None}
    column = options.pop("column")
    target = options.pop("target", None)

    def panel(rows, disorder):
        archive = open_archive(
            table.source(rows, folder, disorder), column, table.place_name, options, target
        )
        found = archive.known(table.until.toordinal())
        return found.kind, found.locations, found.days.tolist(), np.nan_to_num(found.values, nan=-1).tolist()

    assert outcome(panel, table.rows, True) == outcome(panel, table.known(), False)

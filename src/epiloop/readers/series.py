"""Time series from any data file: the one reader behind every command."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Unpack

import numpy as np

from epiloop.errors import InputError, suggest
from epiloop.readers import layouts, names
from epiloop.readers.cells import Floats, count_of, quoted
from epiloop.readers.layouts import Entries, Selection
from epiloop.readers.meaning import cadence, guess_kind, usual_spacing
from epiloop.readers.oddities import Oddity, find_oddities
from epiloop.readers.options import KINDS, Kind, ReadOptions, Source, check_options, listed
from epiloop.readers.repairs import repair
from epiloop.readers.summing import Sums, sum_by_date
from epiloop.readers.tables import load_table
from epiloop.readers.timelines import find_timeline


@dataclass(frozen=True, eq=False)
class Series:
    """Values as reported, with NaN where missing, on ascending `days`."""

    name: str
    origin: datetime.date | None  # the date of day 0; None where the file has only day numbers
    days: Floats
    values: Floats
    kind: Kind
    kind_guessed: bool
    period: float  # the usual spacing, in days
    notes: tuple[str, ...]  # for the caller to show; they include the text of each oddity
    oddities: tuple[Oddity, ...] = field(default=(), repr=False)
    previous: tuple[float, float] | None = None  # the day and value of the last report before `since`
    dated_by_start: bool = False  # whether a date is the first day of its period, as in "week starting"

    def counts(self) -> tuple[Floats, Floats, Floats]:
        """Starts, ends and counts: each observation with the interval (start, end] that it covers."""
        known = ~np.isnan(self.values)
        if self.kind == "cumulative":
            days, totals = self.days[known], self.values[known]
            if self.previous:
                days, totals = np.append(self.previous[0], days), np.append(self.previous[1], totals)
            return days[:-1], days[1:], np.diff(totals)
        lengths = self._lengths()
        if self.dated_by_start:
            starts = self.days - 1
            ends = np.minimum(starts + lengths, np.append(starts[1:], np.inf))
        else:
            ends = self.days
            # Reports that come sooner than usual cannot cover a whole period.
            starts = np.maximum(ends - lengths, np.append(-np.inf, ends[:-1]))
        return starts[known], ends[known], self.values[known]

    def _lengths(self) -> Floats:
        if self.origin is None or not 28 <= self.period <= 31:
            return np.full(len(self.days), self.period)
        dates = np.datetime64(self.origin) + self.days.astype("timedelta64[D]")
        months = dates.astype("datetime64[M]")
        first, following = months.astype("datetime64[D]"), (months + 1).astype("datetime64[D]")
        by_calendar = (dates == first).all() or (dates + 1 == following).all()
        return np.asarray(
            (following - first).astype(float) if by_calendar else np.full(len(dates), self.period)
        )


def read_series(
    source: Source, columns: Sequence[str | None], **options: Unpack[ReadOptions]
) -> list[Series]:
    """One series for each of `columns`, on a common origin. None stands for the only or obvious series."""
    selection = open_selection(source, columns, options)
    return build_series(selection, [layouts.entries(selection, column) for column in columns], options)


def open_selection(source: Source, columns: Sequence[str | None], options: ReadOptions) -> Selection:
    check_options(options)
    if not all(isinstance(column, str | None) for column in columns):
        raise InputError("U001", "a column is named by text")
    clues = tuple(name for name in (*columns, options.get("date_column")) if name)
    table = load_table(source, options, clues)
    return layouts.select(table, find_timeline(table, options), options)


def build_series(selection: Selection, found: Sequence[Entries], options: ReadOptions) -> list[Series]:
    kinds = _given_kinds(selection, [entries.name for entries in found], options)
    built = [_series(selection, entries, kind, options) for entries, kind in zip(found, kinds, strict=True)]
    if not selection.timeline.dated or not built:
        return built
    first = min(series.days[0] for series in built)
    return [
        replace(
            series,
            origin=datetime.date.fromordinal(int(first)),
            days=series.days - first,
            oddities=tuple(
                replace(odd, days=tuple(float(day - first) for day in odd.days)) for odd in series.oddities
            ),
            previous=series.previous and (float(series.previous[0] - first), series.previous[1]),
        )
        for series in built
    ]


def _given_kinds(selection: Selection, wanted: list[str], options: ReadOptions) -> list[Kind | None]:
    given = options.get("kind")
    if not isinstance(given, Mapping):
        given = dict.fromkeys(wanted, given) if given else {}
    kinds: list[Kind | None] = [None] * len(wanted)
    for name, kind in given.items():
        hits = names.matches(str(name), wanted)
        if not hits and not names.matches(str(name), selection.table.names):
            raise InputError(
                "D006",
                f"--kind names {quoted(str(name))}, which is no column",
                hint=suggest(str(name), wanted),
            )
        for at in hits:
            kinds[at] = next((valid for valid in KINDS if valid == kind), None)
    return kinds


def _series(selection: Selection, entries: Entries, given: Kind | None, options: ReadOptions) -> Series:
    timeline = selection.timeline
    sums = sum_by_date(selection, entries)
    notes = [*selection.table.notes, *timeline.notes, *entries.notes, *sums.notes]
    kind, doubts = _kind(entries, sums, given)
    days, values = sums.days, sums.values
    if kind != "incidence" and 0 < (count := int(sums.incomplete.sum())) < len(days) / 2:
        values = np.where(sums.incomplete, np.nan, values)
        notes.append(
            f"The sum is left missing on {count_of(count, 'date')} where a part has skipped a report."
        )
    if names.suggests(entries.name, "rolling"):
        notes.append(
            "The name suggests a rolling sum or average, whose values are not counts of single periods."
        )

    shown = days >= selection.since
    period = usual_spacing(days[shown] if shown.sum() > 2 else days, timeline.unit)
    if repairs := listed(options.get("repair") or []):
        days, values, period, done = repair(days, values, kind, period, repairs)
        shown, notes = days >= selection.since, notes + done
    if np.isnan(values[shown]).all():
        hint = "A sum is missing where any part is; pick one part with --where." if sums.notes else ""
        raise InputError(
            "D007", f"{quoted(entries.name)} has no values in the rows and dates chosen", hint=hint
        )
    earlier = np.flatnonzero(~shown & ~np.isnan(values))
    previous = (float(days[earlier[-1]]), float(values[earlier[-1]])) if len(earlier) else None

    # The report before `since` is examined too, since the first count is a difference from it.
    examined = shown.copy()
    examined[earlier[-1:]] = kind == "cumulative"
    oddities = find_oddities(days[examined], values[examined], kind, period, timeline.dated, timeline.label)
    days, values = days[shown], values[shown]
    by_start = kind != "cumulative" and _dated_by_start(selection, days, period)
    if period != 1 and kind == "incidence":
        covers = f"the {period:g} days" if not 28 <= period <= 31 else "the month"
        side = "from" if by_start else "up to"
        notes.append(f"Reports are {cadence(days, period)}: each count covers {covers} {side} its date.")
    notes += doubts + [oddity.text for oddity in oddities]
    return Series(
        entries.name,
        None,
        days,
        values,
        kind,
        not given,
        float(period),
        tuple(notes),
        tuple(oddities),
        previous,
        by_start,
    )


def _kind(entries: Entries, sums: Sums, given: Kind | None) -> tuple[Kind, list[str]]:
    if entries.rows is None:
        if given not in (None, "incidence"):
            raise InputError("U001", f"the rows of a line list count as incidence, not as {given}")
        return "incidence", []
    complete = sums.values[~sums.incomplete] if sums.incomplete.mean() < 0.5 else sums.values
    guessed, doubts = guess_kind(entries.name, complete)
    if given is None:
        return guessed, doubts
    steps = np.diff(complete[complete > 0])
    if given == "cumulative" and (steps < 0).sum() > max(2, len(steps) / 4):
        return given, [
            "The series is read as cumulative, as asked, but it falls too often to be a running total."
        ]
    return given, []


def _dated_by_start(selection: Selection, days: Floats, period: float) -> bool:
    timeline = selection.timeline
    if not timeline.dated or timeline.unit != 1 or period == 1:
        return False
    if 28 <= period <= 31 and all(datetime.date.fromordinal(int(day)).day == 1 for day in days):
        return True
    return not timeline.wide and names.suggests(selection.table.names[timeline.columns[0]], "start")

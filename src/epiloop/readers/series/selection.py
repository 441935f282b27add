"""The rows of a table that pass the filters and had been published by `until`."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from epiloop.errors import InputError
from epiloop.readers.formats.tables import Table
from epiloop.readers.options import ReadOptions, Where
from epiloop.readers.parsing.cells import (
    Floats,
    Indices,
    distinct,
    quoted,
)
from epiloop.readers.series import hubs
from epiloop.readers.series.revisions.delay_columns import DelayColumns, find_delay_columns
from epiloop.readers.series.revisions.report_dates import (
    SILENCE,
    is_closed,
    read_report_dates,
    unasked_report_dates,
)
from epiloop.readers.series.revisions.versions import Versions, find_dates, read_versions, report_column
from epiloop.readers.series.time_axis import Timeline, dated_rows, parse_bound


@dataclass(frozen=True)
class Selection:
    """The rows that pass the filters, as known on `until`. Those before `since` are kept, as history."""

    table: Table
    timeline: Timeline
    rows: Indices
    undated: Indices
    since: float
    until: float
    versions: Versions | None
    filtered: frozenset[int]  # the columns in which the user has chosen the labels
    constant: frozenset[int] = frozenset()  # columns known to have one value in all of `rows`
    triangle: DelayColumns | None = None
    revisions: Literal["add", "replace"] | None = None  # what a later report does, if the user has said

    @property
    def other_columns(self) -> list[int]:
        """All but those that date the rows or their versions, and those of a reporting triangle."""
        dating = [*self.timeline.columns, *([self.versions.column] if self.versions else [])]
        dating += self.triangle.columns if self.triangle else []
        return sorted(set(range(len(self.table.names))) - set(dating))

    def of_rows(self, rows: Indices) -> "Selection":
        """These dated rows instead, with the columns that are constant in them found once for every later use."""
        constant = frozenset(at for at in self.other_columns if self.table.grid.is_constant(at, rows))
        return replace(self, rows=rows, undated=rows[:0], constant=constant)

    def as_of(self, day: float) -> "Selection":
        """Without the rows that are dated or were published after `day`."""
        rows = self.rows
        if self.versions:
            rows = rows[self.versions.days[rows] <= day]
        if not self.timeline.wide:
            rows = rows[self.timeline.days[rows] <= day]
        return replace(self, rows=rows, until=min(day, self.until))

    def version_days(self) -> Floats:
        """The days on which the rows changed, in any layout of revised data."""
        if self.triangle:
            return np.unique(self.timeline.days[self.rows]) + float(self.triangle.delays[0])
        return distinct(self.versions.days[self.rows]) if self.versions else np.empty(0)

    def with_unasked_report_dates(self, options: ReadOptions) -> "Selection":
        """For a line list: as known on `until`, if a column plainly holds its report dates."""
        if self.versions or self.timeline.wide or options.get("report_date"):
            return self
        versions, notes = unasked_report_dates(self.table, self.timeline, self.rows, options)
        found = replace(self, versions=versions, timeline=_with_notes(self.timeline, notes))
        return _published_by_until(found, versions, found.version_days()) if versions else found

    def has_data(self) -> bool:
        days = self.timeline.days if self.timeline.wide else self.timeline.days[self.rows]
        return len(self.rows) > 0 and bool(((days >= self.since) & (days <= self.until)).any())

    def covered_days(self) -> Floats:
        """The dates on which the file had a row by `until`, whether or not that row passes the filters."""
        known = self.timeline.days <= self.until
        if self.versions and not self.timeline.wide:
            known &= self.versions.days <= self.until
            known[self.rows] = True
        covered = np.unique(self.timeline.days[known])
        is_daily = self.timeline.unit == 1 and np.diff(covered).min(initial=7) < 7 and not (covered % 1).any()
        if not (self.versions and self.versions.are_reports and is_daily):
            return covered
        # The file goes on to the present, whose cases are not yet reported, unless it was closed before that.
        if is_closed(self.timeline.days[known], self.versions.days[known]):
            return covered
        return np.union1d(covered, [self.present()])

    def present(self) -> float:
        """The day up to which the file's report dates are complete, whether or not a row passes the filters."""
        assert self.versions is not None
        last = np.ceil(self.versions.days[self.versions.days <= self.until].max(initial=-np.inf))
        return float(self.until if self.until - last < SILENCE else last)


def select(table: Table, options: ReadOptions, dates: tuple[Timeline, int | None] | None = None) -> Selection:
    """`dates` is the result of `find_dates`, if the caller has it already."""
    timeline, version_column = dates or find_dates(table, options)
    since = parse_bound(timeline, options, "since")
    until = parse_bound(timeline, options, "until")
    where = options.get("where") or {}
    target = options.get("target")
    names = list(where) if target is None else [*where, "target"]
    rows = filtered_rows(table, where, target)
    filtered = frozenset(table.column(name) for name in names)
    undated = rows[:0]
    if not timeline.wide:
        rows, undated = dated_rows(table, timeline, rows)
    versions = None if version_column is None else read_versions(table, version_column, rows, options)
    reports = report_column(table, options)
    if reports is not None and reports != version_column:
        _check_one_version(table, versions, rows)
        versions, notes = read_report_dates(table, timeline, reports, rows, options)
        timeline = _with_notes(timeline, notes)
    triangle = None if versions or timeline.wide else find_delay_columns(table, timeline)
    whole = Selection(
        table,
        timeline,
        rows,
        undated,
        since,
        math.inf,
        versions,
        filtered,
        triangle=triangle,
        revisions=options.get("revisions"),
    )
    selection = replace(replace(whole, versions=None).as_of(until), versions=versions)
    if not selection.has_data():
        days = timeline.days if timeline.wide else timeline.days[rows]
        span = f"{timeline.label(days.min())} to {timeline.label(days.max())}"
        raise InputError("D007", f"no data lie between --since and --until: the rows run from {span}")
    if versions:
        selection = _published_by_until(selection, versions, distinct(versions.days[rows]))
    if not timeline.wide:
        _check_labels_are_filled(table, selection.rows, options)
    return selection


def _with_notes(timeline: Timeline, notes: list[str]) -> Timeline:
    return replace(timeline, notes=[*timeline.notes, *notes])


def _check_one_version(table: Table, versions: Versions | None, rows: Indices) -> None:
    if versions and np.ptp(versions.times[rows]):
        name = table.names[versions.column]
        hint = f"Choose one with --where {name}=DATE, or leave out --report-date."
        raise InputError(
            "D016", f"report dates need a single version, and {quoted(name)} has several", hint=hint
        )


def filtered_rows(table: Table, where: Where, target: str | None) -> Indices:
    """The rows of `target` that pass the filters. A hub's indicator rows stay only if a filter asks for them."""
    rows = table.select(where)
    if target is not None:
        rows = replace(table, rows=rows).select({"target": target})
    if hubs.column_named(table, "output type") in [table.column(name) for name in where]:
        return rows
    return hubs.without_indicators(table, rows)


def _published_by_until(selection: Selection, versions: Versions, published: Floats) -> Selection:
    name = selection.table.names[versions.column]
    first = selection.timeline.label(versions.days[selection.rows].min())
    if len(published) == 1 and not versions.are_reports and published[0] > selection.until:
        # With no other version to take, the user can only mean to cut this one short.
        if versions.column not in selection.filtered:
            selection.table.notes.append(
                f"The only version in {quoted(name)} is that of {first}, so it may hold revisions made "
                "after --until."
            )
        return selection
    known = selection.as_of(selection.until)
    if not known.has_data():
        hint = f"The first version is that of {first}. To cut a later one short, choose it with --where {name}=DATE."
        hint = f"The first report is that of {first}." if versions.are_reports else hint
        raise InputError("D007", "none of the dates chosen had been published by --until", hint=hint)
    return known


def _check_labels_are_filled(table: Table, rows: Indices, options: ReadOptions) -> None:
    """Reports often label only the first row of each group, and a filter would then keep that row alone."""
    for name in options.get("where") or {} if len(rows) < 100 else ():
        column = table.column(name)
        following = table.rows[np.minimum(np.flatnonzero(np.isin(table.rows, rows)) + 1, len(table.rows) - 1)]
        if all(table.grid.texts(column, rows)) and not any(table.grid.texts(column, following)):
            table.notes.append(
                f"The rows after those chosen have nothing in {quoted(table.names[column])}, and are left out. "
                "If they belong to the label above them, fill it in."
            )

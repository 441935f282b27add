"""A data file by location and version, which tells what was known on any day."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from epiloop.errors import InputError
from epiloop.estimation.forecasting import targets
from epiloop.estimation.forecasting.panel import Panel, align, spelled, when
from epiloop.readers import layouts, names
from epiloop.readers.cells import Floats, Indices, as_code, plain, quoted, some
from epiloop.readers.layouts import Selection
from epiloop.readers.options import ReadOptions, Source, check_options
from epiloop.readers.series import Series, build_series
from epiloop.readers.tables import Table, load_table
from epiloop.readers.timelines import bound, dated_rows, find_timeline

EVERYWHERE = "all"  # the location of a file that names none
_PANELS_KEPT = 128
_VERSION_NAMES = ("as of", "asof", "vintage", "version", "issue", "issue date")


@dataclass(frozen=True, eq=False)
class Archive:
    selection: Selection
    column: str | None
    options: ReadOptions
    places: dict[str, Indices]  # the rows of each location
    versions: Floats | None  # the day on which each row of the file was published
    target: str | None = None  # where the file has a column of targets
    _panels: dict[float, Panel | None] = field(default_factory=dict, init=False)

    @property
    def dated(self) -> bool:
        return self.selection.timeline.dated

    @cached_property
    def version_days(self) -> Floats:
        return np.empty(0) if self.versions is None else np.unique(self.versions[self.selection.rows])

    def day(self, option: str, value: object) -> float:
        """A date or day number that the user gave."""
        try:
            return bound(self.selection.timeline, ReadOptions(until=str(value)), "until")
        except InputError as error:
            raise InputError(error.code, error.message.replace("--until", option)) from None

    def known(self, day: float = math.inf) -> Panel:
        """The data as they stood on `day`. Even their kind, period and repairs rest on nothing later."""
        if panel := self.known_if_any(day):
            return panel
        by = f" by {spelled(when(day, self.dated))}" if math.isfinite(day) else ""
        hint = ""
        if len(self.version_days) and day < self.version_days[0]:
            hint = f"The first version is that of {spelled(when(self.version_days[0], self.dated))}."
        raise InputError("F002", f"too few points: no count had been reported{by}", hint=hint)

    def known_if_any(self, day: float) -> Panel | None:
        if day not in self._panels:
            if len(self._panels) > _PANELS_KEPT:
                del self._panels[next(iter(self._panels))]
            found, notes = self.series(day)
            self._panels[day] = align(found, day, notes)
        return self._panels[day]

    def series(self, day: float = math.inf) -> tuple[dict[str, Series], tuple[str, ...]]:
        """Each location's series, all of one kind, and the notes on them."""
        found = self._read(day, self.options)
        kinds = [series.kind for series in found.values()]
        if len(set(kinds)) > 1:
            found = self._read(day, {**self.options, "kind": max(kinds, key=kinds.count)})
        concerned: dict[str, list[str]] = {}
        for location, series in found.items():
            for note in series.notes:
                concerned.setdefault(note, []).append(location)
        notes = [
            note if len(where) == len(found) else f"{some(where)}: {note}"
            for note, where in concerned.items()
        ]
        if len(set(kinds)) > 1:
            kind = max(kinds, key=kinds.count)
            notes.append(
                f"The locations differ in shape, and all are taken as {kind}. Give --kind to be sure."
            )
        return found, tuple(notes)

    def _read(self, day: float, options: ReadOptions) -> dict[str, Series]:
        found = {}
        for location, rows in self.places.items():
            selection = replace(
                self.selection,
                rows=self._rows_known(rows, day),
                undated=rows[:0],
                until=min(day, self.selection.until),
            )
            timeline = selection.timeline
            days = timeline.days if timeline.wide else timeline.days[selection.rows]
            if not ((days >= selection.since) & (days <= selection.until)).any():
                continue
            try:
                (found[location],) = build_series(
                    selection, [layouts.entries(selection, self.column)], options
                )
            except InputError as error:
                if error.code != "D007":  # a location without values yet is simply not there
                    raise
        return found

    def _rows_known(self, rows: Indices, day: float) -> Indices:
        """For each date up to `day`, the rows of the latest version by then that has the date."""
        timeline = self.selection.timeline
        if self.versions is not None:
            rows = rows[self.versions[rows] <= day]
        if not timeline.wide:
            rows = rows[timeline.days[rows] <= day]
        if self.versions is None:
            return rows
        dates, date = np.unique(timeline.days[rows], return_inverse=True)
        latest = np.full(len(dates), -np.inf)
        np.maximum.at(latest, date, self.versions[rows])
        return np.asarray(rows[self.versions[rows] == latest[date]])


def open_archive(
    source: Source, column: str | None, by: str | None, options: ReadOptions, target: str | None = None
) -> Archive:
    """`by` names the column of locations; the default is the column "location", if there is one.

    `target` selects rows, in a file with a column of targets.
    """
    return archive_of(read_reports(source, column, by, options), column, by, options, target)


def read_reports(source: Source, column: str | None, by: str | None, options: ReadOptions) -> Table:
    check_options(options)
    if not all(isinstance(name, str | None) for name in (column, by)):
        raise InputError("U001", "a column is named by text")
    return load_table(
        source, options, tuple(name for name in (column, by, options.get("date_column")) if name)
    )


def value_column(table: Table) -> str | None:
    """The column of values in a hub's table, if it has just one."""
    found = [name for name in table.names if plain(name) in targets.VALUES]
    is_hubs = targets.column_named(table, "observation", "oracle value", "target end date") is not None
    return found[0] if len(found) == 1 and is_hubs else None


def archive_of(
    table: Table, column: str | None, by: str | None, options: ReadOptions, target: str | None
) -> Archive:
    if not isinstance(target, str | None):
        raise InputError("U001", "a target is named by text")
    ends = targets.column_named(table, "target end date")
    if ends is not None and not options.get("date_column"):
        options = {**options, "date_column": table.names[ends]}
    version_at, reading = _version_column(table, options)
    timeline = find_timeline(table, reading)
    if timeline.wide and column and names.matches(column, targets.of_rows(table, table.rows)):
        target = column  # the series of a wide table are its rows
    if by is not None and table.column(by) == targets.target_column(table):
        target = None  # each target is forecast apart, as a location is
    else:
        target, reading = targets.chosen(table, reading, target)
    reading = targets.without_indicators(table, reading)
    selection = layouts.select(table, timeline, reading)
    if column is None and not timeline.wide:
        column = value_column(table) or _obvious_column(selection, by)
    versions = None
    if version_at is not None and not timeline.wide:
        published = find_timeline(table, {**options, "date_column": table.names[version_at]})
        _, unversioned = dated_rows(table, published, selection.rows)
        if len(unversioned):
            message = f"this row has no date in {quoted(table.names[version_at])}, so its version is unknown"
            raise InputError("F004", message, table.grid.place(unversioned[0]))
        versions = published.days
    return Archive(selection, column, options, _places(table, selection.rows, by), versions, target)


def _obvious_column(selection: Selection, by: str | None) -> str | None:
    table = selection.table
    named = [table.column(by)] if by else names.matches("location", table.names)
    numeric = [at for at in layouts.measures(selection) if at not in named]
    numeric = [at for at in numeric if plain(table.names[at]) in targets.VALUES] or numeric
    return table.names[numeric[0]] if named and len(numeric) == 1 else layouts.obvious_column(selection)


def _version_column(table: Table, options: ReadOptions) -> tuple[int | None, ReadOptions]:
    """The column that dates each version, and options that keep it from being taken for the dates."""
    found = [
        at
        for at, name in enumerate(table.names)
        if plain(name) in _VERSION_NAMES and table.holds(at) == "date"
    ]
    if not found:
        return None, options
    if given := options.get("date_column"):
        return (None if table.column(given) == found[0] else found[0]), options
    if find_timeline(table, options).columns != found[:1]:
        return found[0], options
    others = [at for at in range(len(table.names)) if at not in found]
    dates = [at for at in others if table.holds(at) == "date"]
    dates += [at for at in others if names.suggests(table.names[at], "week") and table.holds(at) == "number"]
    dates = [at for at in dates if not names.suggests(table.names[at], "count", "incidence")]
    return (found[0], {**options, "date_column": table.names[dates[0]]}) if dates else (None, options)


def _places(table: Table, rows: Indices, by: str | None) -> dict[str, Indices]:
    if by is None and not names.matches("location", table.names):
        return {EVERYWHERE: rows}
    codes, labels = table.grid.cells(table.column(by or "location"), rows).labels()
    spellings: dict[str, list[int]] = {}
    for at, label in enumerate(labels):
        spellings.setdefault(as_code(label) or "unnamed", []).append(at)
    return {name: rows[np.isin(codes, spellings[name])] for name in sorted(spellings)}

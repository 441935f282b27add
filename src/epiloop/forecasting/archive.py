"""A data file by location and vintage, which gives the data as they stood on any day."""

import math
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np

from epiloop.errors import InputError
from epiloop.experiments.groups import merged_notes
from epiloop.forecasting import targets
from epiloop.forecasting.panel import Panel, align
from epiloop.readers.formats.tables import Table, load_table
from epiloop.readers.options import Kind, ReadOptions, Source, check_options
from epiloop.readers.parsing import column_names as names
from epiloop.readers.parsing.cells import Floats, Indices, as_code, normalized
from epiloop.readers.series import hubs, layouts
from epiloop.readers.series.days import date_or_day, format_day
from epiloop.readers.series.read import Series, build_series, for_columns
from epiloop.readers.series.revisions.versions import find_dates
from epiloop.readers.series.selection import Selection, select
from epiloop.readers.series.time_axis import parse_bound

_PANELS_KEPT = 128


@dataclass(frozen=True, eq=False)
class Archive:
    selection: Selection
    column: str | None
    options: ReadOptions
    places: dict[str, Indices]  # the rows of each location
    target: str | None = None  # where the file has a column of targets
    guesses: tuple[str, ...] = ()  # notes on what was settled once, for all locations
    by: int | None = None  # the column of locations
    _panels: dict[tuple[float, bool], Panel | None] = field(default_factory=dict, init=False)
    _last_read: dict[float, dict[str, Series]] = field(default_factory=dict, init=False)

    @property
    def dated(self) -> bool:
        return self.selection.timeline.dated

    @property
    def is_versioned(self) -> bool:
        return len(self.version_days) > 0

    @cached_property
    def version_days(self) -> Floats:
        return self.selection.version_days()

    @cached_property
    def location_names(self) -> dict[str, str]:
        """From a hub's column location_name, for the locations that it names in one way."""
        table = self.selection.table
        at = hubs.column_named(table, "location name")
        if at is None or self.by is None or table.normalized_names[self.by] != "location":
            return {}
        found = {location: table.grid.cells(at, rows).labels()[1] for location, rows in self.places.items()}
        return {location: each[0] for location, each in found.items() if len(each) == 1 and each[0]}

    @cached_property
    def _by_location(self) -> dict[str, Selection]:
        return {location: self.selection.of_rows(rows) for location, rows in self.places.items()}

    def day(self, option: str, value: object) -> float:
        """A date or day number that the user gave."""
        try:
            return parse_bound(self.selection.timeline, ReadOptions(until=str(value)), "until")
        except InputError as error:
            raise InputError(error.code, error.message.replace("--until", option)) from None

    def known(self, day: float = math.inf, *, with_notes: bool = True) -> Panel:
        """The data as they stood on `day`. Even their kind, period and repairs rest on nothing later."""
        if panel := self.panel(day, with_notes=with_notes):
            return panel
        by = f" by {format_day(date_or_day(day, self.dated))}" if math.isfinite(day) else ""
        hint = ""
        if len(self.version_days) and day < self.version_days[0]:
            hint = (
                f"The first version is that of {format_day(date_or_day(self.version_days[0], self.dated))}."
            )
        raise InputError("F002", f"too few points: no count had been reported{by}", hint=hint)

    def known_if_any(self, day: float) -> Panel | None:
        """None if there were no data yet, or too few to tell their kind."""
        try:
            return self.panel(day)
        except InputError as error:
            if error.code != "D015":
                raise
            return None

    def panel(self, day: float, *, with_notes: bool = False) -> Panel | None:
        """Notes take much of the time of reading, so they may be left out unless they are asked for."""
        key = (day, with_notes or (day, True) in self._panels)
        if key not in self._panels:
            if len(self._panels) > _PANELS_KEPT:
                del self._panels[next(iter(self._panels))]
            found, notes = self.series(day, with_notes=with_notes)
            self._panels[key] = align(found, day, notes)
            self._last_read.clear()
            self._last_read[day] = found
        return self._panels[key]

    def series_of_panel(self, day: float) -> dict[str, Series]:
        """Those of the last panel are kept, and no others, since their revisions take much memory."""
        return self._last_read.get(day) or self.series(day, with_notes=False)[0]

    def series(
        self, day: float = math.inf, *, with_notes: bool = True
    ) -> tuple[dict[str, Series], tuple[str, ...]]:
        """Each location's series, all of one kind, and the notes on them."""
        return self._latest if day == math.inf and with_notes else self._series(day, with_notes)

    @cached_property
    def _latest(self) -> tuple[dict[str, Series], tuple[str, ...]]:
        """Kept, since a backtest both plans by these and scores against them."""
        return self._series(math.inf, with_notes=True)

    def _series(self, day: float, with_notes: bool) -> tuple[dict[str, Series], tuple[str, ...]]:
        found = self._read(day, self.options, with_notes)
        assumed = []
        if kind := _common_kind(list(found.values())):
            found = self._read(day, {**self.options, "kind": kind}, with_notes)
            assumed = [f"The locations differ in shape, and all are taken as {kind}. Give --kind to be sure."]
        return found, (
            *self.guesses,
            *merged_notes({location: series.notes for location, series in found.items()}),
            *assumed,
        )

    def _read(self, day: float, options: ReadOptions, with_notes: bool) -> dict[str, Series]:
        found = {}
        for location, every_version in self._by_location.items():
            selection = every_version.as_of(day)
            if not selection.has_data():
                continue
            try:
                (found[location],) = build_series(
                    selection,
                    [layouts.entries(selection, self.column)],
                    options,
                    allow_open_kind=True,
                    with_notes=with_notes,
                )
            except InputError as error:
                if error.code != "D007":  # a location without values yet is simply not there
                    raise
        return found


def _common_kind(found: list[Series]) -> Kind | None:
    """The kind of most locations, or None if each already has it. One whose own kind is open has no vote."""
    kinds = [series.kind for series in found]
    if undecided := [series for series in found if series.kind_open]:
        kinds = [series.kind for series in found if not series.kind_open and _shows_its_kind(series)]
        if not kinds:
            undecided[0].require_kind()
    elif len(set(kinds)) < 2:
        return None
    return max(kinds, key=kinds.count)


def _shows_its_kind(series: Series) -> bool:
    """A flat series is called incidence only for want of evidence."""
    steps = np.diff(series.values[series.values > 0])
    return series.kind == "cumulative" or bool((steps < 0).sum() > max(1, (steps > 0).sum() / 3))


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


def archive_of(
    table: Table, column: str | None, by: str | None, options: ReadOptions, target: str | None
) -> Archive:
    if not isinstance(target, str | None):
        raise InputError("U001", "a target is named by text")
    ends = hubs.column_named(table, "target end date")
    if ends is not None and not options.get("date_column"):
        options = {**options, "date_column": table.names[ends]}
    timeline, version_column = find_dates(table, options)
    reading = options
    if timeline.wide and column and names.matches(column, hubs.target_names(table, table.rows)):
        target = column  # the series of a wide table are its rows
    if by is not None and table.column(by) == hubs.target_column(table):
        target = None  # each target is forecast apart, as a location is
    else:
        target, reading = targets.chosen(table, reading, target)
    selection = select(table, reading, (timeline, version_column))
    is_line_list = False
    if column is None and not timeline.wide:
        column = hubs.value_column(table) or _obvious_column(selection, by)
        is_line_list = column == layouts.ROWS and not names.matches(column, table.names)
    selection = for_columns(selection, [column], options)
    guesses = (layouts.LINE_LIST_NOTE,) * is_line_list
    at = table.column(by or "location") if by is not None or names.matches("location", table.names) else None
    return Archive(selection, column, options, _places(table, selection.rows, at), target, guesses, at)


def _obvious_column(selection: Selection, by: str | None) -> str | None:
    table = selection.table
    named = [table.column(by)] if by else names.matches("location", table.names)
    numeric = [at for at in layouts.measures(selection) if at not in named]
    numeric = [at for at in numeric if normalized(table.names[at]) in hubs.VALUES] or numeric
    return table.names[numeric[0]] if named and len(numeric) == 1 else layouts.obvious_column(selection)


def _places(table: Table, rows: Indices, by: int | None) -> dict[str, Indices]:
    if by is None:
        return {targets.EVERYWHERE: rows}
    codes, labels = table.grid.cells(by, rows).labels()
    spellings: dict[str, list[int]] = {}
    for at, label in enumerate(labels):
        spellings.setdefault(as_code(label) or "unnamed", []).append(at)
    return {
        name: rows[reduce(np.logical_or, (codes == at for at in spellings[name]))]
        for name in sorted(spellings)
    }

"""The revisions of a series, from each layout that records them."""

import numpy as np

from epiloop.readers.parsing.cells import Floats, Indices, count_of, distinct, quoted
from epiloop.readers.series.periods import named_start
from epiloop.readers.series.revisions.delay_columns import DelayColumns
from epiloop.readers.series.revisions.history import (
    DATES_KEPT,
    Revisions,
    additions,
    replacements,
    seem_totals,
)
from epiloop.readers.series.selection import Selection


def of_rows(
    selection: Selection, rows: Indices, days: Floats, values: Floats, cell: Indices
) -> tuple[Revisions | None, list[str]]:
    """From a table with versions or report dates; and a note on any guess."""
    versions = selection.versions
    assert versions is not None
    times = versions.times[rows]
    are_added = selection.revisions == "add"
    notes = []
    if versions.are_reports and selection.revisions is None:
        are_added = not seem_totals(days, times, values)
        notes = [
            _guess(
                f"The rows of a date with different {quoted(selection.table.names[versions.column])}",
                are_added,
            )
        ]
    if are_added:
        return additions(days, versions.days[rows], values, selection.present()), notes
    recent = days >= distinct(days)[-DATES_KEPT:][0]
    return replacements(days[recent], times[recent], values[recent], cell[recent]), notes


def _guess(subject: str, are_added: bool) -> str:
    if are_added:
        return f"{subject} are added up. If each is the total so far, give --revisions replace."
    return f"{subject} each give the total so far. If they are to be added up, give --revisions add."


def of_line_list(selection: Selection, counted: Indices) -> Revisions | None:
    """`counted` are the rows that make up the list: all of them, or its latest copy."""
    versions = selection.versions
    rows = selection.rows
    if versions is None or not (versions.are_reports or np.ptp(versions.times[rows])):
        return None
    days = np.ceil(selection.timeline.days[rows])
    if len(counted) == len(rows):
        return additions(days, np.ceil(versions.days[rows]), np.ones(len(rows)), selection.present())
    # Each copy of the list is a version of the counts, in which a date without a row is a zero.
    times, copy = np.unique(versions.times[rows], return_inverse=True)
    dates = np.arange(max(days.min(), days.max() + 1 - DATES_KEPT), days.max() + 1)
    cell = (copy * len(dates) + days - dates[0])[days >= dates[0]].astype(int)
    counts = np.bincount(cell, minlength=len(times) * len(dates)).reshape(len(times), -1)
    copy, date = np.nonzero((counts > 0) | (dates <= times[:, None]))
    return replacements(dates[date], times[copy], counts[copy, date].astype(float), date)


def of_triangle(selection: Selection, triangle: DelayColumns) -> tuple[Floats, Revisions | None, list[str]]:
    """The value of each row as known on `until`, the revisions, and notes."""
    table = selection.table
    rows = selection.rows
    shown = selection.timeline.days[rows] >= selection.since
    cells, notes = table.parse(
        table.grid.stacked(triangle.columns, rows), rows, np.tile(shown, len(triangle.columns))
    )
    cells = cells.reshape(len(triangle.columns), len(rows))
    days = np.broadcast_to(selection.timeline.days[rows], cells.shape)
    # A delay is counted from the last day of the period.
    published = days + triangle.delays[:, None] + (triangle.period - 1) * named_start(selection)
    # The cells that are still to come may hold zeros as well as blanks.
    has_news = (np.nan_to_num(cells) != 0) & (published <= selection.until)
    now = min(max(published[has_news].max(initial=-np.inf), published[0].max()), selection.until)
    cells = np.where(published <= now, cells, np.nan)
    is_known = ~np.isnan(cells)
    if (is_blank := ~is_known & (published <= now) & is_known.any(axis=0) & shown).any():
        line = table.grid.lines[rows[is_blank.any(axis=0)][0]]
        blanks = count_of(int(is_blank.sum()), "blank cell")
        notes.append(f"The triangle has {blanks} in the past, taken as no report, first on line {line}.")
    are_added = selection.revisions != "replace"
    if selection.revisions is None and seem_totals(days.ravel(), published.ravel(), cells.ravel()):
        are_added = False
        notes.append(_guess("The columns of the triangle", are_added))
    if not are_added:
        last_known = np.maximum.accumulate(is_known * np.arange(len(cells))[:, None])
        cells = np.diff(np.nan_to_num(np.take_along_axis(cells, last_known, axis=0)), axis=0, prepend=0)
    values = np.where(is_known.any(axis=0), np.nansum(cells, axis=0), np.nan)
    return values, additions(days[is_known], published[is_known], cells[is_known], now), notes

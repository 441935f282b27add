"""Deduplication of rows that must never be summed: different targets, repeated observations and data vintages."""

import re

import numpy as np

from epiloop.errors import InputError
from epiloop.readers.formats.tables import Table
from epiloop.readers.parsing.cells import Floats, Indices, Mask, count_of, dense_ranks, quoted
from epiloop.readers.series import hubs
from epiloop.readers.series.parts import (
    count_pairs,
    fewest_columns,
    group_max,
    is_remark,
    joint_codes,
    label_columns,
    parts_by,
)
from epiloop.readers.series.revisions.versions import names_versions
from epiloop.readers.series.selection import Selection

_GROUP = re.compile(r"location|region|state|province|county|district|country|fips|geo value|age( group)?|sex")


def deduplicate(
    selection: Selection, measure: str, rows: Indices, days: Floats, values: Floats
) -> tuple[Mask, Indices | None, list[str]]:
    """Which entries to keep, so that each part has one value on each date; each entry's cell; and notes.

    A cell is one part on one date. There are none unless the entries of a cell are its successive versions.
    """
    _check_one_target(selection, rows)
    _check_versions_have_dates(selection, measure, rows, days)
    table = selection.table
    repeats = _repeat_columns(selection, measure)
    if not (repeats or selection.versions):
        return np.ones(len(rows), bool), None, []
    times = selection.versions.times[rows] if selection.versions else np.zeros(len(rows))
    date_index = dense_ranks(days)
    others = [
        at
        for at in selection.other_columns
        if at not in repeats and at not in selection.constant and table.names[at] != measure
    ]
    if not (repeats or others or selection.timeline.wide):  # one part, so each date takes its latest version
        return times == group_max(date_index, times), date_index, []
    copy: Indices = np.zeros(len(rows), np.int64)
    for at in repeats:
        copy = joint_codes(copy, table.grid.cells(at, rows).codes)
    edition = joint_codes(joint_codes(date_index, np.unique(times, return_inverse=True)[1]), copy)
    if edition.max() == date_index.max():
        return np.ones(len(rows), bool), None, []
    # A backtest comes here for each location and date, and judging a column is slow.
    columns = [at for at in others if not table.grid.is_constant(at, rows)]
    if columns:
        columns = [at for at in label_columns(selection, measure, rows, date_index) if at in columns]
    part, notes = _parts(table, columns, rows, date_index, edition)
    cell = joint_codes(date_index, part)
    if selection.timeline.wide:  # every version has a cell for every date, even those that it does not cover
        times = np.where(np.isnan(values) & (group_max(cell, ~np.isnan(values)) > 0), -np.inf, times)
    keep = times == group_max(cell, times)
    older = keep & (times < group_max(date_index, times)) & ~np.isnan(values) & (days >= selection.since)
    if older.any():
        notes.append(
            f"On {count_of(len(np.unique(days[older])), 'date')} the latest version lacks a part, which is "
            f"taken from an earlier one, last on {selection.timeline.label(days[older].max())}."
        )
    if repeats:
        keep[keep] = _one_copy(table, repeats, rows[keep], cell[keep], copy[keep], values[keep])
    return keep, None if repeats else cell, notes


def _repeat_columns(selection: Selection, measure: str) -> list[int]:
    has_rounds = hubs.column_named(selection.table, "target end date") is not None
    wanted = hubs.REPEATS + hubs.ROUNDS * has_rounds
    return [
        at
        for at in selection.other_columns
        if selection.table.normalized_names[at] in wanted and selection.table.names[at] != measure
    ]


def _one_copy(
    table: Table, repeats: list[int], rows: Indices, cell: Indices, copy: Indices, values: Floats
) -> Mask:
    """One copy of each observation, which has a value if any has. Copies must agree."""
    each = joint_codes(cell, copy)
    amounts = np.nan_to_num(np.bincount(each, values)[each], nan=-np.inf)
    agrees = amounts == group_max(cell, amounts)
    if (differs := ~agrees & np.isfinite(amounts)).any():
        clashing = rows[cell == cell[np.argmax(differs)]]
        name = next(table.names[at] for at in repeats if len(table.grid.cells(at, clashing).texts) > 1)
        message = f"rows of one date differ in {quoted(name)} and in value, and cannot be summed"
        hint = f"Choose with --where {name}=VALUE. If this is a table of forecasts, give the reports instead."
        raise InputError("F009", message, table.grid.place(rows[np.argmax(differs)]), hint)
    return np.asarray(copy == group_max(cell, np.where(agrees, copy, -1).astype(float)))


def _check_one_target(selection: Selection, rows: Indices) -> None:
    """Targets are summed only if the user lists them."""
    if (
        hubs.target_column(selection.table) not in selection.filtered
        and len(found := hubs.target_names(selection.table, rows)) > 1
    ):
        raise hubs.several_targets(selection.table, found)


def _check_versions_have_dates(selection: Selection, measure: str, rows: Indices, days: Floats) -> None:
    """Nothing says when a version such as "v2" or "final" was published, or which is the latest."""
    table = selection.table
    for at in selection.other_columns:
        name = table.names[at]
        if not names_versions(name) or name == measure or at in selection.filtered:
            continue
        date_index = np.unique(days, return_inverse=True)[1]
        columns = [other for other in label_columns(selection, measure, rows, date_index) if other != at]
        edition = joint_codes(date_index, table.grid.cells(at, rows).labels()[0])
        cell = joint_codes(date_index, _parts(table, columns, rows, date_index, edition)[0])
        if count_pairs(cell, edition) > cell.max() + 1:
            message = f"rows of one date are different versions, and {quoted(name)} does not say of which day"
            hint = f"Choose one with --where {name}=VALUE, or give the dates of publication in that column."
            raise InputError("D016", message, hint=hint)


def _parts(
    table: Table, columns: list[int], rows: Indices, date_index: Indices, edition: Indices
) -> tuple[Indices, list[str]]:
    """The part, such as a region, of each entry, by the fewest columns that tell apart the rows of an edition.

    An edition is one version of one date. A label that is not needed there may change between versions, as a
    status does, and would then make two parts of one.
    """
    optional = [at for at in columns if not _GROUP.fullmatch(table.normalized_names[at])]
    part = parts_by(table, fewest_columns(table, columns, optional, rows, edition), rows)
    notes = [
        f"The label in {quoted(table.names[at])} changes between versions, and the later row replaces the "
        "earlier. If the rows are parts of a sum, read each with --where."
        for at in optional
        if not is_remark(table, at)
        and count_pairs(joint_codes(part, parts_by(table, [at], rows)), date_index)
        > count_pairs(part, date_index)
    ]
    return part, notes


def line_list_rows(selection: Selection) -> tuple[Indices, list[str]]:
    """The rows of a line list, whose versions are either copies of the whole list or additions to it."""
    rows = selection.rows
    versions = selection.versions
    _check_one_target(selection, rows)
    if versions is None or versions.are_reports or not np.ptp(versions.times[rows]):
        return rows, []
    latest = rows[versions.times[rows] == versions.times[rows].max()]
    earlier = np.setdiff1d(rows, latest)
    if np.isin(np.unique(selection.timeline.days[earlier]), selection.timeline.days[latest]).mean() >= 0.9:
        return latest, []
    name = quoted(selection.table.names[versions.column])
    return rows, [
        f"The rows of every version in {name} are counted, as the latest does not repeat the others."
    ]

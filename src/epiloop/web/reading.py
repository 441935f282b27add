"""How an uploaded file is read, and a typed number or date."""

from typing import Any

import numpy as np

import epiloop
from epiloop.assessment.epidemic import DEFAULT_MODEL
from epiloop.assessment.reports import not_cases
from epiloop.errors import EpiloopError
from epiloop.model.diseases.suggestion import disease_in
from epiloop.readers.formats.sources import fetch, is_workbook
from epiloop.readers.formats.tables import Table, load_table
from epiloop.readers.parsing.cells import Indices, as_code, clean
from epiloop.readers.parsing.column_names import suggests
from epiloop.readers.parsing.dates import possible_days
from epiloop.readers.parsing.numbers import parse_number
from epiloop.readers.series import layouts
from epiloop.readers.series.aggregation import sum_by_date
from epiloop.readers.series.read import open_selection
from epiloop.readers.series.summary import DataSummary
from epiloop.web.messages import Answer, ChosenSeries, DataRequest, TypedDate, TypedNumber

_MOST_COLUMNS = 60
# The longest lists to choose from: for a column of groups, and for any other.
_MOST_LABELS = 5000
_MOST_VALUES = 500


def number(typed: TypedNumber) -> Answer:
    """Each value that the text may have: two for 3.000, and none if it is no number."""
    return {"values": sorted(set(parse_number(clean(typed.text)).values()))}


def date(typed: TypedDate) -> Answer:
    """Each day that the text may mean: two for 01/02/2024."""
    return {"values": [day.isoformat() for day in possible_days(clean(typed.text), typed.is_start)]}


def read_options(request: DataRequest) -> Any:
    """The reading options, with the kinds of the chosen series."""
    kinds = {each.column: each.kind for each in request.series if each.kind}
    return {
        **request.options,
        "where": request.where or None,
        "repair": request.repair or None,
        "kind": kinds.get(None) or kinds or None,
    }


def survey(request: DataRequest) -> Answer:
    """The sheets, columns and labels to choose from. They need no dates, so they can mend a reading that fails."""
    name, raw = fetch(request.file)
    sheets = []
    if is_workbook(raw):
        from epiloop.readers.formats.workbooks import sheet_names

        sheets = sheet_names(raw, name)
    try:
        table = load_table(request.file, read_options(request))
    except EpiloopError:  # `read` says why
        return {"sheets": sheets, "names": [], "columns": []}
    groups = _group_columns(table)
    columns = [
        {
            "name": name,
            "labels": _labels(table, at, _rows_beside(table, name, request)),
            "is_group": at in groups,
        }
        for at, name in enumerate(table.names[:_MOST_COLUMNS])
        if 1
        < len(table.grid.cells(at, table.rows).distinct)
        <= (_MOST_LABELS if at in groups else _MOST_VALUES)
        or name in request.where
    ]
    return {"sheets": sheets, "names": table.names[:_MOST_COLUMNS], "columns": columns}


def _rows_beside(table: Table, column: str, request: DataRequest) -> Indices:
    """Those that pass the filters on other columns, so that a country offers only its own provinces."""
    try:
        return table.select({name: labels for name, labels in request.where.items() if name != column})
    except EpiloopError:  # `read` says why
        return table.rows


def _labels(table: Table, column: int, rows: Indices) -> list[str]:
    cells = table.grid.cells(column, rows)
    return sorted({as_code(label) for label in cells.labels()[1]}, key=str.casefold)


def _group_columns(table: Table) -> list[int]:
    """Those that divide the rows, as regions and ages do. Of a name and its code, only the name."""
    found: dict[bytes, tuple[bool, int]] = {}
    for at, name in enumerate(table.names[:_MOST_COLUMNS]):
        holds = table.column_type(at)
        is_label = suggests(name, "place", "age") and not suggests(name, "count")
        if holds == "date" or not (holds == "text" or is_label):
            continue
        codes, labels = table.grid.cells(at, table.rows).labels()
        is_remark = "" in labels and np.mean(codes == labels.index("")) > 0.5
        if (is_remark or len(labels) == len(codes) > 20) and not is_label:
            continue
        # Each row's first row with the same label is equal for columns that divide the rows alike.
        _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
        division = first[inverse].tobytes()
        is_code = not any(len(label) > 3 and not label.isdigit() for label in labels)
        found[division] = min(found.get(division, (True, at)), (is_code, at))
    return [at for _, at in found.values()]


def read(request: DataRequest) -> Answer:
    """How the file is read, and each chosen series. A series that fails does not hide the file's columns."""
    options = read_options(request) | {"kind": None}
    expected = (*(each.column for each in request.series), options.get("date_column"))
    table = load_table(request.file, options, tuple(filter(None, expected)))

    def summary(series: ChosenSeries) -> object:
        try:
            return epiloop.data(table, series.column, **options | {"kind": series.kind})
        except EpiloopError as error:
            return {"problem": f"{error.message}. {error.hint}".strip()}

    whole = epiloop.data(table, **options)
    column = request.series[0].column if request.series else None
    summaries = [summary(each) for each in request.series]
    return {
        "file": whole,
        "series": summaries,
        "needs_kind": [isinstance(each, DataSummary) and _needs_kind(each) for each in summaries],
        "summed": _summed(table, column, options),
        "disease": disease_in(table, table.select(options["where"]), column or whole.column),
        "meanings": _meanings(table, request),
    }


def _needs_kind(summary: DataSummary) -> bool:
    """Whether every estimate would refuse the series until its kind is stated."""
    return summary.series is not None and summary.series.kind_open


def _summed(table: Table, column: str | None, options: Any) -> list[Answer]:
    """The labels whose rows the reader adds up, by column."""
    try:
        selection = open_selection(table, [column], options)
        entries = layouts.entries(selection, column)
    except EpiloopError:  # no series is chosen yet, or its summary says why it fails
        return []
    if entries.rows is not None and sum_by_date(selection, entries).part is None:
        return []
    rows = selection.rows if entries.rows is None else entries.rows
    return [
        {"column": table.names[at], "count": len(labels), "labels": labels[:6]}
        for at in _group_columns(table)
        if len(labels := _labels(table, at, rows)) > 1
    ]


def _meanings(table: Table, request: DataRequest) -> dict[str, str]:
    """What each column seems to count, by its name or else by the file's."""
    model = epiloop.load(DEFAULT_MODEL)
    return {
        name: not_cases(model, [name, request.file]) or "cases" for name in ("", *table.names[:_MOST_COLUMNS])
    }

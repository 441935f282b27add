"""The cells of a file before anything is known of their meaning."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from epiloop.errors import Place
from epiloop.readers.parsing import numbers
from epiloop.readers.parsing.cells import (
    Arrow,
    Cells,
    Indices,
    as_exact_text,
    cell_text,
    clean,
    matching,
    take,
    text_array,
)
from epiloop.readers.parsing.date_cells import parse_date

CellType = Literal["empty", "missing", "number", "date", "text"]
_QUOTED_CELLS = 30


@lru_cache(maxsize=1 << 14)
def cell_type(text: str) -> CellType:
    """The type of one cell, inferred from its text."""
    if not text:
        return "empty"
    if numbers.parse_number(text):
        return "number"
    if numbers.is_missing(text):
        return "missing"
    return "date" if parse_date(text) else "text"


@dataclass(frozen=True)
class Grid:
    """Columns of text, or of floats where the source is typed. A row is an index into all of them."""

    file: str
    format: str  # in words, for the user
    columns: list[Arrow]
    rows: Indices  # in the file's order
    lines: Indices  # by row: its line in the file
    widths: Indices | None = None  # by row: how many cells its line holds
    separator: str | None = None
    names: list[str] | None = None  # where the format keeps them apart from the data
    notes: list[str] = field(default_factory=list)

    def cells(self, column: int, rows: Indices) -> Cells:
        return Cells.of(take(self.columns[column], rows))

    def is_constant(self, column: int, rows: Indices) -> bool:
        return len(self.cells(column, rows).distinct) == 1

    def stacked(self, columns: Sequence[int], rows: Indices) -> Cells:
        """The cells of several columns, one column after the other."""
        arrays = [take(self.columns[at], rows) for at in columns]
        if len({array.type for array in arrays}) > 1:
            return Cells.of(
                text_array([as_exact_text(value) for array in arrays for value in array.to_pylist()])
            )
        return Cells.of(
            pa.chunked_array([chunk for array in arrays for chunk in array.chunks], arrays[0].type)
        )

    def holds_text(self, column: int) -> bool:
        return bool(pa.types.is_string(self.columns[column].type))

    def texts(self, column: int, rows: Indices) -> list[str]:
        return [clean(cell_text(value)) for value in take(self.columns[column], rows).to_pylist()]

    def row(self, row: int, most: int | None = None) -> list[str]:
        return [clean(cell_text(column[int(row)].as_py())) for column in self.columns[:most]]

    def place(self, row: int) -> Place:
        separator = self.separator if self.separator in (",", ";") else " | "
        text = str(separator).join(self.row(row, _QUOTED_CELLS))
        return Place(self.file, int(self.lines[row]), text.rstrip(",;| "))

    def blank(self, rows: Indices, first_column: int = 0) -> Indices:
        """Those of `rows` that are empty from a column on."""
        # Numbers first: they are quicker to test, and leave few rows.
        for column in sorted(self.columns[first_column:], key=lambda each: pa.types.is_string(each.type)):
            if not len(rows):
                break
            if pa.types.is_string(column.type):
                rows = rows[matching(take(column, rows), r"^[\s\pZ]*$")]
            else:
                rows = rows[np.isnan(take(column, rows).to_numpy())]
        return rows

    def with_names_as_first_row(self) -> "Grid":
        """A typed table as its text would be."""
        columns = [
            pa.chunked_array([text_array([name]), *pc.cast(column, pa.string()).chunks])
            for name, column in zip(self.names or [], self.columns, strict=True)
        ]
        rows = np.arange(len(self.rows) + 1)
        return Grid(self.file, self.format, columns, rows, rows, separator=",")

    def filled_rows(self) -> Indices:
        return self.rows[~np.isin(self.rows, self.blank(self.rows))]


def subsample(rows: Indices, most: int) -> Indices:
    """A deterministic sample of at most `most` rows, from all parts of the file.

    Positions follow the golden-ratio sequence, which does not alias with a periodic order of rows, such as by region.
    """
    if len(rows) <= most:
        return rows
    return rows[np.unique((np.arange(most) * 0.6180339887 % 1 * len(rows)).astype(np.int64))]

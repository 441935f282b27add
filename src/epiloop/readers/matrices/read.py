"""Contact matrices, mobility tables and edge lists. The row is always the origin."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from epiloop.errors import InputError, Place, suggest, warn
from epiloop.files import PathLike
from epiloop.readers.formats.delimited import read_delimited
from epiloop.readers.formats.grid import Grid
from epiloop.readers.formats.sources import fetch
from epiloop.readers.formats.tables import load_grid, parse_grid
from epiloop.readers.formats.text import to_utf8
from epiloop.readers.matrices.layouts import EdgeListLayout, MatrixLayout, find_layout
from epiloop.readers.options import ReadOptions, Source
from epiloop.readers.parsing import numbers
from epiloop.readers.parsing.cells import (
    Floats,
    Indices,
    abridged,
    as_code,
    clean,
    count_of,
    normalized,
    quoted,
)
from epiloop.readers.parsing.column_names import suggests

# Before a digit a mark has meaning: 1-12 is not 11-2, nor is -1 the same as 1.
_PUNCTUATION = re.compile(r"[-.,;:'’_ ]+(?![-.,;:'’_ \d])")
_HINTS = {
    "D010": "If it is a label: labels go in the first row and column, with no extra totals or remarks.",
    "D011": "Write numbers with a decimal point, and no thousands separator.",
}


@dataclass(frozen=True, eq=False)
class LabelledMatrix:
    labels: tuple[str, ...] | None  # None if neither the file nor the caller has any
    values: sparse.csr_array


def read_matrix(path: PathLike, labels: Sequence[str] | None = None) -> LabelledMatrix:
    """A square matrix or a list of pairs. With `labels`, a file that has labels is put in their order."""
    grid = load_links(path, tuple(labels or ())[:1000])
    return matrix_of(grid, find_layout(grid, labels), labels)


def load_links(source: Source, expected_words: tuple[str, ...] = ()) -> Grid:
    """The cells of a matrix or a list of pairs, with any header as the first row."""
    if isinstance(source, str | os.PathLike):
        file, raw = fetch(source)  # once, since a pipe cannot be read again
        grid = parse_grid(file, raw, ReadOptions(), expected_words)
        if grid.separator and _needs_splitting(grid):
            grid = _split_at_spaces(file, raw)
    else:
        grid = load_grid(source, ReadOptions(), expected_words)
    if grid.names is not None:
        grid = grid.with_names_as_first_row()
    for note in grid.notes:
        warn(f"{grid.file}: {note}")
    return grid


def _needs_splitting(grid: Grid) -> bool:
    """Whether pairs such as 100 200 were taken for one number, or rows end in attributes as NetworkX writes them."""
    rows = grid.filled_rows()
    return len(rows) > 0 and (len(grid.columns) == 1 or "".join(grid.row(rows[-1])).rstrip().endswith("}"))


def _split_at_spaces(file: str, raw: bytes) -> Grid:
    def weight(attributes: re.Match[bytes]) -> bytes:
        found = re.search(rb"'weight': (?:np\.\w+\()?([^,})]+)", attributes[0])
        return found[1] if found else b"1"

    text = re.sub(rb"\{.*\}", weight, to_utf8(raw, file, None, ())[0])
    return read_delimited(re.sub(rb"(?<=\S)[ \t]+(?=\S)", b"\t", text), file, "utf-8", ())


def matrix_of(
    grid: Grid, shape: MatrixLayout | EdgeListLayout, labels: Sequence[str] | None
) -> LabelledMatrix:
    found = (
        _from_pairs(grid, shape, labels)
        if isinstance(shape, EdgeListLayout)
        else _from_square(grid, shape, labels)
    )
    if labels is None and found.labels:
        check_no_totals(found.labels, found.values, grid.file, Place(grid.file))
    return found


def check_no_totals(
    labels: Sequence[str], values: sparse.csr_array, origin: str, place: Place | None
) -> None:
    """Where a matrix names the groups, its row or column of totals would become one of them."""
    if len(labels) < 3:
        return
    for lines in (values, values.T):
        sums = lines.sum(axis=1)
        at = int(np.argmax(sums))
        if sums[at] > 0 and suggests(labels[at], "whole"):
            own = lines.T @ (np.arange(len(labels)) == at)
            if np.allclose(2 * own, lines.sum(axis=0), rtol=0.01):
                message = f"{quoted(labels[at])} holds the totals of the other groups, so it is not a group"
                raise InputError("D013", message, place, "Remove its row and its column.")
            warn(f"{origin}: {quoted(labels[at])} is read as a group. If it holds totals, remove it.")


def _entries(grid: Grid, columns: list[int], rows: Indices) -> Floats:
    """The numbers in these columns, one column after the other."""
    cells = grid.stacked(columns, rows)

    def place(at: int) -> Place:
        found = grid.place(rows[at % len(rows)])
        return Place(found.file, found.line, f"column {columns[at // len(rows)] + 1} of {found.text}")

    # Rates such as 1.250 are common here, so a point is a decimal point unless the file suggests otherwise.
    usual = "." if grid.separator in (",", " ") else None
    elsewhere = set() if grid.separator == ";" else {"."}
    try:
        values, notes = numbers.parse(
            cells, numbers.DecimalContext(usual, grid.separator, lambda: elsewhere), place
        )
    except InputError:
        try:
            values, notes = numbers.parse(
                cells, numbers.DecimalContext(None, grid.separator, lambda: elsewhere), place
            )
        except InputError as error:
            raise InputError(error.code, error.message, error.place, _HINTS.get(error.code, "")) from None
    if (bad := ~(values >= 0)).any():
        at = int(np.argmax(bad))
        fault = "is negative" if values[at] < 0 else "is not a number"
        message = f"the entry {quoted(cells.text(at))} {fault}"
        if not cells.text(at):
            message = "an entry is missing: the cell is empty, or the row is shorter than the others"
        raise InputError("D012", message, place(at))
    for note in notes:
        warn(f"{grid.file}: {note.partition('; if')[0]}")
    return values


def _positions(found: Sequence[str], labels: Sequence[str]) -> Indices:
    """Where each label of the file stands among `labels`, or -1."""
    exact = {label: at for at, label in enumerate(labels)}
    positions = np.array([exact.get(text, -1) for text in found], np.int64)
    if (positions < 0).any():
        loose: dict[str, int] = {}
        for at, label in enumerate(labels):
            key = normalized(as_code(clean(label)))
            loose[key] = -1 if key in loose else at
        for at in np.flatnonzero(positions < 0).tolist():
            positions[at] = loose.get(normalized(as_code(found[at])), -1)
    return positions


def _order(grid: Grid, found: list[str], labels: Sequence[str], side: str) -> Indices:
    """For each of `labels`, the row or column that carries it."""
    positions = _positions(found, labels)
    if (positions < 0).any():
        at = int(np.argmax(positions < 0))
        message = (
            f"{side} {at + 1} is labelled {quoted(found[at])}, which is not among {quoted(abridged(labels))}"
        )
        raise InputError("D013", message, Place(grid.file), suggest(found[at], labels))
    counts = np.bincount(positions, minlength=len(labels))
    if (counts != 1).any():
        at = int(np.argmax(counts > 1) if counts.max() > 1 else np.argmin(counts))
        amount = "more than one" if counts[at] else "no"
        raise InputError("D013", f"there is {amount} {side} for {quoted(labels[at])}", Place(grid.file))
    return np.argsort(positions)


def _from_square(grid: Grid, shape: MatrixLayout, labels: Sequence[str] | None) -> LabelledMatrix:
    size = len(shape.rows)
    values = _entries(grid, shape.columns, shape.rows).reshape(size, size).T
    row_labels = shape.row_labels or shape.column_labels
    if row_labels is not None:
        labels = row_labels if labels is None else labels
        rows = _order(grid, row_labels, labels, "row" if shape.row_labels else "column")
        values = values[np.ix_(rows, _order(grid, shape.column_labels or row_labels, labels, "column"))]
    elif labels is not None and len(labels) != size:
        message = f"the matrix is {size} by {size}, but there are {count_of(len(labels), 'group')}"
        raise InputError("D013", message, Place(grid.file))
    return LabelledMatrix(None if labels is None else tuple(labels), sparse.csr_array(values))


def warn_of_lookalikes(origin: str, labels: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        other = seen.setdefault(
            _PUNCTUATION.sub("", label.lower() if label.isascii() else normalized(label)), label
        )
        if other != label:
            warn(f"{origin}: {quoted(other)} and {quoted(label)} look alike, but count as different labels.")
            return


def _from_pairs(grid: Grid, shape: EdgeListLayout, labels: Sequence[str] | None) -> LabelledMatrix:
    rows = shape.rows
    ends = grid.stacked([shape.origin, shape.destination], rows)

    def place(distinct: int) -> Place:
        return grid.place(rows[np.argmax(ends.codes == distinct) % len(rows)])

    if "" in ends.texts:
        raise InputError("D012", "this pair lacks its origin or its destination", place(ends.texts.index("")))
    if labels is None:
        labels = list(dict.fromkeys(map(as_code, ends.texts)))
        if all(label.isascii() and label.isdigit() for label in labels):
            labels.sort(key=lambda label: (len(label.lstrip("0")), label.lstrip("0")))
        else:
            warn_of_lookalikes(grid.file, labels)
    positions = _positions(ends.texts, labels)
    if len(unknown := np.flatnonzero(positions < 0)):
        names = abridged([quoted(ends.texts[at]) for at in unknown])
        message = f"the list of pairs has labels that are not among the groups: {names}"
        raise InputError(
            "D013", message, place(int(unknown[0])), suggest(ends.texts[unknown[0]], labels[:2000])
        )
    weights = np.ones(len(rows)) if shape.weight is None else _entries(grid, [shape.weight], rows)
    origins, destinations = positions[ends.codes].reshape(2, -1)
    values = sparse.coo_array((weights, (origins, destinations)), shape=(len(labels), len(labels))).tocsr()
    if repeats := len(rows) - values.nnz:
        warn(f"{grid.file}: A pair is listed again in {count_of(repeats, 'row')}; their weights are summed.")
    values.eliminate_zeros()
    return LabelledMatrix(tuple(labels), values)

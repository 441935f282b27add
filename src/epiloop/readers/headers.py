"""Which row names the columns, among titles, export details, group names and units."""

from collections import Counter
from itertools import pairwise

from epiloop.readers.cells import Indices
from epiloop.readers.grid import Content, Grid, content
from epiloop.readers.names import suggests

_ROWS_SEARCHED = 100
_COLUMNS_AT_EACH_END = 25


def find_header(grid: Grid, rows: Indices) -> int | None:
    """The position in `rows` of the header, or None if the data begin without one."""
    every = range(len(grid.columns))
    examined = sorted({*every[:_COLUMNS_AT_EACH_END], *every[-_COLUMNS_AT_EACH_END:]})
    sample = list(zip(*(grid.texts(column, rows[:_ROWS_SEARCHED]) for column in examined), strict=True))
    contents = [[content(cell) for cell in row] for row in sample]
    # Notes below the table fill fewer cells than data do.
    filled = [sum(cell != "empty" for cell in row) for row in contents]
    last = max(at for at, count in enumerate(filled) if count >= min(2, max(filled)))
    body = [_usual(column) for column in zip(*contents[(last + 1) // 2 : last + 1], strict=True)]
    typed = [at for at, usual in enumerate(body) if usual in ("number", "date")]
    if not typed:
        return filled.index(max(filled))

    def is_data(row: list[Content]) -> bool:
        values = sum(row[at] == body[at] for at in typed)
        return 2 * values > len(typed) or (
            values > 0 and all(row[at] in (body[at], "missing", "empty") for at in typed)
        )

    def names_column(cell: Content, usual: Content) -> bool:
        return cell != "empty" and (cell != usual or usual == "text")

    def rank(at: int) -> tuple[int, ...]:
        labels = [
            text
            for text, cell, usual in zip(sample[at], contents[at], body, strict=True)
            if names_column(cell, usual)
        ]
        return (
            not sample[at][0].startswith("#") or len(labels) == len(body),
            len(set(labels)),
            any(
                suggests(label, "date", "day", "week", "time") and not label.endswith(":") for label in labels
            ),
            -sum(label.startswith(("(", "[", "#")) for label in labels),
            at,
        )

    candidates = []
    for at, row in enumerate(contents):
        dated = any(row[column] == "date" == body[column] for column in typed)
        if not dated and any(
            row[column] in ("text", "date") and row[column] != body[column] for column in typed
        ):
            candidates.append(at)
        if (
            at
            and is_data(row)
            and is_data(contents[at - 1])
            and at - 1 not in candidates
            and (dated or "date" not in body)
        ):
            break
    best = max(candidates, key=rank, default=None)
    if best is not None and 2 * rank(best)[1] > sum(usual != "empty" for usual in body):
        return best
    first = next(at for at, count in enumerate(filled) if 2 * count > max(filled))
    if _counts_up([sample[first][at] for at in typed]) and "date" not in contents[first]:
        return first
    return best if best is not None and not is_data(contents[best]) and best >= first else None


def _usual(column: tuple[Content, ...]) -> Content:
    counts = Counter(cell for cell in column if cell not in ("empty", "missing"))
    if not counts:
        return "empty"
    return max(counts, key=lambda cell: (counts[cell], cell != "text"))


def _counts_up(cells: list[str]) -> bool:
    """Whether a row ends in 1, 2, 3, … or in serial dates, which name columns although they are numbers."""
    tail = cells[-5:]
    if len(tail) < 3 or not all(cell.isascii() and cell.isdigit() for cell in tail):
        return False
    steps = {int(later) - int(earlier) for earlier, later in pairwise(tail)}
    return steps in ({1}, {7}) or (min(steps) > 0 and len(tail[0]) in (5, 8) and max(steps) < 9000)


def column_names(header: list[str], above: list[str] | None) -> list[str]:
    """Names for all columns. A repeated name takes the group name above it, where there is one."""
    counts = Counter(header)
    names, group = [], ""
    for at, name in enumerate(header):
        over = above[at] if above else ""
        group = over or group
        if not name:
            name = over or f"column {at + 1}"
        elif counts[name] > 1 and group:
            name = f"{group} {name}"
        names.append(name)
    return names

"""The columns of a forecast hub's observations, as the hubverse defines them."""

from epiloop.errors import InputError
from epiloop.readers.formats.tables import Table
from epiloop.readers.parsing.cells import Indices, abridged, normalized, quoted

VALUES = ("value", "observation", "oracle value")  # what hubs call the column of observations
REPEATS = ("horizon", "output type", "output type id")  # oracle output repeats an observation for each
ROUNDS = ("reference date", "origin date")  # and for each of these, beside a target_end_date
_INDICATORS = ("pmf", "cdf")  # the oracle value of these output types is 0 or 1, not the observation


def column_named(table: Table, *wanted: str) -> int | None:
    return next((at for at, name in enumerate(table.normalized_names) if name in wanted), None)


def value_column(table: Table) -> str | None:
    """The column of values in a hub's table, if it has just one."""
    found = [name for name in table.names if normalized(name) in VALUES]
    is_hubs = column_named(table, "observation", "oracle value", "target end date") is not None
    return (
        found[0]
        if len(found) == 1 and is_hubs and table.column_type(table.column(found[0])) == "number"
        else None
    )


def target_column(table: Table) -> int | None:
    at = column_named(table, "target")
    return at if at is not None and table.column_type(at) == "text" else None


def target_names(table: Table, rows: Indices) -> list[str]:
    """The targets of these rows, in alphabetical order. A table without that column has none."""
    at = target_column(table)
    return [] if at is None else sorted(table.grid.cells(at, rows).labels()[1])


def several_targets(table: Table, found: list[str]) -> InputError:
    message = f'"{table.file}" has several targets: {abridged([quoted(name) for name in found], 8)}'
    return InputError("F009", message, hint="Choose one with --target.")


def without_indicators(table: Table, rows: Indices) -> Indices:
    """Without the rows of oracle output that mark a category."""
    at = column_named(table, "output type")
    if at is None or column_named(table, "oracle value") is None:
        return rows
    counted = rows[~table.grid.cells(at, rows).where(lambda text: text.lower() in _INDICATORS)]
    if not len(counted):
        message = f'"{table.file}" has only the 0 or 1 of categories for this target, and no counts'
        raise InputError("F009", message)
    return counted

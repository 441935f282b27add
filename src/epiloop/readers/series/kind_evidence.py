"""What a file shows of what a series measures: its kind, and whether it is a signal that counts no people."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epiloop.errors import InputError
from epiloop.readers.options import ReadOptions
from epiloop.readers.parsing.cells import Floats, quoted
from epiloop.readers.parsing.column_names import suggests
from epiloop.readers.series import hubs, layouts
from epiloop.readers.series.aggregation import Sums, sum_by_date
from epiloop.readers.series.kinds import KindGuess, guess_kind
from epiloop.readers.series.layouts import Entries
from epiloop.readers.series.selection import Selection, filtered_rows

_MOST_COLUMNS = 30
_MOST_LOCATIONS = 60
_ENOUGH_VOTES = 16
_CELLS_EXAMINED = 20
SIGNAL_NOTE = (
    "The values seem to be a concentration, share or rate, not counts of people. "
    "Confirm that with --values signal, or give --values counts."
)


def resolve_kind(
    selection: Selection, entries: Entries, sums: Sums, guess: KindGuess, options: ReadOptions
) -> KindGuess:
    """A weak guess from the shape, or a better one. Nothing after `until` is looked at."""
    if found := _from_columns(selection, entries, sums):
        return found
    if guess.is_open and _totals_elsewhere(selection, entries, options):
        note = "The series is taken as cumulative, like those of the file's other locations."
        return KindGuess("cumulative", f"{note} Give --kind to be sure.")
    return guess


def _from_columns(selection: Selection, entries: Entries, sums: Sums) -> KindGuess | None:
    """The kind, if another column is this one's running sum or its differences."""
    found = None
    for at in [] if selection.timeline.wide else layouts.measures(selection)[:_MOST_COLUMNS]:
        name = selection.table.names[at]
        other = None if name == entries.name else _sums(selection, name)
        if other is None or not np.isin(sums.days, other.days).all():
            continue
        values = other.values[np.searchsorted(other.days, sums.days)]
        if _are_differences(sums.values, values):
            return KindGuess("incidence")
        # New counts have a "change" too, so the name must say that the differences are new counts.
        is_new = suggests(name, "incidence") and not suggests(name, "difference")
        if is_new and _are_differences(values, sums.values):
            note = f"The series is taken as cumulative, since {quoted(name)} holds its increases."
            found = KindGuess("cumulative", note)
    return found


def _are_differences(counts: Floats, totals: Floats) -> bool:
    steps = np.diff(totals)
    telling = np.abs(steps) + np.abs(counts[1:]) > 0
    agree = np.isclose(steps, counts[1:])[telling]
    return bool(agree.sum() >= max(3, 0.9 * len(agree)))


def _totals_elsewhere(selection: Selection, entries: Entries, options: ReadOptions) -> bool:
    """Whether nearly all other locations hardly ever fall, and a good share are plainly running totals."""
    guesses = []
    for values in _other_locations(selection, entries, options):
        if np.count_nonzero(np.diff(values[values > 0])) >= 2:
            guesses.append(guess_kind("", values))
        if len(guesses) == _ENOUGH_VOTES:
            break
    plain = sum(guess.kind == "cumulative" for guess in guesses)
    rising = plain + sum(guess.is_open for guess in guesses)
    return plain >= max(1, len(guesses) / 4) and rising >= 0.85 * len(guesses)


def _other_locations(selection: Selection, entries: Entries, options: ReadOptions) -> Iterator[Floats]:
    """The same column with only the place changed: another filter may pick another quantity."""
    table = selection.table
    where = dict(options.get("where") or {})
    places = [name for name in where if suggests(table.names[table.column(name)], "place")]
    if not places:
        return
    other_filters = {name: value for name, value in where.items() if name not in places}
    rows = filtered_rows(table, other_filters, options.get("target"))
    everywhere = replace(selection, rows=rows, undated=rows[:0], constant=frozenset()).as_of(selection.until)
    rows = np.setdiff1d(everywhere.rows, table.select({name: where[name] for name in places}))
    if not len(rows):
        return
    labels = [table.grid.cells(table.column(name), rows).labels()[0] for name in places]
    location = np.unique(np.column_stack(labels), axis=0, return_inverse=True)[1].ravel()
    for at in np.unique(location)[:_MOST_LOCATIONS]:
        if sums := _sums(replace(everywhere, rows=rows[location == at]), entries.name):
            yield sums.values[~sums.incomplete]


def _sums(selection: Selection, name: str) -> Sums | None:
    try:
        return sum_by_date(selection, layouts.entries(selection, name))
    except InputError:  # a fault in cells that the user did not ask for
        return None


def seems_signal(selection: Selection, entries: Entries) -> bool:
    """Whether the column's name, a hub's target or a percent sign in the cells says that these are no counts."""
    if entries.rows is None:
        return False
    table = selection.table
    rows = entries.rows[:_CELLS_EXAMINED]
    names = [entries.name, *hubs.target_names(table, rows)]
    if any(suggests(name, "concentration", "share") for name in names):
        return True
    if any(suggests(name, "rate") for name in names) and np.nan_to_num(entries.values % 1).any():
        return True
    if selection.timeline.wide or entries.name not in table.names:
        return False
    at = table.names.index(entries.name)
    return table.grid.holds_text(at) and any(text.endswith("%") for text in table.grid.texts(at, rows))


def not_counts(column: str, user: str) -> InputError:
    message = f"{quoted(column)} is a concentration, share or rate, but {user} needs counts of people"
    return InputError(
        "D017",
        message,
        hint="`epiloop rt` takes it, by its default method. If it does count people, give --values counts.",
    )

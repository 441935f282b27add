"""`--by`: one result for each group of a data file's rows. A group that fails does not stop the others."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from epiloop import progress
from epiloop.errors import EpiloopError, InputError, collecting, warn
from epiloop.experiments.dask import distribute
from epiloop.readers.formats.tables import Table, load_table
from epiloop.readers.options import ReadOptions, Source, check_options
from epiloop.readers.parsing.cells import abridged, as_code, quoted
from epiloop.readers.series.revisions.versions import find_dates
from epiloop.readers.series.selection import filtered_rows
from epiloop.result import Result

if TYPE_CHECKING:
    import pandas as pd

_R = TypeVar("_R", bound=Result)
UNNAMED = "unnamed"  # the group of rows without a label
_MOST_GROUPS = 10_000
# It is given the outcomes so far, and the number of groups.
GroupListener = Callable[[Mapping[str, Any], int], None]
_listener: ContextVar[GroupListener | None] = ContextVar("groups", default=None)


@dataclass(frozen=True)
class GroupFailure:
    """Why a group has no result: the code of its `error`, and the `message`."""

    error: str
    message: str

    def __str__(self) -> str:
        return f"error {self.error}: {self.message}"


@dataclass(frozen=True, eq=False)
class Grouped(Generic[_R], Result):
    """A result for each group.

    Attributes
    ----------
    by : str
        The column that names the groups.
    groups : dict
        Each group's result, or a `GroupFailure` with the code of its `error` and the `message`.
    succeeded, failed : dict
        The groups that have a result, and those that have none.
    """

    by: str
    groups: dict[str, _R | GroupFailure]

    @property
    def succeeded(self) -> dict[str, _R]:
        return {label: each for label, each in self.groups.items() if not isinstance(each, GroupFailure)}

    @property
    def failed(self) -> dict[str, GroupFailure]:
        return {label: each for label, each in self.groups.items() if isinstance(each, GroupFailure)}

    def to_frame(self) -> "pd.DataFrame":
        """The groups' tables one below the other, with the label in a first column."""
        import pandas as pd

        frames = {label: each.to_frame() for label, each in self.succeeded.items()}
        name = "group" if any(self.by in frame for frame in frames.values()) else self.by
        return pd.concat(frames, names=[name, None]).reset_index(level=0).reset_index(drop=True)


@contextmanager
def following_groups(listener: GroupListener) -> Iterator[None]:
    """Within this, `listener` is called after each group, so that a shell can show results before the last is done."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def by_group(
    work: Callable[[Table, ReadOptions, str], _R],
    source: Source,
    by: str,
    options: ReadOptions,
    workers: int | None = None,
) -> dict[str, _R | GroupFailure]:
    """`work(file, options, label)` for each label in the column `by`, on `workers` threads or the cluster in use.

    The file is read once, and each group's options have a filter on `by`, so a group is what `where` would give.
    """
    check_options(options)
    if not isinstance(by, str):
        raise InputError("U001", "by names a column, in text")
    table = load_table(source, options, (by,))
    labels = _labels(table, by, options)
    run = functools.partial(_run, work, by, options)
    threads = workers if workers and workers > 1 else 0
    outcomes = {}
    warnings = {}
    for label, (outcome, messages) in zip(labels, distribute(run, table, labels, threads), strict=True):
        outcomes[label or UNNAMED] = outcome
        warnings[label or UNNAMED] = messages
        progress.report("groups", len(outcomes), len(labels))
        if listener := _listener.get():
            listener(_with_failures(outcomes), len(labels))

    errors = {label: each for label, each in outcomes.items() if isinstance(each, EpiloopError)}
    if len(errors) == len(outcomes):
        raise next(iter(errors.values()))
    for note in merged_notes({label: warnings[label] for label in outcomes if label not in errors}):
        warn(note)
    for label, error in errors.items():
        warn(f"{label} has no result: {error.message} (error {error.code}). {error.hint}".rstrip())
    return _with_failures(outcomes)


def _with_failures(outcomes: Mapping[str, _R | EpiloopError]) -> dict[str, _R | GroupFailure]:
    return {
        label: GroupFailure(each.code, each.message) if isinstance(each, EpiloopError) else each
        for label, each in outcomes.items()
    }


def _labels(table: Table, by: str, options: ReadOptions) -> list[str]:
    """The labels of the rows that pass the filters. Footnotes, which have no date, make no group."""
    column = table.column(by)
    timeline, _ = find_dates(table, options)
    if column in timeline.columns:
        raise InputError("U001", f"--by names {quoted(table.names[column])}, which holds the dates")
    rows = filtered_rows(table, options.get("where") or {}, options.get("target"))
    if not timeline.wide and (is_dated := ~np.isnan(timeline.days[rows])).any():
        rows = rows[is_dated]
    labels = sorted({as_code(label) for label in table.grid.cells(column, rows).labels()[1]})
    if len(labels) > _MOST_GROUPS:
        message = f"--by {quoted(table.names[column])} gives {len(labels):,} groups, and the limit is {_MOST_GROUPS:,}"
        raise InputError("U001", message, hint="Choose a column of labels, or keep some with --where.")
    return labels


def _run(
    work: Callable[[Table, ReadOptions, str], _R], by: str, options: ReadOptions, table: Table, label: str
) -> tuple[_R | EpiloopError, list[str]]:
    where = options.get("where") or {}
    others = {name: values for name, values in where.items() if table.column(name) != table.column(by)}
    with collecting() as messages:
        try:
            return work(table, {**options, "where": {**others, by: label}}, label or UNNAMED), messages
        except EpiloopError as error:
            return error, messages


def merged_notes(by_label: Mapping[str, Sequence[str]]) -> list[str]:
    """Each distinct note once. One that does not concern every group names those that it does."""
    concerned: dict[str, list[str]] = {}
    for label, notes in by_label.items():
        for note in notes:
            concerned.setdefault(note, []).append(label)
    return [
        note if len(labels) == len(by_label) else f"{abridged(labels)}: {note}"
        for note, labels in concerned.items()
    ]

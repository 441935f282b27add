"""The buffer into which compiled engines report, its size, and its contents as columns."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epiloop.compiler.lowering.system import System
from epiloop.engines.runtime import memory
from epiloop.engines.runtime.block import Output
from epiloop.errors import InputError
from epiloop.model.expressions.tree import Floats

MOST_VALUES = 2_000_000_000
# A result of so many values outgrows the processor's cache.
_LARGE = 2**21
_MANY_RUNS = 64


def values_per_report(system: System) -> int:
    return _layout(system).total


def check_size(values_per_run: int, runs: int) -> None:
    """Refuse a result that cannot fit in memory, before any is taken."""
    if (count := values_per_run * runs) > MOST_VALUES:
        message = f"{runs:,} run{'s' * (runs > 1)} of {values_per_run:,} values would take {count * 8 / 1e9:,.0f} GB"
        advice = (
            "Use `summarize`, or write Parquet." if values_per_run <= MOST_VALUES else "Ask for fewer days."
        )
        raise InputError("S007", message, hint=f"The limit is {MOST_VALUES:,} values. {advice}")


class _Layout(NamedTuple):
    """The values of one report. `widths` and `offsets` are in the order of the buffer: grouped columns come first."""

    widths: NDArray[np.int64]
    offsets: NDArray[np.int64]
    total: int
    # In the order of the report: each column's name, offset and width, and its axis of groups if it has one.
    columns: list[tuple[str, int, int, tuple[int, ...]]]


def _layout(system: System) -> _Layout:
    def find() -> _Layout:
        groups = system.model.groups
        grouped = {name: groups for name, node in system.report.items() if system.graph[node].grouped}
        widths = grouped | {name: 1 for name in system.report if name not in grouped}
        *starts, total = itertools.accumulate(widths.values(), initial=0)
        offsets = dict(zip(widths, starts, strict=True))
        columns: list[tuple[str, int, int, tuple[int, ...]]] = [
            (name, offsets[name], widths[name], (groups,) if name in grouped else ())
            for name in system.report
        ]
        return _Layout(np.array([*widths.values()], np.int64), np.array(starts, np.int64), total, columns)

    return system.model.cached(("report layout", system), find)


def new_output(
    system: System,
    times: Floats,
    runs: int,
    reported: NDArray[np.bool_] | None = None,
    any_order: bool = False,
) -> Output:
    """With `any_order`, a large ensemble has its runs side by side, as a block has its lanes."""
    layout = _layout(system)
    per_run = layout.total * len(times)
    check_size(per_run, runs)
    side_by_side = runs + -runs % 8 if any_order and runs >= _MANY_RUNS and per_run * runs >= _LARGE else 0
    rows = int(side_by_side or runs) * len(times)
    size = layout.total * rows
    return Output(
        np.array(times, dtype=float),
        np.ones(len(times), bool) if reported is None else np.array(reported),
        memory.from_cache_line(memory.empty(size + 8)) if side_by_side else memory.empty(size),
        layout.offsets * rows,
        layout.widths,
        int(side_by_side),
    )


def columns_of(system: System, output: Output, runs: int) -> dict[str, Floats]:
    reports = len(output.times)
    columns = {}
    rows = (output.side_by_side or runs) * reports
    for name, offset, width, groups in _layout(system).columns:
        values = output.values[offset * rows : (offset + width) * rows]
        if output.side_by_side:
            columns[name] = np.moveaxis(values.reshape(reports, *groups, -1)[..., :runs], -1, 0)
        else:
            columns[name] = values.reshape(runs, reports, *groups)
    return columns

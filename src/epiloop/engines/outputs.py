"""The buffer into which compiled engines report, its size, and its contents as columns."""

import itertools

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
    return sum(_widths(system).values())


def check_size(values_per_run: int, runs: int) -> None:
    """Refuse a result that cannot fit in memory, before any is taken."""
    if (count := values_per_run * runs) > MOST_VALUES:
        message = f"{runs:,} run{'s' * (runs > 1)} of {values_per_run:,} values would take {count * 8 / 1e9:,.0f} GB"
        advice = (
            "Use `summarize`, or write Parquet." if values_per_run <= MOST_VALUES else "Ask for fewer days."
        )
        raise InputError("S007", message, hint=f"The limit is {MOST_VALUES:,} values. {advice}")


def _widths(system: System) -> dict[str, int]:
    """Each column's values in one report, in the order of the buffer: those that differ by group come first."""

    def widths() -> dict[str, int]:
        groups = system.model.groups
        grouped = {name: groups for name, node in system.report.items() if system.graph[node].grouped}
        return grouped | {name: 1 for name in system.report if name not in grouped}

    return system.model.cached(("report widths", system), widths)


def new_output(
    system: System,
    times: Floats,
    runs: int,
    reported: NDArray[np.bool_] | None = None,
    any_order: bool = False,
) -> Output:
    """With `any_order`, a large ensemble has its runs side by side, as a block has its lanes."""
    widths = list(_widths(system).values())
    per_run = sum(widths) * len(times)
    check_size(per_run, runs)
    side_by_side = runs + -runs % 8 if any_order and runs >= _MANY_RUNS and per_run * runs >= _LARGE else 0
    rows = (side_by_side or runs) * len(times)
    *starts, size = itertools.accumulate((width * rows for width in widths), initial=0)
    return Output(
        np.array(times, dtype=float),
        np.ones(len(times), bool) if reported is None else np.array(reported),
        memory.from_cache_line(memory.empty(int(size) + 8)) if side_by_side else memory.empty(int(size)),
        np.array(starts, np.int64),
        np.array(widths, np.int64),
        int(side_by_side),
    )


def columns_of(system: System, output: Output, runs: int) -> dict[str, Floats]:
    reports = len(output.times)
    columns = {}
    for (name, width), start in zip(_widths(system).items(), output.starts.tolist(), strict=True):
        groups = (width,) if system.graph[system.report[name]].grouped else ()
        values = output.values[start : start + (output.side_by_side or runs) * reports * width]
        if output.side_by_side:
            columns[name] = np.moveaxis(values.reshape(reports, *groups, -1)[..., :runs], -1, 0)
        else:
            columns[name] = values.reshape(runs, reports, *groups)
    return {name: columns[name] for name in system.report}

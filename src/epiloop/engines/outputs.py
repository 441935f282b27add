"""The buffer into which compiled engines report, its size, and its contents as columns."""

import numpy as np
from numpy.typing import NDArray

from epiloop.compiler.lowering.system import System
from epiloop.engines.runtime import memory
from epiloop.engines.runtime.block import Output
from epiloop.errors import InputError
from epiloop.model.expressions.tree import Floats

MOST_VALUES = 2_000_000_000


def values_per_report(system: System) -> int:
    return sum(system.model.groups if system.graph[node].grouped else 1 for node in system.report.values())


def check_size(values_per_run: int, runs: int) -> None:
    """Refuse a result that cannot fit in memory, before any is taken."""
    if (count := values_per_run * runs) > MOST_VALUES:
        message = f"{runs:,} run{'s' * (runs > 1)} of {values_per_run:,} values would take {count * 8 / 1e9:,.0f} GB"
        advice = (
            "Use `summarize`, or write Parquet." if values_per_run <= MOST_VALUES else "Ask for fewer days."
        )
        raise InputError("S007", message, hint=f"The limit is {MOST_VALUES:,} values. {advice}")


def _grouped_first(system: System) -> list[str]:
    return sorted(system.report, key=lambda name: not system.graph[system.report[name]].grouped)


def new_output(system: System, times: Floats, runs: int, reported: NDArray[np.bool_] | None = None) -> Output:
    check_size(values_per_report(system) * len(times), runs)
    grouped = [system.graph[system.report[name]].grouped for name in _grouped_first(system)]
    widths = np.where(grouped, system.model.groups, 1).astype(np.int64)
    edges = np.concatenate([[0], np.cumsum(widths * runs * len(times))])
    marks = np.ones(len(times), bool) if reported is None else np.array(reported)
    return Output(
        np.array(times, dtype=float), marks, memory.empty(int(edges[-1])), edges[:-1].copy(), widths
    )


def columns_of(system: System, output: Output, runs: int) -> dict[str, Floats]:
    parts = dict(zip(_grouped_first(system), np.split(output.values, output.starts[1:]), strict=False))
    return {
        name: parts[name].reshape(
            runs, len(output.times), *[system.model.groups] * system.graph[node].grouped
        )
        for name, node in system.report.items()
    }

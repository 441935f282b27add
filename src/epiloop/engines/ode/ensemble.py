"""Many runs of one system: cut into blocks by run index, so that results do not depend on the workers."""

import math
import os
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epiloop import progress
from epiloop.compiler.backends.llvm.kernels import compile_system
from epiloop.compiler.lowering.system import STEP, System
from epiloop.engines.feedback.callback import raise_from_rule
from epiloop.engines.runtime import memory
from epiloop.engines.runtime.block import Block, Output, Span, Status
from epiloop.engines.stepping.block_builder import new_block
from epiloop.engines.stepping.failures import explain_failure
from epiloop.engines.stepping.solver import run_blocks
from epiloop.engines.stepping.switch_times import switch_days, varies_switches
from epiloop.errors import EpiloopError, InputError
from epiloop.model.expressions.tree import Floats

TOLERANCE = 1e-8
LANES = 16
MOST_VALUES = 2_000_000_000

# In states times days: work that takes some milliseconds, and work that is worth a thread.
_CHUNK_WORK = 2_000_000
_THREAD_WORK = 300_000
_FIRST_HISTORY = 256


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def widest_block(variables: int) -> int:
    """Wide blocks pay while they stay in the processor's cache."""
    return LANES if variables <= 4096 else 4 if variables <= 65_536 else 1


def values_a_report(system: System) -> int:
    return sum(system.model.groups if system.graph[node].grouped else 1 for node in system.report.values())


def check_size(values_a_run: int, runs: int) -> None:
    """Refuse a result that cannot fit in memory, before any is taken."""
    if (count := values_a_run * runs) > MOST_VALUES:
        message = (
            f"{runs:,} run{'s' * (runs > 1)} of {values_a_run:,} values would take {count * 8 / 1e9:,.0f} GB"
        )
        advice = (
            "Use `summarize`, or write Parquet." if values_a_run <= MOST_VALUES else "Ask for fewer days."
        )
        raise InputError("S007", message, hint=f"The limit is {MOST_VALUES:,} values. {advice}")


def solve(
    system: System,
    values: Mapping[str, Floats],
    times: Floats,
    *,
    runs: int = 1,
    first: float = 0.0,
    tolerance: float = TOLERANCE,
    step: float = 1.0,
    workers: int | None = None,
    forgiving: bool = False,
    first_run: int = 0,
    reported: NDArray[np.bool_] | None = None,
) -> dict[str, Floats]:
    """Each reported column, over run and time and, where it has them, group.

    `values` holds inputs by name: one number, or one for each run. A flow is counted since the time before,
    or since the last that `reported` marks.
    A run that fails raises an error, unless `forgiving`, which fills it with NaN.
    """
    runs = max([runs, *(len(value) for value in values.values() if np.ndim(value))])
    output = new_output(system, times, runs, reported)
    if system.jumps_with_state:
        # Across a jump that it cannot foresee, the solver underrates its error up to a hundredfold.
        tolerance = max(tolerance / 100, 1e-14)
    span = Span(first, float(times[-1]), tolerance, step if system.discrete else None)
    _Job(system, {**values, STEP: np.asarray(step)}, span, output, runs, forgiving, first_run).run(workers)
    return columns_of(system, output, runs)


def _grouped_first(system: System) -> list[str]:
    return sorted(system.report, key=lambda name: not system.graph[system.report[name]].grouped)


def new_output(system: System, times: Floats, runs: int, reported: NDArray[np.bool_] | None = None) -> Output:
    check_size(values_a_report(system) * len(times), runs)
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


@dataclass
class _Job:
    system: System
    values: Mapping[str, Floats]
    span: Span
    output: Output
    runs: int
    forgiving: bool
    first_run: int

    def __post_init__(self) -> None:
        self.cancel = np.zeros(1, dtype=np.int64)
        self.size = len(self.system.variables) * self.system.model.groups
        self.lanes = 1 if self.runs == 1 else min(widest_block(self.size), 4 if self.runs <= 4 else LANES)
        self.scalars = [each for each in self.system.inputs if not each.default.ndim]
        varies = varies_switches(self.system, self.values, self.span)
        self.shared_days = None if varies else self._switch_days(slice(0, 1))

    def run(self, workers: int | None) -> None:
        work = self.size * max(self.span.last - self.span.first, 1)
        blocks = max(1, min(int(_CHUNK_WORK / work), math.ceil(self.runs / 8)) // self.lanes)
        length = self.lanes * (1 if self.shared_days is None else blocks)
        is_own_thread = workers == 1 and threading.current_thread() is not threading.main_thread()
        brief = work * self.runs < (5 * _CHUNK_WORK if is_own_thread else _THREAD_WORK)
        if brief and self.shared_days is not None:
            self._run(0, self.runs, self.lanes)
            return
        starts = range(0, self.runs, length)
        # Even one worker is a thread, which leaves this one free to notice Ctrl-C.
        with ThreadPoolExecutor(min(workers or usable_cores(), len(starts))) as pool:
            try:
                finished = pool.map(lambda at: self._run(at, min(at + length, self.runs), self.lanes), starts)
                for done, _ in enumerate(finished, 1):
                    progress.report("simulating", done, len(starts))
            except BaseException:
                self.cancel[0] = 1
                pool.shutdown(cancel_futures=True)
                raise

    def _of(self, runs: slice | int) -> dict[str, Floats]:
        return {name: value[runs] if np.ndim(value) else value for name, value in self.values.items()}

    def _switch_days(self, runs: slice) -> Floats:
        return switch_days(self.system, self._of(runs), self.span)

    def _run(self, begin: int, end: int, lanes: int) -> None:
        system = self.system
        history = _FIRST_HISTORY
        native = compile_system(system, lanes)
        days = self._switch_days(slice(begin, end)) if self.shared_days is None else self.shared_days
        while begin < end:
            given = self._of(slice(begin, end))
            inputs = np.empty((len(self.scalars), end - begin))
            for row, each in zip(inputs, self.scalars, strict=True):
                row[:] = given.get(each.name or "", each.default)
            block = new_block(system, native, self.span, days, self.cancel, history)
            done, code = run_blocks(block, self.output, inputs, begin, system.longest_step)
            begin = begin + done
            status = Status(code)
            if status == Status.STIFF and lanes == 1:
                from epiloop.engines.ode.radau import finish

                status = finish(block, self.output)
                begin += status == Status.OK
            if status == Status.CANCELLED:
                return
            if status == Status.HISTORY_FULL:
                history *= 4
            elif status != Status.OK:
                self._recover(block, status, begin, min(begin + lanes, end), lanes)
                begin += lanes

    def _recover(self, block: Block, status: Status, begin: int, end: int, lanes: int) -> None:
        raise_from_rule(block)
        if lanes > 1:
            self._run(begin, end, 1)  # alone, each run succeeds or shows its own fault
        elif self.forgiving:
            length = len(self.output.times)
            for start, width in zip(self.output.starts, self.output.widths, strict=True):
                self.output.values[start + begin * length * width : start + end * length * width] = np.nan
        else:
            raise self._failure(block, status, begin)

    def _failure(self, block: Block, status: Status, run: int) -> EpiloopError:
        values = {name: float(value) for name, value in self._of(run).items()}
        where = f" in run {self.first_run + run}" if self.first_run + self.runs > 1 else ""
        return explain_failure(self.system, block, values, status, where)

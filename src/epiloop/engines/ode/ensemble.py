"""Deterministic runs of one system, in blocks that advance together.

Blocks are cut by run index, so results do not depend on the number of threads. A block that fails is run again one
run at a time, and a stiff run passes to `radau`.
"""

import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epiloop.compiler.backends.llvm.kernels import compile_system
from epiloop.compiler.lowering.system import STEP, System
from epiloop.engines.driver import batches_of, drive, usable_cores
from epiloop.engines.feedback.callback import raise_from_rule
from epiloop.engines.outputs import columns_of, new_output
from epiloop.engines.runtime.block import Block, Output, Span, Status
from epiloop.engines.stepping.block_builder import new_block
from epiloop.engines.stepping.failures import explain_failure
from epiloop.engines.stepping.solver import run_blocks
from epiloop.engines.stepping.switch_times import switch_days, varies_switches
from epiloop.errors import EpiloopError
from epiloop.model.expressions.tree import Floats

TOLERANCE = 1e-8
LANES = 16

# In states times days: work that takes some milliseconds, and work that is worth a thread.
_BATCH_WORK = 2_000_000
_THREAD_WORK = 300_000
_FIRST_HISTORY = 256


def widest_block(variables: int) -> int:
    """Wide blocks pay while they stay in the processor's cache."""
    return LANES if variables <= 4096 else 4 if variables <= 65_536 else 1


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
    _Ensemble(system, {**values, STEP: np.asarray(step)}, span, output, runs, forgiving, first_run).run(
        workers
    )
    return columns_of(system, output, runs)


@dataclass
class _Ensemble:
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
        blocks = max(1, min(int(_BATCH_WORK / work), math.ceil(self.runs / 8)) // self.lanes)
        length = self.lanes * (1 if self.shared_days is None else blocks)
        # A caller that is itself a worker thread has no Ctrl-C to notice, so it keeps longer work.
        is_own_thread = workers == 1 and threading.current_thread() is not threading.main_thread()
        is_brief = work * self.runs < (5 * _BATCH_WORK if is_own_thread else _THREAD_WORK)
        if is_brief and self.shared_days is not None:
            self._run(0, self.runs, self.lanes)
            return
        drive(
            lambda runs: self._run(runs.start, runs.stop, self.lanes),
            batches_of(self.runs, length),
            workers or usable_cores(),
            self.cancel,
        )

    def _values_of(self, runs: slice | int) -> dict[str, Floats]:
        return {name: value[runs] if np.ndim(value) else value for name, value in self.values.items()}

    def _switch_days(self, runs: slice) -> Floats:
        return switch_days(self.system, self._values_of(runs), self.span)

    def _run(self, begin: int, end: int, lanes: int) -> None:
        system = self.system
        history = _FIRST_HISTORY
        native = compile_system(system, lanes)
        days = self._switch_days(slice(begin, end)) if self.shared_days is None else self.shared_days
        while begin < end:
            given = self._values_of(slice(begin, end))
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
        values = {name: float(value) for name, value in self._values_of(run).items()}
        where = f" in run {self.first_run + run}" if self.first_run + self.runs > 1 else ""
        return explain_failure(self.system, block, values, status, where)

"""Deterministic runs of one system, in blocks that advance together.

Blocks are cut by run index, so results do not depend on the number of threads. A block that fails is run again one
run at a time. The first that turns out to be stiff starts again with the implicit method attached, as do all later
blocks of that system. Attaching it changes no step before it is needed, so results do not depend on what ran before.
"""

import math
import threading
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloop.compiler.backends.llvm.kernels import compile_system
from epiloop.compiler.lowering.system import STEP, System
from epiloop.engines.driver import batches_of, drive, usable_cores
from epiloop.engines.feedback.callback import raise_from_rule
from epiloop.engines.outputs import columns_of, new_output
from epiloop.engines.request import of_runs
from epiloop.engines.runtime.block import Block, Output, Span, Status
from epiloop.engines.stepping.block_builder import input_rows, new_block
from epiloop.engines.stepping.failures import explain_failure
from epiloop.engines.stepping.solver import run_blocks
from epiloop.engines.stepping.switch_times import switch_days, varies_switches
from epiloop.model.expressions.tree import Floats

TOLERANCE = 1e-8
LANES = 16

# In states times days: work that takes some hundredths of a second, and work that is worth a thread.
_BATCH_WORK = 10_000_000
_THREAD_WORK = 300_000
_FIRST_HISTORY = 256
# The most variables, over all lanes, of a block that is kept for the next call.
_LARGEST_KEPT = 4096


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
    any_order: bool = False,
) -> dict[str, Floats]:
    """Each reported column, over run and time and, where it has them, group.

    `values` holds inputs by name: one number, or one for each run. A flow is counted since the time before,
    or since the last that `reported` marks.
    A run that fails raises an error, unless `forgiving`, which fills it with NaN.
    The columns are contiguous, unless the caller can take `any_order` in memory.
    """
    runs = max([runs, *(len(value) for value in values.values() if np.asarray(value).ndim)])
    is_wide = widest_block(len(system.variables) * system.model.groups) == LANES
    output = new_output(system, times, runs, reported, any_order and is_wide)
    span = _span(system, first, float(times[-1]), tolerance, step)
    inputs = {**values, STEP: np.asarray(step)}
    _Ensemble(system, inputs, span, output, runs, forgiving, first_run).run(workers)
    return columns_of(system, output, runs)


class RepeatedSolver:
    """`solve` for many short steps, as in a filter, where allocating would cost more than solving.

    Each call has `runs` rows, with a column for each of the inputs in `names`. The block and the output are kept
    between calls, so the columns hold only until the next call, and a solver serves one thread.
    """

    def __init__(self, system: System, names: Sequence[str], runs: int) -> None:
        self._system = system
        self._names = names
        self._block: Block | None = None
        size = len(system.variables) * system.model.groups
        has_fixed_stops = not (system.switches.searched or system.switches.smooth)
        # A sampled-data controller's buffers depend on the span, and long work must notice Ctrl-C.
        if not has_fixed_stops or any(loop.daily for loop in system.loops) or size * runs >= _THREAD_WORK:
            return
        self._lanes = _lanes(size, runs)
        self._block = self._new_block()
        self._output = new_output(system, np.zeros(1), runs)
        self._columns = columns_of(system, self._output, runs)
        scalars = [each for each in system.inputs if not each.default.ndim]
        columns = {name: at for at, name in enumerate(names)}
        self._inputs = np.empty((len(scalars), runs))
        self._targets = np.flatnonzero([each.name in columns for each in scalars])
        self._sources = np.array([columns[each.name] for each in scalars if each.name in columns], dtype=int)
        self._others = [
            (row, each.name or "", np.asarray(1.0) if each.name == STEP else each.default)
            for row, each in zip(self._inputs, scalars, strict=True)
            if each.name not in columns
        ]

    def __call__(
        self, rows: Floats, values: Mapping[str, Floats], first: float, last: float
    ) -> dict[str, Floats]:
        """The columns on day `last`. `values` holds the other inputs, as in `solve`."""
        if self._block is not None:
            self._inputs[self._targets] = rows.T[self._sources]
            for row, name, default in self._others:
                row[:] = values.get(name, default)
            self._block.clock["first"] = first
            self._block.clock["until"] = last
            self._output.times[0] = last
            _, status = run_blocks(self._block, self._output, self._inputs, 0, self._system.longest_step)
            if status == Status.OK:
                return self._columns
            if status == Status.STIFF:
                note_stiffness(self._system)
                self._block = self._new_block()
                return self(rows, values, first, last)
        # `solve` recovers from a failure, or explains it.
        given = {**values, **dict(zip(self._names, rows.T, strict=True))}
        return solve(self._system, given, np.array([last]), first=first, workers=1)

    def _new_block(self) -> Block:
        span = _span(self._system, 0.0, 1.0, TOLERANCE, 1.0)
        cancel = np.zeros(1, dtype=np.int64)
        block = ode_block(self._system, self._lanes, span, self._system.switches.days, cancel, _FIRST_HISTORY)
        # The steps that the implicit method saves add up over the calls.
        block.clock["least_stiff_steps"] /= 10
        return block


def ode_block(
    system: System, lanes: int, span: Span, days: Floats, cancel: NDArray[np.int64], history: int
) -> Block:
    """A block with the delay module if the system has lags, and the implicit method if it has been found stiff."""
    implicit = None
    if _is_stiff(system):
        from epiloop.engines.ode.implicit import implicit_method

        implicit = implicit_method(system, lanes)
    native = implicit.native if implicit else compile_system(system, lanes)
    block = new_block(system, native, span, days, cancel, history)
    if system.lags:
        from epiloop.engines.delays.cells import with_delays

        block = with_delays(system, native, block, history)
    return implicit.attach(block) if implicit else block


def note_stiffness(system: System) -> None:
    """After a block has ended with `Status.STIFF`, have `ode_block` attach the implicit method."""
    system.model.derived["stiff", system] = True


def _is_stiff(system: System) -> bool:
    return ("stiff", system) in system.model.derived


def _span(system: System, first: float, last: float, tolerance: float, step: float) -> Span:
    if system.jumps_with_state:
        # Across a jump that it cannot foresee, the solver underrates its error up to a hundredfold.
        tolerance = max(tolerance / 100, 1e-14)
    return Span(first, last, tolerance, step if system.discrete else None)


def _lanes(size: int, runs: int) -> int:
    return 1 if runs == 1 else min(widest_block(size), 4 if runs <= 4 else LANES)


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
        self.lanes = _lanes(self.size, self.runs)
        varies = varies_switches(self.system, self.values, self.span)
        # Where a block waits between batches, since allocating one costs more than a brief run.
        self.spare: dict[Hashable, Any] = {}
        self.shared_days = None if varies else self._switch_days(slice(0, 1))

    def run(self, workers: int | None) -> None:
        work = self.size * max(self.span.last - self.span.first, 1)
        # A caller that is itself a worker thread has no Ctrl-C to notice, so it keeps longer work.
        is_own_thread = workers == 1 and threading.current_thread() is not threading.main_thread()
        is_brief = work * self.runs < (_BATCH_WORK if is_own_thread else _THREAD_WORK)
        if is_brief and self.shared_days is not None:
            if self.size * self.lanes <= _LARGEST_KEPT:
                self.spare = self.system.model.derived  # and between calls
            self._run(0, self.runs, self.lanes)
            return
        threads = workers or usable_cores()
        # Several batches for each thread even out their loads.
        share = math.ceil(self.runs / 8) if threads > 1 else self.runs + self.lanes
        blocks = max(1, min(int(_BATCH_WORK / work), share) // self.lanes)
        length = self.lanes * (1 if self.shared_days is None else blocks)
        compile_system(self.system, self.lanes)  # here, where its progress can be shown
        drive(
            lambda runs: self._run(runs.start, runs.stop, self.lanes),
            batches_of(self.runs, length),
            threads,
            self.cancel,
        )

    def _switch_days(self, runs: slice) -> Floats:
        switches = self.system.switches
        if not (switches.searched or switches.smooth):
            return switches.days
        return switch_days(self.system, of_runs(self.values, runs), self.span)

    def _run(self, begin: int, end: int, lanes: int) -> None:
        system = self.system
        history = _FIRST_HISTORY
        days = self._switch_days(slice(begin, end)) if self.shared_days is None else self.shared_days
        while begin < end:
            values = self.values if end - begin == self.runs else of_runs(self.values, slice(begin, end))
            inputs = input_rows(system, values, end - begin)
            key = (lanes, history, self.span, days.tobytes(), _is_stiff(system))
            block = self._spare_block(key) or ode_block(system, lanes, self.span, days, self.cancel, history)
            done, code = run_blocks(block, self.output, inputs, begin, system.longest_step)
            if code == Status.OK:
                # A sampled-data controller may hold a user's function, and its state.
                if not len(block.controllers):
                    self.spare["spare block", system] = key, block
                return
            begin += done
            status = Status(code)
            if status == Status.CANCELLED:
                return
            if status == Status.HISTORY_FULL:
                history *= 4
            elif status == Status.STIFF:
                note_stiffness(system)
            else:
                self._recover(block, status, begin, min(begin + lanes, end), lanes)
                begin += lanes

    def _spare_block(self, key: object) -> Block | None:
        """The last block, if it fits. It is taken out while in use, so no two threads share it."""
        kept, block = self.spare.pop(("spare block", self.system), (None, None))
        return block if kept == key else None

    def _recover(self, block: Block, status: Status, begin: int, end: int, lanes: int) -> None:
        raise_from_rule(block)
        if lanes > 1:
            self._run(begin, end, 1)  # alone, each run succeeds or shows its own fault
        elif self.forgiving:
            for column in columns_of(self.system, self.output, self.runs).values():
                column[begin:end] = np.nan
        else:
            where = f" in run {self.first_run + begin}" if self.first_run + self.runs > 1 else ""
            raise explain_failure(self.system, block, of_runs(self.values, begin), status, where)

"""Runs on a stochastic engine, which can be paused, read, resampled and continued."""

import math
from collections.abc import Mapping
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epiloop import progress
from epiloop.arguments import require
from epiloop.compiler.lowering.system import lower
from epiloop.engines.feedback.callback import raise_from_rule
from epiloop.engines.ode.ensemble import columns_of, new_output, usable_cores
from epiloop.engines.request import Request
from epiloop.engines.runtime.block import Block, Output, Span, Status
from epiloop.engines.runtime.random_streams import new_streams
from epiloop.engines.stepping.block_builder import new_block
from epiloop.engines.stepping.switch_times import switch_days, varies_switches
from epiloop.engines.stochastic import capabilities as refusals
from epiloop.engines.stochastic.chain import Chain, Fault
from epiloop.engines.stochastic.checkpoints import FAILED, NEW, Checkpoints
from epiloop.engines.stochastic.transitions import transition_system
from epiloop.errors import InputError, warn
from epiloop.model.expressions.tree import Floats

STEP = 0.1
THRESHOLD = 1000

_FIRST_HISTORY = 64
_MOST_HISTORY_VALUES = 40_000_000
# After this much work on one run, it is worth finding out how much is left.
_TRIAL_SECONDS = 2.0
# In cells times steps: work that is worth a thread.
_THREAD_WORK = 1_000_000
# A mean rate of leaving, times the step, at which stays come out some 7% too long.
_HASTY = 0.14
# A block's arrays that hold nothing of a paused run, and those that are saved first and last.
_UNSAVED = (
    "k",
    "trial",
    "delta",
    "dense",
    "floor",
    "floor_ratio",
    "scratch",
    "tables",
    "switch_days",
    "drainable",
    "cancel",
)
_FIRST = ("y", "clock")
_LAST = ("history_times", "history")
_NO_FAULT_OF_THE_RUN = (Status.OK, Status.CANCELLED, Status.HISTORY_FULL, Fault.TOO_LONG, Fault.FRACTIONAL)


class _Stop(NamedTuple):
    """A range of runs whose first one stopped short."""

    runs: range
    status: int
    block: Block
    chain: Chain


class Runs:
    """The runs of a request, from day 0 to at most its last time.

    A `forgiving` run that fails reports NaN from then on. With `rounds_start`, fractional initial values are
    rounded at random and not refused.
    """

    def __init__(
        self,
        engine: str,
        request: Request,
        *,
        resumable: bool = True,
        forgiving: bool = False,
        rounds_start: bool = False,
    ) -> None:
        model = request.model
        refusals.check_capabilities(model, engine)
        if resumable and any(policy.in_python for policy in model.policies):
            raise InputError(
                "S008", "a rule written in Python keeps a memory that cannot be paused with its run"
            )
        self.engine = engine
        self.request = request
        self.forgiving = forgiving
        self.system = lower(model, request.report, model.discrete)
        self.values = dict(request.completed().values)
        self.time = 0.0
        self._plan = transition_system(self.system, engine == "binomial")
        self._settings = self._options() | {"rounds_start": rounds_start}
        self._settings["budget"] = _TRIAL_SECONDS / refusals.seconds_a_pass(self._plan)
        self._advance = import_module(f"epiloop.engines.stochastic.{engine}").advance_runs
        self._span = Span(0.0, float(request.times[-1]), 0.0, 1.0 if model.discrete else None)
        self._cancel = np.zeros(1, dtype=np.int64)
        self._history = _FIRST_HISTORY
        self._resumable = resumable
        self._is_judged = False
        self._streams = new_streams(request.seed, request.first_run, request.runs)
        self._phases = np.full(request.runs, NEW, dtype=np.int64)
        self._saved = np.zeros((request.runs, self._spans(*self._fresh(np.zeros(0)))[:, 1].sum() // 8))
        self._working: dict[int, Block] = {}
        self._leavers: list[tuple[float, float]] = []

    def _options(self) -> dict[str, float]:
        request = self.request
        options = self.request.options
        step = request.step() if request.model.discrete else options.get("step", STEP)
        overdispersion = options.get("overdispersion", 0.0)
        threshold = options.get("threshold", THRESHOLD)
        require("step", step, 1e-6)
        require("overdispersion", overdispersion, 0, 1e6)
        require("threshold", threshold, 10)
        if overdispersion and not len(self._plan.tables["infects"]):
            raise InputError("S008", "overdispersion varies the rate of infection, and no flow here is one")
        return {"step": step, "overdispersion": overdispersion, "threshold": threshold}

    @property
    def states(self) -> Floats:
        """A view of each paused run's counts: each of the system's states, the group varying fastest."""
        return self._saved[:, : len(self.system.states) * self.system.model.groups]

    def select(self, ancestors: NDArray[np.integer[Any]]) -> None:
        """Make run i a copy of run `ancestors[i]`, values included. It keeps its own random stream."""
        self._saved = self._saved[ancestors]
        self._phases = self._phases[ancestors]
        self.values = {
            name: value[ancestors] if np.ndim(value) else value for name, value in self.values.items()
        }

    def advance(self, times: Floats, values: Mapping[str, Floats] | None = None) -> dict[str, Floats]:
        """Go on to the last of `times` with any new `values`, and report at each as `solve` does."""
        assert self.time <= times[0] <= times[-1] <= self._span.last
        self.values |= values or {}
        runs = self.request.runs
        reported = self.request.reported if times is self.request.times else None
        output = new_output(self.system, times, runs, reported)
        scalars = [each for each in self.system.inputs if not each.default.ndim]
        self._inputs = np.empty((len(scalars), runs))
        for row, each in zip(self._inputs, scalars, strict=True):
            row[:] = self.values.get(each.name or "", each.default)
        own_days = varies_switches(self.system, self.values, self._span)
        self._days = None if own_days else switch_days(self.system, self.values, self._span)
        steps = (times[-1] - self.time) / self._settings["step"] + 10
        work = runs * steps * len(self._plan.transitions) * self.system.model.groups
        workers = (
            0 if self.engine == "binomial" and work < _THREAD_WORK else self.request.workers or usable_cores()
        )
        length = 1 if own_days else math.ceil(runs / max(8 * workers, 1))
        pending = [range(at, min(at + length, runs)) for at in range(0, runs, length)]
        while pending:
            pending = self._round(pending, output, workers)
        self.time = float(times[-1])
        columns = columns_of(self.system, output, runs)
        for column in columns.values():
            column[self._phases == FAILED] = np.nan
        return columns

    def _round(self, ranges: list[range], output: Output, workers: int) -> list[range]:
        """Work on the ranges until one needs a decision. Returns those that are left."""
        self._cancel[0] = 0
        inline = (self._work(runs, output) for runs in ranges)
        stops = self._in_threads(ranges, output, workers) if workers else inline
        left = [each for each in stops if each]
        for stop in left:
            if stop.status != Status.CANCELLED:
                self._resolve(stop)
                break
        return [each.runs for each in left]

    def _in_threads(self, ranges: list[range], output: Output, workers: int) -> list[_Stop | None]:
        # Even one worker is a thread, which leaves this one free to notice Ctrl-C.
        with ThreadPoolExecutor(min(workers, len(ranges))) as pool:
            try:
                tasks = [pool.submit(self._work, runs, output) for runs in ranges]
                while wait(tasks, 0.2, FIRST_EXCEPTION).not_done:
                    done = [
                        runs
                        for runs, task in zip(ranges, tasks, strict=True)
                        if task.done() and not task.result()
                    ]
                    self._report(self.request.runs - sum(map(len, ranges)) + sum(map(len, done)), output)
                return [task.result() for task in tasks]
            except BaseException:
                self._cancel[0] = 1
                pool.shutdown(cancel_futures=True)
                raise

    def _report(self, done: float, output: Output) -> None:
        for first, block in list(self._working.items()):
            now = block.clock[0]
            done += max(now["run"] - first, 0) + (now["t"] - self.time) / max(
                output.times[-1] - self.time, 1e-9
            )
        progress.report("simulating", max(int(1000 * done / self.request.runs), 0), 1000)

    def _fresh(self, days: Floats) -> tuple[Block, Chain]:
        block = new_block(self.system, self._plan.native, self._span, days, self._cancel, self._history)
        return block, self._plan.new_chain(self._settings, len(block.y))

    def _spans(self, block: Block, chain: Chain) -> NDArray[np.int64]:
        others = [name for name in block._fields if name not in (*_UNSAVED, *_FIRST, *_LAST)]
        arrays = [getattr(block, name) for name in (*_FIRST, *others)]
        arrays += [chain.own, chain.owed, chain.sensed, *(getattr(block, name) for name in _LAST)]
        spans = [(array.ctypes.data, array.nbytes) for array in arrays if self._resumable]
        return np.array(spans, dtype=np.int64).reshape(-1, 2)

    def _values_of(self, run: int) -> dict[str, Any]:
        return {name: float(value[run] if np.ndim(value) else value) for name, value in self.values.items()}

    def _work(self, runs: range, output: Output) -> _Stop | None:
        days = self._days
        if days is None:
            days = switch_days(self.system, self._values_of(runs.start), self._span)
        block, chain = self._fresh(days)
        cohort = Checkpoints(
            self._inputs, self._streams, self._phases, self._saved, self._spans(block, chain)
        )
        self._working[runs.start] = block
        at = runs.start
        while True:
            at, status = self._advance(block, output, chain, cohort, at, runs.stop)
            if not self.forgiving or status in _NO_FAULT_OF_THE_RUN:
                break
            raise_from_rule(block)
            self._phases[at] = FAILED
        del self._working[runs.start]
        self._leavers.append((chain.head[0]["leavers"], chain.head[0]["haste"]))
        if status:
            self._cancel[0] = 1
        return _Stop(range(at, runs.stop), status, block, chain) if status else None

    def _resolve(self, stop: _Stop) -> None:
        values = self._values_of(stop.runs.start)
        if stop.status == Status.HISTORY_FULL:
            self._lengthen_history(stop.block)
        elif stop.status == Fault.TOO_LONG:
            self._judge(stop, values)
        else:
            run = f" in run {self.request.first_run + stop.runs.start}" if self.request.runs > 1 else ""
            raise refusals.failure(self._plan, self.engine, stop.block, stop.chain, values, stop.status, run)

    def _judge(self, stop: _Stop, values: Mapping[str, float]) -> None:
        most = refusals.MOST_SECONDS
        if self._is_judged:
            raise refusals.too_large(
                self.engine, f"a run has reached only day {stop.block.clock[0]['t']:.4g}"
            )
        if self.engine == "exact":
            seconds = refusals.expected_seconds(self._plan, stop.block, stop.chain, values)
            if seconds > most:
                raise refusals.too_large(self.engine, f"one run would take {refusals.spoken(seconds)}")
            if (total := seconds * self.request.runs) > most:
                warn(
                    f"these runs need {refusals.spoken(total)} of processor time; the hybrid engine is faster"
                )
        self._is_judged, self._settings["budget"] = True, 2 * most / refusals.seconds_a_pass(self._plan)

    def _lengthen_history(self, block: Block) -> None:
        old = self._history
        kept = len(self._saved) if self._resumable else 1
        self._history = new = 4 * old
        if 4 * (block.history.size + block.history_times.size) * kept > _MOST_HISTORY_VALUES:
            reason = f"its sensors would have to remember over {old:,} events"
            raise refusals.too_large(self.engine, reason)
        if self._resumable:
            # Step i lies at i modulo the ring's length, so copies of the old ring put each where it belongs.
            edges = np.cumsum([block.y.size, block.clock.nbytes // 8])
            counts = self._saved[:, edges[0] : edges[1]].copy().view(block.clock.dtype)["remembered"]
            rest, times, past = np.split(
                self._saved, [-block.history.size - 2 * old, -block.history.size], axis=1
            )
            times = np.tile(times, 4)
            times[:, ::2][(counts - 1 - np.arange(new)) % new >= old] = -math.inf
            self._saved = np.hstack([rest, times, np.tile(past, 4)])

    def warn_of_long_steps(self) -> None:
        leavers, haste = np.sum(self._leavers, axis=0)
        if haste > _HASTY * leavers and "step" not in self.request.options and not self.system.discrete:
            step = STEP * 0.02 * leavers / haste
            warn(
                f"steps of {STEP} days are long for this model's rates, which lengthens stays: try --step {step:.1g}"
            )


def run_exact(request: Request) -> dict[str, Floats]:
    return Runs("exact", request, resumable=False).advance(request.times)


def run_hybrid(request: Request) -> dict[str, Floats]:
    return Runs("hybrid", request, resumable=False).advance(request.times)


def run_binomial(request: Request) -> dict[str, Floats]:
    runs = Runs("binomial", request, resumable=False)
    columns = runs.advance(request.times)
    runs.warn_of_long_steps()
    return columns

"""Runs on a stochastic engine, which can be paused, read, resampled and continued."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epiloop.arguments import require
from epiloop.compiler.lowering.system import lower
from epiloop.engines.base import Columns, Engine
from epiloop.engines.driver import batches_of, drive, usable_cores
from epiloop.engines.outputs import columns_of, new_output
from epiloop.engines.request import DRAWN, Request, of_runs
from epiloop.engines.runtime.block import Block, Output, Span, Status
from epiloop.engines.runtime.random_streams import new_streams
from epiloop.engines.stepping.block_builder import input_rows, new_block
from epiloop.engines.stepping.switch_times import switch_days, varies_switches
from epiloop.engines.stochastic import capabilities
from epiloop.engines.stochastic.chain import Chain, Fault
from epiloop.engines.stochastic.checkpoints import Checkpoints
from epiloop.engines.stochastic.run_loop import RunLoop
from epiloop.engines.stochastic.transitions import TransitionSystem, transition_system
from epiloop.errors import InputError
from epiloop.model.expressions.tree import Floats
from epiloop.model.groups import shares_out_people

STEP = 0.1
THRESHOLD = 1000

_FIRST_HISTORY = 64
_MOST_HISTORY_VALUES = 40_000_000
# After this much work on one run, it is worth finding out how much is left.
_TRIAL_SECONDS = 2.0
# In cells times steps: work that is worth a thread.
_THREAD_WORK = 1_000_000
# A block's arrays that hold nothing of a paused run, and those that are saved first and last.
_UNSAVED = (
    *("k", "trial", "delta", "dense", "floor", "floor_ratio", "scratch"),
    *("tables", "switch_days", "drainable", "cancel", "lags", "past", "past_times"),
)
_FIRST = ("y", "clock")
_LAST = ("history_times", "history")


class StochasticEngine(Engine):
    """An engine that samples the Markov chain on whole people. `advance_runs` is a `run_loop` around its step."""

    random = True
    name: str
    advance_runs: RunLoop
    # Whether it draws each state's exits once in a step, from their rates, and not event by event.
    fixed_steps = False
    # What to try when a run is too large.
    alternatives = "Use --engine binomial, or the ODE engine."

    def run(self, request: Request) -> Columns:
        return StochasticRuns(self, request, resumable=False).advance(request.times)

    def check_cost(self, runs: int, expected_seconds: Callable[[], float]) -> None:
        """Called once a run has proved slow. An engine whose cost can be predicted may refuse, or warn."""

    def too_large(self, reason: str) -> InputError:
        return InputError(
            "S021", f"this is too large for the {self.name} engine: {reason}", hint=self.alternatives
        )


def chain_settings(request: Request, process: TransitionSystem) -> dict[str, float]:
    """The engine's options, checked and with their defaults."""
    options = request.options
    step = request.step() if request.model.discrete else options.get("step", STEP)
    overdispersion = options.get("overdispersion", 0.0)
    threshold = options.get("threshold", THRESHOLD)
    require("step", step, 1e-6)
    require("overdispersion", overdispersion, 0, 1e6)
    require("threshold", threshold, 10)
    if overdispersion and not len(process.tables["infections"]):
        raise InputError("S008", "overdispersion varies the rate of infection, and no flow here is one")
    return {"step": step, "overdispersion": overdispersion, "threshold": threshold}


class Stop(NamedTuple):
    """A batch of runs whose first one stopped short."""

    runs: range
    status: int
    block: Block
    chain: Chain


class StochasticRuns:
    """The runs of a request, from day 0 to at most its last time.

    With `rounds_start`, fractional initial values are rounded at random and not refused. Unless `threaded`, the work
    is done on the calling thread.
    """

    def __init__(
        self,
        engine: StochasticEngine,
        request: Request,
        *,
        resumable: bool = True,
        rounds_start: bool = False,
        threaded: bool = True,
    ) -> None:
        model = request.model
        capabilities.check_capabilities(model, engine.name)
        if resumable and any(policy.in_python for policy in model.policies):
            raise InputError(
                "S008", "a rule written in Python keeps a memory that cannot be paused with its run"
            )
        self.engine = engine
        self.request = request
        self.system = lower(model, request.report, model.discrete)
        self.values = dict(request.with_derived_inputs().values)
        self.time = 0.0
        self._process = transition_system(self.system, engine.fixed_steps)
        self._settings = chain_settings(request, self._process)
        self._settings["rounds_start"] = (
            rounds_start
            or shares_out_people(model)
            or self._has_drawn_start()
            or capabilities.has_computed_fractions(self.system, self.values)
        )
        self._settings["budget"] = _TRIAL_SECONDS / capabilities.seconds_per_evaluation(self._process)
        self._span = Span(0.0, float(request.times[-1]), 0.0, 1.0 if model.discrete else None)
        self._cancel = np.zeros(1, dtype=np.int64)
        self._history = _FIRST_HISTORY
        self._resumable = resumable
        self._threaded = threaded
        self._has_full_budget = False
        self._streams = new_streams(request.seed, request.first_run, request.runs)
        self._paused = np.zeros(request.runs, dtype=np.int64)
        saved_bytes = self._spans(*self._new_workspace(np.zeros(0)))[:, 1].sum() if resumable else 0
        self._saved = np.zeros((request.runs, saved_bytes // 8))
        self._working: dict[int, Block] = {}
        self._leavers: list[tuple[float, float]] = []

    def _has_drawn_start(self) -> bool:
        if not self.request.options.get(DRAWN):
            return False
        drawn = [each.node for each in self.system.inputs if np.ndim(self.values.get(each.name or "", 0))]
        return self.system.graph.uses(self.system.initial, drawn)

    @property
    def states(self) -> Floats:
        """A view of each paused run's counts: each of the system's states, the group varying fastest."""
        return self._saved[:, : len(self.system.states) * self.system.model.groups]

    @property
    def mean_step_hazard(self) -> float:
        """Under fixed steps, the exit rate times the step, averaged over everyone who has left a state."""
        leavers, step_hazards = np.sum(self._leavers, axis=0)
        return float(step_hazards / leavers) if leavers else 0.0

    def select(self, ancestors: NDArray[np.int64]) -> None:
        """Make run i a copy of run `ancestors[i]`, values included. It keeps its own random stream."""
        self._saved = self._saved[ancestors]
        self._paused = self._paused[ancestors]
        self.values = of_runs(self.values, ancestors)

    def advance(self, times: Floats, values: Mapping[str, Floats] | None = None) -> Columns:
        """Go on to the last of `times` with any new `values`, and report at each as `solve` does."""
        assert self.time <= times[0] <= times[-1] <= self._span.last
        self.values |= values or {}
        runs = self.request.runs
        reported = self.request.reported if times is self.request.times else None
        output = new_output(self.system, times, runs, reported)
        self._inputs = input_rows(self.system, self.values, runs)
        own_days = varies_switches(self.system, self.values, self._span)
        self._days = None if own_days else switch_days(self.system, self.values, self._span)
        steps = (times[-1] - self.time) / self._settings["step"] + 10
        work = runs * steps * len(self._process.transitions) * self.system.model.groups
        is_brief = self.engine.fixed_steps and work < _THREAD_WORK
        threads = 0 if is_brief or not self._threaded else self.request.workers or usable_cores()
        pending = batches_of(runs, 1 if own_days else self._batch_length(threads))
        while pending:
            pending = self._round(pending, output, threads)
        self.time = float(times[-1])
        return columns_of(self.system, output, runs)

    def _batch_length(self, threads: int) -> int:
        """Several batches for each thread even out their loads. Each has the cost of a workspace."""
        return math.ceil(self.request.runs / (8 * threads if threads > 1 else 1))

    def _round(self, batches: list[range], output: Output, threads: int) -> list[range]:
        """Work on the batches until one needs a decision, which cancels the others. Returns what is left."""
        self._cancel[0] = 0
        stops = drive(
            lambda runs: self._work(runs, output),
            batches,
            threads,
            self._cancel,
            lambda: self._under_way(output),
        )
        left = [stop for stop in stops if stop]
        if causes := [stop for stop in left if stop.status != Status.CANCELLED]:
            self._resolve(causes[0])
        return [stop.runs for stop in left]

    def _under_way(self, output: Output) -> float:
        """The runs done within unfinished batches, read from their clocks."""
        days = max(output.times[-1] - self.time, 1e-9)
        done = 0.0
        for first, block in list(self._working.items()):
            clock = block.clock[0]
            done += max(clock["run"] - first, 0) + (clock["t"] - self.time) / days
        return done

    def _new_workspace(self, days: Floats) -> tuple[Block, Chain]:
        block = new_block(self.system, self._process.native, self._span, days, self._cancel, self._history)
        return block, self._process.new_chain(self._settings, len(block.y))

    def _spans(self, block: Block, chain: Chain) -> NDArray[np.int64]:
        if not self._resumable:
            return np.zeros((0, 2), dtype=np.int64)
        others = [name for name in block._fields if name not in (*_UNSAVED, *_FIRST, *_LAST)]
        arrays = [getattr(block, name) for name in (*_FIRST, *others)]
        arrays += [chain.sampler, chain.remainders, chain.sensed, *(getattr(block, name) for name in _LAST)]
        spans = [(array.ctypes.data, array.nbytes) for array in arrays]
        return np.array(spans, dtype=np.int64)

    def _checkpoints(self, block: Block, chain: Chain) -> Checkpoints:
        return Checkpoints(self._inputs, self._streams, self._paused, self._saved, self._spans(block, chain))

    def _work(self, runs: range, output: Output) -> Stop | None:
        days = self._days
        if days is None:
            days = switch_days(self.system, of_runs(self.values, runs.start), self._span)
        block, chain = self._new_workspace(days)
        checkpoints = self._checkpoints(block, chain)
        self._working[runs.start] = block
        at, status = self.engine.advance_runs(block, output, chain, checkpoints, runs.start, runs.stop)
        del self._working[runs.start]
        self._leavers.append((chain.head[0]["leavers"], chain.head[0]["step_hazards"]))
        if not status:
            return None
        self._cancel[0] = 1
        return Stop(range(at, runs.stop), status, block, chain)

    def _resolve(self, stop: Stop) -> None:
        values = of_runs(self.values, stop.runs.start)
        if stop.status == Status.HISTORY_FULL:
            self._lengthen_history(stop.block)
        elif stop.status == Fault.TOO_LONG:
            self._extend_budget(stop, values)
        else:
            run = f" in run {self.request.first_run + stop.runs.start}" if self.request.runs > 1 else ""
            raise capabilities.failure(
                self._process, self.engine.name, stop.block, stop.chain, values, stop.status, run
            )

    def _extend_budget(self, stop: Stop, values: Mapping[str, Floats]) -> None:
        """A run has used its budget of work: give it one larger budget, unless the engine refuses."""
        if self._has_full_budget:
            raise self.engine.too_large(f"a run has reached only day {stop.block.clock[0]['t']:.4g}")
        self.engine.check_cost(
            self.request.runs,
            lambda: capabilities.expected_seconds(self._process, stop.block, stop.chain, values),
        )
        self._has_full_budget = True
        self._settings["budget"] = (
            2 * capabilities.MOST_SECONDS / capabilities.seconds_per_evaluation(self._process)
        )

    def _lengthen_history(self, block: Block) -> None:
        old = self._history
        kept = len(self._saved) if self._resumable else 1
        self._history = new = 4 * old
        if 4 * (block.history.size + block.history_times.size) * kept > _MOST_HISTORY_VALUES:
            raise self.engine.too_large(f"its sensors would have to remember over {old:,} events")
        if self._resumable:
            # Step i lies at i modulo the ring's length, so copies of the old ring put each where it belongs.
            edges = np.cumsum([block.y.size, block.clock.nbytes // 8])
            counts = self._saved[:, edges[0] : edges[1]].copy().view(block.clock.dtype)["history_steps"]
            rest, times, past = np.split(
                self._saved, [-block.history.size - 2 * old, -block.history.size], axis=1
            )
            times = np.tile(times, 4)
            times[:, ::2][(counts - 1 - np.arange(new)) % new >= old] = -math.inf
            self._saved = np.hstack([rest, times, np.tile(past, 4)])

"""An ensemble of small runs of the exact engine, in blocks of vector lanes.

A run gives the same result in a lane as alone. So whatever the lanes cannot do is done again by runs alone: a
population that grows large, a run that is very long, and any failure.
"""

import itertools
import math

import numpy as np

from epiloop.compiler.backends.llvm.codegen import Kernel
from epiloop.compiler.backends.llvm.kernels import CompiledSystem, compile_system
from epiloop.compiler.backends.numpy import evaluate
from epiloop.compiler.ir.graph import Level
from epiloop.engines.jit.decorators import entry, inlined, inner
from epiloop.engines.request import Request, of_runs
from epiloop.engines.runtime.block import Block, Output, Status
from epiloop.engines.runtime.counters import after_moves, before_moves
from epiloop.engines.stepping.block_builder import new_block
from epiloop.engines.stepping.event_handling import handle_events, start
from epiloop.engines.stochastic.chain import Chain, hold, report_now
from epiloop.engines.stochastic.checkpoints import Checkpoints, enter
from epiloop.engines.stochastic.direct_lanes import (
    HAZARD_LEFT,
    LANES,
    EventLanes,
    new_lanes,
    read_stream,
    run_events,
    write_stream,
)
from epiloop.engines.stochastic.direct_method import (
    SMALL_POPULATION,
)
from epiloop.engines.stochastic.rounding import round_counts
from epiloop.engines.stochastic.runs import StochasticEngine, StochasticRuns, Stop
from epiloop.model.expressions.tree import Floats

# Fewer runs of one model, over all calls, do not repay compiling its kernels again.
_LEAST_RUNS = 128
# A block takes about as long as this many runs alone.
_LEAST_IN_A_BLOCK = LANES // 2


@inlined
def _copy(target: Floats, source: Floats) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inner
def _enter(
    block: Block, alone: Block, chain: Chain, lanes: EventLanes, checkpoints: Checkpoints, first: int
) -> bool:
    """Start each run in the one-lane block, and copy it to its lane. Spare lanes repeat the last run."""
    clock = block.clock[0]
    clock.run = first
    for lane in range(LANES):
        for row in range(len(checkpoints.inputs)):
            block.work[row * LANES + lane] = checkpoints.inputs[row, first + min(lane, clock.runs - 1)]
    if start(block, math.inf) != Status.OK:
        return False
    # A stop for another lane's switch would change the rounding of a weighted count.
    for i in range(len(block.switch_times) if clock.weighted < clock.counters else 0):
        if block.switch_times[i] != block.switch_times[i - i % LANES]:
            return False
    for lane in range(LANES):
        if lane < clock.runs and enter(alone, chain, checkpoints, first + lane, clock.until):
            return False
        _copy(lanes.counts[:, lane], alone.y)
        write_stream(lanes, lane, chain.stream)
        lanes.samplers[HAZARD_LEFT + lane] = chain.sampler[0].hazard_left
    return True


@inner
def _handle_events(block: Block, alone: Block, chain: Chain, lanes: EventLanes) -> bool:
    """Leave a stop with whole people in every lane."""
    rounded = True
    while rounded:
        if handle_events(block) != Status.OK:
            return False
        rounded = False
        for lane in range(LANES if block.clock[0].has_jumps else 0):
            _copy(alone.y, lanes.counts[:, lane])
            read_stream(lanes, lane, chain.stream)
            rounded |= round_counts(alone, chain, False)
            _copy(lanes.counts[:, lane], alone.y)
            write_stream(lanes, lane, chain.stream)
    return True


@entry
def _advance_lanes(
    block: Block,
    alone: Block,
    output: Output,
    chain: Chain,
    lanes: EventLanes,
    checkpoints: Checkpoints,
    kernel: int,
    begin: int,
    end: int,
) -> int:
    """Take runs from their start to the last time of `output`. Returns the first that is left to do."""
    clock = block.clock[0]
    for first in range(begin, end, LANES):
        clock.runs = min(LANES, end - first)
        if not _enter(block, alone, chain, lanes, checkpoints, first):
            return first
        while True:
            if clock.at_stop and not _handle_events(block, alone, chain, lanes):
                return first
            limit = report_now(block, output)
            if clock.t >= clock.until:
                break
            before_moves(block)
            if not run_events(block, chain, lanes, kernel, limit):
                return first
            after_moves(block, limit, 0.0)
            if hold(block, output, chain, limit):
                return first
    return end


class RunsInLanes(StochasticRuns):
    """Runs of the exact engine that go from start to end with no pause, in lanes where they can."""

    def __init__(self, engine: StochasticEngine, request: Request) -> None:
        super().__init__(engine, request, resumable=False)
        self._in_lanes: CompiledSystem | None = None
        derived = self.system.model.derived
        so_far = derived.get(("exact runs", self.system), 0) + request.runs
        derived["exact runs", self.system] = so_far
        if so_far >= _LEAST_RUNS and request.runs >= _LEAST_IN_A_BLOCK and self._suits_lanes():
            hazards = Kernel(self._process.hazards, (), Level.SEGMENT)
            self._in_lanes = compile_system(self.system, LANES, (hazards,))

    def _suits_lanes(self) -> bool:
        """Lanes share the kernel's time and the block's stops, so only events and known switches may change a rate."""
        system = self.system
        head = self._process.head
        if head["timed"] or head["factors_drift"] or system.loops:
            return False
        graph = system.graph
        groups = system.model.groups
        leaves = {**system.leaves(of_runs(self.values, 0)), graph.time: 0.0, graph.side: 0.0}
        counts = list(itertools.compress(system.initial, self._process.tables["is_count"]))
        initial = evaluate(graph, counts, leaves, groups)
        return bool(sum(np.broadcast_to(initial[node], groups).sum() for node in counts) < SMALL_POPULATION)

    def _batch_length(self, threads: int) -> int:
        length = super()._batch_length(threads)
        return LANES * math.ceil(length / LANES) if self._in_lanes else length

    def _work(self, runs: range, output: Output) -> Stop | None:
        native = self._in_lanes
        if native and self._days is not None and len(runs) >= LANES // 4:
            alone, chain = self._new_workspace(self._days)
            block = new_block(self.system, native, self._span, self._days, self._cancel, 1)
            lanes = new_lanes(block, len(chain.hazards))
            checkpoints = self._checkpoints(alone, chain)
            self._working[runs.start] = block
            first = _advance_lanes(
                block, alone, output, chain, lanes, checkpoints, native.extra[0], runs.start, runs.stop
            )
            del self._working[runs.start]
            if first == runs.stop:
                return None
            # Other batches would waste their work too.
            self._in_lanes = None
            runs = range(first, runs.stop)
        return super()._work(runs, output)

"""Runs that take turns in one block, and what is kept of each while it is paused."""

import math
from typing import NamedTuple

import numba

from epiloop.engines.jit.decorators import inlined, inner
from epiloop.engines.jit.numba_internals import by_reference, call_kernel, memcpy
from epiloop.engines.runtime.block import Block, Status
from epiloop.engines.runtime.random_streams import exponential
from epiloop.engines.stepping.event_handling import start
from epiloop.engines.stochastic.chain import Chain, Fault, Integers
from epiloop.engines.stochastic.rounding import first_uncountable, round_counts
from epiloop.model.expressions.tree import Floats


@by_reference
class Checkpoints(NamedTuple):
    """`inputs` has a column for each run, and the others a row, except `spans`.

    That lists the address and the bytes of each array that a row of `saved` holds.
    """

    inputs: Floats
    streams: Integers
    paused: Integers
    saved: Floats
    spans: Integers


@inlined
def _transfer(checkpoints: Checkpoints, run: int, saving: bool) -> None:
    kept = numba.int64(checkpoints.saved[run].ctypes.data)
    for at in range(len(checkpoints.spans)):
        address = checkpoints.spans[at, 0]
        size = checkpoints.spans[at, 1]
        memcpy(kept if saving else address, address if saving else kept, size)
        kept += size


@inner
def enter(block: Block, chain: Chain, checkpoints: Checkpoints, run: int, until: float) -> int:
    """Put a run in the block: at its start, or where it paused."""
    clock = block.clock[0]
    sampler = chain.sampler[0]
    is_paused = checkpoints.paused[run] != 0
    if is_paused:
        _transfer(checkpoints, run, False)
    for word in range(4):
        chain.stream[word] = checkpoints.streams[run, word]
    for row in range(len(checkpoints.inputs)):
        block.work[len(block.loops) + row] = checkpoints.inputs[row, run]
    clock.run = run
    clock.runs = 1
    clock.until = until
    clock.output = 0
    clock.at_stop = 1
    sampler.evaluations = sampler.events = 0.0
    if is_paused:
        call_kernel(clock.setup, clock.t, clock.t, block.y, block.scratch, block.work, block.tables)
        call_kernel(clock.segment, clock.t, clock.side, block.y, block.scratch, block.work, block.tables)
    else:
        status = start(block, math.inf)
        if status != Status.OK:
            return int(status.value)
        sampler.hazard_left = exponential(chain.stream)
        sampler.batch = 0.0
        sampler.single_events = 64.0
        for cell in range(len(chain.remainders)):
            chain.remainders[cell] = 0.5
    if first_uncountable(block, chain) >= 0:
        return int(Fault.FRACTIONAL.value)
    round_counts(block, chain, not (is_paused or chain.head[0].rounds_start))
    return 0


@inner
def pause(chain: Chain, checkpoints: Checkpoints, run: int) -> None:
    checkpoints.paused[run] = 1
    for word in range(4):
        checkpoints.streams[run, word] = chain.stream[word]
    _transfer(checkpoints, run, True)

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
from epiloop.engines.stochastic.rounding import first_uncountable, make_whole
from epiloop.model.expressions.tree import Floats

NEW, PAUSED, FAILED = range(3)


@by_reference
class Checkpoints(NamedTuple):
    """`inputs` has a column for each run, and the others a row, except `spans`.

    That lists the address and the bytes of each array that a row of `saved` holds.
    """

    inputs: Floats
    streams: Integers
    phases: Integers
    saved: Floats
    spans: Integers


@inlined
def _transfer(cohort: Checkpoints, run: int, saving: bool) -> None:
    kept = numba.int64(cohort.saved[run].ctypes.data)
    for at in range(len(cohort.spans)):
        address = cohort.spans[at, 0]
        size = cohort.spans[at, 1]
        memcpy(kept if saving else address, address if saving else kept, size)
        kept += size


@inner
def enter(block: Block, chain: Chain, cohort: Checkpoints, run: int, until: float) -> int:
    """Put a run in the block: at its start, or where it paused."""
    now = block.clock[0]
    own = chain.own[0]
    is_paused = cohort.phases[run] == PAUSED
    if is_paused:
        _transfer(cohort, run, False)
    for word in range(4):
        chain.stream[word] = cohort.streams[run, word]
    for row in range(len(cohort.inputs)):
        block.work[len(block.loops) + row] = cohort.inputs[row, run]
    now.run = run
    now.runs = 1
    now.until = until
    now.output = 0
    now.at_stop = 1
    own.passes = own.events = 0.0
    if is_paused:
        call_kernel(now.setup, now.t, now.t, block.y, block.scratch, block.work, block.tables)
        call_kernel(now.segment, now.t, now.side, block.y, block.scratch, block.work, block.tables)
    else:
        status = start(block, math.inf)
        if status != Status.OK:
            return int(status.value)
        own.need = exponential(chain.stream)
        own.batch = 0.0
        own.calm = 64.0
        for cell in range(len(chain.owed)):
            chain.owed[cell] = 0.5
    if first_uncountable(block, chain) >= 0:
        return int(Fault.FRACTIONAL.value)
    make_whole(block, chain, not (is_paused or chain.head[0].rounds_start))
    return 0


@inner
def pause(chain: Chain, cohort: Checkpoints, run: int) -> None:
    cohort.phases[run] = PAUSED
    for word in range(4):
        cohort.streams[run, word] = chain.stream[word]
    _transfer(cohort, run, True)

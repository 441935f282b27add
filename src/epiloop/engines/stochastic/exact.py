"""The exact engine: every event of the continuous-time Markov chain."""

import math

from epiloop.engines.jit.decorators import entry, inner
from epiloop.engines.runtime.block import Block, Output, Status
from epiloop.engines.runtime.counters import after_moves, before_moves
from epiloop.engines.stochastic.chain import Chain, Fault, hold, report_now
from epiloop.engines.stochastic.checkpoints import FAILED, Checkpoints, enter, pause
from epiloop.engines.stochastic.direct_method import run_events
from epiloop.engines.stochastic.hazard_sampling import wait
from epiloop.engines.stochastic.leaps import leap
from epiloop.engines.stochastic.rounding import settle


@inner
def jump_until(block: Block, output: Output, chain: Chain, end: float) -> int:
    """Go on to `end`, before which there is no report, and no switch that is known in advance."""
    now = block.clock[0]
    head = chain.head[0]
    own = chain.own[0]
    time = now.t
    while time < end:
        if block.cancel[0]:
            return int(Status.CANCELLED.value)
        if own.passes > head.budget:
            now.t = time
            return int(Fault.TOO_LONG.value)
        if head.timed or head.factors_drift or len(block.loops):
            status = settle(block, chain) if now.at_stop else 0
            status = status or wait(block, output, chain, min(end, now.stop))
            if status:
                return status
            time = now.t
        else:
            before_moves(block)
            calm = int(own.calm)
            time = run_events(block, chain, time, end, calm) if calm > 0 else leap(block, chain, time, end)
            after_moves(block, time, 0.0)
    if math.isnan(time):
        return int(Fault.BAD_RATE.value)
    return hold(block, output, chain, end) if now.t < end else 0


@entry
def advance_runs(
    block: Block, output: Output, chain: Chain, cohort: Checkpoints, begin: int, end: int
) -> tuple[int, int]:
    """Take runs to the last time of `output`. Returns the first run that did not get there, and why."""
    now = block.clock[0]
    for run in range(begin, end):
        if cohort.phases[run] == FAILED:
            continue
        status = enter(block, chain, cohort, run, output.times[-1])
        while not status:
            status = settle(block, chain) if now.at_stop else 0
            if not status:
                limit = report_now(block, output)
                if now.t >= now.until:
                    break
                status = jump_until(block, output, chain, limit)
        if status:
            return run, status
        pause(chain, cohort, run)
    return end, 0

"""The binomial engine: in each step, those who leave a state are one draw, which its exits then share."""

import math

import numpy as np

from epiloop.engines.jit.decorators import entry, inner
from epiloop.engines.jit.numba_internals import call_kernel
from epiloop.engines.runtime.block import Block, Output, Status
from epiloop.engines.runtime.counters import after_moves, before_moves
from epiloop.engines.runtime.random_streams import binomial, gamma, poisson
from epiloop.engines.stochastic.chain import Chain, Fault, hold, most_moves, move, report_now, sense
from epiloop.engines.stochastic.checkpoints import FAILED, Checkpoints, enter, pause
from epiloop.engines.stochastic.rounding import settle


@inner
def _find_rates(block: Block, chain: Chain, length: float) -> bool:
    now = block.clock[0]
    head = chain.head[0]
    rates = chain.hazards
    time = now.t if now.steps_a_day else now.t + length / 2
    call_kernel(head.hazards, time, now.side, block.y, rates, block.work, block.tables)
    valid = True
    for cell in range(len(rates)):
        valid &= -1e-12 <= rates[cell] < math.inf
        rates[cell] = max(rates[cell], 0.0)
    if not valid:
        now.t = time
    elif head.overdispersion > 0:
        shape = length / head.overdispersion
        factor = gamma(chain.stream, shape) / shape
        for transition in chain.infects:
            for cell in range(transition * head.groups, (transition + 1) * head.groups):
                rates[cell] *= factor
    return valid


@inner
def _draw_exits(block: Block, chain: Chain, length: float) -> None:
    head = chain.head[0]
    rates = chain.hazards
    sums = chain.sums
    groups = head.groups
    are_chances = block.clock[0].steps_a_day > 0
    for state in range(len(chain.exits) - 1):
        first = chain.exits[state]
        end = chain.exits[state + 1]
        for group in range(groups if end > first else 0):
            total = 0.0
            present = block.y[state * groups + group]
            for transition in range(first, end):
                total += rates[transition * groups + group]
                sums[transition] = total
            leaving = 0.0
            pace = total * length
            if present > 0 and total > 0:
                leaving = binomial(chain.stream, present, pace if are_chances else -math.expm1(-pace))
                head.leavers += leaving
                head.haste += leaving * pace
            for transition in range(end - 1, first - 1, -1):
                cell = transition * groups + group
                taking = leaving
                if leaving > 0:
                    if transition > first:
                        taking = binomial(chain.stream, leaving, rates[cell] / sums[transition])
                    move(chain, chain.after, transition, group, taking)
                chain.moved[cell] = taking
                leaving -= taking


@inner
def _draw_totals(chain: Chain, length: float) -> None:
    """Totals take from those who remain. Where they want more than that, they share them in proportion."""
    head = chain.head[0]
    counts = chain.after
    moved = chain.moved
    wanted = chain.box
    groups = head.groups
    transitions = len(chain.routes)
    for i in range(len(chain.whole) * groups):
        wanted[i] = 0.0
    for transition in range(head.totals, transitions):
        for group in range(groups):
            cell = transition * groups + group
            moved[cell] = poisson(chain.stream, chain.hazards[cell] * length)
            for k in range(chain.starts[transition], chain.starts[transition + 1]):
                if chain.amounts[k] < 0:
                    wanted[chain.rows[k] + group] -= moved[cell] * chain.amounts[k]
    for transition in range(head.totals, transitions):
        for group in range(groups):
            cell = transition * groups + group
            share = 1.0
            for k in range(chain.starts[transition], chain.starts[transition + 1]):
                if chain.amounts[k] < 0 and moved[cell] > 0:
                    i = chain.rows[k] + group
                    share = min(share, counts[i] / wanted[i])
                    wanted[i] += moved[cell] * chain.amounts[k]
            if share < 1:
                # Rounded at random, so that the last total to draw on a source takes just what is left.
                served = moved[cell] * share
                moved[cell] = np.floor(served) + binomial(chain.stream, 1.0, served - np.floor(served))
            moved[cell] = min(moved[cell], most_moves(chain, counts, transition, group))
            move(chain, counts, transition, group, moved[cell])


@inner
def _draw(block: Block, chain: Chain, length: float) -> None:
    for i in range(block.clock[0].counters):
        chain.after[i] = block.y[i]
    _draw_exits(block, chain, length)
    if chain.head[0].totals < len(chain.routes):
        _draw_totals(chain, length)


@inner
def _step(block: Block, output: Output, chain: Chain, limit: float) -> int:
    now = block.clock[0]
    head = chain.head[0]
    begin = now.t
    end = min(
        now.first + (np.floor((begin - now.first) / head.step + 1e-6) + 1) * head.step, begin + now.max_step
    )
    end = limit if end > limit - 1e-6 * head.step or now.steps_a_day else end
    if not _find_rates(block, chain, end - begin):
        return int(Fault.BAD_RATE.value)
    _draw(block, chain, end - begin)
    if len(block.loops):
        for cell in range(len(chain.moved) if head.counts_flows else 0):
            chain.seen[now.states + cell] = chain.moved[cell] / (end - begin)
        sense(block, chain, begin)
    status = hold(block, output, chain, end)
    if status:
        return status
    if now.t < end:  # a rule switched, which ends the step early
        _draw(block, chain, now.t - begin)
    finite = True
    for i in range(now.weighted):
        finite &= chain.after[i] < math.inf
    if not finite:
        return int(Status.NOT_FINITE.value)
    before_moves(block)
    for i in range(now.weighted):
        block.y[i] = chain.after[i]
    after_moves(block, begin if now.steps_a_day else (begin + now.t) / 2, 0.0)
    return 0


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
            status = Status.CANCELLED.value if block.cancel[0] else settle(block, chain) if now.at_stop else 0
            if not status:
                limit = report_now(block, output)
                if now.t >= now.until:
                    break
                status = _step(block, output, chain, limit)
        if status:
            return run, status
        pause(chain, cohort, run)
    return end, 0

"""The hybrid engine: a cell flows like the ODE while every count that it changes is large, and otherwise jumps.

A window of length h is flow(h/2), then jumps(h), then flow(h/2): the operator splitting of Strang (1968). The flow
is one classical Runge-Kutta step, and the jumps are exact. Flows move whole people and carry the fraction over,
so no count is ever rounded when it turns small.
"""

import math

import numpy as np

from epiloop.engines.feedback.continuous import update_continuous_signals
from epiloop.engines.feedback.sensors import TIME_EPSILON
from epiloop.engines.jit.decorators import inner
from epiloop.engines.jit.numba_internals import call_kernel
from epiloop.engines.runtime.block import Block, Output, Status
from epiloop.engines.runtime.counters import after_moves, before_moves
from epiloop.engines.stochastic.chain import Chain, Fault, most_moves, move
from epiloop.engines.stochastic.direct_method import find_hazards
from epiloop.engines.stochastic.exact import jump_until
from epiloop.engines.stochastic.run_loop import run_loop
from epiloop.engines.stochastic.runs import StochasticEngine

# In one window, at most this share of a count comes and goes.
_TURNOVER = 0.2
# The classical Runge-Kutta method.
_NODES = np.array([0, 0.5, 0.5, 1])
_WEIGHTS = np.array([1, 2, 2, 1]) / 6


@inner
def _partition(block: Block, chain: Chain) -> tuple[float, bool]:
    """Choose which cells jump. Returns the longest window, or NaN, and whether any cell flows."""
    clock = block.clock[0]
    head = chain.head[0]
    y = block.y
    throughput = chain.box
    if math.isnan(find_hazards(block, chain, clock.t)):
        return math.nan, False
    for i in range(clock.states):
        throughput[i] = 0.0
    flows = False
    for transition in range(len(chain.routes)):
        for group in range(head.groups):
            cell = transition * head.groups + group
            least = math.inf
            for k in range(chain.starts[transition], chain.starts[transition + 1]):
                i = chain.rows[k] + group
                if i < clock.states:
                    least = min(least, y[i])
                    throughput[i] += chain.hazards[cell] * abs(chain.amounts[k])
            chain.jumping[cell] = least < head.threshold
            flows |= least >= head.threshold
    turnover = 0.0
    for i in range(clock.states):
        turnover = max(turnover, throughput[i] / max(y[i], head.threshold))
    return min(head.step, _TURNOVER / turnover), flows


@inner
def _euler_stage(block: Block, chain: Chain, length: float) -> None:
    """Put in `next_counts` the counts that the present hazards would leave after `length`."""
    groups = chain.head[0].groups
    next_counts = chain.next_counts
    sums = chain.route_sums
    for i in range(len(next_counts)):
        next_counts[i] = block.y[i]
    for transition in range(len(chain.routes) if length else 0):
        first = chain.starts[transition]
        for group in range(groups):
            cell = transition * groups + group
            people = length * chain.hazards[cell] * (1 - chain.jumping[cell])
            if people > 0:
                for k in range(first, chain.starts[transition + 1]):
                    next_counts[chain.rows[k] + group] += people * chain.amounts[k]
                if chain.routes[transition] >= 0:
                    route = chain.routes[transition] + group
                    before = 0.0
                    people /= sums[chain.route_starts[route + 1] - 1]
                    for at in range(chain.route_starts[route], chain.route_starts[route + 1]):
                        next_counts[chain.rows[first] + chain.destinations[at]] += people * (
                            sums[at] - before
                        )
                        before = sums[at]


@inner
def _flow(block: Block, chain: Chain, time: float, length: float) -> int:
    clock = block.clock[0]
    head = chain.head[0]
    hazards = chain.hazards
    remainders = chain.remainders
    for stage in range(4):
        _euler_stage(block, chain, _NODES[stage] * length)
        if clock.has_smooth_loops:
            update_continuous_signals(block, clock.t, TIME_EPSILON, chain.next_counts)
        call_kernel(
            head.hazards,
            time + _NODES[stage] * length,
            clock.side,
            chain.next_counts,
            hazards,
            block.work,
            block.tables,
        )
        for cell in range(len(hazards)):
            if not chain.jumping[cell]:
                remainders[cell] += _WEIGHTS[stage] * length * max(hazards[cell], 0.0)
    before_moves(block)
    for transition in range(len(chain.routes)):
        for group in range(head.groups):
            cell = transition * head.groups + group
            if not remainders[cell] < math.inf:
                return int(Status.NOT_FINITE.value)
            people = np.floor(remainders[cell])
            if people > 0:
                remainders[cell] -= people
                move(
                    chain,
                    block.y,
                    transition,
                    group,
                    min(people, most_moves(chain, block.y, transition, group)),
                )
    after_moves(block, time + length / 2, 0.5)
    chain.sampler[0].evaluations += 12
    clock.at_stop |= len(block.loops) > 0
    return 0


@inner
def _window(block: Block, output: Output, chain: Chain, limit: float) -> int:
    begin = block.clock[0].t
    length, flows = _partition(block, chain)
    if math.isnan(length):
        return int(Fault.BAD_RATE.value)
    if begin + length == begin:
        return int(Status.STALLED.value)
    windows = np.ceil((limit - begin) / length - 1e-6)
    end = begin + (limit - begin) / windows if windows > 1 else limit
    half = (end - begin) / 2
    status = _flow(block, chain, begin, half) if flows else 0
    status = status or jump_until(block, output, chain, end)
    return status or (_flow(block, chain, begin + half, half) if flows else 0)


class HybridEngine(StochasticEngine):
    name = "hybrid"
    options = ("step", "threshold")
    advance_runs = staticmethod(run_loop(_window))

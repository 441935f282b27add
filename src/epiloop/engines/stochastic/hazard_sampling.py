"""The wait for one event while feedback loops watch, or while hazards change with time: inverse transform sampling.

The event comes at the time T at which the integral of the total hazard, ∫ a(t) dt, reaches a unit exponential
draw. Within each step a(t) is interpolated by a cubic, and steps shrink until that is accurate.
"""

import math

import numpy as np

from epiloop.engines.feedback.continuous import update_continuous_signals
from epiloop.engines.feedback.sensors import TIME_EPSILON
from epiloop.engines.jit.decorators import inner
from epiloop.engines.runtime.block import Block, Output
from epiloop.engines.runtime.counters import after_moves, before_moves
from epiloop.engines.runtime.random_streams import exponential, uniform
from epiloop.engines.runtime.root_finding import NEVER, first_crossing
from epiloop.engines.stochastic.chain import Chain, Fault, hold, pass_time, sense
from epiloop.engines.stochastic.direct_method import choose, find_hazards, fire

_NODES = np.array([0, 0.25, 0.75, 1, 0.5])
# From values at the first four nodes to the integral of the cubic through them, and to its value at the last.
_CUBIC = np.linalg.inv(np.vander(_NODES[:4], increasing=True))
_INTEGRAL = _CUBIC / np.arange(1, 5)[:, None]
_MIDDLE = 0.5 ** np.arange(4) @ _CUBIC
# The cubic's error at its worst point, as a share of the step's events and in events. The integral's is far less.
_RELATIVE = 1e-4
_ABSOLUTE = 1e-7
_SENSOR_TOLERANCE = 1e-7
# Over so short a wait, hazards that end nearly as they began have not been elsewhere.
_BRIEF = 0.01


@inner
def _total_hazard(block: Block, chain: Chain, time: float) -> float:
    """The total hazard at a time within the step, and what sensors would see then."""
    clock = block.clock[0]
    y = block.y
    if clock.has_smooth_loops:
        for c in range(len(block.loops)):
            y[clock.counters + c] = chain.sensed[c] * (time - clock.t)
        update_continuous_signals(block, time, TIME_EPSILON if time == clock.t else -TIME_EPSILON, y)
        for c in range(len(block.loops)):
            y[clock.counters + c] = 0.0
    total = find_hazards(block, chain, time)
    chain.sampler[0].evaluations += 2
    if math.isnan(total):
        clock.t = time
    elif len(block.loops):
        for cell in range(len(chain.hazards) if chain.head[0].counts_flows else 0):
            chain.observed[clock.states + cell] = chain.hazards[cell] * (1 - chain.jumping[cell])
        sense(block, chain, time)
    return total


@inner
def _interpolate(block: Block, chain: Chain, span: float) -> float:
    """Fill `polynomials` for each feedback loop and, last, the total hazard. Returns the error over its allowance."""
    count = len(block.loops)
    polynomials = chain.polynomials
    worst = 0.0
    samples = polynomials[4:]
    for node in range(5):
        samples[node, count] = _total_hazard(block, chain, block.clock[0].t + _NODES[node] * span)
        if math.isnan(samples[node, count]):
            return math.nan
        for c in range(count):
            samples[node, c] = chain.sensed[c]
    for c in range(count + 1):
        interpolated = size = 0.0
        for power in range(4):
            polynomials[power, c] = samples[0, c] if power == 0 else 0.0
        for node in range(1, 4):
            rise = samples[node, c] - samples[0, c]
            interpolated = interpolated + _MIDDLE[node] * rise
            size = max(size, abs(samples[node, c]))
            for power in range(1, 4):
                polynomials[power, c] += _INTEGRAL[power, node] * rise
        allowed = _RELATIVE * size + _ABSOLUTE / span
        if c < count:
            allowed = _SENSOR_TOLERANCE * (size + block.loops[c].scale) / min(span, 1.0) + 1e-300
        worst = max(worst, abs(samples[4, c] - samples[0, c] - interpolated) / allowed)
    return worst


@inner
def _wait_varying(block: Block, output: Output, chain: Chain, end: float, guess: float) -> int:
    clock = block.clock[0]
    sampler = chain.sampler[0]
    begin = block.clock[0].t
    shortest = 1e-10 * max(abs(begin), 1.0)
    while True:
        span = min(end - begin, max(min(clock.h, 2 * guess), shortest))
        error = _interpolate(block, chain, span)
        if math.isnan(error):
            return int(Fault.BAD_RATE.value)
        if error <= 1 or span <= shortest:
            break
        # The error of a cubic falls with the fourth power of the step.
        clock.h = span * max(0.8 / math.sqrt(math.sqrt(error)), 0.1)
    clock.h = max(clock.h, span * (4.0 if error < 0.003 else 1.2))
    polynomials = chain.polynomials[:4, len(block.loops)]
    a = span * polynomials[0]
    b = span * polynomials[1]
    c = span * polynomials[2]
    d = span * polynomials[3]
    x = first_crossing(-sampler.hazard_left, a, b, c, d)
    time = end if x == NEVER and span == end - begin else min(begin + min(x, 1.0) * span, end)
    status = pass_time(block, output, chain, time, span) if time > begin else 0
    if x != NEVER and clock.t == time:
        sampler.hazard_left = 0.0
    else:
        x = (clock.t - begin) / span
        sampler.hazard_left -= x * (a + x * (b + x * (c + x * d)))
    return status


@inner
def _fire_next(block: Block, chain: Chain, total: float) -> None:
    clock = block.clock[0]
    sampler = chain.sampler[0]
    sampler.hazard_left = exponential(chain.stream)
    if total == 0:
        return
    cell = choose(chain.sums, uniform(chain.stream) * total)
    if chain.head[0].counts_flows:
        # An event adds to a sensor's integral what one more person a day adds to its value.
        sense(block, chain, clock.t)
        for c in range(len(block.loops)):
            chain.polynomials[0, c] = chain.sensed[c]
        chain.observed[clock.states + cell] += 1
        sense(block, chain, clock.t)
        for c in range(len(block.loops)):
            block.loops[c].total += chain.sensed[c] - chain.polynomials[0, c]
    before_moves(block)
    fire(block, chain, cell, 1.0)
    after_moves(block, clock.t, 0.0)
    sampler.events += 1
    clock.at_stop |= len(block.loops) > 0


@inner
def wait(block: Block, output: Output, chain: Chain, end: float) -> int:
    """Go on to the next event, but no further than `end` or than a rule's switch."""
    clock = block.clock[0]
    head = chain.head[0]
    sampler = chain.sampler[0]
    begin = block.clock[0].t
    varies = head.timed or clock.has_smooth_loops
    end = min(end, begin + min(clock.max_step, 1.0 if varies else math.inf))
    mean = total = _total_hazard(block, chain, begin)
    guess = max(sampler.hazard_left, 0.0) / total if total else math.inf
    is_steady = not varies
    if varies and not head.sensed_timed and guess < min(_BRIEF, end - begin):
        total = _total_hazard(block, chain, begin + guess)
        is_steady = abs(total - mean) <= _RELATIVE * total
        mean = (mean + total) / 2
    if math.isnan(total):
        return int(Fault.BAD_RATE.value)
    if is_steady:
        due = begin + max(sampler.hazard_left, 0.0) / mean if mean else math.inf
        status = 0
        if len(block.loops) == 0 and due < end:
            clock.t = due
        elif due > begin:
            status = hold(block, output, chain, min(due, end))
        sampler.hazard_left = 0.0 if clock.t == due else sampler.hazard_left - mean * (clock.t - begin)
    else:
        status = _wait_varying(block, output, chain, end, guess)
        if not status and sampler.hazard_left <= 0:
            total = _total_hazard(block, chain, clock.t)
    if math.isnan(total):
        return int(Fault.BAD_RATE.value)
    if not status and sampler.hazard_left <= 0:
        _fire_next(block, chain, total)
    return status

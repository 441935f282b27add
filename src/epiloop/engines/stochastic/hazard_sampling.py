"""The wait for one event while sensors watch, or while hazards change with time.

The event comes when the integral of the total hazard reaches an exponential draw. That integral is a polynomial
within each step, and steps shrink until the polynomial is right.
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
from epiloop.engines.stochastic.direct_method import choose, find_hazards, happen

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
def _look(block: Block, chain: Chain, time: float) -> float:
    """The total hazard at a time within the step, and what sensors would see then."""
    now = block.clock[0]
    y = block.y
    if now.has_smooth_loops:
        for c in range(len(block.loops)):
            y[now.counters + c] = chain.sensed[c] * (time - now.t)
        update_continuous_signals(block, time, TIME_EPSILON if time == now.t else -TIME_EPSILON, y)
        for c in range(len(block.loops)):
            y[now.counters + c] = 0.0
    total = find_hazards(block, chain, time)
    chain.own[0].passes += 2
    if math.isnan(total):
        now.t = time
    elif len(block.loops):
        for cell in range(len(chain.hazards) if chain.head[0].counts_flows else 0):
            chain.seen[now.states + cell] = chain.hazards[cell] * (1 - chain.jumping[cell])
        sense(block, chain, time)
    return total


@inner
def _fit(block: Block, chain: Chain, span: float) -> float:
    """Fill `curve` for each channel and, last, the total hazard. Returns the error over its allowance."""
    count = len(block.loops)
    curve = chain.curve
    worst = 0.0
    samples = curve[4:]
    for node in range(5):
        samples[node, count] = _look(block, chain, block.clock[0].t + _NODES[node] * span)
        if math.isnan(samples[node, count]):
            return math.nan
        for c in range(count):
            samples[node, c] = chain.sensed[c]
    for c in range(count + 1):
        miss = size = 0.0
        for power in range(4):
            curve[power, c] = samples[0, c] if power == 0 else 0.0
        for node in range(1, 4):
            rise = samples[node, c] - samples[0, c]
            miss = miss + _MIDDLE[node] * rise
            size = max(size, abs(samples[node, c]))
            for power in range(1, 4):
                curve[power, c] += _INTEGRAL[power, node] * rise
        allowed = _RELATIVE * size + _ABSOLUTE / span
        if c < count:
            allowed = _SENSOR_TOLERANCE * (size + block.loops[c].scale) / min(span, 1.0) + 1e-300
        worst = max(worst, abs(samples[4, c] - samples[0, c] - miss) / allowed)
    return worst


@inner
def _wait_varying(block: Block, output: Output, chain: Chain, end: float, guess: float) -> int:
    now = block.clock[0]
    own = chain.own[0]
    begin = block.clock[0].t
    shortest = 1e-10 * max(abs(begin), 1.0)
    while True:
        span = min(end - begin, max(min(now.h, 2 * guess), shortest))
        error = _fit(block, chain, span)
        if math.isnan(error):
            return int(Fault.BAD_RATE.value)
        if error <= 1 or span <= shortest:
            break
        now.h = span * max(0.8 / math.sqrt(math.sqrt(error)), 0.1)
    now.h = max(now.h, span * (4.0 if error < 0.003 else 1.2))
    curve = chain.curve[:4, len(block.loops)]
    a = span * curve[0]
    b = span * curve[1]
    c = span * curve[2]
    d = span * curve[3]
    x = first_crossing(-own.need, a, b, c, d)
    time = end if x == NEVER and span == end - begin else min(begin + min(x, 1.0) * span, end)
    status = pass_time(block, output, chain, time, span) if time > begin else 0
    if x != NEVER and now.t == time:
        own.need = 0.0
    else:
        x = (now.t - begin) / span
        own.need -= x * (a + x * (b + x * (c + x * d)))
    return status


@inner
def _fire(block: Block, chain: Chain, total: float) -> None:
    now = block.clock[0]
    own = chain.own[0]
    own.need = exponential(chain.stream)
    if total == 0:
        return
    cell = choose(chain.sums, uniform(chain.stream) * total)
    if chain.head[0].counts_flows:
        # An event adds to a sensor's integral what one more person a day adds to its value.
        sense(block, chain, now.t)
        for c in range(len(block.loops)):
            chain.curve[0, c] = chain.sensed[c]
        chain.seen[now.states + cell] += 1
        sense(block, chain, now.t)
        for c in range(len(block.loops)):
            block.loops[c].total += chain.sensed[c] - chain.curve[0, c]
    before_moves(block)
    happen(block, chain, cell, 1.0)
    after_moves(block, now.t, 0.0)
    own.events += 1
    now.at_stop |= len(block.loops) > 0


@inner
def wait(block: Block, output: Output, chain: Chain, end: float) -> int:
    """Go on to the next event, but no further than `end` or than a rule's switch."""
    now = block.clock[0]
    head = chain.head[0]
    own = chain.own[0]
    begin = block.clock[0].t
    varies = head.timed or now.has_smooth_loops
    end = min(end, begin + min(now.max_step, 1.0 if varies else math.inf))
    mean = total = _look(block, chain, begin)
    guess = max(own.need, 0.0) / total if total else math.inf
    is_steady = not varies
    if varies and not head.sensed_timed and guess < min(_BRIEF, end - begin):
        total = _look(block, chain, begin + guess)
        is_steady = abs(total - mean) <= _RELATIVE * total
        mean = (mean + total) / 2
    if math.isnan(total):
        return int(Fault.BAD_RATE.value)
    if is_steady:
        due = begin + max(own.need, 0.0) / mean if mean else math.inf
        status = 0
        if len(block.loops) == 0 and due < end:
            now.t = due
        elif due > begin:
            status = hold(block, output, chain, min(due, end))
        own.need = 0.0 if now.t == due else own.need - mean * (now.t - begin)
    else:
        status = _wait_varying(block, output, chain, end, guess)
        if not status and own.need <= 0:
            total = _look(block, chain, now.t)
    if math.isnan(total):
        return int(Fault.BAD_RATE.value)
    if not status and own.need <= 0:
        _fire(block, chain, total)
    return status

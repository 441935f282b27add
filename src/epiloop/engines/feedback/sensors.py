"""What a sensor reports: the watched value, delayed, averaged and scaled.

The engine integrates the watched value with the states and keeps each step's polynomial. A moving
average is a difference of that integral, and a delayed value is its slope. Step -1 is all time
before the start, when the value is taken as constant.
"""

import math

from epiloop.engines.jit.decorators import inlined, inner
from epiloop.engines.jit.numba_internals import call_address
from epiloop.engines.runtime.block import Block, ControllerCall
from epiloop.engines.runtime.root_finding import NEVER, crossing_of_samples

# Looking this far to one side of a time picks the right step when the time falls on a join.
TIME_EPSILON = 1e-9
_STEP = int(ControllerCall.STEP)


@inner
def remember(block: Block) -> bool:
    """Add the step just taken to the history. False when that would overwrite one still needed."""
    clock = block.clock[0]
    mask = len(block.history_times) - 1
    if (
        clock.history_steps > mask
        and block.history_times[(clock.history_steps + 1) & mask, 0]
        > clock.t - clock.look_back - 2 * TIME_EPSILON
    ):
        return False
    if clock.has_metrics:
        call_address(clock.sampled_data, block, _STEP)
    slot = clock.history_steps & mask
    block.history_times[slot, 0] = clock.t
    block.history_times[slot, 1] = clock.taken
    for c in range(len(block.loops)):
        block.history[slot, c, 0] = block.loops[c].total
        for power in range(4):
            block.history[slot, c, power + 1] = block.dense[power, clock.counters + c]
    clock.history_steps += 1
    return True


@inlined
def _locate(block: Block, time: float, hint: int) -> int:
    count = block.clock[0].history_steps
    mask = len(block.history_times) - 1
    if count == 0 or time < block.clock[0].first:
        return -1
    oldest = max(count - mask - 1, 0)
    step = max(hint, oldest)
    while step + 1 < count and block.history_times[(step + 1) & mask, 0] <= time:
        step += 1
    while step > oldest and block.history_times[step & mask, 0] > time:
        step -= 1
    return int(step)


@inlined
def _integral(block: Block, c: int, step: int, time: float) -> float:
    if step < 0:
        return float(block.loops[c].initial * (time - block.clock[0].first))
    slot = step & (len(block.history_times) - 1)
    past = block.history
    x = (time - block.history_times[slot, 0]) / block.history_times[slot, 1]
    return float(
        past[slot, c, 0]
        + x * (past[slot, c, 1] + x * (past[slot, c, 2] + x * (past[slot, c, 3] + x * past[slot, c, 4])))
    )


@inlined
def _value(block: Block, c: int, step: int, time: float) -> float:
    if step < 0:
        return float(block.loops[c].initial)
    slot = step & (len(block.history_times) - 1)
    past = block.history
    length = block.history_times[slot, 1]
    x = (time - block.history_times[slot, 0]) / length
    return float(
        (
            past[slot, c, 1]
            + x * (2 * past[slot, c, 2] + x * (3 * past[slot, c, 3] + x * 4 * past[slot, c, 4]))
        )
        / length
    )


@inlined
def reading(block: Block, c: int, time: float, offset: float, watched: float, gathered: float) -> float:
    """The report at `time`, given the value then and its integral since the step began."""
    loop = block.loops[c]
    then = time - loop.delay
    if loop.delay > 0:
        loop.near = _locate(block, then + offset, loop.near)
    if loop.average > 0:
        loop.far = _locate(block, then - loop.average, loop.far)
        newest = _integral(block, c, loop.near, then) if loop.delay > 0 else loop.total + gathered
        watched = (newest - _integral(block, c, loop.far, then - loop.average)) / loop.average
    elif loop.delay > 0:
        watched = _value(block, c, loop.near, then)
    return float(loop.ascertainment * watched)


@inner
def _end_of(block: Block, step: int) -> float:
    if step + 1 >= block.clock[0].history_steps:
        return math.inf
    return (
        float(block.history_times[(step + 1) & (len(block.history_times) - 1), 0])
        if step >= 0
        else block.clock[0].first
    )


@inner
def first_reaching(block: Block, c: int, level: float, sign: float, end: float) -> float:
    """When the report first reaches `level`, from below or (sign -1) from above, in the step just remembered.

    Between the joins of the history the report is a quartic, so five samples give it exactly.
    """
    loop = block.loops[c]
    samples = block.scratch
    delay = loop.delay
    average = loop.average
    begin = block.clock[0].t
    while begin < end:
        near = loop.near = _locate(block, begin - delay + TIME_EPSILON, loop.near)
        far = loop.far = _locate(block, begin - delay - average + TIME_EPSILON, loop.far)
        finish = min(end, _end_of(block, near) + delay, _end_of(block, far) + delay + average)
        for at in range(5):
            then = begin + (finish - begin) * at / 4 - delay
            if average > 0:
                value = (_integral(block, c, near, then) - _integral(block, c, far, then - average)) / average
            else:
                value = _value(block, c, near, then)
            samples[at] = sign * (loop.ascertainment * value - level)
        x = crossing_of_samples(samples[0], samples[1], samples[2], samples[3], samples[4])
        if x != NEVER:
            return float(begin + (finish - begin) * x)
        begin = finish
    return math.inf

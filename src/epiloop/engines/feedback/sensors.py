"""What a sensor reports: the watched value, delayed, averaged and scaled.

The engine integrates the watched value with the states and keeps each step's polynomial. A moving
average is a difference of that integral, and a delayed value is its slope. Step -1 is all time
before the start, when the value is taken as constant.
"""

import math

from epiloop.engines.jit.decorators import call_address, inlined, inner
from epiloop.engines.runtime.block import Block, ControllerCall
from epiloop.engines.runtime.root_finding import NEVER, crossing_of_samples

# Looking this far to one side of a time picks the right step when the time falls on a join.
LEAN = 1e-9
_STEP = int(ControllerCall.STEP)


@inner
def remember(block: Block) -> bool:
    """Add the step just taken to the history. False when that would overwrite one still needed."""
    now = block.clock[0]
    mask = len(block.past_times) - 1
    if (
        now.remembered > mask
        and block.past_times[(now.remembered + 1) & mask, 0] > now.t - now.reach - 2 * LEAN
    ):
        return False
    if now.meters:
        call_address(now.desk, block, _STEP)
    slot = now.remembered & mask
    block.past_times[slot, 0] = now.t
    block.past_times[slot, 1] = now.taken
    for c in range(len(block.channels)):
        block.past[slot, c, 0] = block.channels[c].total
        for power in range(4):
            block.past[slot, c, power + 1] = block.dense[power, now.counters + c]
    now.remembered += 1
    return True


@inlined
def _locate(block: Block, time: float, hint: int) -> int:
    count = block.clock[0].remembered
    mask = len(block.past_times) - 1
    if count == 0 or time < block.clock[0].first:
        return -1
    oldest = max(count - mask - 1, 0)
    step = max(hint, oldest)
    while step + 1 < count and block.past_times[(step + 1) & mask, 0] <= time:
        step += 1
    while step > oldest and block.past_times[step & mask, 0] > time:
        step -= 1
    return int(step)


@inlined
def _integral(block: Block, c: int, step: int, time: float) -> float:
    if step < 0:
        return float(block.channels[c].initial * (time - block.clock[0].first))
    slot = step & (len(block.past_times) - 1)
    past = block.past
    x = (time - block.past_times[slot, 0]) / block.past_times[slot, 1]
    return float(
        past[slot, c, 0]
        + x * (past[slot, c, 1] + x * (past[slot, c, 2] + x * (past[slot, c, 3] + x * past[slot, c, 4])))
    )


@inlined
def _value(block: Block, c: int, step: int, time: float) -> float:
    if step < 0:
        return float(block.channels[c].initial)
    slot = step & (len(block.past_times) - 1)
    past = block.past
    length = block.past_times[slot, 1]
    x = (time - block.past_times[slot, 0]) / length
    return float(
        (
            past[slot, c, 1]
            + x * (2 * past[slot, c, 2] + x * (3 * past[slot, c, 3] + x * 4 * past[slot, c, 4]))
        )
        / length
    )


@inlined
def reading(block: Block, c: int, time: float, lean: float, watched: float, gathered: float) -> float:
    """The report at `time`, given the value then and its integral since the step began."""
    channel = block.channels[c]
    then = time - channel.delay
    if channel.delay > 0:
        channel.near = _locate(block, then + lean, channel.near)
    if channel.average > 0:
        channel.far = _locate(block, then - channel.average, channel.far)
        newest = _integral(block, c, channel.near, then) if channel.delay > 0 else channel.total + gathered
        watched = (newest - _integral(block, c, channel.far, then - channel.average)) / channel.average
    elif channel.delay > 0:
        watched = _value(block, c, channel.near, then)
    return float(channel.seen * watched)


@inner
def _end_of(block: Block, step: int) -> float:
    if step + 1 >= block.clock[0].remembered:
        return math.inf
    return (
        float(block.past_times[(step + 1) & (len(block.past_times) - 1), 0])
        if step >= 0
        else block.clock[0].first
    )


@inner
def first_reaching(block: Block, c: int, level: float, sign: float, end: float) -> float:
    """When the report first reaches `level`, from below or (sign -1) from above, in the step just remembered.

    Between the joins of the history the report is a quartic, so five samples give it exactly.
    """
    channel = block.channels[c]
    samples = block.scratch
    delay = channel.delay
    average = channel.average
    begin = block.clock[0].t
    while begin < end:
        near = channel.near = _locate(block, begin - delay + LEAN, channel.near)
        far = channel.far = _locate(block, begin - delay - average + LEAN, channel.far)
        finish = min(end, _end_of(block, near) + delay, _end_of(block, far) + delay + average)
        for at in range(5):
            then = begin + (finish - begin) * at / 4 - delay
            if average > 0:
                value = (_integral(block, c, near, then) - _integral(block, c, far, then - average)) / average
            else:
                value = _value(block, c, near, then)
            samples[at] = sign * (channel.seen * value - level)
        x = crossing_of_samples(samples[0], samples[1], samples[2], samples[3], samples[4])
        if x != NEVER:
            return float(begin + (finish - begin) * x)
        begin = finish
    return math.inf

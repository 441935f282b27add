"""Continuous sensors: the watched value w, delayed by τ, averaged over T days and scaled by the ascertainment a.

    y(t) = a (W(t - τ) - W(t - τ - T)) / T,   or   y(t) = a w(t - τ) when T = 0,   where W' = w.

This makes the closed loop a delay differential equation, which is solved by the method of steps. W is integrated
with the states, and each step's dense output is stored, so a delayed w is that polynomial's derivative.
Step -1 is all time before the start, when w is taken as constant.
"""

import math

from epiloop.engines.jit.decorators import inlined, inner
from epiloop.engines.jit.numba_internals import call_address
from epiloop.engines.runtime.block import Block, ControllerCall
from epiloop.engines.runtime.root_finding import NEVER, crossing_of_samples

# Looking this far to one side of a time picks the right step when the time falls between two.
TIME_EPSILON = 1e-9
_STEP = int(ControllerCall.STEP)


@inner
def store_step(block: Block) -> bool:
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
    """The stored step that holds `time`, by a linear search from the step `hint`."""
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
    history = block.history
    x = (time - block.history_times[slot, 0]) / block.history_times[slot, 1]
    return float(
        history[slot, c, 0]
        + x
        * (
            history[slot, c, 1]
            + x * (history[slot, c, 2] + x * (history[slot, c, 3] + x * history[slot, c, 4]))
        )
    )


@inlined
def _value(block: Block, c: int, step: int, time: float) -> float:
    if step < 0:
        return float(block.loops[c].initial)
    slot = step & (len(block.history_times) - 1)
    history = block.history
    length = block.history_times[slot, 1]
    x = (time - block.history_times[slot, 0]) / length
    return float(
        (
            history[slot, c, 1]
            + x * (2 * history[slot, c, 2] + x * (3 * history[slot, c, 3] + x * 4 * history[slot, c, 4]))
        )
        / length
    )


@inlined
def reading(block: Block, c: int, time: float, offset: float, watched: float, step_integral: float) -> float:
    """The report at `time`, given the value then and its integral since the step began.

    `offset` picks the side of a discontinuity.
    """
    loop = block.loops[c]
    delayed_time = time - loop.delay
    if loop.delay > 0:
        loop.window_end_step = _locate(block, delayed_time + offset, loop.window_end_step)
    if loop.average > 0:
        loop.window_start_step = _locate(block, delayed_time - loop.average, loop.window_start_step)
        newest = (
            _integral(block, c, loop.window_end_step, delayed_time)
            if loop.delay > 0
            else loop.total + step_integral
        )
        watched = (
            newest - _integral(block, c, loop.window_start_step, delayed_time - loop.average)
        ) / loop.average
    elif loop.delay > 0:
        watched = _value(block, c, loop.window_end_step, delayed_time)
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
def first_crossing_time(block: Block, c: int, level: float, sign: float, end: float) -> float:
    """When the report first reaches `level`, from below or (sign -1) from above, in the step just stored.

    Within the steps of the history the report is a quartic, so five samples give it exactly.
    """
    loop = block.loops[c]
    samples = block.scratch
    delay = loop.delay
    average = loop.average
    begin = block.clock[0].t
    while begin < end:
        window_end_step = loop.window_end_step = _locate(
            block, begin - delay + TIME_EPSILON, loop.window_end_step
        )
        window_start_step = loop.window_start_step = _locate(
            block, begin - delay - average + TIME_EPSILON, loop.window_start_step
        )
        finish = min(
            end, _end_of(block, window_end_step) + delay, _end_of(block, window_start_step) + delay + average
        )
        for at in range(5):
            delayed_time = begin + (finish - begin) * at / 4 - delay
            if average > 0:
                value = (
                    _integral(block, c, window_end_step, delayed_time)
                    - _integral(block, c, window_start_step, delayed_time - average)
                ) / average
            else:
                value = _value(block, c, window_end_step, delayed_time)
            samples[at] = sign * (loop.ascertainment * value - level)
        x = crossing_of_samples(samples[0], samples[1], samples[2], samples[3], samples[4])
        if x != NEVER:
            return float(begin + (finish - begin) * x)
        begin = finish
    return math.inf

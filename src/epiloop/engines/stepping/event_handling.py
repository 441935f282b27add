"""Event handling: the jumps, decisions and checks where the solver starts or stops, and the choice of the next stop.

The solver stops at every discontinuity that is known in advance, so that the rates are smooth within a step.
"""

import math

from epiloop.compiler.loop_layout import LoopSetting
from epiloop.engines.feedback.continuous import (
    any_fired,
    configure,
    decide,
    is_continuous,
    read_conditions,
    update_triggers,
)
from epiloop.engines.feedback.sensors import TIME_EPSILON
from epiloop.engines.jit.decorators import inner
from epiloop.engines.jit.numba_internals import call_kernel
from epiloop.engines.runtime.block import Block, DelayCall, Status
from epiloop.engines.stepping.steppers import call_delays, evaluate_rates
from epiloop.engines.stepping.stiffness import reset_method
from epiloop.model.expressions.tree import Floats

_SETTINGS = len(LoopSetting)
# How far a guard may fail: by rounding where values are exact, and by the solver's error elsewhere.
ROUNDING = 1e-12
SOLVER_ERROR = 1e-6
_MOST_CASCADING_CHANGES = 100


@inner
def within_guards(slacks: Floats, count: int, allowance: float) -> bool:
    holds = True
    for i in range(count):
        holds &= slacks[i] >= -allowance
    return holds


@inner
def start(block: Block, longest: float) -> Status:
    """Put the block at its first time, from the inputs that are in `work`."""
    clock = block.clock[0]
    y = block.y
    scratch = block.scratch
    clock.t = clock.side = clock.scheduled = clock.checked_at = clock.first
    clock.previous = clock.first - TIME_EPSILON
    clock.h = 0.01
    clock.max_step = longest
    clock.at_stop = clock.is_initial = 1
    clock.history_steps = clock.attempts = clock.forced_steps = clock.output = 0
    reset_method(block)
    call_kernel(clock.setup, clock.t, clock.t, y, scratch, block.work, block.tables)
    call_kernel(clock.begin, clock.t, clock.t, y, scratch, block.work, block.tables)
    for i in range(len(y)):
        y[i] = scratch[i] if i < clock.states else 0.0
    settings = scratch[clock.states + clock.start_slacks :]
    configure(block, settings)
    for i in range(len(block.switch_times)):
        block.switch_times[i] = settings[_SETTINGS * len(block.loops) + i]
    # The absolute tolerance follows the size of the seed, so that units do not matter and no seed is lost.
    for lane in range(clock.lanes):
        total = 0.0
        seed = math.inf
        for i in range(lane, clock.states, clock.lanes):
            total += abs(y[i])
            if y[i] != 0:
                seed = min(seed, abs(y[i]))
        floor = min(1e-12 * total, 1e-3 * seed) if total > 0 else 1e-12
        for i in range(lane, len(y), clock.lanes):
            block.floor[0, i] = floor
            block.floor[1, i] = max(floor * block.floor_ratio[i], 1e-290)
    return Status.OK if within_guards(scratch[clock.states :], clock.start_slacks, ROUNDING) else Status.GUARD


@inner
def _next_switch(block: Block, lane: int, shift: float, after: float) -> float:
    """The first switch that, `shift` days later, lies beyond `after`."""
    clock = block.clock[0]
    days = block.switch_days
    low = 0
    high = len(days)
    while low < high:
        middle = (low + high) // 2
        if days[middle] + shift > after:
            high = middle
        else:
            low = middle + 1
    best = days[low] + shift if low < len(days) else math.inf
    if clock.first + shift > after:
        best = min(best, clock.first + shift)
    for i in range(lane, len(block.switch_times), clock.lanes):
        if block.switch_times[i] + shift > after:
            best = min(best, block.switch_times[i] + shift)
    return float(best)


@inner
def _next_in_any_lane(block: Block, after: float) -> float:
    best = _next_switch(block, 0, 0.0, after)
    # Most often the lanes share their switches. This test takes vector instructions, which a minimum does not.
    times = block.switch_times
    is_sooner = False
    for i in range(len(times)):
        is_sooner |= (after < times[i]) & (times[i] < best)
    for lane in range(1, block.clock[0].lanes if is_sooner else 0):
        best = min(best, _next_switch(block, lane, 0.0, after))
    return best


@inner
def trigger_within_step(block: Block, end: float) -> None:
    """Read the changes' conditions between the switches of a fixed step. Those that turn true act at its end."""
    clock = block.clock[0]
    watched = block.scratch
    begin = clock.t
    if _next_in_any_lane(block, begin - TIME_EPSILON) >= end:
        return
    while begin < end:
        finish = min(_next_in_any_lane(block, begin), end)
        middle = (begin + finish) / 2
        if finish - begin > TIME_EPSILON:
            call_kernel(clock.segment, middle, middle, block.y, watched, block.work, block.tables)
            call_kernel(clock.watch, middle, middle, block.y, watched, block.work, block.tables)
            update_triggers(block, watched)
        begin = finish
    call_kernel(clock.segment, clock.t, clock.side, block.y, watched, block.work, block.tables)


@inner
def _schedule(block: Block) -> None:
    clock = block.clock[0]
    if clock.steps_a_day > 0:
        clock.scheduled = (
            clock.first
            + (math.floor((clock.t - clock.first) * clock.steps_a_day + 0.5) + 1) / clock.steps_a_day
        )
        clock.side = clock.t
        return
    clock.scheduled = _next_in_any_lane(block, clock.t)
    # A switch comes back through a delayed sensor, and again as it leaves the moving average.
    for c in range(len(block.loops)):
        if is_continuous(block, c):
            for shift in (block.loops[c].delay, block.loops[c].delay + block.loops[c].average):
                clock.scheduled = min(clock.scheduled, _next_switch(block, c % clock.lanes, shift, clock.t))
    clock.side = clock.t + min((clock.scheduled - clock.t) / 2, 0.5)


@inner
def _jump(block: Block) -> bool:
    clock = block.clock[0]
    after = block.trial
    call_kernel(clock.jump, clock.t, clock.previous, block.y, after, block.work, block.tables)
    for i in range(clock.jumped):
        if not math.isfinite(after[i]):
            return False
    for i in range(clock.jumped):
        block.y[i] = after[i]
    clock.previous = clock.t
    any_fired(block, True)
    return True


@inner
def handle_events(block: Block) -> Status:
    """Handle the events that are due, and prepare the segment that begins now. Doing so twice changes nothing."""
    clock = block.clock[0]
    on_schedule = clock.t >= clock.scheduled
    if on_schedule:
        _schedule(block)
        call_kernel(clock.segment, clock.t, clock.side, block.y, block.scratch, block.work, block.tables)
    if call_delays(block, DelayCall.BEFORE_EVENTS):
        return Status.HISTORY_FULL
    for cascade in range(_MOST_CASCADING_CHANGES + 1):
        if cascade == _MOST_CASCADING_CHANGES:
            return Status.CHATTER
        if clock.has_jumps and not _jump(block):
            return Status.BAD_JUMP
        status = read_conditions(block, clock.is_initial == 1 and cascade == 0)
        if status != Status.OK:
            return status
        if not (clock.has_jumps and any_fired(block, False)):
            break
    # Policies decide on the state after every change of this instant.
    clock.stop = min(clock.scheduled, clock.until)
    status = decide(block)
    if status != Status.OK:
        return status
    call_delays(block, DelayCall.AFTER_EVENTS)
    clock.is_initial = 0
    if clock.steps_a_day > 0:
        clock.stop = clock.scheduled
    evaluate_rates(block, clock.t, TIME_EPSILON, block.y, block.k[0])
    call_kernel(clock.check, clock.t, clock.side, block.y, block.scratch, block.work, block.tables)
    if not within_guards(block.scratch, clock.running_slacks, ROUNDING if on_schedule else SOLVER_ERROR):
        return Status.GUARD
    clock.at_stop = 0
    return Status.OK

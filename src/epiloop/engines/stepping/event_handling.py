"""What happens where the solver starts or stops: jumps, decisions, checks, and the choice of the next stop."""

import math

from epiloop.compiler.loop_layout import LoopSetting
from epiloop.engines.feedback.continuous import (
    any_fired,
    configure,
    decide,
    is_live,
    note_triggers,
    read_conditions,
)
from epiloop.engines.feedback.sensors import LEAN
from epiloop.engines.jit.decorators import call_kernel, inner
from epiloop.engines.runtime.block import Block, Status
from epiloop.engines.stepping.steppers import evaluate_rates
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
    now = block.clock[0]
    y = block.y
    scratch = block.scratch
    now.t = now.side = now.scheduled = now.checked_at = now.first
    now.previous = now.first - LEAN
    now.h = 0.01
    now.longest = longest
    now.at_stop = now.fresh = 1
    now.remembered = now.attempts = now.forced = now.output = 0
    call_kernel(now.setup, now.t, now.t, y, scratch, block.work, block.tables)
    call_kernel(now.begin, now.t, now.t, y, scratch, block.work, block.tables)
    for i in range(len(y)):
        y[i] = scratch[i] if i < now.states else 0.0
    settings = scratch[now.states + now.start_slacks :]
    configure(block, settings)
    for i in range(len(block.switch_times)):
        block.switch_times[i] = settings[_SETTINGS * len(block.channels) + i]
    # The absolute tolerance follows the size of the seed, so that units do not matter and no seed is lost.
    for lane in range(now.lanes):
        total = 0.0
        seed = math.inf
        for i in range(lane, now.states, now.lanes):
            total += abs(y[i])
            if y[i] != 0:
                seed = min(seed, abs(y[i]))
        floor = min(1e-12 * total, 1e-3 * seed) if total > 0 else 1e-12
        for i in range(lane, len(y), now.lanes):
            block.floor[0, i], block.floor[1, i] = floor, max(floor * block.deep[i], 1e-290)
    return Status.OK if within_guards(scratch[now.states :], now.start_slacks, ROUNDING) else Status.GUARD


@inner
def _next_switch(block: Block, lane: int, shift: float, after: float) -> float:
    """The first switch that, `shift` days later, lies beyond `after`."""
    now = block.clock[0]
    days = block.switch_days
    low = 0
    high = len(days)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if days[middle] + shift > after else (middle + 1, high)
    best = days[low] + shift if low < len(days) else math.inf
    if now.first + shift > after:
        best = min(best, now.first + shift)
    for i in range(lane, len(block.switch_times), now.lanes):
        if block.switch_times[i] + shift > after:
            best = min(best, block.switch_times[i] + shift)
    return float(best)


@inner
def _next_in_any_lane(block: Block, after: float) -> float:
    best = math.inf
    for lane in range(block.clock[0].lanes):
        best = min(best, _next_switch(block, lane, 0.0, after))
    return best


@inner
def trigger_within_step(block: Block, end: float) -> None:
    """Read the changes' conditions between the switches of a fixed step. Those that turn true act at its end."""
    now = block.clock[0]
    watched = block.scratch
    begin = now.t
    if _next_in_any_lane(block, begin - LEAN) >= end:
        return
    while begin < end:
        finish = min(_next_in_any_lane(block, begin), end)
        middle = (begin + finish) / 2
        if finish - begin > LEAN:
            call_kernel(now.segment, middle, middle, block.y, watched, block.work, block.tables)
            call_kernel(now.watch, middle, middle, block.y, watched, block.work, block.tables)
            note_triggers(block, watched)
        begin = finish
    call_kernel(now.segment, now.t, now.side, block.y, watched, block.work, block.tables)


@inner
def _schedule(block: Block) -> None:
    now = block.clock[0]
    if now.steps_a_day > 0:
        now.scheduled = (
            now.first + (math.floor((now.t - now.first) * now.steps_a_day + 0.5) + 1) / now.steps_a_day
        )
        now.side = now.t
        return
    now.scheduled = _next_in_any_lane(block, now.t)
    # A switch comes back through a delayed sensor, and again as it leaves the moving average.
    for c in range(len(block.channels)):
        if is_live(block, c):
            for shift in (block.channels[c].delay, block.channels[c].delay + block.channels[c].average):
                now.scheduled = min(now.scheduled, _next_switch(block, c % now.lanes, shift, now.t))
    now.side = now.t + min((now.scheduled - now.t) / 2, 0.5)


@inner
def _jump(block: Block) -> bool:
    now = block.clock[0]
    after = block.trial
    call_kernel(now.jump, now.t, now.previous, block.y, after, block.work, block.tables)
    for i in range(now.states):
        if not math.isfinite(after[i]):
            return False
    for i in range(now.states):
        block.y[i] = after[i]
    now.previous = now.t
    any_fired(block, True)
    return True


@inner
def leave_stop(block: Block) -> Status:
    """Prepare the stretch that begins at the present time. Doing so twice changes nothing."""
    now = block.clock[0]
    on_schedule = now.t >= now.scheduled
    if on_schedule:
        _schedule(block)
        call_kernel(now.segment, now.t, now.side, block.y, block.scratch, block.work, block.tables)
    for cascade in range(_MOST_CASCADING_CHANGES + 1):
        if cascade == _MOST_CASCADING_CHANGES:
            return Status.CHATTER
        if now.has_jumps and not _jump(block):
            return Status.BAD_JUMP
        status = read_conditions(block, now.fresh == 1 and cascade == 0)
        if status != Status.OK:
            return status
        if not (now.has_jumps and any_fired(block, False)):
            break
    # Policies decide on the state after every change of this instant.
    now.stop = min(now.scheduled, now.until)
    status = decide(block)
    if status != Status.OK:
        return status
    now.fresh = 0
    if now.steps_a_day > 0:
        now.stop = now.scheduled
    evaluate_rates(block, now.t, LEAN, block.y, block.k[0])
    call_kernel(now.check, now.t, now.side, block.y, block.scratch, block.work, block.tables)
    if not within_guards(block.scratch, now.running_slacks, ROUNDING if on_schedule else SOLVER_ERROR):
        return Status.GUARD
    now.at_stop = 0
    return Status.OK

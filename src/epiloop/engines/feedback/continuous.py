"""The feedback that the solver applies itself: the smooth rule, the threshold rule, and the conditions of changes.

Each turns a sensor's report into a signal from 0 (no action) to 1 (action in full). The threshold rule is a relay
with hysteresis and a minimum dwell time, whose switches are located on the dense output.
Loop c's signal is `work[c]`, where the model's kernels read it.
"""

import math

from epiloop.compiler.loop_layout import LoopMode, LoopSetting
from epiloop.engines.feedback.sensors import TIME_EPSILON, first_crossing_time, reading
from epiloop.engines.jit.decorators import inlined, inner
from epiloop.engines.jit.numba_internals import call_address, call_kernel
from epiloop.engines.runtime.block import Block, ControllerCall, Status
from epiloop.model.expressions.tree import Floats
from epiloop.model.rules.smooth import smooth_effort

_SMOOTH = int(LoopMode.SMOOTH)
_THRESHOLD = int(LoopMode.THRESHOLD)
_TRIGGER = int(LoopMode.TRIGGER)
_OPEN = int(ControllerCall.OPEN)
_STOP = int(ControllerCall.STOP)
# A crossing is known only as well as the solution. To switch back, the report must return by this many tolerances.
_DEAD_BAND = 1000.0
# A change's condition is relative to its threshold, so its scale lies between this and 1.
_LEAST_TRIGGER_SCALE = 1e-4
_HOUR = 1 / 24
_MOST_RAPID_SWITCHES = 100

smooth = inlined(smooth_effort)


@inner
def configure(block: Block, settings: Floats) -> None:
    """Read each loop's settings, which are laid out as [setting, loop], and reset its state."""
    clock = block.clock[0]
    count = len(block.loops)
    clock.has_smooth_loops = 0
    clock.look_back = 0.0
    for c in range(count):
        loop = block.loops[c]
        loop.mode = int(settings[LoopSetting.MODE.value * count + c])
        loop.delay = settings[LoopSetting.DELAY.value * count + c]
        loop.ascertainment = settings[LoopSetting.SEEN.value * count + c]
        loop.average = settings[LoopSetting.AVERAGE.value * count + c]
        loop.review = settings[LoopSetting.REVIEW.value * count + c]
        loop.on = settings[LoopSetting.ON.value * count + c]
        loop.off = settings[LoopSetting.OFF.value * count + c]
        loop.hold = settings[LoopSetting.HOLD.value * count + c]
        loop.power = settings[LoopSetting.POWER.value * count + c]
        loop.at = settings[LoopSetting.AT.value * count + c]
        loop.at_start = settings[LoopSetting.AT_START.value * count + c]
        loop.total = 0.0
        loop.active = loop.window_end_step = loop.window_start_step = loop.rapid_switches = 0
        loop.due = loop.at
        loop.crossing = math.inf
        loop.held_until = loop.switched_at = -math.inf
        loop.scale = abs(loop.on) / max(loop.ascertainment, 1e-3)
        if loop.mode == _TRIGGER:
            loop.scale = _LEAST_TRIGGER_SCALE
        block.work[c] = 0.0
        clock.look_back = max(clock.look_back, loop.delay + loop.average)
        if is_continuous(block, c):
            clock.has_smooth_loops = 1
            if loop.delay + loop.average > 0:
                # A step cannot read a history that it has yet to make.
                clock.max_step = min(clock.max_step, loop.delay if loop.delay > 0 else loop.average)
    if clock.sampled_data:
        call_address(clock.sampled_data, block, _OPEN)


@inlined
def is_continuous(block: Block, c: int) -> bool:
    """Whether the loop's signal varies within a step."""
    return bool(block.loops[c].mode == _SMOOTH and block.loops[c].review == 0)


@inner
def update_continuous_signals(block: Block, time: float, offset: float, variables: Floats) -> None:
    """Bring the signals that vary within a step up to `time`."""
    clock = block.clock[0]
    watched = block.scratch
    call_kernel(clock.watch, time, clock.side, variables, watched, block.work, block.tables)
    for c in range(len(block.loops)):
        loop = block.loops[c]
        if is_continuous(block, c) and clock.t >= loop.at:
            report = reading(block, c, time, offset, watched[c], variables[clock.counters + c])
            block.work[c] = smooth(report, loop.on, loop.power)


@inner
def _release_level(block: Block, c: int) -> float:
    """The report below which an active relay switches off: `off`, or a dead band below `on`."""
    loop = block.loops[c]
    clock = block.clock[0]
    if loop.review > 0 or clock.steps_a_day > 0:
        return float(loop.off)
    band = _DEAD_BAND * min(clock.tolerance, 1e-6) * loop.scale * loop.ascertainment
    return float(min(loop.off, loop.on - band))


@inner
def _toggle(block: Block, c: int) -> Status:
    loop = block.loops[c]
    time = block.clock[0].t
    loop.active = 1 - loop.active
    block.work[c] = loop.active + (block.work[c] if loop.mode == _TRIGGER else 0.0)
    if loop.active:
        loop.held_until = time + loop.hold
    loop.rapid_switches = loop.rapid_switches + 1 if time - loop.switched_at < _HOUR else 0
    loop.switched_at = time
    return Status.CHATTER if loop.rapid_switches > _MOST_RAPID_SWITCHES and loop.review == 0 else Status.OK


@inner
def read_conditions(block: Block, is_first: bool) -> Status:
    """Read the watched values into `scratch`, and raise the signal of each change whose condition has turned true."""
    clock = block.clock[0]
    watched = block.scratch
    call_kernel(clock.watch, clock.t, clock.side, block.y, watched, block.work, block.tables)
    for c in range(len(block.loops)):
        loop = block.loops[c]
        if not math.isfinite(watched[c]):
            return Status.NOT_FINITE
        if loop.mode != _TRIGGER:
            continue
        if clock.history_steps == 0:
            loop.initial = watched[c]
        loop.scale = min(max(loop.scale, abs(watched[c])), 1.0)
        if is_first and not loop.at_start:
            loop.active = watched[c] >= 0
        elif _is_on_threshold(watched[c]) and loop.crossing != clock.t:
            loop.active = 0
        elif _switch_if_due(block, c, watched[c]) != Status.OK:
            return Status.CHATTER
    return Status.OK


@inlined
def _is_on_threshold(margin: float) -> bool:
    """Whether a strict comparison is exactly on its threshold: false, though within the dead band."""
    return -1e-200 < margin < 0


@inner
def _switch_if_due(block: Block, c: int, report: float) -> Status:
    clock = block.clock[0]
    loop = block.loops[c]
    if loop.crossing == clock.t:
        return Status.OK
    released = report < _release_level(block, c) and clock.t >= loop.held_until - TIME_EPSILON
    return _toggle(block, c) if (released if loop.active else report >= loop.on) else Status.OK


@inner
def decide(block: Block) -> Status:
    """After `read_conditions`, take each policy's decision that is due, and bring the next stop forward to the next."""
    clock = block.clock[0]
    watched = block.scratch
    for c in range(len(block.loops)):
        loop = block.loops[c]
        if loop.mode == _TRIGGER:
            continue
        if clock.is_initial:
            loop.initial = watched[c]
        if loop.on == 0:
            loop.scale = max(loop.scale, abs(watched[c]))
        if loop.mode != _SMOOTH and loop.mode != _THRESHOLD:
            continue
        if clock.t >= loop.due - TIME_EPSILON and not is_continuous(block, c):
            report = reading(block, c, clock.t, TIME_EPSILON, watched[c], 0.0)
            if loop.mode == _SMOOTH:
                block.work[c] = smooth(report, loop.on, loop.power)
            elif _switch_if_due(block, c, report) != Status.OK:
                return Status.CHATTER
            if loop.review > 0:
                reviews_done = math.floor((clock.t + 2 * TIME_EPSILON - loop.at) / loop.review) + 1
                loop.due = loop.at + reviews_done * loop.review
        if loop.due > clock.t:
            clock.stop = min(clock.stop, loop.due)
        if loop.held_until > clock.t + TIME_EPSILON and loop.review == 0:
            clock.stop = min(clock.stop, loop.held_until)
    return (
        Status.RULE_FAILED
        if clock.sampled_data and call_address(clock.sampled_data, block, _STOP)
        else Status.OK
    )


@inner
def update_triggers(block: Block, watched: Floats) -> None:
    for c in range(len(block.loops)):
        loop = block.loops[c]
        if loop.mode == _TRIGGER:
            block.work[c] += watched[c] >= 0 and not loop.active
            loop.active = watched[c] >= 0


@inner
def any_fired(block: Block, clear: bool) -> bool:
    """Whether a change's condition has just turned true. Its signal counts the jumps that are due."""
    fired = False
    for c in range(len(block.loops)):
        if block.loops[c].mode == _TRIGGER and block.work[c] != 0:
            fired = True
            if clear:
                block.work[c] -= 1
    return fired


@inner
def earliest_switch(block: Block, end: float) -> float:
    """When a rule that watches continuously first switches in the step just stored, or infinity."""
    clock = block.clock[0]
    earliest = math.inf
    for c in range(len(block.loops)):
        loop = block.loops[c]
        loop.crossing = math.inf
        i = clock.counters + c
        if loop.mode == _TRIGGER and _is_on_threshold(block.dense[0, i]) and _is_on_threshold(block.delta[i]):
            loop.active = 0
        if (
            (loop.mode == _THRESHOLD or loop.mode == _TRIGGER)
            and loop.review == 0
            and clock.t >= max(loop.at, loop.held_until) - TIME_EPSILON
        ):
            # Release is strictly below its level, so that a report resting there stays put.
            release = _release_level(block, c)
            level = release - (4e-16 * abs(release) + 1e-300) if loop.active else loop.on
            loop.crossing = first_crossing_time(block, c, level, -1.0 if loop.active else 1.0, end)
            earliest = min(earliest, loop.crossing)
    return earliest


@inner
def switch_crossed(block: Block) -> Status:
    """Switch the rules whose crossing ended the step."""
    for c in range(len(block.loops)):
        if block.loops[c].crossing == block.clock[0].t and _toggle(block, c) != Status.OK:
            return Status.CHATTER
    return Status.OK

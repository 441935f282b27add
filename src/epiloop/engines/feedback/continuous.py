"""Rules: from what a sensor reports to a signal from 0 (no action) to 1 (action in full).

Channel c's signal is `work[c]`, where the model's kernels read it.
"""

import math

from epiloop.compiler.loop_layout import LoopMode, LoopSetting
from epiloop.engines.feedback.sensors import LEAN, first_reaching, reading
from epiloop.engines.jit.decorators import call_address, call_kernel, inlined, inner
from epiloop.engines.runtime.block import Block, ControllerCall, Status
from epiloop.model.expressions.tree import Floats
from epiloop.model.rules.smooth import smooth_effort

_SMOOTH = int(LoopMode.SMOOTH)
_THRESHOLD = int(LoopMode.THRESHOLD)
_TRIGGER = int(LoopMode.TRIGGER)
_MODE, _DELAY, _SEEN, _AVERAGE, _REVIEW, _AT, _ON, _OFF, _HOLD, _POWER, _AT_START = range(
    LoopSetting.DAILY_PEAK
)
_OPEN = int(ControllerCall.OPEN)
_STOP = int(ControllerCall.STOP)
# A crossing is known only as well as the solution. To switch back, the report must return by this many tolerances.
_DEAD_BAND = 1000.0
# A change's condition is relative to its threshold, so its scale lies between this and 1.
_LEAST_TRIGGER_SCALE = 1e-4
_HOUR = 1 / 24
_MOST_QUICK_FLIPS = 100

smooth = inlined(smooth_effort)


@inner
def configure(block: Block, settings: Floats) -> None:
    now = block.clock[0]
    count = len(block.channels)
    now.live = 0
    now.reach = 0.0
    for c in range(count):
        channel = block.channels[c]
        channel.mode = int(settings[_MODE * count + c])
        channel.delay = settings[_DELAY * count + c]
        channel.seen = settings[_SEEN * count + c]
        channel.average = settings[_AVERAGE * count + c]
        channel.review = settings[_REVIEW * count + c]
        channel.on = settings[_ON * count + c]
        channel.off = settings[_OFF * count + c]
        channel.hold = settings[_HOLD * count + c]
        channel.power = settings[_POWER * count + c]
        channel.at = settings[_AT * count + c]
        channel.at_start = settings[_AT_START * count + c]
        channel.total = 0.0
        channel.active = channel.near = channel.far = channel.flips = 0
        channel.due = channel.at
        channel.crossing = math.inf
        channel.held_until = channel.switched_at = -math.inf
        channel.scale = abs(channel.on) / max(channel.seen, 1e-3)
        if channel.mode == _TRIGGER:
            channel.scale = _LEAST_TRIGGER_SCALE
        block.work[c] = 0.0
        now.reach = max(now.reach, channel.delay + channel.average)
        if is_live(block, c):
            now.live = 1
            if channel.delay + channel.average > 0:
                # A step cannot read a history that it has yet to make.
                now.longest = min(now.longest, channel.delay if channel.delay > 0 else channel.average)
    if now.desk:
        call_address(now.desk, block, _OPEN)


@inlined
def is_live(block: Block, c: int) -> bool:
    """Whether the channel's signal varies within a step."""
    return bool(block.channels[c].mode == _SMOOTH and block.channels[c].review == 0)


@inner
def update_continuous_signals(block: Block, time: float, lean: float, variables: Floats) -> None:
    """Bring the signals that vary within a step up to `time`."""
    now = block.clock[0]
    watched = block.scratch
    call_kernel(now.watch, time, now.side, variables, watched, block.work, block.tables)
    for c in range(len(block.channels)):
        channel = block.channels[c]
        if is_live(block, c) and now.t >= channel.at:
            report = reading(block, c, time, lean, watched[c], variables[now.counters + c])
            block.work[c] = smooth(report, channel.on, channel.power)


@inner
def _release_level(block: Block, c: int) -> float:
    channel = block.channels[c]
    now = block.clock[0]
    if channel.review > 0 or now.steps_a_day > 0:
        return float(channel.off)
    band = _DEAD_BAND * min(now.tolerance, 1e-6) * channel.scale * channel.seen
    return float(min(channel.off, channel.on - band))


@inner
def _flip(block: Block, c: int) -> Status:
    channel = block.channels[c]
    time = block.clock[0].t
    channel.active = 1 - channel.active
    block.work[c] = channel.active + (block.work[c] if channel.mode == _TRIGGER else 0.0)
    if channel.active:
        channel.held_until = time + channel.hold
    channel.flips = channel.flips + 1 if time - channel.switched_at < _HOUR else 0
    channel.switched_at = time
    return Status.CHATTER if channel.flips > _MOST_QUICK_FLIPS and channel.review == 0 else Status.OK


@inner
def read_conditions(block: Block, is_first: bool) -> Status:
    """Read the watched values into `scratch`, and raise the signal of each change whose condition has turned true."""
    now = block.clock[0]
    watched = block.scratch
    call_kernel(now.watch, now.t, now.side, block.y, watched, block.work, block.tables)
    for c in range(len(block.channels)):
        channel = block.channels[c]
        if not math.isfinite(watched[c]):
            return Status.NOT_FINITE
        if channel.mode != _TRIGGER:
            continue
        if now.remembered == 0:
            channel.initial = watched[c]
        channel.scale = min(max(channel.scale, abs(watched[c])), 1.0)
        if is_first and not channel.at_start:
            channel.active = watched[c] >= 0
        elif _rests(watched[c]) and channel.crossing != now.t:
            channel.active = 0
        elif _switch_if_due(block, c, watched[c]) != Status.OK:
            return Status.CHATTER
    return Status.OK


@inlined
def _rests(margin: float) -> bool:
    """Whether a strict comparison is exactly on its threshold: false, though within the dead band."""
    return -1e-200 < margin < 0


@inner
def _switch_if_due(block: Block, c: int, report: float) -> Status:
    now = block.clock[0]
    channel = block.channels[c]
    if channel.crossing == now.t:
        return Status.OK
    released = report < _release_level(block, c) and now.t >= channel.held_until - LEAN
    return _flip(block, c) if (released if channel.active else report >= channel.on) else Status.OK


@inner
def decide(block: Block) -> Status:
    """After `read_conditions`, take each policy's decision that is due, and bring the next stop forward to the next."""
    now = block.clock[0]
    watched = block.scratch
    for c in range(len(block.channels)):
        channel = block.channels[c]
        if channel.mode == _TRIGGER:
            continue
        if now.fresh:
            channel.initial = watched[c]
        if channel.on == 0:
            channel.scale = max(channel.scale, abs(watched[c]))
        if channel.mode != _SMOOTH and channel.mode != _THRESHOLD:
            continue
        if now.t >= channel.due - LEAN and not is_live(block, c):
            report = reading(block, c, now.t, LEAN, watched[c], 0.0)
            if channel.mode == _SMOOTH:
                block.work[c] = smooth(report, channel.on, channel.power)
            elif _switch_if_due(block, c, report) != Status.OK:
                return Status.CHATTER
            if channel.review > 0:
                channel.due = (
                    channel.at
                    + (math.floor((now.t + 2 * LEAN - channel.at) / channel.review) + 1) * channel.review
                )
        if channel.due > now.t:
            now.stop = min(now.stop, channel.due)
        if channel.held_until > now.t + LEAN and channel.review == 0:
            now.stop = min(now.stop, channel.held_until)
    return Status.RULE_FAILED if now.desk and call_address(now.desk, block, _STOP) else Status.OK


@inner
def note_triggers(block: Block, watched: Floats) -> None:
    for c in range(len(block.channels)):
        channel = block.channels[c]
        if channel.mode == _TRIGGER:
            block.work[c] += watched[c] >= 0 and not channel.active
            channel.active = watched[c] >= 0


@inner
def any_fired(block: Block, clear: bool) -> bool:
    """Whether a change's condition has just turned true. Its signal counts the jumps that are due."""
    fired = False
    for c in range(len(block.channels)):
        if block.channels[c].mode == _TRIGGER and block.work[c] != 0:
            fired = True
            if clear:
                block.work[c] -= 1
    return fired


@inner
def earliest_switch(block: Block, end: float) -> float:
    """When a rule that watches continuously first switches in the step just remembered, or infinity."""
    now = block.clock[0]
    earliest = math.inf
    for c in range(len(block.channels)):
        channel = block.channels[c]
        channel.crossing = math.inf
        i = now.counters + c
        if channel.mode == _TRIGGER and _rests(block.dense[0, i]) and _rests(block.delta[i]):
            channel.active = 0
        if (
            (channel.mode == _THRESHOLD or channel.mode == _TRIGGER)
            and channel.review == 0
            and now.t >= max(channel.at, channel.held_until) - LEAN
        ):
            # Release is strictly below its level, so that a report resting there stays put.
            release = _release_level(block, c)
            level = release - (4e-16 * abs(release) + 1e-300) if channel.active else channel.on
            channel.crossing = first_reaching(block, c, level, -1.0 if channel.active else 1.0, end)
            earliest = min(earliest, channel.crossing)
    return earliest


@inner
def switch_crossed(block: Block) -> Status:
    """Switch the rules whose crossing ended the step."""
    for c in range(len(block.channels)):
        if block.channels[c].crossing == block.clock[0].t and _flip(block, c) != Status.OK:
            return Status.CHATTER
    return Status.OK

"""The sampled-data controller: it takes in a report each day, and applies its rule at each review.

Between reviews its output is held (a zero-order hold).
It also keeps the running peaks and totals that a goal measures. The solver calls `serve` by its address, and that
calls the rule by its address, so a model pays for compiling only what it uses.
"""

import math

from epiloop.compiler.loop_layout import INDEX_SCALE, LEVEL_SCALE, LoopMode, LoopSetting
from epiloop.engines.feedback.daily_reports import record_report, reset_sensor
from epiloop.engines.feedback.sensors import TIME_EPSILON, reading
from epiloop.engines.jit.decorators import inlined, inner
from epiloop.engines.jit.numba_internals import call_kernel, call_rule
from epiloop.engines.runtime.block import Block, ControllerCall, ReportField, Status
from epiloop.model.rules.base import HISTORY_DAYS, HISTORY_SERIES, MOST_LEVELS, MOST_SETTINGS, STATE_SIZE

_SAMPLED, _PEAK, _TOTAL = map(int, (LoopMode.SAMPLED, LoopMode.PEAK, LoopMode.TOTAL))
_DAILY_PEAK, _PARTS, _OTHERS = map(int, (LoopSetting.DAILY_PEAK, LoopSetting.PARTS, LoopSetting.OTHERS))
_PERIOD, _LAG, _LEVELS = map(int, (LoopSetting.PERIOD, LoopSetting.LAG, LoopSetting.LEVELS))
_FIRST_OWN, _FIRST_EDGE = map(int, (LoopSetting.OWN_1, LoopSetting.EDGE_1))
_REPORTED = int(ReportField.REPORTED)
_OPEN, _STOP = map(int, (ControllerCall.OPEN, ControllerCall.STOP))


def serve(block: Block, call: int) -> int:
    if call == _OPEN:
        _open(block)
        return Status.OK.value
    if block.clock[0].has_metrics:
        _measure(block, call == _STOP)
    return _review(block).value if call == _STOP else Status.OK.value


@inner
def _open(block: Block) -> None:
    clock = block.clock[0]
    count = len(block.loops)
    stated = block.scratch[clock.states + clock.start_slacks :]
    clock.has_metrics = 0
    for c in range(count):
        mode = block.loops[c].mode
        clock.has_metrics |= mode in (_PEAK, _TOTAL)
        if mode == _SAMPLED:
            for row in range(block.settings.shape[1]):
                block.settings[c, row] = stated[row * count + c]
            reset_sensor(block, c)
            _reset(block, c)
        if mode == _PEAK or (mode == _SAMPLED and block.settings[c, _DAILY_PEAK]):
            block.work[c] = -math.inf


@inner
def _reset(block: Block, c: int) -> None:
    controller = block.controllers[c]
    controller.days = controller.decisions = controller.failed = 0
    controller.output = 0.0
    controller.score = math.nan
    controller.due = block.loops[c].at
    controller.levels = int(block.settings[c, _LEVELS])
    for at in range(MOST_SETTINGS):
        controller.settings[at] = block.settings[c, _FIRST_OWN + at]
    for at in range(MOST_LEVELS - 1):
        controller.edges[at] = block.settings[c, _FIRST_EDGE + at]
    for at in range(STATE_SIZE):
        controller.state[at] = 0.0


@inlined
def _cubic_maximum(a: float, b: float, c: float, d: float, end: float) -> float:
    """Of a + b x + c x² + d x³, for x from 0 to `end`."""
    best = max(a, a + end * (b + end * (c + end * d)))
    discriminant = c * c - 3 * b * d
    if discriminant > 0:
        root = math.sqrt(discriminant)
        # The form of the quadratic formula that does not cancel.
        x = b / (root - c) if c <= 0 else -(c + root) / (3 * d)
        if 0 < x < end:
            best = max(best, a + x * (b + x * (c + x * d)))
    return best


@inner
def _measure(block: Block, at_stop: bool) -> None:
    """Take in the last step, which is now known to have ended at the present time."""
    clock = block.clock[0]
    if clock.history_steps == 0:
        return
    slot = (clock.history_steps - 1) & (len(block.history_times) - 1)
    history = block.history[slot]
    per_day = 1 / block.history_times[slot, 1]
    end = (clock.t - block.history_times[slot, 0]) * per_day
    for c in range(len(block.loops)):
        if block.loops[c].mode == _PEAK:
            # The history holds the integral of the watched value, so the value is its derivative.
            peak = (
                _cubic_maximum(history[c, 1], 2 * history[c, 2], 3 * history[c, 3], 4 * history[c, 4], end)
                * per_day
            )
            block.work[c] = max(block.work[c], peak, block.scratch[c] if at_stop else peak)
        elif block.loops[c].mode == _TOTAL:
            block.work[c] = block.loops[c].total


@inlined
def _part(block: Block, c: int, part: int) -> int:
    """The loop of one of a policy's loops, given that of its first."""
    lanes = block.clock[0].lanes
    return c if part == 0 else int((int(block.settings[c, _OTHERS]) + part - 1) * lanes + c % lanes)


@inner
def _review(block: Block) -> Status:
    clock = block.clock[0]
    for c in range(len(block.loops)):
        controller = block.controllers[c]
        settings = block.settings[c]
        if block.loops[c].mode != _SAMPLED or (settings[_PARTS] == 0 and settings[_DAILY_PEAK] == 0):
            continue
        opened = clock.first + settings[_LAG]
        while opened + controller.days <= clock.t + TIME_EPSILON:
            _take_reports(block, c)
        tomorrow = opened + controller.days
        if controller.due <= clock.t + TIME_EPSILON and controller.days and settings[_DAILY_PEAK] == 0:
            if not _decide(block, c):
                return Status.RULE_FAILED
            controller.due = tomorrow
            period = settings[_PERIOD]
            if period > 0:
                first = block.loops[c].at
                controller.due = (
                    first + (math.floor((clock.t + 2 * TIME_EPSILON - first) / period) + 1) * period
                )
        is_due_sooner = clock.t + TIME_EPSILON < controller.due < tomorrow - TIME_EPSILON
        clock.stop = min(clock.stop, controller.due if is_due_sooner else tomorrow)
    return Status.OK


@inner
def _take_reports(block: Block, c: int) -> None:
    controller = block.controllers[c]
    today = controller.days
    parts = int(block.settings[c, _PARTS])
    if block.settings[c, _DAILY_PEAK] and today:
        block.work[c] = max(block.work[c], reading(block, c, block.clock[0].t, TIME_EPSILON, 0.0, 0.0))
    for part in range(parts):
        record_report(block, _part(block, c, part), today)
    controller.days += 1
    if not controller.update:
        return
    mask = len(block.report_buffer) - 1
    for part in range(min(parts, HISTORY_SERIES)):
        loop = _part(block, c, part)
        for back in range(HISTORY_DAYS):
            reported = block.report_buffer[(today - back) & mask, _REPORTED, loop]
            controller.history[part, back] = (
                reported if back <= today else block.controllers[loop].initial_report
            )
    controller.t = block.clock[0].t
    call_rule(controller.update, controller)
    if parts > 1 and not math.isnan(controller.score):
        block.work[_part(block, c, 1)] = controller.score / INDEX_SCALE


@inner
def _decide(block: Block, c: int) -> bool:
    controller = block.controllers[c]
    if not controller.decide:
        return _call_back(block, c)
    if controller.levels or not math.isnan(controller.report):
        controller.t = block.clock[0].t
        call_rule(controller.decide, controller)
        controller.decisions += 1
        block.work[c] = controller.output / (LEVEL_SCALE if controller.levels else 1.0)
    return True


@inner
def _call_back(block: Block, c: int) -> bool:
    """Let a Python rule decide. It is told the day and the loop, and writes its signals itself."""
    clock = block.clock[0]
    if c % clock.lanes >= clock.runs:  # a spare lane, which repeats the last run
        for part in range(int(block.settings[c, _PARTS])):
            block.work[_part(block, c, part)] = block.work[_part(block, c, part) - 1]
        return True
    day = clock.t - block.settings[c, _LAG]
    call_kernel(clock.callback, day, float(c), block.y[:0], block.y[:0], block.y[:0], block.tables[:0])
    block.controllers[c].decisions += 1
    return not block.controllers[c].failed

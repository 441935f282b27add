"""The desk: rules that act on daily reports, and the meters that measure a goal.

The solver calls `serve` by its address, so only a system that needs the desk pays for compiling it.
"""

import math

from epiloop.compiler.channels import INDEX_SCALE, LEVEL_SCALE, Rule, Setting
from epiloop.engines.block import Block, Call, Entry, Status
from epiloop.engines.jit import call_kernel, inlined, inner
from epiloop.engines.pes import ROUNDING, index
from epiloop.engines.reports import mean_of, open_sensor, record
from epiloop.engines.rules import smooth
from epiloop.engines.sensors import LEAN, reading

_SMOOTH, _THRESHOLD, _DAILY, _PEAK = map(int, (Rule.SMOOTH, Rule.THRESHOLD, Rule.DAILY, Rule.PEAK))
_TOTAL, _PID, _LEVELS, _PES = map(int, (Rule.TOTAL, Rule.PID, Rule.LEVELS, Rule.PES))
_KIND, _PARTS, _OTHERS, _PERIOD = map(int, (Setting.KIND, Setting.PARTS, Setting.OTHERS, Setting.PERIOD))
_LAG, _KP, _KI, _KD, _TESTS = map(int, (Setting.LAG, Setting.KP, Setting.KI, Setting.KD, Setting.TESTS))
_UP, _DOWN, _COUNT, _EDGE = map(int, (Setting.UP, Setting.DOWN, Setting.LEVELS, Setting.EDGE_1))
_REPORTED, _BAND = int(Entry.REPORTED), int(Entry.BAND)
_OPEN, _STOP = int(Call.OPEN), int(Call.STOP)


def serve(block: Block, call: int) -> int:
    if call == _OPEN:
        _open(block)
        return Status.OK.value
    if block.clock[0].meters:
        _measure(block, call == _STOP)
    return _review(block).value if call == _STOP else Status.OK.value


@inner
def _open(block: Block) -> None:
    now, count = block.clock[0], len(block.channels)
    stated = block.scratch[now.states + now.start_slacks :]
    now.meters = 0
    for c in range(count):
        rule, desk = block.channels[c].rule, block.desks[c]
        now.meters |= _PEAK <= rule <= _TOTAL
        if rule == _DAILY:
            for row in range(block.settings.shape[1]):
                block.settings[c, row] = stated[row * count + c]
            open_sensor(block, c)
            desk.days = desk.decisions = desk.level = 0
            desk.integral, desk.score = 0.0, math.nan
            desk.due = block.channels[c].at
        if rule == _PEAK or (rule == _DAILY and block.settings[c, _KIND] == _PEAK):
            block.work[c] = -math.inf


@inlined
def _highest(a: float, b: float, c: float, d: float, end: float) -> float:
    """Of a + b x + c x² + d x³, for x from 0 to `end`."""
    best = max(a, a + end * (b + end * (c + end * d)))
    square = c * c - 3 * b * d
    if square > 0:
        root = math.sqrt(square)
        x = b / (root - c) if c <= 0 else -(c + root) / (3 * d)
        if 0 < x < end:
            best = max(best, a + x * (b + x * (c + x * d)))
    return best


@inner
def _measure(block: Block, at_stop: bool) -> None:
    """Take in the last step, which is now known to have ended at the present time."""
    now = block.clock[0]
    if now.remembered == 0:
        return
    slot = (now.remembered - 1) & (len(block.past_times) - 1)
    past, per_day = block.past[slot], 1 / block.past_times[slot, 1]
    end = (now.t - block.past_times[slot, 0]) * per_day
    for c in range(len(block.channels)):
        if block.channels[c].rule == _PEAK:
            peak = _highest(past[c, 1], 2 * past[c, 2], 3 * past[c, 3], 4 * past[c, 4], end) * per_day
            block.work[c] = max(block.work[c], peak, block.scratch[c] if at_stop else peak)
        elif block.channels[c].rule == _TOTAL:
            block.work[c] = block.channels[c].total


@inlined
def _part(block: Block, c: int, part: int) -> int:
    lanes = block.clock[0].lanes
    return c if part == 0 else int((int(block.settings[c, _OTHERS]) + part - 1) * lanes + c % lanes)


@inner
def _review(block: Block) -> Status:
    now = block.clock[0]
    for c in range(len(block.channels)):
        desk, settings = block.desks[c], block.settings[c]
        if block.channels[c].rule != _DAILY or (settings[_PARTS] == 0 and settings[_KIND] != _PEAK):
            continue
        kind, opened = int(settings[_KIND]), now.first + settings[_LAG]
        while opened + desk.days <= now.t + LEAN:
            if kind == _PEAK and desk.days:
                block.work[c] = max(block.work[c], reading(block, c, now.t, LEAN, 0.0, 0.0))
            for part in range(int(settings[_PARTS])):
                record(block, _part(block, c, part), desk.days)
            if _LEVELS <= kind <= _PES:
                _grade(block, c, desk.days)
            desk.days += 1
        tomorrow = opened + desk.days
        if desk.due <= now.t + LEAN and desk.days and kind != _PEAK:
            if not _decide(block, c, kind):
                return Status.RULE_FAILED
            at, period = block.channels[c].at, settings[_PERIOD]
            desk.due = (
                at + (math.floor((now.t + 2 * LEAN - at) / period) + 1) * period if period else tomorrow
            )
        now.stop = min(
            now.stop, tomorrow, desk.due if now.t + LEAN < desk.due < tomorrow - LEAN else tomorrow
        )
    return Status.OK


@inner
def _decide(block: Block, c: int, kind: int) -> bool:
    now, channel, desk = block.clock[0], block.channels[c], block.desks[c]
    if kind > _PES:
        return _ask(block, c)
    if _LEVELS <= kind <= _PES:
        _change_level(block, c)
    elif math.isnan(desk.latest):
        pass  # no report has come yet
    elif kind == _SMOOTH:
        block.work[c] = smooth(desk.latest, channel.on, channel.power)
    elif kind == _PID:
        block.work[c] = _pid(block, c)
    elif kind == _THRESHOLD and block.work[c] == 0 and desk.latest >= channel.on:
        block.work[c], channel.held_until = 1.0, now.t + channel.hold
    elif kind == _THRESHOLD and desk.latest < channel.off and now.t >= channel.held_until - LEAN:
        block.work[c] = 0.0
    return True


@inner
def _pid(block: Block, c: int) -> float:
    """The integral grows only until the effort is at a bound, so that it has nothing to unwind."""
    desk, settings, time = block.desks[c], block.settings[c], block.clock[0].t
    error = desk.latest / block.channels[c].on - 1
    effort = settings[_KP] * error
    if desk.decisions:
        days = time - desk.decided_at
        effort += settings[_KD] * (error - desk.error) / days
        least, most = max(min(desk.integral, -effort), 0.0), min(max(desk.integral, 1 - effort), 1.0)
        desk.integral = min(max(desk.integral + settings[_KI] * error * days, least), most)
    desk.error, desk.decided_at = error, time
    desk.decisions += 1
    return float(min(max(effort + desk.integral, 0.0), 1.0))


@inner
def _pes(block: Block, c: int, day: int) -> float:
    """The policy's two loops report a day's cases for each 100,000 people, and for each 100,000 seniors."""
    seniors, tests = _part(block, c, 1), block.settings[c, _TESTS]
    week, last_week = mean_of(block, c, _REPORTED, day, 7.0), mean_of(block, c, _REPORTED, day - 7, 7.0)
    among_seniors = 14 * mean_of(block, seniors, _REPORTED, day, 14.0)
    earlier = mean_of(block, c, _REPORTED, day - 5, 7.0)
    if math.isnan(week + among_seniors + earlier):
        return math.nan
    rises = int(among_seniors > ROUNDING * 14 * mean_of(block, seniors, _REPORTED, day - 7, 14.0))
    rises += int(min(week, tests) > ROUNDING * min(last_week, tests))
    incidence = 14 * mean_of(block, c, _REPORTED, day, 14.0)
    return float(index(incidence, among_seniors, week / earlier, week / tests, rises))


@inner
def _grade(block: Block, c: int, day: int) -> None:
    """Note the band that the day's score lies in. A day without one keeps the last."""
    desk, settings = block.desks[c], block.settings[c]
    score = _pes(block, c, day) if settings[_KIND] == _PES else desk.latest
    if not math.isnan(score):
        desk.score = score
        if settings[_KIND] == _PES:
            block.work[_part(block, c, 1)] = score / INDEX_SCALE
    band = 1
    for edge in range(int(settings[_COUNT]) - 1):
        band += desk.score >= settings[_EDGE + edge]
    block.ledger[day & (len(block.ledger) - 1), _BAND, c] = band


@inner
def _change_level(block: Block, c: int) -> None:
    """Go to the level that every one of the last `up` days reached, or that none of the last `down` passed."""
    desk, settings, mask = block.desks[c], block.settings[c], len(block.ledger) - 1
    reached, passed = LEVEL_SCALE, 1.0
    for back in range(int(min(math.ceil(min(max(settings[_UP], settings[_DOWN]), mask)), desk.days))):
        band = block.ledger[(desk.days - 1 - back) & mask, _BAND, c]
        reached = min(reached, band) if back < settings[_UP] else reached
        passed = max(passed, band) if back < settings[_DOWN] else passed
    desk.level = int(reached if reached > desk.level else min(passed, desk.level))
    block.work[c] = desk.level / LEVEL_SCALE


@inner
def _ask(block: Block, c: int) -> bool:
    """Let a Python rule decide. It is told the day and the channel, and writes its signals itself."""
    now, desk = block.clock[0], block.desks[c]
    if c % now.lanes >= now.runs:  # a spare lane, which repeats the last run
        for part in range(int(block.settings[c, _PARTS])):
            block.work[_part(block, c, part)] = block.work[_part(block, c, part) - 1]
        return True
    day = now.t - block.settings[c, _LAG]
    call_kernel(now.own_rule, day, float(c), block.y[:0], block.y[:0], block.y[:0], block.tables[:0])
    desk.decisions += 1
    return bool(desk.level >= 0)

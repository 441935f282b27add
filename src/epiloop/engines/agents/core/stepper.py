"""The people as a stepper of a one-lane block, which runs the sensors, rules, changes and reports.

Within a window the block sees constant counts, and their change comes at its end. Windows end at every
stop and report, so the counts are exact there.
"""

import math

from epiloop.engines.agents.core.cells import refresh
from epiloop.engines.agents.core.events import SOON, is_cramped, run_window
from epiloop.engines.agents.core.state import AgentState, Pause
from epiloop.engines.feedback.sensors import LEAN
from epiloop.engines.jit.decorators import call_kernel, entry, inner
from epiloop.engines.runtime.block import Block, Output, Status
from epiloop.engines.runtime.counters import weigh_step
from epiloop.engines.stepping.event_handling import leave_stop, start
from epiloop.engines.stepping.solver import close_step, emit

# When rates or sensors read the counts, a window ends once a state has changed by this share, or by one person.
_DRIFT = 0.002
_OPEN = -1


@inner
def _read_rates(block: Block, crowd: AgentState, time: float) -> bool:
    """Compute the rates for `time`, from the present counts and signals."""
    now = block.clock[0]
    head = crowd.head[0]
    call_kernel(head.rates, time, time, block.y, crowd.rates, block.work, block.tables)
    for state in range(head.states):
        total = 0.0
        for group in range(head.groups):
            total += crowd.counts[state, group]
        crowd.allowed[state] = max(1.0, _DRIFT * total)
    for state in range(len(crowd.net)):
        crowd.net[state] = 0.0
    return refresh(crowd, now.t)


@inner
def _watch(block: Block, crowd: AgentState) -> None:
    """What each sensor sees over the window: a flow is the people who did take it, a day."""
    now = block.clock[0]
    head = crowd.head[0]
    for i in range(now.states):
        crowd.seen[i] = block.y[i]
    for flow in range(len(crowd.flowed)):
        for group in range(head.groups):
            crowd.seen[now.states + flow * head.groups + group] = crowd.flowed[flow, group] / (
                head.ahead - now.t
            )
    call_kernel(head.watch, now.t, now.side, crowd.seen, crowd.watched, block.work, block.tables)


@inner
def _fill_delta(block: Block, crowd: AgentState) -> None:
    now = block.clock[0]
    head = crowd.head[0]
    now.taken = head.ahead - now.t
    for group in range(head.groups):
        for state in range(head.states):
            i = state * head.groups + group
            block.delta[i] = crowd.counts[state, group] - block.y[i]
        for at in range(len(crowd.counted)):
            block.delta[now.states + at * head.groups + group] = crowd.flowed[crowd.counted[at], group]
    if now.weighted < now.counters:
        weigh_step(block, now.side if now.steps_a_day > 0 else (head.began + head.ahead) / 2)
    for c in range(len(block.channels)):
        block.delta[now.counters + c] = block.dense[0, now.counters + c] = now.taken * crowd.watched[c]


@inner
def _jumped(block: Block, crowd: AgentState) -> bool:
    head = crowd.head[0]
    differs = False
    for state in range(head.states):
        for group in range(head.groups):
            differs |= crowd.counts[state, group] != block.y[state * head.groups + group]
    return differs


@inner
def _window_end(block: Block, output: Output, crowd: AgentState) -> float:
    now = block.clock[0]
    end = now.stop if now.t + 1.001 * crowd.head[0].longest > now.stop else now.t + crowd.head[0].longest
    for at in range(now.output, len(output.times)):
        if output.times[at] > now.t + LEAN:
            return float(min(output.times[at], end))
    return float(end)


@inner
def _close_window(block: Block, output: Output, crowd: AgentState) -> Status:
    """A rule that switches within the window cuts the block's step; the next call takes the rest."""
    now = block.clock[0]
    head = crowd.head[0]
    _fill_delta(block, crowd)
    stop = now.stop
    now.stop = head.ahead
    status = close_step(block, output)
    now.stop = stop
    now.at_stop = now.t >= stop or (len(block.channels) > 0 and now.steps_a_day == 0)
    if now.t >= stop:
        head.drawn = 0
    return status


@entry
def start_block(block: Block) -> int:
    return int(start(block, math.inf).value)


@inner
def _prepare_window(block: Block, output: Output, crowd: AgentState) -> int:
    """Returns _OPEN, or why there is no window to run."""
    now = block.clock[0]
    head = crowd.head[0]
    if is_cramped(crowd):
        return int(Pause.CRAMPED.value)
    end = now.t
    stepped = now.steps_a_day > 0
    # What is due at once is done before anything is decided or reported.
    if not ((head.queued and not head.drawn) or (head.waiting and crowd.agenda[0].time <= now.t + SOON)):
        if now.at_stop:
            status = leave_stop(block)
            if status != Status.OK:
                return int(status.value)
            if now.has_jumps and _jumped(block, crowd):
                return int(Pause.JUMPED.value)
        if now.t >= now.until - LEAN:
            emit(block, output, now.t + 2 * LEAN)
            return int(Status.OK.value)
        if stepped and not head.drawn:
            return int(Pause.DRAW.value)
        end = _window_end(block, output, crowd)
    if not _read_rates(block, crowd, now.t if stepped else (now.t + end) / 2):
        return int(Pause.BAD_RATE.value)
    for flow in range(len(crowd.flowed)):
        for group in range(head.groups):
            crowd.flowed[flow, group] = 0.0
    head.began = now.t
    head.end = end
    head.drift = 0.0
    return _OPEN


@entry
def advance_people(block: Block, output: Output, crowd: AgentState) -> int:
    """Go on to the clock's `until`. Returns a `Status` or a `Pause`; after a pause, call again."""
    now = block.clock[0]
    head = crowd.head[0]
    while not block.cancel[0]:
        if head.ahead <= now.t:
            reason = _OPEN if head.paused else _prepare_window(block, output, crowd)
            if reason != _OPEN:
                return reason
            reached = run_window(crowd, head.paused_at if head.paused else now.t)
            if head.paused:
                return int(Pause.CRAMPED.value)
            head.ahead = reached
            if reached == now.t:
                _fill_delta(block, crowd)
                for i in range(now.counters):
                    block.y[i] += block.delta[i]
                continue
            if len(block.channels):
                _watch(block, crowd)
        status = _close_window(block, output, crowd)
        if status != Status.OK:
            return int(status.value)
    return int(Status.CANCELLED.value)

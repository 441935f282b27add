"""The agents as a stepper of a one-lane block, which runs the sensors, rules, changes and reports.

Within a window the block sees constant counts, and their change comes at its end. Windows end at every
stop and report, so the counts are exact there.
"""

import math

from epiloop.engines.agents.core.cells import update_bounds
from epiloop.engines.agents.core.events import TIME_ROUNDING, needs_room, run_window
from epiloop.engines.agents.core.state import AgentState, Pause
from epiloop.engines.feedback.sensors import TIME_EPSILON
from epiloop.engines.jit.decorators import entry, inner
from epiloop.engines.jit.numba_internals import call_kernel
from epiloop.engines.runtime.block import Block, Output, Status
from epiloop.engines.runtime.counters import weigh_step
from epiloop.engines.stepping.event_handling import handle_events, start
from epiloop.engines.stepping.solver import accept_step, emit

# When rates or sensors read the counts, a window ends once a state has changed by this share, or by one person.
_DRIFT = 0.002
_OPEN = -1


@inner
def _read_rates(block: Block, agents: AgentState, time: float) -> bool:
    """Compute the rates for `time`, from the present counts and signals."""
    clock = block.clock[0]
    head = agents.head[0]
    call_kernel(head.rates, time, time, block.y, agents.rates, block.work, block.tables)
    for state in range(head.states):
        total = 0.0
        for group in range(head.groups):
            total += agents.counts[state, group]
        agents.change_limits[state] = max(1.0, _DRIFT * total)
    for state in range(len(agents.net_change)):
        agents.net_change[state] = 0.0
    return update_bounds(agents, clock.t)


@inner
def _watch(block: Block, agents: AgentState) -> None:
    """What each sensor sees over the window: a flow is the people who did take it, a day."""
    clock = block.clock[0]
    head = agents.head[0]
    for i in range(clock.states):
        agents.sensor_inputs[i] = block.y[i]
    for flow in range(len(agents.flow_counts)):
        for group in range(head.groups):
            agents.sensor_inputs[clock.states + flow * head.groups + group] = agents.flow_counts[
                flow, group
            ] / (head.reached - clock.t)
    call_kernel(
        head.watch, clock.t, clock.side, agents.sensor_inputs, agents.watched, block.work, block.tables
    )


@inner
def _fill_delta(block: Block, agents: AgentState) -> None:
    clock = block.clock[0]
    head = agents.head[0]
    clock.taken = head.reached - clock.t
    for group in range(head.groups):
        for state in range(head.states):
            i = state * head.groups + group
            block.delta[i] = agents.counts[state, group] - block.y[i]
        for at in range(len(agents.counted)):
            block.delta[clock.states + at * head.groups + group] = agents.flow_counts[
                agents.counted[at], group
            ]
    if clock.weighted < clock.counters:
        weigh_step(block, clock.side if clock.steps_a_day > 0 else (head.began + head.reached) / 2)
    for c in range(len(block.loops)):
        block.delta[clock.counters + c] = block.dense[0, clock.counters + c] = clock.taken * agents.watched[c]


@inner
def _jumped(block: Block, agents: AgentState) -> bool:
    head = agents.head[0]
    differs = False
    for state in range(head.states):
        for group in range(head.groups):
            differs |= agents.counts[state, group] != block.y[state * head.groups + group]
    return differs


@inner
def _window_end(block: Block, output: Output, agents: AgentState) -> float:
    clock = block.clock[0]
    end = (
        clock.stop
        if clock.t + 1.001 * agents.head[0].max_window > clock.stop
        else clock.t + agents.head[0].max_window
    )
    for at in range(clock.output, len(output.times)):
        if output.times[at] > clock.t + TIME_EPSILON:
            return float(min(output.times[at], end))
    return float(end)


@inner
def _close_window(block: Block, output: Output, agents: AgentState) -> Status:
    """A rule that switches within the window cuts the block's step; the next call takes the rest."""
    clock = block.clock[0]
    head = agents.head[0]
    _fill_delta(block, agents)
    stop = clock.stop
    clock.stop = head.reached
    status = accept_step(block, output)
    clock.stop = stop
    clock.at_stop = clock.t >= stop or (len(block.loops) > 0 and clock.steps_a_day == 0)
    if clock.t >= stop:
        head.drawn = 0
    return status


@entry
def start_block(block: Block) -> int:
    return int(start(block, math.inf).value)


@inner
def _prepare_window(block: Block, output: Output, agents: AgentState) -> int:
    """Returns _OPEN, or why there is no window to run."""
    clock = block.clock[0]
    head = agents.head[0]
    if needs_room(agents):
        return int(Pause.FULL.value)
    end = clock.t
    stepped = clock.steps_a_day > 0
    # What is due at once is done before anything is decided or reported.
    if not (
        (head.queued and not head.drawn)
        or (head.scheduled and agents.event_queue[0].time <= clock.t + TIME_ROUNDING)
    ):
        if clock.at_stop:
            status = handle_events(block)
            if status != Status.OK:
                return int(status.value)
            if clock.has_jumps and _jumped(block, agents):
                return int(Pause.JUMPED.value)
        if clock.t >= clock.until - TIME_EPSILON:
            emit(block, output, clock.t + 2 * TIME_EPSILON)
            return int(Status.OK.value)
        if stepped and not head.drawn:
            return int(Pause.DRAW.value)
        end = _window_end(block, output, agents)
    if not _read_rates(block, agents, clock.t if stepped else (clock.t + end) / 2):
        return int(Pause.BAD_RATE.value)
    for flow in range(len(agents.flow_counts)):
        for group in range(head.groups):
            agents.flow_counts[flow, group] = 0.0
    head.began = clock.t
    head.end = end
    head.drift = 0.0
    return _OPEN


@entry
def advance_agents(block: Block, output: Output, agents: AgentState) -> int:
    """Go on to the clock's `until`. Returns a `Status` or a `Pause`; after a pause, call again."""
    clock = block.clock[0]
    head = agents.head[0]
    while not block.cancel[0]:
        if head.reached <= clock.t:
            reason = _OPEN if head.paused else _prepare_window(block, output, agents)
            if reason != _OPEN:
                return reason
            time = run_window(agents, head.paused_at if head.paused else clock.t)
            if head.paused:
                return int(Pause.FULL.value)
            head.reached = time
            if time == clock.t:
                _fill_delta(block, agents)
                for i in range(clock.counters):
                    block.y[i] += block.delta[i]
                continue
            if len(block.loops):
                _watch(block, agents)
        status = _close_window(block, output, agents)
        if status != Status.OK:
            return int(status.value)
    return int(Status.CANCELLED.value)

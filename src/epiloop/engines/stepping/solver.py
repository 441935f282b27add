"""The integration loop of the ODE and discrete engines.

Each pass handles the events that are due, takes one step, and accepts it as far as the first event within it.
Outputs are read from the dense output, so they do not shorten the steps.
"""

import math

import numpy as np

from epiloop.engines.feedback.continuous import earliest_switch, switch_crossed, update_continuous_signals
from epiloop.engines.feedback.sensors import TIME_EPSILON, store_step
from epiloop.engines.jit.decorators import entry, inlined, inlined_noalias, inner
from epiloop.engines.jit.numba_internals import call_kernel, stream_line
from epiloop.engines.runtime.block import Block, DelayCall, Output, Status
from epiloop.engines.runtime.root_finding import NEVER, first_crossing
from epiloop.engines.stepping.event_handling import (
    SOLVER_ERROR,
    handle_events,
    start,
    trigger_within_step,
    within_guards,
)
from epiloop.engines.stepping.steppers import adaptive_step, call_delays, euler, read_lags
from epiloop.model.expressions.tree import Floats

# A step across the moment at which a source begins to fill can end just below zero. At exactly zero it would be
# first to take over what other groups cannot use of a total, and so be held empty by the solver's error alone.
_TRACE = 1e-100


@inner
def state_at(block: Block, x: float, out: Floats) -> None:
    _quartic_at(x, block.y, block.dense, out)


@inlined_noalias
def _quartic_at(x: float, y: Floats, dense: Floats, out: Floats) -> None:
    for i in range(len(y)):
        out[i] = y[i] + x * (dense[0, i] + x * (dense[1, i] + x * (dense[2, i] + x * dense[3, i])))


@inlined
def _store_columns(block: Block, output: Output) -> None:
    """From the kernel's rows of lanes to each run's place. Unsigned indices spare the test for negative ones."""
    clock = block.clock[0]
    columns = block.scratch
    values = output.values
    times = len(output.times)
    row = 0
    for column in range(len(output.starts)):
        width = output.widths[column]
        first = output.starts[column] + (clock.run * times + clock.output) * width
        stride = times * width
        for lane in range(clock.runs):
            source = row + lane
            target = first + lane * stride
            if width == 1:
                values[np.uint64(target)] = columns[np.uint64(source)]
            else:
                for group in range(width):
                    values[np.uint64(target + group)] = columns[np.uint64(source + group * clock.lanes)]
        row += width * clock.lanes


@inlined
def _store_by_time(block: Block, output: Output) -> None:
    """The same for a result with the runs side by side. Whole cache lines go straight to memory."""
    clock = block.clock[0]
    columns = block.scratch
    values = output.values
    runs = clock.runs
    streamed = runs - runs % 8 if clock.run % 8 == 0 else 0
    source = 0
    for column in range(len(output.starts)):
        width = output.widths[column]
        target = output.starts[column] + clock.output * width * output.side_by_side + clock.run
        for _ in range(width):
            for lane in range(0, streamed, 8):
                stream_line(values, target + lane, columns, source + lane)
            for lane in range(streamed, runs):
                values[target + lane] = columns[source + lane]
            source += clock.lanes
            target += output.side_by_side


@inner
def emit(block: Block, output: Output, before: float) -> None:
    """Report at each output time from now until `before`."""
    clock = block.clock[0]
    variables = block.trial
    columns = block.scratch
    times = len(output.times)
    while clock.output < times and output.times[clock.output] < before:
        time = output.times[clock.output]
        if time > clock.t:
            state_at(block, (time - clock.t) / clock.taken, variables)
        else:
            for i in range(len(variables)):
                variables[i] = block.y[i]
        read_lags(block, time, TIME_EPSILON)
        if clock.has_smooth_loops:
            update_continuous_signals(block, time, TIME_EPSILON, variables)
        call_kernel(clock.report, time, time, variables, columns, block.work, block.tables)
        if output.reported[clock.output]:
            for i in range(clock.states, clock.counters):
                block.y[i] -= variables[i]  # the next count starts here
        if output.side_by_side:
            _store_by_time(block, output)
        else:
            _store_columns(block, output)
        clock.output += 1


@inner
def _emptying_fraction(block: Block, i: int) -> float:
    """The fraction of the step at which a compartment is emptied, or NEVER."""
    dense = block.dense
    if block.y[i] <= 0:
        return NEVER
    return first_crossing(-block.y[i], -dense[0, i], -dense[1, i], -dense[2, i], -dense[3, i])


@inner
def _move_to(block: Block, end: float, is_cut_short: bool, at_event: bool) -> None:
    """Move `y` to the time `end` within the step, with each compartment that is emptied by then at exactly zero."""
    clock = block.clock[0]
    y = block.y
    after = block.trial
    row = clock.groups * clock.lanes
    if is_cut_short:
        state_at(block, (end - clock.t) / clock.taken, after)
    else:
        for i in range(len(y)):
            after[i] = y[i] + block.delta[i]
    for state in block.drainable:
        for i in range(state * row, (state + 1) * row):
            x = _emptying_fraction(block, i) if at_event else NEVER
            if after[i] < 0 or (x != NEVER and clock.t + x * clock.taken <= end):
                is_filling = clock.steps_a_day == 0 and y[i] == 0 and block.k[6, i] > 0
                after[i] = _TRACE if is_filling else 0.0
                clock.at_stop = 1
                block.floor[0, i] = block.floor[1, i] / block.floor_ratio[i]
    for i in range(len(y)):
        y[i] = after[i]


@inlined_noalias
def _begin_next_step(
    is_moved: bool, y: Floats, delta: Floats, floor: Floats, deepest: Floats, first: Floats, last: Floats
) -> None:
    for i in range(len(y)):
        value = y[i] + delta[i]
        y[i] = y[i] if is_moved else value
        floor[i] = deepest[i] if abs(y[i]) > floor[i] else floor[i]
        # The last stage is the next step's first. After an event it is evaluated anew.
        first[i] = last[i]


@inner
def accept_step(block: Block, output: Output) -> Status:
    """Accept the step that `dense` describes, as far as the first event within it."""
    clock = block.clock[0]
    y = block.y
    row = clock.groups * clock.lanes
    full_step_end = end = clock.stop if clock.taken >= clock.stop - clock.t else clock.t + clock.taken
    event_time = math.inf
    if len(block.loops) and not store_step(block):
        return Status.HISTORY_FULL
    if clock.steps_a_day == 0:
        event_time = earliest_switch(block, end)
        for state in block.drainable:
            for i in range(state * row, (state + 1) * row):
                x = _emptying_fraction(block, i)
                if x != NEVER:
                    event_time = min(event_time, clock.t + x * clock.taken)
        end = min(end, event_time)
    emit(block, output, end)
    if clock.steps_a_day > 0 and clock.has_jumps and len(block.loops):
        trigger_within_step(block, end)

    clock.at_stop = end >= clock.stop or event_time == end
    is_moved = end < full_step_end or len(block.drainable) > 0
    if is_moved:
        _move_to(block, end, end < full_step_end, event_time == end)
    _begin_next_step(is_moved, y, block.delta, block.floor[0], block.floor[1], block.k[0], block.k[6])
    for c in range(len(block.loops)):
        block.loops[c].total += y[clock.counters + c]
        y[clock.counters + c] = 0.0
    clock.t = end
    if clock.steps_a_day == 0:
        read_lags(block, end, -TIME_EPSILON)
        call_kernel(clock.check, end, clock.side, y, block.scratch, block.work, block.tables)
        if not within_guards(block.scratch, clock.running_slacks, SOLVER_ERROR):
            return Status.GUARD
    return switch_crossed(block) if event_time == end else Status.OK


@inlined
def _next_read(block: Block, output: Output) -> float:
    """The first time at which the dense output is needed. Sensors, events and delays read every step."""
    clock = block.clock[0]
    if len(block.loops) or len(block.drainable) or clock.delays:
        return -math.inf
    return float(output.times[clock.output]) if clock.output < len(output.times) else math.inf


@inner
def advance(block: Block, output: Output) -> Status:
    """Go on to the clock's `until`. To resume, move `until` and set `at_stop`."""
    clock = block.clock[0]
    while not block.cancel[0]:
        status = handle_events(block) if clock.at_stop else Status.OK
        if status != Status.OK:
            return status
        if clock.t >= clock.until:
            # After some ten million days, adding TIME_EPSILON alone changes nothing.
            emit(block, output, clock.t + max(TIME_EPSILON, 1e-15 * abs(clock.t)))
            return Status.OK
        if call_delays(block, DelayCall.BEFORE_STEP):
            return Status.HISTORY_FULL
        status = euler(block) if clock.steps_a_day > 0 else adaptive_step(block, _next_read(block, output))
        # The delay module may ask for the step again.
        if status == Status.OK and not call_delays(block, DelayCall.AFTER_STEP):
            status = accept_step(block, output)
        if status != Status.OK:
            return status
    return Status.CANCELLED


@entry
def run_blocks(
    block: Block, output: Output, inputs: Floats, first_run: int, longest: float
) -> tuple[int, int]:
    """Run one block after another, from the start; `inputs` has a column for each run.

    Returns how many runs are done and, if the next block failed, its status. The block stays as it failed.
    """
    clock = block.clock[0]
    runs = inputs.shape[1]
    for done in range(0, runs, clock.lanes):
        clock.run = first_run + done
        clock.runs = min(clock.lanes, runs - done)
        for row in range(inputs.shape[0]):
            for lane in range(clock.lanes):
                # Spare lanes repeat the last run.
                run = min(done + lane, runs - 1)
                block.work[len(block.loops) + row * clock.lanes + lane] = inputs[row, run]
        status = start(block, longest)
        if status == Status.OK:
            status = advance(block, output)
        if status != Status.OK:
            return done, status.value
    return runs, Status.OK.value

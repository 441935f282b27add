"""The loop that advances blocks of runs, for the ODE and the discrete engine."""

import math

import numpy as np

from epiloop.engines.feedback.continuous import earliest_switch, switch_crossed, update_continuous_signals
from epiloop.engines.feedback.sensors import LEAN, remember
from epiloop.engines.jit.decorators import call_kernel, entry, inlined, inner
from epiloop.engines.runtime.block import Block, Output, Status
from epiloop.engines.runtime.root_finding import NEVER, first_crossing
from epiloop.engines.stepping.event_handling import (
    SOLVER_ERROR,
    leave_stop,
    start,
    trigger_within_step,
    within_guards,
)
from epiloop.engines.stepping.steppers import euler, tsitouras
from epiloop.model.expressions.tree import Floats


@inner
def _state_at(block: Block, x: float, out: Floats) -> None:
    y = block.y
    linear = block.dense[0]
    square = block.dense[1]
    cube = block.dense[2]
    fourth = block.dense[3]
    for i in range(len(y)):
        out[i] = y[i] + x * (linear[i] + x * (square[i] + x * (cube[i] + x * fourth[i])))


@inlined
def _file_report(block: Block, output: Output) -> None:
    """From the kernel's rows of lanes to each run's place. Unsigned indices spare the test for negative ones."""
    now = block.clock[0]
    columns = block.scratch
    values = output.values
    times = len(output.times)
    row = 0
    for column in range(len(output.starts)):
        width = output.widths[column]
        first = output.starts[column] + (now.run * times + now.output) * width
        stride = times * width
        for lane in range(now.runs):
            source = row + lane
            target = first + lane * stride
            if width == 1:
                values[np.uint64(target)] = columns[np.uint64(source)]
            else:
                for group in range(width):
                    values[np.uint64(target + group)] = columns[np.uint64(source + group * now.lanes)]
        row += width * now.lanes


@inner
def emit(block: Block, output: Output, before: float) -> None:
    """Report at each output time from now until `before`."""
    now = block.clock[0]
    variables = block.trial
    columns = block.scratch
    times = len(output.times)
    while now.output < times and output.times[now.output] < before:
        time = output.times[now.output]
        if time > now.t:
            _state_at(block, (time - now.t) / now.taken, variables)
        else:
            for i in range(len(variables)):
                variables[i] = block.y[i]
        if now.live:
            update_continuous_signals(block, time, LEAN, variables)
        call_kernel(now.report, time, time, variables, columns, block.work, block.tables)
        if output.reported[now.output]:
            for i in range(now.states, now.counters):
                block.y[i] -= variables[i]  # the next count starts here
        _file_report(block, output)
        now.output += 1


@inner
def _emptying(block: Block, i: int) -> float:
    """Where in the step a source runs dry, or NEVER."""
    dense = block.dense
    if block.y[i] <= 0:
        return NEVER
    return first_crossing(-block.y[i], -dense[0, i], -dense[1, i], -dense[2, i], -dense[3, i])


@inner
def close_step(block: Block, output: Output) -> Status:
    """Accept the step that `dense` describes, as far as the first thing that happens within it."""
    now = block.clock[0]
    y = block.y
    after = block.trial
    row = now.groups * now.lanes
    whole = end = now.stop if now.taken >= now.stop - now.t else now.t + now.taken
    cut = math.inf
    if len(block.channels) and not remember(block):
        return Status.HISTORY_FULL
    if now.steps_a_day == 0:
        cut = earliest_switch(block, end)
        for state in block.drainable:
            for i in range(state * row, (state + 1) * row):
                x = _emptying(block, i)
                if x != NEVER:
                    cut = min(cut, now.t + x * now.taken)
        end = min(end, cut)
    emit(block, output, end)
    if now.steps_a_day > 0 and now.has_jumps and len(block.channels):
        trigger_within_step(block, end)

    if end < whole:
        _state_at(block, (end - now.t) / now.taken, after)
    else:
        for i in range(len(y)):
            after[i] = y[i] + block.delta[i]
    now.at_stop = end >= now.stop or cut == end
    for state in block.drainable:
        for i in range(state * row, (state + 1) * row):
            x = _emptying(block, i) if cut == end else NEVER
            if after[i] < 0 or (x != NEVER and now.t + x * now.taken <= end):
                after[i] = 0.0
                now.at_stop = 1
                block.floor[0, i] = block.floor[1, i] / block.deep[i]
    floor = block.floor[0]
    deepest = block.floor[1]
    first = block.k[0]
    last = block.k[6]
    for i in range(len(y)):
        y[i] = after[i]
    for i in range(len(y)):
        floor[i] = deepest[i] if abs(y[i]) > floor[i] else floor[i]
    for i in range(len(y)):
        first[i] = last[i]
    for c in range(len(block.channels)):
        block.channels[c].total += y[now.counters + c]
        y[now.counters + c] = 0.0
    now.t = end
    if now.steps_a_day == 0:
        call_kernel(now.check, end, now.side, y, block.scratch, block.work, block.tables)
        if not within_guards(block.scratch, now.running_slacks, SOLVER_ERROR):
            return Status.GUARD
    return switch_crossed(block) if cut == end else Status.OK


@inner
def advance(block: Block, output: Output) -> Status:
    """Go on to the clock's `until`. To resume, move `until` and set `at_stop`."""
    now = block.clock[0]
    while not block.cancel[0]:
        status = leave_stop(block) if now.at_stop else Status.OK
        if status != Status.OK:
            return status
        if now.t >= now.until:
            emit(block, output, now.t + LEAN)
            return Status.OK
        status = euler(block) if now.steps_a_day > 0 else tsitouras(block)
        if status == Status.OK:
            status = close_step(block, output)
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
    now = block.clock[0]
    runs = inputs.shape[1]
    for done in range(0, runs, now.lanes):
        now.run = first_run + done
        now.runs = min(now.lanes, runs - done)
        for row in range(inputs.shape[0]):
            for lane in range(now.lanes):
                # Spare lanes repeat the last run.
                block.work[len(block.channels) + row * now.lanes + lane] = inputs[
                    row, min(done + lane, runs - 1)
                ]
        status = start(block, longest)
        if status == Status.OK:
            status = advance(block, output)
        if status != Status.OK:
            return done, status.value
    return runs, Status.OK.value

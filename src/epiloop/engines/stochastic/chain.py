"""What a stochastic engine keeps beside a one-lane block, and how people move and time passes in it.

A cell is one transition in one group: cell = transition * groups + group.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epiloop.engines.jit.decorators import inlined, inner
from epiloop.engines.jit.numba_internals import by_reference, call_kernel
from epiloop.engines.runtime.block import Block, Output
from epiloop.engines.runtime.random_streams import Stream, binomial, uniform
from epiloop.engines.stepping.solver import close_step, emit
from epiloop.model.expressions.tree import Floats

Integers = NDArray[np.int64]


class Fault(IntEnum):
    """Ways to fail, beyond those of `Status`."""

    FRACTIONAL = 100
    BAD_RATE = 101
    TOO_LONG = 102


# The same for every run. `hazards`, `sensed` and `bounds` are the addresses of kernels, and the transitions from
# `totals` on have no rate for each person. The flags say what reads time, whether a sensor counts flows, and
# whether the factor of a weighted count changes between switches.
# `haste` sums, over all the `leavers` of all runs, their rate of leaving times the step.
HEAD = np.dtype(
    [(name, "f8") for name in ("step", "overdispersion", "threshold", "budget", "leavers", "haste")]
    + [(name, "i8") for name in ("hazards", "sensed", "bounds", "groups", "totals")]
    + [(name, "i8") for name in ("timed", "sensed_timed", "counts_flows", "factors_drift", "rounds_start")]
)
# A run's own. The next event comes once the total hazard has added up to `need`. A leap tries `batch` candidates,
# after `calm` more single events. `passes` measures the work that its `events` took.
OWN = np.dtype([(name, "f8") for name in ("need", "batch", "calm", "passes", "events")])


@by_reference
class Chain(NamedTuple):
    """Transition j adds `amounts[k]` to `y[rows[k] + group]`, for k from `starts[j]` to `starts[j + 1]`.

    If it is travel, the person arrives in one of `destinations`, from `route_starts[routes[j] + group]` on,
    whose running weights are `route_sums`. The exits of state s are the transitions from `exits[s]` on.
    `seen` is what sensors read: the states, then the people a day in each cell.
    """

    head: NDArray[Any]
    own: NDArray[Any]
    stream: Stream
    starts: Integers
    rows: Integers
    amounts: Floats
    exits: Integers
    routes: Integers
    route_starts: Integers
    destinations: Integers
    route_sums: Floats
    infects: Integers
    whole: Integers
    reach: Floats
    hazards: Floats
    sums: Floats
    jumping: Floats
    moved: Floats
    owed: Floats
    after: Floats
    box: Floats
    limits: Floats
    room: Floats
    seen: Floats
    sensed: Floats
    curve: Floats


@inner
def _arrive(chain: Chain, counts: Floats, transition: int, group: int, people: float) -> None:
    row = chain.rows[chain.starts[transition]]
    route = chain.routes[transition] + group
    sums = chain.route_sums
    first = chain.route_starts[route]
    last = chain.route_starts[route + 1] - 1
    while people > 0 and people * 4 > last - first > 0:
        arrived = binomial(chain.stream, people, 1 - sums[last - 1] / sums[last])
        counts[row + chain.destinations[last]] += arrived
        people -= arrived
        last -= 1
    if last == first:
        counts[row + chain.destinations[last]] += people
        return
    for _ in range(int(people)):
        low = first
        high = last
        share = uniform(chain.stream) * sums[last]
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if sums[middle] > share else (middle + 1, high)
        counts[row + chain.destinations[low]] += 1


@inlined
def move(chain: Chain, counts: Floats, transition: int, group: int, people: float) -> None:
    for k in range(chain.starts[transition], chain.starts[transition + 1]):
        counts[np.uint64(chain.rows[np.uint64(k)] + group)] += people * chain.amounts[np.uint64(k)]
    if chain.routes[transition] >= 0:
        _arrive(chain, counts, transition, group, people)


@inlined
def most_moves(chain: Chain, counts: Floats, transition: int, group: int) -> float:
    """How often the transition can happen before a source runs out."""
    most = math.inf
    for k in range(chain.starts[transition], chain.starts[transition + 1]):
        if chain.amounts[k] < 0:
            most = min(most, np.floor(max(counts[chain.rows[k] + group], 0.0) / -chain.amounts[k]))
    return most


@inner
def report_now(block: Block, output: Output) -> float:
    """Make the reports that are due, and say until when nothing is scheduled."""
    now = block.clock[0]
    before = now.t + 4e-16 * abs(now.t) + 1e-300
    if now.output < len(output.times) and output.times[now.output] < before:
        emit(block, output, before)
    return float(min(now.stop, output.times[now.output]) if now.output < len(output.times) else now.stop)


@inner
def sense(block: Block, chain: Chain, time: float) -> None:
    now = block.clock[0]
    for i in range(now.states):
        chain.seen[i] = block.y[i]
    call_kernel(chain.head[0].sensed, time, now.side, chain.seen, chain.sensed, block.work, block.tables)


@inner
def pass_time(block: Block, output: Output, chain: Chain, end: float, span: float) -> int:
    """Keep the counts as they are until `end`, or until a rule switches before that.

    A channel's integral is `span` times the polynomial in `curve`, of the time gone over `span`.
    """
    now = block.clock[0]
    curve = chain.curve
    x = (end - now.t) / span
    for c in range(len(block.loops)):
        for power in range(4):
            block.dense[power, now.counters + c] = span * curve[power, c]
        mean = curve[0, c] + x * (curve[1, c] + x * (curve[2, c] + x * curve[3, c]))
        block.delta[now.counters + c] = (end - now.t) * mean
    stop = now.stop
    now.stop = end
    now.taken = span
    status = close_step(block, output)
    now.stop = stop
    now.at_stop = now.t >= stop or len(block.loops) > 0
    chain.own[0].passes += 6
    return int(status.value)


@inner
def hold(block: Block, output: Output, chain: Chain, end: float) -> int:
    """`pass_time`, with each sensor seeing what `sensed` holds throughout."""
    for c in range(len(block.loops)):
        chain.curve[0, c] = chain.sensed[c]
        chain.curve[1, c] = chain.curve[2, c] = chain.curve[3, c] = 0.0
    # Scaling by a power of two is exact, so a count that rests on a threshold is read back as just that.
    exponent = np.float64(end - block.clock[0].t).view(np.int64) & 0x7FF0000000000000
    return pass_time(block, output, chain, end, 2 * float(np.int64(exponent).view(np.float64)))

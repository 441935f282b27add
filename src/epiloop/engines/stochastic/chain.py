"""The Markov chain: what a stochastic engine keeps beside a one-lane block, and how people move and time passes in it.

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
from epiloop.engines.stepping.solver import accept_step, emit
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
# `step_hazards` sums, over all the `leavers` of all runs, their exit rate times the step.
HEAD = np.dtype(
    [(name, "f8") for name in ("step", "overdispersion", "threshold", "budget", "leavers", "step_hazards")]
    + [(name, "i8") for name in ("hazards", "sensed", "bounds", "groups", "totals")]
    + [(name, "i8") for name in ("timed", "sensed_timed", "counts_flows", "factors_drift", "rounds_start")]
)
# The state of one run's event sampler. The next event comes once the total hazard has integrated to `hazard_left`.
# Thinning tries `batch` candidates, after `single_events` more events by the direct method.
# `evaluations` measures the work that the run's `events` took, in evaluations of the hazards.
SAMPLER = np.dtype(
    [(name, "f8") for name in ("hazard_left", "batch", "single_events", "evaluations", "events")]
)


@by_reference
class Chain(NamedTuple):
    """Transition j adds `amounts[k]` to `y[rows[k] + group]`, for k from `starts[j]` to `starts[j + 1]`.

    If it is travel, the person arrives in one of `destinations`, from `route_starts[routes[j] + group]` on,
    whose running weights are `route_sums`. The exits of state s are the transitions from `exits[s]` on.
    `observed` is what sensors read: the states, then the people a day in each cell.

    `infections` lists the transitions that are infections. By state, `is_count` marks the counts of people, and
    `largest_change` is how far one event can lower and raise each. By cell, `jumping` is 1 where events are random
    and 0 where they flow, and `remainders` is the fraction of a person that a flow carries over. The rest is
    working space.
    """

    head: NDArray[Any]
    sampler: NDArray[Any]
    stream: Stream
    starts: Integers
    rows: Integers
    amounts: Floats
    exits: Integers
    routes: Integers
    route_starts: Integers
    destinations: Integers
    route_sums: Floats
    infections: Integers
    is_count: Integers
    largest_change: Floats
    hazards: Floats
    sums: Floats
    jumping: Floats
    moved: Floats
    remainders: Floats
    next_counts: Floats
    box: Floats
    limits: Floats
    vacancies: Floats
    observed: Floats
    sensed: Floats
    polynomials: Floats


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
            if sums[middle] > share:
                high = middle
            else:
                low = middle + 1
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
    clock = block.clock[0]
    before = clock.t + 4e-16 * abs(clock.t) + 1e-300
    if clock.output < len(output.times) and output.times[clock.output] < before:
        emit(block, output, before)
    return float(
        min(clock.stop, output.times[clock.output]) if clock.output < len(output.times) else clock.stop
    )


@inner
def sense(block: Block, chain: Chain, time: float) -> None:
    clock = block.clock[0]
    for i in range(clock.states):
        chain.observed[i] = block.y[i]
    call_kernel(
        chain.head[0].sensed, time, clock.side, chain.observed, chain.sensed, block.work, block.tables
    )


@inner
def pass_time(block: Block, output: Output, chain: Chain, end: float, span: float) -> int:
    """Keep the counts as they are until `end`, or until a rule switches before that.

    A loop's integral is `span` times the polynomial in `polynomials`, of the time gone over `span`.
    """
    clock = block.clock[0]
    polynomials = chain.polynomials
    x = (end - clock.t) / span
    for c in range(len(block.loops)):
        for power in range(4):
            block.dense[power, clock.counters + c] = span * polynomials[power, c]
        mean = polynomials[0, c] + x * (polynomials[1, c] + x * (polynomials[2, c] + x * polynomials[3, c]))
        block.delta[clock.counters + c] = (end - clock.t) * mean
    stop = clock.stop
    clock.stop = end
    clock.taken = span
    status = accept_step(block, output)
    clock.stop = stop
    clock.at_stop = clock.t >= stop or len(block.loops) > 0
    chain.sampler[0].evaluations += 6
    return int(status.value)


@inner
def hold(block: Block, output: Output, chain: Chain, end: float) -> int:
    """`pass_time`, with each sensor seeing what `sensed` holds throughout."""
    for c in range(len(block.loops)):
        chain.polynomials[0, c] = chain.sensed[c]
        chain.polynomials[1, c] = chain.polynomials[2, c] = chain.polynomials[3, c] = 0.0
    # Scaling by a power of two is exact, so a count that rests on a threshold is read back as just that.
    exponent = np.float64(end - block.clock[0].t).view(np.int64) & 0x7FF0000000000000
    return pass_time(block, output, chain, end, 2 * float(np.int64(exponent).view(np.float64)))

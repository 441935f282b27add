"""Whole people, where sharing a number among groups or moving a share has left fractions.

The rounding is systematic sampling: with one uniform offset u, group g gets floor(u + C_g) − floor(u + C_{g−1}) people,
where C is the running sum of the fractional counts. That is unbiased, and keeps the total.
"""

import numpy as np

from epiloop.engines.jit.decorators import inlined, inner
from epiloop.engines.runtime.block import Block, Status
from epiloop.engines.runtime.random_streams import uniform
from epiloop.engines.stepping.event_handling import handle_events
from epiloop.engines.stochastic.chain import Chain

# Above this, floats skip whole numbers.
MOST_PEOPLE = 2.0**53


@inlined
def _is_whole(value: float) -> bool:
    return bool(abs(value - np.floor(value + 0.5)) <= 1e-7 + 1e-13 * abs(value))


@inner
def first_uncountable(block: Block, chain: Chain) -> int:
    """The first state whose total over the groups is no number of people, or -1."""
    head = chain.head[0]
    for state in range(len(chain.is_count)):
        total = least = 0.0
        for i in range(state * head.groups, (state + 1) * head.groups):
            total = total + block.y[i]
            least = min(least, block.y[i])
        if chain.is_count[state] and (
            least < 0 or total > MOST_PEOPLE or not (head.rounds_start or _is_whole(total))
        ):
            return state
    return -1


@inner
def round_counts(block: Block, chain: Chain, at_start: bool) -> bool:
    """Round at random and without bias. Any whole total, of a group or of a state, stays as it is."""
    y = block.y
    groups = chain.head[0].groups
    vacancies = chain.vacancies
    fractional = chain.box
    largest = -1
    most = -1.0
    for state in range(len(chain.is_count)):
        total = fractional[state] = 0.0
        for i in range(state * groups, (state + chain.is_count[state]) * groups):
            if _is_whole(y[i]):
                y[i] = np.floor(y[i] + 0.5)
            else:
                fractional[state] = 1.0
            total += y[i]
        if fractional[state] and total > most:
            largest = state
            most = total
    if largest < 0:
        return False
    # Groups have the same sizes in every run.
    due = 0.5 if at_start else uniform(chain.stream)
    given = 0.0
    for group in range(groups):
        for state in range(len(chain.is_count)):
            due += fractional[state] * y[state * groups + group]
        vacancies[group] = np.floor(due) - given
        given += vacancies[group]
    for state in range(len(chain.is_count)):
        if fractional[state] and state != largest:
            due = uniform(chain.stream)
            given = 0.0
            # The second round places those for whom their own group had no room.
            for at in range(2 * groups):
                group = at % groups
                i = state * groups + group
                if at < groups:
                    due = due + y[i]
                    y[i] = 0.0
                placed = min(np.floor(due) - given, vacancies[group])
                y[i] += placed
                vacancies[group] -= placed
                given += placed
    for group in range(groups):
        y[largest * groups + group] = vacancies[group]
    return True


@inner
def handle_events_rounded(block: Block, chain: Chain) -> int:
    """Leave a stop with whole people."""
    status = handle_events(block)
    while status == Status.OK and block.clock[0].has_jumps and round_counts(block, chain, False):
        status = handle_events(block)
    return int(status.value)

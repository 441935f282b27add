"""The event queue: a binary min-heap of the ends of dwell times, test results, tracing and releases.

A dwell time is a draw with mean 1, divided by the rate of leaving. When that rate changes from r to r' at time t,
its end T moves to t + (T - t) r / r', as in the next reaction method (Gibson and Bruck 2000).
"""

import math

from epiloop.engines.agents.core.state import NONE, Action, AgentState, DwellDistribution, EventKind, Records
from epiloop.engines.jit.decorators import inlined, inner
from epiloop.engines.runtime.random_streams import exponential, gamma, normal

_DWELL = int(Action.DWELL)
_DWELL_ENDS = int(EventKind.DWELL_ENDS)
_GAMMA = int(DwellDistribution.GAMMA)
_LOGNORMAL = int(DwellDistribution.LOGNORMAL)
_WEIBULL = int(DwellDistribution.WEIBULL)
# Stands for a rate of zero, so that the rest of a dwell time can be worked out when the rate returns.
_LEAST_RATE = 1e-200


@inner
def schedule_event(
    head: Records, event_queue: Records, time: float, person: int, event_kind: int, version: int, rate: float
) -> None:
    hole = head[0].scheduled
    head[0].scheduled += 1
    while hole > 0 and event_queue[(hole - 1) >> 1].time > time:
        event_queue[hole] = event_queue[(hole - 1) >> 1]
        hole = (hole - 1) >> 1
    entry = event_queue[hole]
    entry.time = time
    entry.rate = rate
    entry.person = person
    entry.version = version
    entry.event_kind = event_kind


@inner
def _sift_down(event_queue: Records, size: int, hole: int) -> None:
    """Put the entry that lies just past the heap where it belongs, at or below the hole."""
    time = event_queue[size].time
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        child += child + 1 < size and event_queue[child + 1].time < event_queue[child].time
        if event_queue[child].time >= time:
            break
        event_queue[hole] = event_queue[child]
        hole = child
    event_queue[hole] = event_queue[size]


@inlined
def pop_event(head: Records, event_queue: Records) -> None:
    head[0].scheduled -= 1
    _sift_down(event_queue, head[0].scheduled, 0)


@inlined
def dwell_term_rate(agents: AgentState, at: int, person: int) -> float:
    term = agents.terms[at]
    if term.action != _DWELL:
        return 0.0
    rate = agents.rates[term.row, agents.people[person].kind // agents.head[0].bins]
    return float(rate if term.factor == NONE else rate * agents.factors[person, term.factor])


@inner
def dwell_rate(agents: AgentState, person: int) -> float:
    state = agents.people[person].state
    rate = 0.0
    for at in range(agents.first_term[state], agents.first_term[state + 1]):
        rate += dwell_term_rate(agents, at, person)
    return max(rate, _LEAST_RATE)


@inner
def begin_dwell(agents: AgentState, person: int, time: float) -> None:
    """Schedule the exit from the state just entered, if it has a dwell time. Such terms come last."""
    state = agents.people[person].state
    stream = agents.stream
    last = agents.first_term[state + 1] - 1
    if last < agents.first_term[state] or agents.terms[last].action != _DWELL:
        return
    shape = agents.terms[last].shape
    spread = agents.terms[last].spread
    length = 1.0
    if shape == _GAMMA:
        length = gamma(stream, spread) / spread
    elif shape == _LOGNORMAL:
        length = math.exp(spread * (normal(stream) - spread / 2))
    elif shape == _WEIBULL:
        length = exponential(stream) ** (1 / spread) / math.gamma(1 + 1 / spread)
    rate = dwell_rate(agents, person)
    schedule_event(
        agents.head,
        agents.event_queue,
        time + length / rate,
        person,
        _DWELL_ENDS,
        agents.people[person].version,
        rate,
    )


@inner
def rescale_dwell_times(agents: AgentState, time: float) -> None:
    """Rescale what remains of each dwell time to the new rates, as Erlang stages would, and rebuild the heap."""
    event_queue = agents.event_queue
    size = agents.head[0].scheduled
    for at in range(size):
        entry = event_queue[at]
        if entry.event_kind == _DWELL_ENDS and entry.version == agents.people[entry.person].version:
            rate = dwell_rate(agents, entry.person)
            entry.time = time + (entry.time - time) * (entry.rate / rate)
            entry.rate = rate
    for at in range(size // 2 - 1, -1, -1):
        event_queue[size] = event_queue[at]
        _sift_down(event_queue, size, at)

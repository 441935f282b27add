"""What is planned for later: the ends of stays, test results and releases, in a binary heap."""

import math

from epiloop.engines.agents.core.state import NONE, Action, AgentState, Due, Records, Shape
from epiloop.engines.jit.decorators import inlined, inner
from epiloop.engines.runtime.random_streams import exponential, gamma, normal

_DWELL = int(Action.DWELL)
_STAY_ENDS = int(Due.STAY_ENDS)
_GAMMA = int(Shape.GAMMA)
_LOGNORMAL = int(Shape.LOGNORMAL)
_WEIBULL = int(Shape.WEIBULL)
# Stands for a rate of zero, so that the rest of a stay can be worked out when the rate returns.
_STANDSTILL = 1e-200


@inner
def schedule_event(
    head: Records, event_queue: Records, time: float, person: int, due: int, ticket: int, rate: float
) -> None:
    hole = head[0].waiting
    head[0].waiting += 1
    while hole > 0 and event_queue[(hole - 1) >> 1].time > time:
        event_queue[hole] = event_queue[(hole - 1) >> 1]
        hole = (hole - 1) >> 1
    entry = event_queue[hole]
    entry.time = time
    entry.rate = rate
    entry.person = person
    entry.ticket = ticket
    entry.due = due


@inner
def _sink(event_queue: Records, size: int, hole: int) -> None:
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
def drop_first(head: Records, event_queue: Records) -> None:
    head[0].waiting -= 1
    _sink(event_queue, head[0].waiting, 0)


@inlined
def stay_term_rate(agents: AgentState, at: int, person: int) -> float:
    term = agents.terms[at]
    if term.action != _DWELL:
        return 0.0
    rate = agents.rates[term.row, agents.people[person].kind // agents.head[0].bins]
    return float(rate if term.factor == NONE else rate * agents.factors[person, term.factor])


@inner
def stay_rate(agents: AgentState, person: int) -> float:
    state = agents.people[person].state
    rate = 0.0
    for at in range(agents.first_term[state], agents.first_term[state + 1]):
        rate += stay_term_rate(agents, at, person)
    return max(rate, _STANDSTILL)


@inner
def begin_stay(agents: AgentState, person: int, time: float) -> None:
    """Plan the end of the stay that has just begun, if it has a dwell time. Such terms come last."""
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
    rate = stay_rate(agents, person)
    schedule_event(
        agents.head,
        agents.event_queue,
        time + length / rate,
        person,
        _STAY_ENDS,
        agents.people[person].ticket,
        rate,
    )


@inner
def rescale_stays(agents: AgentState, time: float) -> None:
    """When rates change, what remains of each stay passes at the new pace, as it would with stages."""
    event_queue = agents.event_queue
    size = agents.head[0].waiting
    for at in range(size):
        entry = event_queue[at]
        if entry.due == _STAY_ENDS and entry.ticket == agents.people[entry.person].ticket:
            rate = stay_rate(agents, entry.person)
            entry.time = time + (entry.time - time) * (entry.rate / rate)
            entry.rate = rate
    for at in range(size // 2 - 1, -1, -1):
        event_queue[size] = event_queue[at]
        _sink(event_queue, size, at)

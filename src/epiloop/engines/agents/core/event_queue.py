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
    head: Records, agenda: Records, time: float, person: int, due: int, ticket: int, rate: float
) -> None:
    hole = head[0].waiting
    head[0].waiting += 1
    while hole > 0 and agenda[(hole - 1) >> 1].time > time:
        agenda[hole] = agenda[(hole - 1) >> 1]
        hole = (hole - 1) >> 1
    entry = agenda[hole]
    entry.time = time
    entry.rate = rate
    entry.person = person
    entry.ticket = ticket
    entry.due = due


@inner
def _sink(agenda: Records, size: int, hole: int) -> None:
    """Put the entry that lies just past the heap where it belongs, at or below the hole."""
    time = agenda[size].time
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        child += child + 1 < size and agenda[child + 1].time < agenda[child].time
        if agenda[child].time >= time:
            break
        agenda[hole] = agenda[child]
        hole = child
    agenda[hole] = agenda[size]


@inlined
def drop_first(head: Records, agenda: Records) -> None:
    head[0].waiting -= 1
    _sink(agenda, head[0].waiting, 0)


@inlined
def stay_term_rate(crowd: AgentState, at: int, person: int) -> float:
    term = crowd.terms[at]
    if term.action != _DWELL:
        return 0.0
    rate = crowd.rates[term.row, crowd.people[person].kind // crowd.head[0].bins]
    return float(rate if term.factor == NONE else rate * crowd.factors[person, term.factor])


@inner
def stay_rate(crowd: AgentState, person: int) -> float:
    state = crowd.people[person].state
    rate = 0.0
    for at in range(crowd.first_term[state], crowd.first_term[state + 1]):
        rate += stay_term_rate(crowd, at, person)
    return max(rate, _STANDSTILL)


@inner
def begin_stay(crowd: AgentState, person: int, time: float) -> None:
    """Plan the end of the stay that has just begun, if it has a dwell time. Such terms come last."""
    state = crowd.people[person].state
    stream = crowd.stream
    last = crowd.first_term[state + 1] - 1
    if last < crowd.first_term[state] or crowd.terms[last].action != _DWELL:
        return
    shape = crowd.terms[last].shape
    spread = crowd.terms[last].spread
    length = 1.0
    if shape == _GAMMA:
        length = gamma(stream, spread) / spread
    elif shape == _LOGNORMAL:
        length = math.exp(spread * (normal(stream) - spread / 2))
    elif shape == _WEIBULL:
        length = exponential(stream) ** (1 / spread) / math.gamma(1 + 1 / spread)
    rate = stay_rate(crowd, person)
    schedule_event(
        crowd.head, crowd.agenda, time + length / rate, person, _STAY_ENDS, crowd.people[person].ticket, rate
    )


@inner
def rescale_stays(crowd: AgentState, time: float) -> None:
    """When rates change, what remains of each stay passes at the new pace, as it would with stages."""
    agenda = crowd.agenda
    size = crowd.head[0].waiting
    for at in range(size):
        entry = agenda[at]
        if entry.due == _STAY_ENDS and entry.ticket == crowd.people[entry.person].ticket:
            rate = stay_rate(crowd, entry.person)
            entry.time = time + (entry.time - time) * (entry.rate / rate)
            entry.rate = rate
    for at in range(size // 2 - 1, -1, -1):
        agenda[size] = agenda[at]
        _sink(agenda, size, at)

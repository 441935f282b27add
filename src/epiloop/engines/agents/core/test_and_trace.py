"""Testing, isolation, tracing and quarantine."""

from epiloop.engines.agents.core.event_queue import schedule_event
from epiloop.engines.agents.core.state import NONE, AgentState, Due, Row
from epiloop.engines.jit.decorators import inner
from epiloop.engines.runtime.random_streams import uniform

_SENSITIVITY, _SPECIFICITY, _DELAY, _ISOLATION, _, _TRACING_DELAY, _QUARANTINE = map(int, Row)
_RESULT = int(Due.RESULT)
_TRACE = int(Due.TRACE)
_RELEASE = int(Due.RELEASE)
TESTS, POSITIVES, TRACED, DAYS_APART = range(4)


@inner
def take_test(crowd: AgentState, person: int, time: float) -> None:
    """A known case is not tested again, from the swab until their isolation ends."""
    head = crowd.head[0]
    who = crowd.people[person]
    if who.isolated:
        return
    group = who.kind // head.bins
    crowd.flowed[head.tallies + TESTS, group] += 1
    rates = crowd.rates
    chance = rates[_SENSITIVITY, group] if crowd.infected[who.state] else 1 - rates[_SPECIFICITY, group]
    if uniform(crowd.stream) < chance:
        who.isolated = 1
        schedule_event(crowd.head, crowd.agenda, time + rates[_DELAY, group], person, _RESULT, 0, 0.0)


@inner
def _keep_apart(crowd: AgentState, person: int, time: float, days: float) -> None:
    head = crowd.head[0]
    who = crowd.people[person]
    if not who.apart:
        who.apart = 1
        group = who.kind // head.bins
        crowd.apart[group] += 1
        crowd.flowed[head.tallies + DAYS_APART, group] -= time - head.began
    crowd.until[person] = max(crowd.until[person], time + days)


@inner
def _trace(crowd: AgentState, case: int, time: float) -> None:
    head = crowd.head[0]
    for layer in crowd.layers:
        if layer.reach == NONE:
            continue
        for edge in range(crowd.spans[layer.spans + case, 0], crowd.spans[layer.spans + case, 1]):
            met = crowd.targets[layer.targets + edge]
            who = crowd.people[met]
            group = who.kind // head.bins
            if (
                met != case
                and who.state < head.states
                and uniform(crowd.stream) < crowd.rates[layer.reach, group]
            ):
                days = crowd.rates[_QUARANTINE, group]
                crowd.flowed[head.tallies + TRACED, group] += not who.apart
                _keep_apart(crowd, met, time, days)
                schedule_event(crowd.head, crowd.agenda, time + days, met, _RELEASE, 0, 0.0)


@inner
def carry_out(crowd: AgentState, due: int, person: int, ticket: int, time: float) -> None:
    """A release's ticket is 1 when it ends an isolation."""
    head = crowd.head[0]
    who = crowd.people[person]
    group = who.kind // head.bins
    if due == _RESULT:
        days = crowd.rates[_ISOLATION, group]
        crowd.flowed[head.tallies + POSITIVES, group] += 1
        _keep_apart(crowd, person, time, days)
        schedule_event(crowd.head, crowd.agenda, time + days, person, _RELEASE, 1, 0.0)
        schedule_event(
            crowd.head, crowd.agenda, time + crowd.rates[_TRACING_DELAY, group], person, _TRACE, 0, 0.0
        )
    elif due == _TRACE:
        _trace(crowd, person, time)
    else:
        if ticket:
            who.isolated = 0
        if who.apart and time >= crowd.until[person] - 1e-8:
            who.apart = 0
            crowd.apart[group] -= 1
            crowd.flowed[head.tallies + DAYS_APART, group] += time - head.began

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
def take_test(agents: AgentState, person: int, time: float) -> None:
    """A known case is not tested again, from the swab until their isolation ends."""
    head = agents.head[0]
    who = agents.people[person]
    if who.isolated:
        return
    group = who.kind // head.bins
    agents.flowed[head.tallies + TESTS, group] += 1
    rates = agents.rates
    chance = rates[_SENSITIVITY, group] if agents.infected[who.state] else 1 - rates[_SPECIFICITY, group]
    if uniform(agents.stream) < chance:
        who.isolated = 1
        schedule_event(agents.head, agents.event_queue, time + rates[_DELAY, group], person, _RESULT, 0, 0.0)


@inner
def _keep_apart(agents: AgentState, person: int, time: float, days: float) -> None:
    head = agents.head[0]
    who = agents.people[person]
    if not who.apart:
        who.apart = 1
        group = who.kind // head.bins
        agents.apart[group] += 1
        agents.flowed[head.tallies + DAYS_APART, group] -= time - head.began
    agents.until[person] = max(agents.until[person], time + days)


@inner
def _trace(agents: AgentState, case: int, time: float) -> None:
    head = agents.head[0]
    for layer in agents.layers:
        if layer.reach == NONE:
            continue
        for edge in range(agents.spans[layer.spans + case, 0], agents.spans[layer.spans + case, 1]):
            met = agents.targets[layer.targets + edge]
            who = agents.people[met]
            group = who.kind // head.bins
            if (
                met != case
                and who.state < head.states
                and uniform(agents.stream) < agents.rates[layer.reach, group]
            ):
                days = agents.rates[_QUARANTINE, group]
                agents.flowed[head.tallies + TRACED, group] += not who.apart
                _keep_apart(agents, met, time, days)
                schedule_event(agents.head, agents.event_queue, time + days, met, _RELEASE, 0, 0.0)


@inner
def carry_out(agents: AgentState, due: int, person: int, ticket: int, time: float) -> None:
    """A release's ticket is 1 when it ends an isolation."""
    head = agents.head[0]
    who = agents.people[person]
    group = who.kind // head.bins
    if due == _RESULT:
        days = agents.rates[_ISOLATION, group]
        agents.flowed[head.tallies + POSITIVES, group] += 1
        _keep_apart(agents, person, time, days)
        schedule_event(agents.head, agents.event_queue, time + days, person, _RELEASE, 1, 0.0)
        schedule_event(
            agents.head,
            agents.event_queue,
            time + agents.rates[_TRACING_DELAY, group],
            person,
            _TRACE,
            0,
            0.0,
        )
    elif due == _TRACE:
        _trace(agents, person, time)
    else:
        if ticket:
            who.isolated = 0
        if who.apart and time >= agents.until[person] - 1e-8:
            who.apart = 0
            agents.apart[group] -= 1
            agents.flowed[head.tallies + DAYS_APART, group] += time - head.began

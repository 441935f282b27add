"""Testing, isolation, tracing and quarantine."""

from epiloop.engines.agents.core.event_queue import schedule_event
from epiloop.engines.agents.core.state import NONE, AgentState, EventKind, TestingRow
from epiloop.engines.jit.decorators import inner
from epiloop.engines.runtime.random_streams import uniform

_SENSITIVITY = int(TestingRow.SENSITIVITY)
_SPECIFICITY = int(TestingRow.SPECIFICITY)
_DELAY = int(TestingRow.DELAY)
_ISOLATION = int(TestingRow.ISOLATION)
_TRACING_DELAY = int(TestingRow.TRACING_DELAY)
_QUARANTINE = int(TestingRow.QUARANTINE)
_RESULT = int(EventKind.RESULT)
_TRACE = int(EventKind.TRACE)
_RELEASE = int(EventKind.RELEASE)
# Rows of `flow_counts`, from `head.testing_flows` on.
TESTS, POSITIVES, TRACED, DAYS_CONFINED = range(4)


@inner
def take_test(agents: AgentState, person: int, time: float) -> None:
    """A known case is not tested again, from the swab until their isolation ends."""
    head = agents.head[0]
    agent = agents.people[person]
    if agent.known_case:
        return
    group = agent.kind // head.bins
    agents.flow_counts[head.testing_flows + TESTS, group] += 1
    rates = agents.rates
    probability = (
        rates[_SENSITIVITY, group] if agents.infected[agent.state] else 1 - rates[_SPECIFICITY, group]
    )
    if uniform(agents.stream) < probability:
        agent.known_case = 1
        schedule_event(agents.head, agents.event_queue, time + rates[_DELAY, group], person, _RESULT, 0, 0.0)


@inner
def _confine(agents: AgentState, person: int, time: float, days: float) -> None:
    """Person-days of confinement are counted to the window's end, so the part before `time` is taken off."""
    head = agents.head[0]
    agent = agents.people[person]
    if not agent.confined:
        agent.confined = 1
        group = agent.kind // head.bins
        agents.confined[group] += 1
        agents.flow_counts[head.testing_flows + DAYS_CONFINED, group] -= time - head.began
    agents.confined_until[person] = max(agents.confined_until[person], time + days)


@inner
def _trace(agents: AgentState, case: int, time: float) -> None:
    head = agents.head[0]
    for layer in agents.layers:
        if layer.reach == NONE:
            continue
        for edge in range(agents.spans[layer.spans + case, 0], agents.spans[layer.spans + case, 1]):
            met = agents.targets[layer.targets + edge]
            agent = agents.people[met]
            group = agent.kind // head.bins
            if (
                met != case
                and agent.state < head.states
                and uniform(agents.stream) < agents.rates[layer.reach, group]
            ):
                days = agents.rates[_QUARANTINE, group]
                agents.flow_counts[head.testing_flows + TRACED, group] += not agent.confined
                _confine(agents, met, time, days)
                schedule_event(agents.head, agents.event_queue, time + days, met, _RELEASE, 0, 0.0)


@inner
def handle_testing_event(agents: AgentState, event_kind: int, person: int, version: int, time: float) -> None:
    """A release's `version` is 1 when it ends an isolation."""
    head = agents.head[0]
    agent = agents.people[person]
    group = agent.kind // head.bins
    if event_kind == _RESULT:
        days = agents.rates[_ISOLATION, group]
        agents.flow_counts[head.testing_flows + POSITIVES, group] += 1
        _confine(agents, person, time, days)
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
    elif event_kind == _TRACE:
        _trace(agents, person, time)
    else:
        if version:
            agent.known_case = 0
        if agent.confined and time >= agents.confined_until[person] - 1e-8:
            agent.confined = 0
            agents.confined[group] -= 1
            agents.flow_counts[head.testing_flows + DAYS_CONFINED, group] += time - head.began

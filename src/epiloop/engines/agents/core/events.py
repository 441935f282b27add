"""Event-driven simulation of one window of time: Gillespie's direct method, with thinning (Lewis and Shedler 1979).

Candidate events form a Poisson process whose rate Λ bounds the true total rate, so the wait for one is Exp(1) / Λ.
A candidate with true rate λ and bound b is accepted with probability λ / b. An infectious person picks one contact,
and the candidate is rejected unless that contact is susceptible. These rejections are the phantom processes of Cota
and Ferreira (2017), with which an infection needs no visit to the other neighbours.
"""

import math

from epiloop.engines.agents.core.candidates import choose_edge, choose_member, choose_term, next_candidate
from epiloop.engines.agents.core.cells import choose_leaf, highest_priority, move
from epiloop.engines.agents.core.event_queue import dwell_rate, dwell_term_rate, pop_event
from epiloop.engines.agents.core.state import NONE, Action, AgentState, EventKind, TestingRow
from epiloop.engines.agents.core.test_and_trace import DAYS_CONFINED, handle_testing_event, take_test
from epiloop.engines.jit.decorators import inlined, inner
from epiloop.engines.runtime.random_streams import exponential, uniform

_INFECT = int(Action.INFECT)
_TEST = int(Action.TEST)
_TRAVEL = int(Action.TRAVEL)
_DWELL_ENDS = int(EventKind.DWELL_ENDS)
_EFFECT = int(TestingRow.EFFECT)
# A fixed dwell time that ends on a whole day, but for rounding, is counted on that day.
TIME_ROUNDING = 1e-9


@inner
def _in_spell(agents: AgentState, at: int, edge: int, time: float) -> bool:
    """Whether an edge of a temporal network is active, by bisection of its spells."""
    period = agents.layers[at].period
    if period > 0:
        time -= period * math.floor(time / period)
    low = agents.spell_starts[edge]
    high = agents.spell_starts[edge + 1]
    while high - low > 1:
        middle = (low + high) >> 1
        if agents.spells[middle, 0] <= time:
            low = middle
        else:
            high = middle
    return bool(agents.spells[low, 0] <= time < agents.spells[low, 1])


@inlined
def _infect(agents: AgentState, at: int, source: int, group: int, u: float, time: float) -> int:
    """Whom a contact of the source infects, if anyone."""
    head = agents.head[0]
    term = agents.terms[at]
    layer = agents.layers[term.layer]
    edge = choose_edge(agents, term.layer, group if layer.by_group else source, u)
    met = agents.targets[layer.targets + edge]
    if layer.by_group:
        width = head.bins * (head.states + 2)
        place = agents.starts[met * width] + int(uniform(agents.stream) * agents.capacities[met])
        if head.bins == 1:
            # The cell's borders tell the state, which saves a look at the person.
            cell = met * width + term.target_state
            if not agents.starts[cell] <= place < agents.starts[cell + 1]:
                return NONE
        elif place >= agents.starts[(met + 1) * width]:
            return NONE
        met = agents.members[place]
    agent = agents.people[met]
    if agent.state != term.target_state or (layer.spells and not _in_spell(agents, term.layer, edge, time)):
        return NONE
    theirs = agent.kind // head.bins if head.groups > 1 else 0
    rate = agents.rates[term.row + 1, theirs]
    if term.other != NONE:
        rate *= agents.factors[met, term.other]
    if head.testing_flows != NONE and not layer.home:
        rate *= 1 - agent.confined * agents.rates[_EFFECT, theirs]
        rate *= 1 - agents.people[source].confined * agents.rates[_EFFECT, group]
    return int(met) if rate >= term.bound or uniform(agents.stream) * term.bound < rate else NONE


@inner
def _take_from_total(agents: AgentState, at: int, group: int) -> int:
    """Whom a flow with a total moves: by priority, or else uniformly from its source."""
    head = agents.head[0]
    term = agents.terms[at]
    if term.priority != NONE:
        return highest_priority(agents, term.priority)
    rest = int(uniform(agents.stream) * agents.counts[term.state, group])
    for kind in range(group * head.bins, (group + 1) * head.bins):
        cell = kind * (head.states + 2) + term.state
        if rest < agents.starts[cell + 1] - agents.starts[cell]:
            return int(agents.members[agents.starts[cell] + rest])
        rest -= agents.starts[cell + 1] - agents.starts[cell]
    return NONE


@inner
def _choose_exit(agents: AgentState, person: int) -> int:
    """Which flow takes someone whose dwell time has ended, in proportion to the rates."""
    state = agents.people[person].state
    rest = uniform(agents.stream) * dwell_rate(agents, person)
    at = agents.first_term[state]
    while at < agents.first_term[state + 1] - 1:
        rest -= dwell_term_rate(agents, at, person)
        if rest < 0:
            break
        at += 1
    return int(at)


@inlined
def _thin_candidate(agents: AgentState, time: float) -> tuple[int, int, int]:
    """The term, who it moves (or NONE, when the event is thinned out) and who caused it."""
    head = agents.head[0]
    candidate = agents.candidates[next_candidate(agents)]
    cell = choose_leaf(agents.tree, head.leaves, candidate.cell)
    if cell >= len(agents.cell_rates):
        which, group = divmod(cell - len(agents.cell_rates), head.groups)
        return agents.totals[which], _take_from_total(agents, agents.totals[which], group), NONE
    person = choose_member(agents, cell, candidate.member)
    kind, at, rest = choose_term(agents, cell, candidate.term)
    if at == NONE:
        return at, NONE, NONE
    term = agents.terms[at]
    group = kind // head.bins if head.groups > 1 else 0
    if term.factor != NONE:
        bound = agents.factor_bounds[term.factor, kind - group * head.bins]
        if rest * bound >= agents.bounds[at, kind] * agents.factors[person, term.factor]:
            return at, NONE, NONE
    if term.action == _INFECT:
        return at, _infect(agents, at, person, group, candidate.edge, time), person
    if term.action == _TEST:
        take_test(agents, person, time)
        return at, NONE, NONE
    return at, person, NONE


@inlined
def needs_room(agents: AgentState) -> bool:
    head = agents.head[0]
    return bool(head.is_full or head.scheduled + head.margin > len(agents.event_queue))


@inner
def run_window(agents: AgentState, time: float) -> float:
    """Make the queued moves, then run to the window's end or until the rates are stale. Returns the time reached."""
    head = agents.head[0]
    event_queue = agents.event_queue
    dequeued = 0
    end = head.end
    head.paused = 0
    while True:
        group = NONE
        if dequeued < head.queued:
            queued = agents.queue[dequeued]
            person = queued.person
            to = queued.to
            flow = queued.flow
            by = queued.by
            layer = queued.layer
            dequeued += 1
        else:
            if (head.drift >= 1 and time > head.began) or needs_room(agents) or agents.cancel[0]:
                break
            if head.logged == len(agents.log):
                head.paused = 1
                head.paused_at = time
                head.queued = 0
                return time
            candidate_time = time + exponential(agents.stream) / agents.tree[1]
            # Waits are memoryless, so this one can be discarded if a scheduled event comes first.
            if head.scheduled and event_queue[0].time <= min(candidate_time, end + TIME_ROUNDING):
                entry = event_queue[0]
                time = min(max(entry.time, time), end)
                person = entry.person
                version = entry.version
                event_kind = entry.event_kind
                by = NONE
                pop_event(agents.head, event_queue)
                if event_kind != _DWELL_ENDS:
                    handle_testing_event(agents, event_kind, person, version, time)
                    continue
                if version != agents.people[person].version:
                    continue
                at = _choose_exit(agents, person)
            elif candidate_time < end:
                time = candidate_time
                at, person, by = _thin_candidate(agents, time)
                if person == NONE:
                    continue
            else:
                time = end
                break
            term = agents.terms[at]
            to = term.to
            flow = term.flow
            layer = term.layer
            if term.action == _TRAVEL:
                edge = choose_edge(
                    agents, layer, agents.people[person].kind // head.bins, uniform(agents.stream)
                )
                group = agents.targets[agents.layers[layer].targets + edge]
        keeps_group = group == NONE
        if keeps_group:
            group = agents.people[person].kind // head.bins if head.groups > 1 else 0
        move(agents, person, group, to, time)
        if flow != NONE:
            agents.flow_counts[flow, group] += 1
        if head.logged != NONE and keeps_group:
            logged = agents.log[head.logged]
            logged.time = max(time, head.step_end)
            logged.person = person
            logged.to = to
            logged.flow = flow
            logged.by = by
            logged.layer = layer
            head.logged += 1
    head.queued = 0
    if head.testing_flows != NONE:
        for group in range(head.groups):
            agents.flow_counts[head.testing_flows + DAYS_CONFINED, group] += agents.confined[group] * (
                time - head.began
            )
    return time

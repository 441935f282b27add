"""One window of time, event by event.

Candidate events come at a rate that bounds the true one, and each is kept with the ratio of the two
(thinning). So an infection costs the same whatever the number of neighbours.
"""

import math

from epiloop.engines.agents.core.candidates import choose_edge, choose_member, choose_term, next_turn
from epiloop.engines.agents.core.cells import choose_leaf, first_in_line, move
from epiloop.engines.agents.core.event_queue import drop_first, stay_rate, stay_term_rate
from epiloop.engines.agents.core.state import NONE, Action, AgentState, Due, Row
from epiloop.engines.agents.core.test_and_trace import DAYS_APART, carry_out, take_test
from epiloop.engines.jit.decorators import inlined, inner
from epiloop.engines.runtime.random_streams import exponential, uniform

_INFECT, _TEST, _TRAVEL, _TOTAL = (
    int(each) for each in (Action.INFECT, Action.TEST, Action.TRAVEL, Action.TOTAL)
)
_STAY_ENDS = int(Due.STAY_ENDS)
_EFFECT = int(Row.EFFECT)
# A fixed stay that ends on a whole day, but for rounding, is counted on that day.
SOON = 1e-9


@inner
def _in_spell(agents: AgentState, at: int, edge: int, time: float) -> bool:
    period = agents.layers[at].period
    if period > 0:
        time -= period * math.floor(time / period)
    low = agents.spell_starts[edge]
    high = agents.spell_starts[edge + 1]
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if agents.spells[middle, 0] <= time else (low, middle)
    return bool(agents.spells[low, 0] <= time < agents.spells[low, 1])


@inlined
def _infect(agents: AgentState, at: int, source: int, group: int, share: float, time: float) -> int:
    """Whom a contact of the source infects, if anyone."""
    head = agents.head[0]
    term = agents.terms[at]
    layer = agents.layers[term.layer]
    edge = choose_edge(agents, term.layer, group if layer.by_group else source, share)
    met = agents.targets[layer.targets + edge]
    if layer.by_group:
        width = head.bins * (head.states + 2)
        place = agents.starts[met * width] + int(uniform(agents.stream) * agents.rooms[met])
        if head.bins == 1:
            # The cell's borders tell the state, which saves a look at the person.
            cell = met * width + term.takes
            if not agents.starts[cell] <= place < agents.starts[cell + 1]:
                return NONE
        elif place >= agents.starts[(met + 1) * width]:
            return NONE
        met = agents.members[place]
    who = agents.people[met]
    if who.state != term.takes or (layer.spells and not _in_spell(agents, term.layer, edge, time)):
        return NONE
    theirs = who.kind // head.bins if head.groups > 1 else 0
    rate = agents.rates[term.row + 1, theirs]
    if term.other != NONE:
        rate *= agents.factors[met, term.other]
    if head.tallies != NONE and not layer.home:
        rate *= 1 - who.apart * agents.rates[_EFFECT, theirs]
        rate *= 1 - agents.people[source].apart * agents.rates[_EFFECT, group]
    return int(met) if rate >= term.top or uniform(agents.stream) * term.top < rate else NONE


@inner
def _take_from_total(agents: AgentState, at: int, group: int) -> int:
    head = agents.head[0]
    term = agents.terms[at]
    if term.line != NONE:
        return first_in_line(agents, term.line)
    rest = int(uniform(agents.stream) * agents.counts[term.state, group])
    for kind in range(group * head.bins, (group + 1) * head.bins):
        cell = kind * (head.states + 2) + term.state
        if rest < agents.starts[cell + 1] - agents.starts[cell]:
            return int(agents.members[agents.starts[cell] + rest])
        rest -= agents.starts[cell + 1] - agents.starts[cell]
    return NONE


@inner
def _way_out(agents: AgentState, person: int) -> int:
    """Which flow takes someone whose stay has ended."""
    state = agents.people[person].state
    rest = uniform(agents.stream) * stay_rate(agents, person)
    at = agents.first_term[state]
    while at < agents.first_term[state + 1] - 1:
        rest -= stay_term_rate(agents, at, person)
        if rest < 0:
            break
        at += 1
    return int(at)


@inlined
def _candidate(agents: AgentState, time: float) -> tuple[int, int, int]:
    """The term, who it moves (or NONE, when the event is thinned out) and who caused it."""
    head = agents.head[0]
    turn = agents.turns[next_turn(agents)]
    cell = choose_leaf(agents.tree, head.leaves, turn.cell)
    if cell >= len(agents.pace):
        which, group = divmod(cell - len(agents.pace), head.groups)
        return agents.totals[which], _take_from_total(agents, agents.totals[which], group), NONE
    person = choose_member(agents, cell, turn.member)
    kind, at, rest = choose_term(agents, cell, turn.term)
    if at == NONE:
        return at, NONE, NONE
    term = agents.terms[at]
    group = kind // head.bins if head.groups > 1 else 0
    if term.factor != NONE:
        top = agents.tops[term.factor, kind - group * head.bins]
        if rest * top >= agents.bounds[at, kind] * agents.factors[person, term.factor]:
            return at, NONE, NONE
    if term.action == _INFECT:
        return at, _infect(agents, at, person, group, turn.edge, time), person
    if term.action == _TEST:
        take_test(agents, person, time)
        return at, NONE, NONE
    return at, person, NONE


@inlined
def is_cramped(agents: AgentState) -> bool:
    head = agents.head[0]
    return bool(head.cramped or head.waiting + head.margin > len(agents.event_queue))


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
            if (head.drift >= 1 and time > head.began) or is_cramped(agents) or agents.cancel[0]:
                break
            if head.logged == len(agents.log):
                head.paused = 1
                head.paused_at = time
                head.queued = 0
                return time
            chance = time + exponential(agents.stream) / agents.tree[1]
            if head.waiting and event_queue[0].time <= min(chance, end + SOON):
                entry = event_queue[0]
                time = min(max(entry.time, time), end)
                person = entry.person
                ticket = entry.ticket
                due = entry.due
                by = NONE
                drop_first(agents.head, event_queue)
                if due != _STAY_ENDS:
                    carry_out(agents, due, person, ticket, time)
                    continue
                if ticket != agents.people[person].ticket:
                    continue
                at = _way_out(agents, person)
            elif chance < end:
                time = chance
                at, person, by = _candidate(agents, time)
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
        stays = group == NONE
        if stays:
            group = agents.people[person].kind // head.bins if head.groups > 1 else 0
        move(agents, person, group, to, time)
        if flow != NONE:
            agents.flowed[flow, group] += 1
        if head.logged != NONE and stays:
            line = agents.log[head.logged]
            line.time = max(time, head.settles)
            line.person = person
            line.to = to
            line.flow = flow
            line.by = by
            line.layer = layer
            head.logged += 1
    head.queued = 0
    if head.tallies != NONE:
        for group in range(head.groups):
            agents.flowed[head.tallies + DAYS_APART, group] += agents.apart[group] * (time - head.began)
    return time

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
def _in_spell(crowd: AgentState, at: int, edge: int, time: float) -> bool:
    period = crowd.layers[at].period
    if period > 0:
        time -= period * math.floor(time / period)
    low = crowd.spell_starts[edge]
    high = crowd.spell_starts[edge + 1]
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if crowd.spells[middle, 0] <= time else (low, middle)
    return bool(crowd.spells[low, 0] <= time < crowd.spells[low, 1])


@inlined
def _infect(crowd: AgentState, at: int, source: int, group: int, share: float, time: float) -> int:
    """Whom a contact of the source infects, if anyone."""
    head = crowd.head[0]
    term = crowd.terms[at]
    layer = crowd.layers[term.layer]
    edge = choose_edge(crowd, term.layer, group if layer.by_group else source, share)
    met = crowd.targets[layer.targets + edge]
    if layer.by_group:
        width = head.bins * (head.states + 2)
        place = crowd.starts[met * width] + int(uniform(crowd.stream) * crowd.rooms[met])
        if head.bins == 1:
            # The cell's borders tell the state, which saves a look at the person.
            cell = met * width + term.takes
            if not crowd.starts[cell] <= place < crowd.starts[cell + 1]:
                return NONE
        elif place >= crowd.starts[(met + 1) * width]:
            return NONE
        met = crowd.members[place]
    who = crowd.people[met]
    if who.state != term.takes or (layer.spells and not _in_spell(crowd, term.layer, edge, time)):
        return NONE
    theirs = who.kind // head.bins if head.groups > 1 else 0
    rate = crowd.rates[term.row + 1, theirs]
    if term.other != NONE:
        rate *= crowd.factors[met, term.other]
    if head.tallies != NONE and not layer.home:
        rate *= 1 - who.apart * crowd.rates[_EFFECT, theirs]
        rate *= 1 - crowd.people[source].apart * crowd.rates[_EFFECT, group]
    return int(met) if rate >= term.top or uniform(crowd.stream) * term.top < rate else NONE


@inner
def _take_from_total(crowd: AgentState, at: int, group: int) -> int:
    head = crowd.head[0]
    term = crowd.terms[at]
    if term.line != NONE:
        return first_in_line(crowd, term.line)
    rest = int(uniform(crowd.stream) * crowd.counts[term.state, group])
    for kind in range(group * head.bins, (group + 1) * head.bins):
        cell = kind * (head.states + 2) + term.state
        if rest < crowd.starts[cell + 1] - crowd.starts[cell]:
            return int(crowd.members[crowd.starts[cell] + rest])
        rest -= crowd.starts[cell + 1] - crowd.starts[cell]
    return NONE


@inner
def _way_out(crowd: AgentState, person: int) -> int:
    """Which flow takes someone whose stay has ended."""
    state = crowd.people[person].state
    rest = uniform(crowd.stream) * stay_rate(crowd, person)
    at = crowd.first_term[state]
    while at < crowd.first_term[state + 1] - 1:
        rest -= stay_term_rate(crowd, at, person)
        if rest < 0:
            break
        at += 1
    return int(at)


@inlined
def _candidate(crowd: AgentState, time: float) -> tuple[int, int, int]:
    """The term, who it moves (or NONE, when the event is thinned out) and who caused it."""
    head = crowd.head[0]
    turn = crowd.turns[next_turn(crowd)]
    cell = choose_leaf(crowd.tree, head.leaves, turn.cell)
    if cell >= len(crowd.pace):
        which, group = divmod(cell - len(crowd.pace), head.groups)
        return crowd.totals[which], _take_from_total(crowd, crowd.totals[which], group), NONE
    person = choose_member(crowd, cell, turn.member)
    kind, at, rest = choose_term(crowd, cell, turn.term)
    if at == NONE:
        return at, NONE, NONE
    term = crowd.terms[at]
    group = kind // head.bins if head.groups > 1 else 0
    if term.factor != NONE:
        top = crowd.tops[term.factor, kind - group * head.bins]
        if rest * top >= crowd.bounds[at, kind] * crowd.factors[person, term.factor]:
            return at, NONE, NONE
    if term.action == _INFECT:
        return at, _infect(crowd, at, person, group, turn.edge, time), person
    if term.action == _TEST:
        take_test(crowd, person, time)
        return at, NONE, NONE
    return at, person, NONE


@inlined
def is_cramped(crowd: AgentState) -> bool:
    head = crowd.head[0]
    return bool(head.cramped or head.waiting + head.margin > len(crowd.agenda))


@inner
def run_window(crowd: AgentState, time: float) -> float:
    """Make the queued moves, then run to the window's end or until the rates are stale. Returns the time reached."""
    head = crowd.head[0]
    agenda = crowd.agenda
    dequeued = 0
    end = head.end
    head.paused = 0
    while True:
        group = NONE
        if dequeued < head.queued:
            queued = crowd.queue[dequeued]
            person = queued.person
            to = queued.to
            flow = queued.flow
            by = queued.by
            layer = queued.layer
            dequeued += 1
        else:
            if (head.drift >= 1 and time > head.began) or is_cramped(crowd) or crowd.cancel[0]:
                break
            if head.logged == len(crowd.log):
                head.paused = 1
                head.paused_at = time
                head.queued = 0
                return time
            chance = time + exponential(crowd.stream) / crowd.tree[1]
            if head.waiting and agenda[0].time <= min(chance, end + SOON):
                entry = agenda[0]
                time = min(max(entry.time, time), end)
                person = entry.person
                ticket = entry.ticket
                due = entry.due
                by = NONE
                drop_first(crowd.head, agenda)
                if due != _STAY_ENDS:
                    carry_out(crowd, due, person, ticket, time)
                    continue
                if ticket != crowd.people[person].ticket:
                    continue
                at = _way_out(crowd, person)
            elif chance < end:
                time = chance
                at, person, by = _candidate(crowd, time)
                if person == NONE:
                    continue
            else:
                time = end
                break
            term = crowd.terms[at]
            to = term.to
            flow = term.flow
            layer = term.layer
            if term.action == _TRAVEL:
                edge = choose_edge(
                    crowd, layer, crowd.people[person].kind // head.bins, uniform(crowd.stream)
                )
                group = crowd.targets[crowd.layers[layer].targets + edge]
        stays = group == NONE
        if stays:
            group = crowd.people[person].kind // head.bins if head.groups > 1 else 0
        move(crowd, person, group, to, time)
        if flow != NONE:
            crowd.flowed[flow, group] += 1
        if head.logged != NONE and stays:
            line = crowd.log[head.logged]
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
            crowd.flowed[head.tallies + DAYS_APART, group] += crowd.apart[group] * (time - head.began)
    return time

"""Keeping people in their cells, and each cell's rate in the tree."""

import math

from epiloop.engines.agents.core.event_queue import begin_stay, rescale_stays
from epiloop.engines.agents.core.state import NONE, Action, AgentState
from epiloop.engines.jit.decorators import inlined, inner
from epiloop.model.expressions.tree import Floats

_INFECT = int(Action.INFECT)
_TOTAL = int(Action.TOTAL)
_DWELL = int(Action.DWELL)


@inlined
def _reweigh(agents: AgentState, cell: int) -> None:
    tree = agents.tree
    node = agents.head[0].leaves + cell
    total = tree[node] = agents.pace[cell] * (agents.starts[cell + 1] - agents.starts[cell])
    while node > 1:
        total += tree[node ^ 1]
        node >>= 1
        tree[node] = total


@inlined
def choose_leaf(tree: Floats, leaves: int, share: float) -> int:
    rest = share * tree[1]
    node = 1
    while node < leaves:
        node *= 2
        left = tree[node]
        right = (rest >= left) & (tree[node + 1] > 0)
        rest -= left * right
        node += right
    return node - leaves


@inlined
def relocate(agents: AgentState, person: int, kind: int, state: int) -> None:
    """Carry someone to another cell, by one swap at each border between the two."""
    head = agents.head[0]
    people = agents.people
    members = agents.members
    starts = agents.starts
    who = people[person]
    slots = head.states + 2
    old = who.kind * slots + who.state
    new = kind * slots + state
    at = who.at
    forward = new > old
    for step in range(abs(new - old)):
        border = old + 1 + step if forward else old - step
        edge = starts[border] - forward
        starts[border] += -1 if forward else 1
        if edge != at:
            other = members[at] = members[edge]
            people[other].at = at
            at = edge
    members[at] = person
    who.at = at
    who.kind = kind
    who.state = state
    _reweigh(agents, old)
    _reweigh(agents, new)


@inlined
def move(agents: AgentState, person: int, group: int, state: int, time: float) -> None:
    """Put someone in another state or, by travel, in another group."""
    head = agents.head[0]
    who = agents.people[person]
    before = who.state
    left = who.kind // head.bins
    relocate(agents, person, who.kind + (group - left) * head.bins, state)
    agents.counts[before, left] -= 1
    agents.counts[state, group] += 1
    if group != left:
        width = head.bins * (head.states + 2)
        head.cramped |= (
            agents.starts[(group + 1) * width] - agents.starts[group * width] >= agents.rooms[group]
        )
        return
    who.ticket += 1
    if head.watchful:
        agents.net[before] -= 1
        agents.net[state] += 1
        head.drift = max(
            abs(agents.net[before]) / agents.allowed[before], abs(agents.net[state]) / agents.allowed[state]
        )
    if before > head.states:
        head.cramped |= agents.counts[before, left] == 0
    for line in range(len(agents.lines)):
        rank = agents.ranks[line, person]
        if state == agents.lines[line, 0]:
            agents.in_line[line, rank >> 5] |= 1 << (rank & 31)
            agents.lines[line, 1] = min(agents.lines[line, 1], rank >> 5)
        elif before == agents.lines[line, 0]:
            agents.in_line[line, rank >> 5] &= ~(1 << (rank & 31))
    if head.has_dwell:
        begin_stay(agents, person, max(time, head.settles))


@inner
def refresh(agents: AgentState, time: float) -> bool:
    """Bring the bounds and the tree up to the rates. False if one of those is negative or not finite."""
    head = agents.head[0]
    rates = agents.rates
    tree = agents.tree
    groups = head.groups
    bins = head.bins
    slots = head.states + 2
    for row in range(len(rates)):
        for group in range(groups):
            rates[row, group] *= agents.scales[row, group]
            if not 0 <= rates[row, group] < math.inf:
                return False
    for cell in range(len(agents.pace)):
        agents.pace[cell] = 0.0
    stays_changed = False
    for at in range(len(agents.terms)):
        term = agents.terms[at]
        top = 1.0
        if term.action == _INFECT:
            top = 0.0
            most = 0.0
            for group in range(groups):
                top = max(top, rates[term.row + 1, group])
            for part in range(bins):
                most = max(most, agents.tops[term.other, part])
            top = term.top = top * most
        for group in range(groups):
            rate = rates[term.row, group] * top
            if term.action == _DWELL:
                stays_changed |= rate != agents.stay_rates[at, group]
                agents.stay_rates[at, group] = rate
            elif term.action < _TOTAL:
                for part in range(bins):
                    kind = group * bins + part
                    agents.bounds[at, kind] = rate * agents.tops[term.factor, part]
                    agents.pace[kind * slots + term.state] += agents.bounds[at, kind]
    leaf = head.leaves
    for cell in range(len(agents.pace)):
        tree[leaf] = agents.pace[cell] * (agents.starts[cell + 1] - agents.starts[cell])
        leaf += 1
    for at in agents.totals:
        for group in range(groups):
            tree[leaf] = rates[agents.terms[at].row, group]
            leaf += 1
    for node in range(head.leaves - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]
    if stays_changed:
        rescale_stays(agents, time)
    return True


@inner
def first_in_line(agents: AgentState, line: int) -> int:
    """Whoever has the highest priority among those who wait."""
    words = agents.in_line[line]
    word = agents.lines[line, 1]
    while word < len(words) and words[word] == 0:
        word += 1
    agents.lines[line, 1] = word
    if word == len(words):
        return NONE
    bit = 0
    while not (words[word] >> bit) & 1:
        bit += 1
    return int(agents.order[line, word * 32 + bit])

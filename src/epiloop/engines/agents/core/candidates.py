"""Sampling a candidate event from uniform numbers, and prefetching the memory of those to come.

On a large graph an event is a chain of reads that each miss the cache: the person, their edges, the one whom
they meet. So its numbers are drawn three events early, and each event fetches the next link for whoever they
would pick now. A wrong guess costs time and changes nothing.
"""

from epiloop.engines.agents.core.cells import choose_leaf
from epiloop.engines.agents.core.state import CANDIDATES, NONE, Action, AgentState
from epiloop.engines.jit.decorators import inlined
from epiloop.engines.jit.numba_internals import prefetch
from epiloop.engines.runtime.random_streams import uniform

_INFECT = int(Action.INFECT)


@inlined
def choose_edge(agents: AgentState, at: int, row: int, u: float) -> int:
    """One of a row's edges, by weight. In a place, that leaves out the person's own."""
    layer = agents.layers[at]
    low = agents.spans[layer.spans + row, 0]
    high = agents.spans[layer.spans + row, 1]
    if layer.weights == NONE:
        edge = low + int(u * (high - low - layer.places))
        return int(high - 1 if layer.places and agents.targets[layer.targets + edge] == row else edge)
    sums = agents.weights[layer.weights :]
    level = sums[low] + u * (sums[high] - sums[low])
    while high - low > 1:
        middle = (low + high) >> 1
        if sums[middle] <= level:
            low = middle
        else:
            high = middle
    return int(low)


@inlined
def choose_member(agents: AgentState, cell: int, u: float) -> int:
    first = agents.starts[cell]
    return int(agents.members[first + int(u * (agents.starts[cell + 1] - first))])


@inlined
def choose_term(agents: AgentState, cell: int, u: float) -> tuple[int, int, float]:
    """The cell's kind, one of its terms by their bounds, and how far into that bound `u` falls."""
    slots = agents.head[0].states + 2
    kind = int((cell + 0.5) / slots)  # cell // slots, without an integer division
    state = cell - kind * slots
    rest = u * agents.cell_rates[cell]
    at = agents.first_term[state]
    while rest >= agents.bounds[at, kind]:
        rest -= agents.bounds[at, kind]
        at += 1
        if at == agents.first_term[state + 1]:
            return kind, NONE, 0.0
    return kind, at, rest


@inlined
def next_candidate(agents: AgentState) -> int:
    """Which of `agents.candidates` is the present candidate's. The one before it is drawn anew."""
    head = agents.head[0]
    stream = agents.stream
    new = agents.candidates[head.candidate]
    new.cell = uniform(stream)
    new.member = uniform(stream)
    new.term = uniform(stream)
    new.edge = uniform(stream)
    head.candidate = now = (head.candidate + 1) & (CANDIDATES - 1)
    if head.prefetches:
        soon = agents.candidates[(now + 1) & (CANDIDATES - 1)]
        later = agents.candidates[(now + 2) & (CANDIDATES - 1)]
        prefetch(agents.people, agents.targets[soon.target])
        layer = agents.layers[later.layer]
        low = agents.spans[later.row, 0]
        high = agents.spans[later.row, 1]
        later.target = min(
            layer.targets + low + int(later.edge * (high - low - layer.places)), len(agents.targets) - 1
        )
        prefetch(agents.targets, later.target)
        cell = choose_leaf(agents.tree, head.leaves, new.cell)
        if cell < len(agents.cell_rates):
            person = choose_member(agents, cell, new.member)
            term = agents.terms[choose_term(agents, cell, new.term)[1]]
            prefetch(agents.factors, person * agents.factors.shape[1])
            if term.action != _INFECT:
                prefetch(agents.people, person)
            elif not agents.layers[term.layer].by_group:
                new.layer = term.layer
                new.row = agents.layers[term.layer].spans + person
                prefetch(agents.spans, 2 * new.row)
    return int(now)

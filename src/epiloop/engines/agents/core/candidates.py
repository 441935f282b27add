"""From uniform numbers to a candidate event, and a look ahead at the candidates to come.

On a large graph an event is a chain of reads that each miss the cache: the person, their edges, the one whom
they meet. So its numbers are drawn three turns early, and each turn fetches the next link for whoever they
would pick now. A wrong guess costs time and changes nothing.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from epiloop.engines.agents.core.cells import choose_leaf
from epiloop.engines.agents.core.state import NONE, TURNS, Action, AgentState
from epiloop.engines.jit.decorators import inlined
from epiloop.engines.runtime.random_streams import uniform

_INFECT = int(Action.INFECT)


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        byte = ir.IntType(8).as_pointer()
        word = ir.IntType(32)
        address = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        builder.call(function, [builder.bitcast(address, byte), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return numba.void(array, numba.int64), generate


# Asks the processor for an array's element, by its flat index, without waiting for it.
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)


@inlined
def choose_edge(crowd: AgentState, at: int, row: int, share: float) -> int:
    """One of a row's edges, by weight. In a place, that leaves out the person's own."""
    layer = crowd.layers[at]
    low = crowd.spans[layer.spans + row, 0]
    high = crowd.spans[layer.spans + row, 1]
    if layer.weights == NONE:
        edge = low + int(share * (high - low - layer.places))
        return int(high - 1 if layer.places and crowd.targets[layer.targets + edge] == row else edge)
    sums = crowd.weights[layer.weights :]
    level = sums[low] + share * (sums[high] - sums[low])
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if sums[middle] <= level else (low, middle)
    return int(low)


@inlined
def choose_member(crowd: AgentState, cell: int, share: float) -> int:
    first = crowd.starts[cell]
    return int(crowd.members[first + int(share * (crowd.starts[cell + 1] - first))])


@inlined
def choose_term(crowd: AgentState, cell: int, share: float) -> tuple[int, int, float]:
    """The cell's kind, one of its terms by their bounds, and how far into that bound the share falls."""
    slots = crowd.head[0].states + 2
    kind = int((cell + 0.5) / slots)
    state = cell - kind * slots
    rest = share * crowd.pace[cell]
    at = crowd.first_term[state]
    while rest >= crowd.bounds[at, kind]:
        rest -= crowd.bounds[at, kind]
        at += 1
        if at == crowd.first_term[state + 1]:
            return kind, NONE, 0.0
    return kind, at, rest


@inlined
def next_turn(crowd: AgentState) -> int:
    """Which of `crowd.turns` is the present candidate's. The one before it is drawn anew."""
    head = crowd.head[0]
    stream = crowd.stream
    new = crowd.turns[head.turn]
    new.cell = uniform(stream)
    new.member = uniform(stream)
    new.term = uniform(stream)
    new.edge = uniform(stream)
    head.turn = now = (head.turn + 1) & (TURNS - 1)
    if head.looks_ahead:
        soon = crowd.turns[(now + 1) & (TURNS - 1)]
        later = crowd.turns[(now + 2) & (TURNS - 1)]
        prefetch(crowd.people, crowd.targets[soon.target])
        layer = crowd.layers[later.layer]
        low = crowd.spans[later.row, 0]
        high = crowd.spans[later.row, 1]
        later.target = min(
            layer.targets + low + int(later.edge * (high - low - layer.places)), len(crowd.targets) - 1
        )
        prefetch(crowd.targets, later.target)
        cell = choose_leaf(crowd.tree, head.leaves, new.cell)
        if cell < len(crowd.pace):
            person = choose_member(crowd, cell, new.member)
            term = crowd.terms[choose_term(crowd, cell, new.term)[1]]
            prefetch(crowd.factors, person * crowd.factors.shape[1])
            if term.action != _INFECT:
                prefetch(crowd.people, person)
            elif not crowd.layers[term.layer].by_group:
                new.layer, new.row = term.layer, crowd.layers[term.layer].spans + person
                prefetch(crowd.spans, 2 * new.row)
    return int(now)

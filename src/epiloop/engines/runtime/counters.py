"""Weighted flow counters for the stochastic and agent-based engines: each move adds the factor that holds for it.

These engines take no Runge-Kutta steps, so two rows of the block's `k` serve as scratch space.
"""

from epiloop.engines.jit.decorators import inlined, inner
from epiloop.engines.jit.numba_internals import call_kernel
from epiloop.engines.runtime.block import Block


@inlined
def before_moves(block: Block) -> None:
    clock = block.clock[0]
    if clock.weighted < clock.counters:
        for i in range(clock.weighted):
            block.k[1, i] = block.y[i]


@inlined
def after_moves(block: Block, time: float, progress: float) -> None:
    """Add the moves since `before_moves`. Factors are read at `time`, and `progress` of the way through the moves."""
    clock = block.clock[0]
    if clock.weighted < clock.counters:
        _add_moves(block, time, progress)


@inner
def _add_moves(block: Block, time: float, progress: float) -> None:
    clock = block.clock[0]
    y = block.y
    moves = block.k[1]
    added = block.k[2]
    for i in range(clock.states):
        moves[i] += progress * (y[i] - moves[i])
    for i in range(clock.states, clock.weighted):
        moves[i] = y[i] - moves[i]
    call_kernel(clock.weigh, time, clock.side, moves, added, block.work, block.tables)
    for i in range(clock.weighted, clock.counters):
        y[i] += added[i - clock.weighted]


@inner
def weigh_step(block: Block, time: float) -> None:
    """Complete `delta`, which holds a step's change in the states and in the plain counts."""
    clock = block.clock[0]
    moves = block.k[1]
    for i in range(clock.weighted):
        moves[i] = block.y[i] if i < clock.states else block.delta[i]
    call_kernel(clock.weigh, time, clock.side, moves, block.delta[clock.weighted :], block.work, block.tables)

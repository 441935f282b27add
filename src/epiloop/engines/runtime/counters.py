"""Weighted counts on the engines that move whole people: each move adds the factor that holds for it.

These engines have no use for the block's stages, so two of them serve as room to work in.
"""

from epiloop.engines.jit.decorators import call_kernel, inlined, inner
from epiloop.engines.runtime.block import Block


@inlined
def before_moves(block: Block) -> None:
    now = block.clock[0]
    if now.weighted < now.counters:
        for i in range(now.weighted):
            block.k[1, i] = block.y[i]


@inlined
def after_moves(block: Block, time: float, progress: float) -> None:
    """Add the moves since `before_moves`. Factors are read at `time`, and `progress` of the way through the moves."""
    now = block.clock[0]
    if now.weighted < now.counters:
        _add_moves(block, time, progress)


@inner
def _add_moves(block: Block, time: float, progress: float) -> None:
    now = block.clock[0]
    y = block.y
    moves = block.k[1]
    added = block.k[2]
    for i in range(now.states):
        moves[i] += progress * (y[i] - moves[i])
    for i in range(now.states, now.weighted):
        moves[i] = y[i] - moves[i]
    call_kernel(now.weigh, time, now.side, moves, added, block.work, block.tables)
    for i in range(now.weighted, now.counters):
        y[i] += added[i - now.weighted]


@inner
def weigh_step(block: Block, time: float) -> None:
    """Complete `delta`, which holds a step's change in the states and in the plain counts."""
    now = block.clock[0]
    moves = block.k[1]
    for i in range(now.weighted):
        moves[i] = block.y[i] if i < now.states else block.delta[i]
    call_kernel(now.weigh, time, now.side, moves, block.delta[now.weighted :], block.work, block.tables)

"""Many events at once, with no approximation.

In K events the counts cannot leave a known box, and within it each hazard has a lower and an upper bound. Candidates
come at the upper bounds, and each is an event with the chance hazard / upper bound. That is thinning, which is exact.
A candidate that falls under the lower bound is an event whatever the state, so a streak of them is one multinomial
draw; only the few in doubt need the hazards. Work grows with the square root of the population.
"""

import math

import numpy as np

from epiloop.engines.jit.decorators import inner
from epiloop.engines.jit.numba_internals import call_kernel
from epiloop.engines.runtime.block import Block
from epiloop.engines.runtime.random_streams import binomial, exponential, gamma, uniform
from epiloop.engines.stochastic.chain import Chain
from epiloop.engines.stochastic.direct_method import choose, happen

# Below this batch single events are faster, so some of them pass before the next try.
_LEAST_BATCH = 32.0
_CALM = 256.0
_MOST_BATCH = 1e12
# The batch is sized for this many candidates in doubt.
_DOUBTFUL = 1.5


@inner
def _bound(block: Block, chain: Chain, batch: float) -> bool:
    """Fill the rows of `limits`: lower and upper bounds, then running sums of the first and of the gap."""
    now = block.clock[0]
    head = chain.head[0]
    box = chain.box
    limits = chain.limits
    for state in range(len(chain.whole)):
        fall = batch * chain.reach[0, state]
        rise = batch * chain.reach[1, state]
        for i in range(state * head.groups, (state + 1) * head.groups):
            box[i], box[now.states + i] = block.y[i] - min(fall, abs(block.y[i])), block.y[i] + rise
    call_kernel(head.bounds, now.t, now.side, box, limits, block.work, block.tables)
    sure = doubt = 0.0
    valid = True
    for cell in range(limits.shape[1]):
        valid &= 0 <= limits[0, cell] <= limits[1, cell] < math.inf
        sure += limits[0, cell] * chain.jumping[cell]
        doubt += (limits[1, cell] - limits[0, cell]) * chain.jumping[cell]
        limits[2, cell] = sure
        limits[3, cell] = doubt
    return valid and sure > 0


@inner
def _take_streak(block: Block, chain: Chain, count: float) -> None:
    chain.own[0].events += count
    taken = 0.0
    for cell in range(len(chain.jumping) - 1, -1, -1):
        share = chain.limits[0, cell] * chain.jumping[cell] / chain.limits[2, cell]
        people = binomial(chain.stream, count - taken, share)
        if people > 0:
            happen(block, chain, cell, people)
            taken += people


@inner
def leap(block: Block, chain: Chain, time: float, end: float) -> float:
    """One batch from `time`, if it is worth it. Returns the time reached."""
    now = block.clock[0]
    own = chain.own[0]
    stream = chain.stream
    limits = chain.limits
    batch = np.floor(max(own.batch, _LEAST_BATCH))
    valid = _bound(block, chain, batch)
    total = limits[2, -1] + limits[3, -1]
    doubt = limits[3, -1]
    doubtful = batch * doubt / total if valid else math.inf
    own.batch = min(batch * min(max(math.sqrt(_DOUBTFUL / doubtful), 0.25), 2.0), _MOST_BATCH)
    own.calm = _CALM if own.batch < _LEAST_BATCH else 0.0
    own.passes += 5
    if doubtful > 8 * _DOUBTFUL:
        return time
    elapsed = gamma(stream, batch) / total
    if time + elapsed < end:
        time += elapsed
    else:  # given the last candidate's time, the others are uniform before it
        batch = binomial(stream, batch - 1, (end - time) / elapsed)
        time = end
    decay = -math.log1p(-doubt / total)
    while batch > 0:
        streak = min(np.floor(exponential(stream) / decay), batch) if doubt > 0 else batch
        _take_streak(block, chain, streak)
        batch -= streak + 1
        own.passes += 6
        if batch >= 0:
            cell = choose(limits[3], uniform(stream) * doubt)
            call_kernel(
                chain.head[0].hazards, now.t, now.side, block.y, chain.hazards, block.work, block.tables
            )
            if uniform(stream) * (limits[1, cell] - limits[0, cell]) < chain.hazards[cell] - limits[0, cell]:
                happen(block, chain, cell, 1.0)
                own.events += 1
    return time

"""Many events at once, with no approximation: thinning (Lewis and Shedler 1979) between bounds on the hazards.

In K events the counts cannot leave a known box, and within it each hazard a has bounds l ≤ a ≤ u, as in the
rejection-based algorithm of Thanh, Priami and Zunino (2014). Candidates arrive at the rate u, and each is accepted
with probability a / u. A share l / u is accepted whatever the state, so a streak of those is one multinomial draw;
only the few undecided ones need the hazards. Work grows with the square root of the population.
"""

import math

import numpy as np

from epiloop.engines.jit.decorators import inner
from epiloop.engines.jit.numba_internals import call_kernel
from epiloop.engines.runtime.block import Block
from epiloop.engines.runtime.random_streams import binomial, exponential, gamma, uniform
from epiloop.engines.stochastic.chain import Chain
from epiloop.engines.stochastic.direct_method import choose, fire

# Below this batch single events are faster, so some of them pass before the next try.
_LEAST_BATCH = 32.0
_SINGLE_EVENTS = 256.0
_MOST_BATCH = 1e12
# The batch is sized for this many undecided candidates.
_UNDECIDED = 1.5


@inner
def _bound(block: Block, chain: Chain, batch: float) -> bool:
    """Fill the rows of `limits`: lower and upper bounds, then running sums of the first and of the gap."""
    clock = block.clock[0]
    head = chain.head[0]
    box = chain.box
    limits = chain.limits
    for state in range(len(chain.is_count)):
        fall = batch * chain.largest_change[0, state]
        rise = batch * chain.largest_change[1, state]
        for i in range(state * head.groups, (state + 1) * head.groups):
            box[i] = block.y[i] - min(fall, abs(block.y[i]))
            box[clock.states + i] = block.y[i] + rise
    call_kernel(head.bounds, clock.t, clock.side, box, limits, block.work, block.tables)
    lower_sum = gap = 0.0
    valid = True
    for cell in range(limits.shape[1]):
        valid &= 0 <= limits[0, cell] <= limits[1, cell] < math.inf
        lower_sum += limits[0, cell] * chain.jumping[cell]
        gap += (limits[1, cell] - limits[0, cell]) * chain.jumping[cell]
        limits[2, cell] = lower_sum
        limits[3, cell] = gap
    return valid and lower_sum > 0


@inner
def _take_streak(block: Block, chain: Chain, count: float) -> None:
    chain.sampler[0].events += count
    taken = 0.0
    for cell in range(len(chain.jumping) - 1, -1, -1):
        share = chain.limits[0, cell] * chain.jumping[cell] / chain.limits[2, cell]
        people = binomial(chain.stream, count - taken, share)
        if people > 0:
            fire(block, chain, cell, people)
            taken += people


@inner
def leap(block: Block, chain: Chain, time: float, end: float) -> float:
    """One batch from `time`, if it is worth it. Returns the time reached."""
    clock = block.clock[0]
    sampler = chain.sampler[0]
    stream = chain.stream
    limits = chain.limits
    batch = np.floor(max(sampler.batch, _LEAST_BATCH))
    valid = _bound(block, chain, batch)
    total = limits[2, -1] + limits[3, -1]
    gap = limits[3, -1]
    undecided = batch * gap / total if valid else math.inf
    # The gap grows with the batch, so the undecided candidates grow with its square.
    growth = min(max(math.sqrt(_UNDECIDED / undecided), 0.25), 2.0)
    sampler.batch = min(batch * growth, _MOST_BATCH)
    sampler.single_events = _SINGLE_EVENTS if sampler.batch < _LEAST_BATCH else 0.0
    sampler.evaluations += 5
    if undecided > 8 * _UNDECIDED:
        return time
    elapsed = gamma(stream, batch) / total
    if time + elapsed < end:
        time += elapsed
    else:  # given the last candidate's time, the others are uniform before it
        batch = binomial(stream, batch - 1, (end - time) / elapsed)
        time = end
    # The streak before the next undecided candidate is geometric, drawn as the floor of an exponential.
    decay = -math.log1p(-gap / total)
    while batch > 0:
        streak = min(np.floor(exponential(stream) / decay), batch) if gap > 0 else batch
        _take_streak(block, chain, streak)
        batch -= streak + 1
        sampler.evaluations += 6
        if batch >= 0:
            cell = choose(limits[3], uniform(stream) * gap)
            call_kernel(
                chain.head[0].hazards, clock.t, clock.side, block.y, chain.hazards, block.work, block.tables
            )
            if uniform(stream) * (limits[1, cell] - limits[0, cell]) < chain.hazards[cell] - limits[0, cell]:
                fire(block, chain, cell, 1.0)
                sampler.events += 1
    return time

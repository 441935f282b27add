"""One step of a block: the explicit Runge-Kutta 5(4) pair of Tsitouras (2011), or forward Euler.

    k_i = f(t + c_i h, y + h Σ_j a_ij k_j),   Δy = h Σ_j a_7j k_j,   error = h Σ_j e_j k_j.

The pair is of order 5, with an embedded error estimate and dense output of order 4. Its last stage is the next
step's first (FSAL). With the error in the maximum norm and scaled by its tolerance, a step is accepted when that
is at most 1, and the next is 0.9 h error^(-1/5). Where a run is stiff, `ode.rosenbrock` makes the attempts,
under the same control.

A stepper leaves its step size in `taken`, its change in `delta` and its dense output in `dense`.
"""

import math

import numpy as np

from epiloop.engines.feedback.continuous import update_continuous_signals
from epiloop.engines.feedback.sensors import TIME_EPSILON
from epiloop.engines.jit.decorators import inlined, inlined_noalias, inner
from epiloop.engines.jit.numba_internals import call_address, call_kernel
from epiloop.engines.runtime.block import Block, DelayCall, Status
from epiloop.engines.stepping.stiffness import (
    STABILITY_LIMIT,
    fastest_rate,
    has_stalled,
    is_test_due,
    turn_implicit,
    weigh_explicit_step,
)
from epiloop.model.expressions.tree import Floats

# The Butcher tableau: nodes, stage weights, error weights, and the weights of x⁴ in the dense output.
# fmt: off
_C = np.array([0, 0.161, 0.327, 0.9, 0.9800255409045097, 1, 1])
_A = np.array([
    [0, 0, 0, 0, 0, 0],
    [0.161, 0, 0, 0, 0, 0],
    [-0.008480655492356989, 0.335480655492357, 0, 0, 0, 0],
    [2.8971530571054935, -6.359448489975075, 4.3622954328695815, 0, 0, 0],
    [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525, 0, 0],
    [5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383, 0],
    [0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774],
])
_E = np.array([
    -0.001780011052225777, -0.0008164344596567469, 0.007880878010261995, -0.1447110071732629,
    0.5823571654525552, -0.45808210592918697, 1 / 66,
])
_D = np.array([
    -1.0530884977290216, 0.1017, 2.490627285651253, -16.548102889244902, 47.37952196281928, -34.87065786149661, 2.5,
])
# fmt: on
_LAST_TWO_STAGES = _A[6] - _A[5]

# In one spell. A fast stage that empties may need half of them.
_MOST_FORCED_STEPS = 5000
_ROOT_BITS = int(1.2 * (1023 - 0.05) * 2**52)


@inlined
def call_delays(block: Block, call: DelayCall) -> bool:
    """Let the delay module act, if the model has delays. True if it objects."""
    address = block.clock[0].delays
    return bool(address != 0 and call_address(address, block, call.value) != 0)


@inlined
def read_lags(block: Block, time: float, offset: float) -> None:
    """Bring the lags up to `time`. `offset` picks the side of a discontinuity."""
    clock = block.clock[0]
    if clock.delays:
        clock.lag_time = time
        clock.lag_side = time + offset
        call_delays(block, DelayCall.READ)


@inlined
def evaluate_rates(block: Block, time: float, offset: float, variables: Floats, out: Floats) -> None:
    clock = block.clock[0]
    read_lags(block, time, offset)
    if clock.has_smooth_loops:
        update_continuous_signals(block, time, offset, variables)
    call_kernel(clock.rates, time, clock.side, variables, out, block.work, block.tables)


@inner
def _stages(block: Block, h: float) -> None:
    """Fill k[1] to k[6]."""
    clock = block.clock[0]
    for stage in range(1, 7):
        _stage_state(stage, h, clock.read, block.y, block.k, block.trial, block.delta)
        evaluate_rates(block, clock.t + _C[stage] * h, -TIME_EPSILON, block.trial, block.k[stage])


@inlined_noalias
def _stage_state(stage: int, h: float, read: int, y: Floats, k: Floats, trial: Floats, delta: Floats) -> None:
    """Each stage has a loop of its own, so that each can be vectorised."""
    a0 = h * _A[stage, 0]
    a1 = h * _A[stage, 1]
    a2 = h * _A[stage, 2]
    a3 = h * _A[stage, 3]
    a4 = h * _A[stage, 4]
    a5 = h * _A[stage, 5]
    if stage == 1:
        for i in range(read):
            trial[i] = y[i] + a0 * k[0, i]
    elif stage == 2:
        for i in range(read):
            trial[i] = y[i] + (a0 * k[0, i] + a1 * k[1, i])
    elif stage == 3:
        for i in range(read):
            trial[i] = y[i] + (a0 * k[0, i] + a1 * k[1, i] + a2 * k[2, i])
    elif stage == 4:
        for i in range(read):
            trial[i] = y[i] + (a0 * k[0, i] + a1 * k[1, i] + a2 * k[2, i] + a3 * k[3, i])
    elif stage == 5:
        for i in range(read):
            trial[i] = y[i] + (a0 * k[0, i] + a1 * k[1, i] + a2 * k[2, i] + a3 * k[3, i] + a4 * k[4, i])
    else:
        for i in range(len(y)):
            delta[i] = a0 * k[0, i] + a1 * k[1, i] + a2 * k[2, i] + a3 * k[3, i] + a4 * k[4, i] + a5 * k[5, i]
            trial[i] = y[i] + delta[i]


@inlined
def error_scales(block: Block, h: float, sizes: Floats) -> None:
    """What each variable's error is relative to, given the step's end in `trial` and the rates there in k[6]."""
    clock = block.clock[0]
    y = block.y
    trial = block.trial
    floor = block.floor[0]
    k0 = block.k[0]
    k6 = block.k[6]
    for i in range(clock.states):
        sizes[i] = max(abs(y[i]), abs(trial[i])) + floor[i]
    # A counter is judged by what it counts in some days, and a watched value by its own size.
    for i in range(clock.states, clock.counters):
        sizes[i] = 10 * max(abs(k0[i]), abs(k6[i])) + floor[i]
    for c in range(len(block.loops)):
        i = clock.counters + c
        sizes[i] = max(h, 0.01) * (max(abs(k0[i]), abs(k6[i])) + block.loops[c].scale) + 1e-300


@inner
def _error(block: Block, h: float, is_read: bool) -> float:
    """The largest local error over its tolerance, in any variable of any lane; NaN if any is not finite.

    If the step `is_read` within, it also leaves the dense output, which takes the same stages.
    """
    dense = block.dense
    error_scales(block, h, dense[0])
    if is_read:
        worst = _error_and_quartic(
            h, block.k, block.trial, block.delta, dense[0], dense[1], dense[2], dense[3]
        )
    else:
        worst = _error_alone(block.k, block.trial, dense[0])
    return float(np.int64(worst).view(np.float64) * h / block.clock[0].tolerance)


@inlined
def _error_bits(k: Floats, i: int, end: float, scale: float) -> int:
    """Sizes of floats order as their bits do, with NaN on top, and a maximum of integers vectorises."""
    error = _E[0] * k[0, i] + _E[1] * k[1, i] + _E[2] * k[2, i] + _E[3] * k[3, i]
    error += _E[4] * k[4, i] + _E[5] * k[5, i] + _E[6] * k[6, i]
    return int(np.float64(abs(error / scale + 0 * end)).view(np.int64))  # 0 * inf is NaN


@inlined
def _error_alone(k: Floats, end: Floats, scales: Floats) -> int:
    worst = 0
    for i in range(len(end)):
        worst = max(worst, _error_bits(k, i, end[i], scales[i]))
    return worst


@inlined_noalias
def _error_and_quartic(
    h: float,
    k: Floats,
    end: Floats,
    delta: Floats,
    linear: Floats,
    square: Floats,
    cube: Floats,
    fourth: Floats,
) -> int:
    """The quartic has the x⁴ term of `_D`, and matches y and its derivative at both ends.

    `linear` comes with the errors' scales.
    """
    worst = 0
    for i in range(len(delta)):
        worst = max(worst, _error_bits(k, i, end[i], linear[i]))
        early = _D[0] * k[0, i] + _D[1] * k[1, i] + _D[2] * k[2, i] + _D[3] * k[3, i]
        fourth[i] = h * (early + _D[4] * k[4, i] + _D[5] * k[5, i] + _D[6] * k[6, i])
        linear[i] = h * k[0, i]
        cube[i] = h * (k[0, i] + k[6, i]) - 2 * (delta[i] + fourth[i])
        square[i] = delta[i] - linear[i] - cube[i] - fourth[i]
    return worst


@inlined
def _inverse_fifth_root(x: float) -> float:
    """x^(-1/5) to 0.5%, and never more. The next step waits for it, and `pow` takes as long as a small model's stage.

    A float's bits are nearly its logarithm, which gives the start for one step of Newton's method.
    """
    x = max(x, 1e-30)
    root = float(np.int64(_ROOT_BITS - np.float64(x).view(np.int64) // 5).view(np.float64))
    square = root * root
    return root * (1.2 - 0.2 * (x * root) * (square * square))


@inlined
def shortest_step(block: Block) -> float:
    """A step of this length is taken whatever its error."""
    return float(1e-12 * max(abs(block.clock[0].t), 1.0))


@inner
def adaptive_step(block: Block, next_read: float) -> Status:
    """The longest step towards the next stop that every lane can take within the tolerance.

    One that ends before `next_read` may leave no dense output.
    """
    clock = block.clock[0]
    shortest = shortest_step(block)
    growth = 8.0
    while True:
        room = clock.stop - clock.t
        h = clock.taken = min(clock.h, clock.max_step, room)
        is_free = h == clock.h
        is_explicit = not clock.is_implicit
        if is_explicit:
            _stages(block, h)
            error = _error(block, h, next_read - clock.t <= h)
        else:
            call_address(clock.implicit, block, 0)
            error = clock.error
        if is_free and has_stalled(block):
            return Status.STALLED
        factor = 0.9 * _inverse_fifth_root(error) if math.isfinite(error) else 0.0
        if error <= 1:
            clock.h = max(h * min(factor, growth), shortest if is_free else clock.h)
            if h > 1e6 * shortest:
                clock.forced_steps = 0
            break
        if h > shortest:
            clock.h = max(h * max(factor, 0.1), shortest)
            growth = 1.0
        elif is_explicit and _is_unstable(block, h):
            if turn_implicit(block, STABILITY_LIMIT) != Status.OK:
                return Status.STIFF
        else:
            # A rate that jumps with the state cannot be resolved, but so short a step across it costs nothing.
            clock.forced_steps += 1
            if not math.isfinite(error):
                return Status.NOT_FINITE
            if clock.forced_steps > _MOST_FORCED_STEPS:
                return Status.STALLED
            break
    if is_explicit and is_free and is_test_due(block, h):
        return weigh_explicit_step(block, h, _LAST_TWO_STAGES)
    return Status.OK


@inlined
def _is_unstable(block: Block, h: float) -> bool:
    """Whether some rate is too fast for the explicit attempt just made, and the implicit method could take over."""
    fastest, _ = fastest_rate(block, h, _LAST_TWO_STAGES)
    return bool(h * fastest > STABILITY_LIMIT and math.isfinite(block.clock[0].least_stiff_steps))


@inner
def euler(block: Block) -> Status:
    """Forward Euler, Δy = h f(t, y), for the discrete engine: each rate, times the step, is a probability."""
    clock = block.clock[0]
    clock.taken = h = clock.stop - clock.t
    finite = True
    for i in range(len(block.y)):
        block.delta[i] = block.dense[0, i] = h * block.k[0, i]
        finite &= math.isfinite(block.y[i] + block.delta[i])
    return Status.OK if finite else Status.NOT_FINITE

"""One attempt at a step of Rodas5P (Steinebach 2023, BIT Numerical Mathematics 63, 27), a Rosenbrock method.

    (I / (γ h) - J) u_i = f(t + c_i h, y + Σ_j a_ij u_j) + Σ_j C_ij u_j / h + d_i h ∂f/∂t,   Δy = Σ_j a_8j u_j + u_8.

It is of order 5, L-stable and stiffly accurate. u_8 estimates the error to order 4, and the dense output has order 4.
J = ∂f/∂y is exact, and includes the feedback of continuous policies.

A stiff component is accurate at the end of a step however long that is, but not within it. So the dense output p is
checked too: its defect f(p) - p' halfway, multiplied by (I / (γ h) - J)⁻¹, estimates the error there.

The solver calls `serve` by its address, so only a stiff model pays for compiling this.
"""

import math

import numpy as np

from epiloop.engines.feedback.continuous import is_continuous
from epiloop.engines.feedback.sensors import TIME_EPSILON
from epiloop.engines.jit.decorators import inlined, inlined_noalias, inner
from epiloop.engines.jit.numba_internals import call_kernel
from epiloop.engines.runtime.block import Block
from epiloop.engines.stepping.solver import state_at
from epiloop.engines.stepping.steppers import error_scales, evaluate_rates, shortest_step
from epiloop.engines.stepping.stiffness import weigh_implicit_step
from epiloop.model.expressions.tree import Floats

# fmt: off
GAMMA = 0.21193756319429014
NODES = np.array([0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1])
D = np.array([GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0])
_SIXTH = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946]
# The last row gives Δy.
A = np.array([
    [0, 0, 0, 0, 0, 0, 0, 0],
    [3, 0, 0, 0, 0, 0, 0, 0],
    [2.849394379747939, 0.45842242204463923, 0, 0, 0, 0, 0, 0],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584, 0, 0, 0, 0, 0],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641, 0, 0, 0, 0],
    [*_SIXTH, 0, 0, 0],
    [*_SIXTH, 1, 0, 0],
    [*_SIXTH, 1, 1, 0],
    [*_SIXTH, 1, 1, 1],
])
C = np.array([
    [0, 0, 0, 0, 0, 0, 0, 0],
    [-14.155112264123755, 0, 0, 0, 0, 0, 0, 0],
    [-17.97296035885952, -2.859693295451294, 0, 0, 0, 0, 0, 0],
    [147.12150275711716, -1.41221402718213, 71.68940251302358, 0, 0, 0, 0, 0],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306, 0, 0, 0, 0],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471, 0, 0, 0],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662, 0, 0],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627, 0],
])
# The dense output is y + x (Δy + (1 - x) (w_1 + x (w_2 + x w_3))), with w_r = Σ_j H_rj u_j.
_H = np.array([
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722],
])
# fmt: on
# The same by powers of x.
DENSE = np.array([A[8] + _H[0], _H[1] - _H[0], _H[2] - _H[1], -_H[2]])

# The rows of `block.stages`: each u_i, and then these.
_STAGES = 8
_TIME_DERIVATIVE = 8
_SPARE = 9
_EIGENVECTOR = 10
ROWS = 11
_POWER_ITERATIONS = 12


def serve(block: Block, _: int) -> int:
    """Try a step of `clock.taken`. It leaves the error over its tolerance in `clock.error`."""
    _attempt(block)
    return 0


@inner
def _attempt(block: Block) -> None:
    clock = block.clock[0]
    h = clock.taken
    _seed_power_method(block)
    fastest = _power_iteration(block, h)
    # So short a step would be taken whatever its error, and would damp what explodes.
    if h <= shortest_step(block) and _explodes(block, h):
        clock.error = math.inf
        return
    _linearize(block, h)
    _stages(block, h)
    _interpolate(block, h)
    clock.error = _error(block, h)
    if clock.error <= 1:
        weigh_implicit_step(block, h * abs(fastest))


@inner
def _explodes(block: Block, h: float) -> bool:
    """Whether the fastest mode grows, and too fast for this step."""
    growth = math.inf
    for iteration in range(_POWER_ITERATIONS):
        eigenvalue = _power_iteration(block, h)
        if 2 * iteration >= _POWER_ITERATIONS:
            growth = min(growth, eigenvalue)
    return h * growth > 0.5


@inner
def _seed_power_method(block: Block) -> None:
    """Start afresh after explicit steps. Later, a little of every direction finds a mode that has turned fast."""
    vector = block.stages[_EIGENVECTOR]
    kept = 1.0 if block.clock[0].implicit_steps else 0.0
    for i in range(block.clock[0].states):
        scattered = ((i * 40503) & 255) / 128 - 0.99
        vector[i] = kept * vector[i] + (1.001 - kept) * scattered


@inner
def _power_iteration(block: Block, h: float) -> float:
    """The Jacobian's dominant eigenvalue in any lane, by one more step of the power method, with differences."""
    clock = block.clock[0]
    y = block.y
    trial = block.trial
    rates = block.k[0]
    moved = block.k[1]
    sizes = block.k[2]
    vector = block.stages[_EIGENVECTOR]
    for i in range(len(y)):
        trial[i] = y[i]
    for i in range(clock.states):
        sizes[i] = 1e-7 * (abs(y[i]) + h * abs(rates[i]))
        trial[i] += vector[i] * sizes[i]
    evaluate_rates(block, clock.t, TIME_EPSILON, trial, moved)
    for i in range(clock.states):
        image = (moved[i] - rates[i]) / sizes[i]
        moved[i] = image if abs(image) < math.inf else 0.0
    largest = np.int64(0)
    for i in range(clock.states):
        largest = max(largest, np.float64(abs(moved[i])).view(np.int64))
    radius = float(np.int64(largest).view(np.float64))
    scale = 1 / (radius + 1e-300)
    agreement = 0
    for i in range(clock.states):
        image = scale * moved[i]
        agreement += (image * vector[i] > 0.5) - (image * vector[i] < -0.5)
        vector[i] = image
    return radius if agreement > 0 else -radius


@inner
def _linearize(block: Block, h: float) -> None:
    """Find ∂f/∂t, and factor I / (γ h) - J."""
    clock = block.clock[0]
    partials = block.partials
    if _depends_on_time(block):
        _time_derivative(block, h)
    call_kernel(clock.jacobian, clock.t, clock.side, block.y, partials, block.work, block.tables)
    if clock.has_smooth_loops:
        _feedback_gains(block)
    # Where a derivative is infinite, as a square root's is at zero, the step's error control takes over.
    for i in range(len(partials)):
        partials[i] = partials[i] if abs(partials[i]) < math.inf else 0.0
    shift = 1 / (GAMMA * h)
    call_kernel(clock.factor, shift, 0.0, partials, block.factors, block.stages[_SPARE], block.pattern)


@inlined
def _depends_on_time(block: Block) -> bool:
    clock = block.clock[0]
    return bool(clock.reads_time or clock.has_smooth_loops or clock.delays)


@inner
def _time_derivative(block: Block, h: float) -> None:
    """By a one-sided difference of second order, since lags and sensors read a history that the graph does not hold.

    It leaves the lags and signals at the present time.
    """
    clock = block.clock[0]
    shift = (clock.t + max(1e-3 * h, 1e-15 * max(abs(clock.t), 1.0))) - clock.t
    for at in range(2, -1, -1):
        evaluate_rates(block, clock.t + at * shift, TIME_EPSILON, block.y, block.k[1 + at])
    now = block.k[1]
    near = block.k[2]
    far = block.k[3]
    derivative = block.stages[_TIME_DERIVATIVE]
    for i in range(len(now)):
        derivative[i] = (4 * (near[i] - now[i]) - (far[i] - now[i])) / (2 * shift)


@inner
def _feedback_gains(block: Block) -> None:
    """The derivative of each signal by its watched value, then by that value's integral. A delay leaves neither."""
    clock = block.clock[0]
    count = len(block.loops)
    gains = block.partials[len(block.partials) - clock.lanes - 2 * count :]
    for c in range(count):
        loop = block.loops[c]
        effort = block.work[c]
        gain = 0.0
        if is_continuous(block, c) and loop.delay == 0 and 0 < effort < 1:
            # The smooth rule is 1 - (1 - report / ceiling)^(2 power).
            gain = 2 * loop.power * (1 - effort) ** (1 - 0.5 / loop.power) * loop.ascertainment / loop.on
        gains[c] = 0.0 if loop.average > 0 else gain
        gains[count + c] = gain / loop.average if loop.average > 0 else 0.0


@inlined
def _combination(weights: Floats, row: int, u: Floats, i: int) -> float:
    """Σ_j weights[row, j] u_j, for variable i."""
    w = weights[row]
    early = w[0] * u[0, i] + w[1] * u[1, i] + w[2] * u[2, i] + w[3] * u[3, i]
    return float(early + (w[4] * u[4, i] + w[5] * u[5, i] + w[6] * u[6, i] + w[7] * u[7, i]))


@inlined_noalias
def _stage_sums(stage: int, h: float, y: Floats, u: Floats, state: Floats, right: Floats) -> None:
    """The stage's state, and its right-hand side without f."""
    inverse = 1 / h
    weight = D[stage] * h
    for i in range(len(y)):
        state[i] = y[i] + _combination(A, stage, u, i)
        right[i] = inverse * _combination(C, stage, u, i) + weight * u[_TIME_DERIVATIVE, i]


@inlined_noalias
def _add(first: Floats, second: Floats, out: Floats) -> None:
    for i in range(len(first)):
        out[i] = first[i] + second[i]


@inner
def _stages(block: Block, h: float) -> None:
    clock = block.clock[0]
    stages = block.stages
    right = block.k[2]
    for stage in range(_STAGES):
        u = stages[stage]
        for i in range(len(u)):
            u[i] = 0.0
    for stage in range(_STAGES):
        _stage_sums(stage, h, block.y, stages, block.trial, right)
        if stage:
            evaluate_rates(block, clock.t + NODES[stage] * h, -TIME_EPSILON, block.trial, block.k[1])
        u = stages[stage]
        _add(block.k[min(stage, 1)], right, u)
        call_kernel(clock.substitute, 0.0, 0.0, block.factors, u, u, block.pattern)


@inlined_noalias
def _step_sums(
    u: Floats, delta: Floats, linear: Floats, square: Floats, cube: Floats, fourth: Floats
) -> None:
    for i in range(len(delta)):
        delta[i] = _combination(A, _STAGES, u, i)
        linear[i] = _combination(DENSE, 0, u, i)
        square[i] = _combination(DENSE, 1, u, i)
        cube[i] = _combination(DENSE, 2, u, i)
        fourth[i] = _combination(DENSE, 3, u, i)


@inner
def _interpolate(block: Block, h: float) -> None:
    """Fill `delta` and `dense`, with the rates halfway in k[1] and those at the end in k[6]."""
    clock = block.clock[0]
    y = block.y
    trial = block.trial
    delta = block.delta
    dense = block.dense
    _step_sums(block.stages, delta, dense[0], dense[1], dense[2], dense[3])
    if len(block.loops):
        state_at(block, 0.25, trial)
        evaluate_rates(block, clock.t + h / 4, -TIME_EPSILON, trial, block.k[3])
    state_at(block, 0.5, trial)
    evaluate_rates(block, clock.t + h / 2, -TIME_EPSILON, trial, block.k[1])
    for i in range(len(y)):
        trial[i] = y[i] + delta[i]
    evaluate_rates(block, clock.t + h, -TIME_EPSILON, trial, block.k[6])
    # A sensor reads the derivative of its integral, so that matches the watched value at x = 0, 1/4 and 1.
    for i in range(clock.counters, len(y)):
        first = h * block.k[0, i]
        last = h * block.k[6, i]
        dense[0, i] = first
        dense[3, i] = 16 / 3 * h * block.k[3, i] - first + 5 / 3 * last - 6 * delta[i]
        dense[2, i] = first + last - 2 * (delta[i] + dense[3, i])
        dense[1, i] = delta[i] - first - dense[2, i] - dense[3, i]


@inner
def _error(block: Block, h: float) -> float:
    """The largest error over its tolerance, at the end of the step or halfway; NaN if any is not finite."""
    clock = block.clock[0]
    count = len(block.y)
    halfway = block.k[1]
    last = block.k[6]
    sizes = block.k[2]
    at_end = block.stages[_STAGES - 1]
    within = block.stages[_SPARE]
    delta = block.delta
    cube = block.dense[2]
    fourth = block.dense[3]
    inverse = 1 / h
    for i in range(count):
        within[i] = halfway[i] - inverse * (delta[i] - 0.25 * cube[i] - 0.5 * fourth[i])
    for i in range(count, len(within)):
        within[i] = 0.0
    call_kernel(clock.substitute, 0.0, 0.0, block.factors, within, within, block.pattern)
    # What a sensor reads is the derivative, whose error is the defect in full.
    for i in range(clock.counters, count):
        within[i] /= GAMMA
    error_scales(block, h, sizes)
    worst = np.int64(0)
    for i in range(count):
        error = max(abs(at_end[i]), abs(within[i])) / sizes[i]
        scaled = abs(error + 0 * (within[i] + last[i] + delta[i]))  # 0 * inf is NaN
        worst = max(worst, np.float64(scaled).view(np.int64))
    return float(np.int64(worst).view(np.float64) / clock.tolerance)

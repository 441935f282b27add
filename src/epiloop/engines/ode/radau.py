"""The fallback for a stiff run: SciPy's Radau takes the steps, and the compiled solver does the rest."""

import numpy as np
from scipy.integrate import Radau

from epiloop.engines.feedback.sensors import TIME_EPSILON
from epiloop.engines.jit.decorators import entry
from epiloop.engines.runtime.block import Block, Output, Status
from epiloop.engines.stepping.event_handling import leave_stop
from epiloop.engines.stepping.solver import close_step, emit
from epiloop.engines.stepping.steppers import evaluate_rates
from epiloop.model.expressions.tree import Floats

# Radau's dense output is a cubic, so its values at three points give its coefficients.
_NODES = np.array([1 / 3, 2 / 3, 1.0])
_TO_POWERS = np.linalg.inv(_NODES[:, None] ** np.arange(1, 4))
_PACE_WINDOW = 2000


@entry
def _slopes(block: Block, time: float, variables: Floats, out: Floats) -> None:
    evaluate_rates(block, time, TIME_EPSILON if time == block.clock[0].t else -TIME_EPSILON, variables, out)


@entry
def _close(block: Block, output: Output) -> int:
    now = block.clock[0]
    status = close_step(block, output)
    stopped = now.at_stop
    if status == Status.OK and stopped:
        status = leave_stop(block)
    if status == Status.OK and now.t >= now.until:
        emit(block, output, now.t + TIME_EPSILON)
    now.at_stop = stopped
    return status.value


def finish(block: Block, output: Output) -> Status:
    """Take a block of one lane from where the explicit solver gave up to the end."""
    now = block.clock[0]
    states = int(now["states"])
    # Radau lets counters and watched values accumulate, where the block restarts them at every step.
    offset = np.zeros(len(block.y))

    def rates(time: float, y: Floats) -> Floats:
        out = np.empty(len(y))
        _slopes(block, time, y - offset, out)
        return out

    radau = None
    steps = 0
    checked_at = float(now["t"])
    while now["t"] < now["until"]:
        if block.cancel[0]:
            return Status.CANCELLED
        if radau is None:
            offset[:] = 0
            floor = block.floor[1] / block.floor_ratio
            floor[int(now["counters"]) :] = block.loops["scale"] + 1e-300
            tolerance = max(float(now["tolerance"]), 1e-12)
            radau = Radau(
                rates, now["t"], block.y.copy(), now["stop"], now["max_step"], tolerance, tolerance * floor
            )
        before = radau.y.copy()
        try:
            with np.errstate(all="ignore"):
                radau.step()
        except ValueError:  # a Jacobian that is not finite
            return Status.NOT_FINITE
        if radau.status == "failed":
            return Status.STALLED
        now["taken"] = radau.t - now["t"]
        block.delta[:] = radau.y - before
        block.dense[:3] = _TO_POWERS @ (radau.dense_output()(now["t"] + now["taken"] * _NODES).T - before)
        block.dense[3] = 0
        offset[states:] = radau.y[states:]
        if (status := Status(_close(block, output))) != Status.OK:
            return status
        if now["at_stop"]:
            radau = None
        if (steps := steps + 1) % _PACE_WINDOW == 0:
            if now["t"] - checked_at < 1e-4 * _PACE_WINDOW:
                return Status.STALLED
            checked_at = float(now["t"])
    return Status.OK

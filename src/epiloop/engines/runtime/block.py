"""The whole state of a block of runs that advance together, one run in each lane."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epiloop.compiler.backends.llvm.kernels import KERNELS
from epiloop.engines.jit.numba_internals import by_reference
from epiloop.model.expressions.tree import Floats
from epiloop.model.rules.base import HISTORY_DAYS, HISTORY_SERIES, MOST_LEVELS, MOST_SETTINGS, STATE_SIZE

# SciPy's implicit solver needs a dense Jacobian.
MOST_IMPLICIT_VARIABLES = 1500


class Status(IntEnum):
    OK = 0
    GUARD = 1
    NOT_FINITE = 2
    STIFF = 3
    STALLED = 4
    CHATTER = 5
    HISTORY_FULL = 6
    BAD_JUMP = 7
    CANCELLED = 8
    RULE_FAILED = 9


class ControllerCall(IntEnum):
    """When the solver calls the sampled-data controller: as a run starts, at a stop, and before it remembers a step."""

    OPEN = 0
    STOP = 1
    STEP = 2


class ReportField(IntEnum):
    """What the report buffer holds for each day and channel. WEIGHT is by the days of delay."""

    TRUE = 0
    ARRIVED = 1
    REPORTED = 2
    WEIGHT = 3


def _record(floats: str, integers: str, **arrays: tuple[int, ...]) -> np.dtype[Any]:
    fields: list[Any] = [(name, "f8") for name in floats.split()]
    fields += [(name, "i8") for name in integers.split()]
    fields += [(name, "f8", shape) for name, shape in arrays.items()]
    return np.dtype(fields, align=True)


# `stop` is the next time at which the solver must stop, and `scheduled` the next that is known in advance.
# `states`, `counters` and `size` are where the states, the counters and the watched values end in `y`.
# The weighted counters are the last, and begin at `weighted`.
CLOCK = _record(
    "t first until stop scheduled side previous h taken max_step tolerance steps_a_day look_back checked_at",
    " ".join(KERNELS) + " lanes groups states weighted counters size start_slacks running_slacks"
    " at_stop is_initial has_smooth_loops has_jumps can_fall_back history_steps attempts forced_steps output run runs"
    " sampled_data has_metrics callback",
)
# One loop in one lane. `total` is the integral of the watched value so far, `near` and `far` are hints for
# finding the two ends of the averaging window in the history, and `scale` sizes the tolerance.
LOOP = _record(
    "delay ascertainment average review at on off hold power at_start"
    " initial total due held_until switched_at crossing scale",
    "mode active near far flips",
)
# The fields of `rules.Controller`, then the sensor's. `before` stands for the reports before the first of `days`,
# and `decide` and `update` are the addresses of the rule's functions.
CONTROLLER = _record(
    "t report output score due before log_sd weighed",
    "days decisions levels decide update failed weights",
    settings=(MOST_SETTINGS,),
    edges=(MOST_LEVELS - 1,),
    state=(STATE_SIZE,),
    history=(HISTORY_SERIES, HISTORY_DAYS),
)


@by_reference
class Block(NamedTuple):
    """`y` holds the states, the counters, and each channel's integral within the current step.

    `dense` holds the step's polynomial: y + x * (dense[0] + x * (dense[1] + ...)) for x from 0 to 1.
    `past` is a ring of such polynomials, each after its starting value, and `past_times` their starts and lengths.
    """

    clock: NDArray[Any]
    loops: NDArray[Any]
    y: Floats
    k: Floats
    trial: Floats
    delta: Floats
    dense: Floats
    floor: Floats
    floor_ratio: Floats
    work: Floats
    scratch: Floats
    tables: NDArray[np.int64]
    switch_times: Floats
    switch_days: Floats
    drainable: NDArray[np.int64]
    history: Floats
    history_times: Floats
    cancel: NDArray[np.int64]
    controllers: NDArray[Any]
    settings: Floats
    streams: NDArray[np.int64]
    report_buffer: Floats


@by_reference
class Output(NamedTuple):
    """Column c of run r at `times[d]` starts at `values[starts[c] + (r * len(times) + d) * widths[c]]`.

    Flows are counted from the last time that is `reported`.
    """

    times: Floats
    reported: NDArray[np.bool_]
    values: Floats
    starts: NDArray[np.int64]
    widths: NDArray[np.int64]


@dataclass(frozen=True)
class Span:
    first: float
    last: float
    tolerance: float
    step: float | None = None

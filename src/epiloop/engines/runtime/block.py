"""The whole state of a block of runs that advance together, one run in each SIMD lane.

Arrays over states are laid out as [state, group, lane], and those over feedback loops as [loop, lane].
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epiloop.compiler.backends.llvm.kernels import DELAY_KERNELS, KERNELS
from epiloop.engines.jit.numba_internals import by_reference
from epiloop.model.expressions.tree import Floats
from epiloop.model.rules.base import HISTORY_DAYS, HISTORY_SERIES, MOST_LEVELS, MOST_SETTINGS, STATE_SIZE


class Status(IntEnum):
    """How compiled code ended. `stepping.failures` turns a failure into an error that names its cause."""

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
    """When the solver calls the sampled-data controller: as a run starts, at a stop, and before it stores a step."""

    OPEN = 0
    STOP = 1
    STEP = 2


class DelayCall(IntEnum):
    """When the solver calls the delay module: for the lags' values, around the events of a stop, and around a step."""

    READ = 0
    BEFORE_EVENTS = 1
    AFTER_EVENTS = 2
    BEFORE_STEP = 3
    AFTER_STEP = 4


class ReportField(IntEnum):
    """What the report buffer holds for each day and loop. WEIGHT is the delay's probability, by days of delay."""

    TRUE = 0
    ARRIVED = 1
    REPORTED = 2
    WEIGHT = 3


def _record(floats: str, integers: str, **arrays: tuple[int, ...]) -> np.dtype[Any]:
    fields: list[Any] = [(name, "f8") for name in floats.split()]
    fields += [(name, "i8") for name in integers.split()]
    fields += [(name, "f8", shape) for name, shape in arrays.items()]
    return np.dtype(fields, align=True)


# The scalars of a block, beside the addresses of its kernels.
#   t, first, until     the present time, and the two ends of the run
#   stop, scheduled     the next time at which the solver must stop, and the next that is known in advance
#   side                a time within the present segment, which settles every test on t
#   previous            when jumps were last applied
#   h, taken, max_step  the step size to try next, the last one taken, and their upper bound
#   look_back           how many days of history the sensors need
#   states, weighted, counters, size
#                       where the states, the plain counters, the weighted counters and the loops end in `y`
#   read, jumped        how many values of `y` the rates may read, and how many a jump gives
#   start_slacks, running_slacks
#                       how many guards are checked at the start, and during the run
#   output, run, runs   the next output time's index, the first lane's run, and the lanes in use
#   sampled_data, callback
#                       the addresses of the sampled-data and callback controllers, or 0
#   has_metrics         whether some loop keeps a running peak or total
#   is_implicit         which method takes the next step. `stepping.stiffness` decides, and keeps the next two lines:
#   evidence, patience  the case for a change of method, and how much it takes, in explicit steps
#   reach, implicit_cost, explicit_steps, implicit_steps
#                       an explicit step times the fastest rate, an implicit step's cost in those, and counts of both
#   least_stiff_steps   how many explicit steps must lie ahead for a change. With 0, a run starts implicit
#   implicit, error     the address of the implicit method, or 0, and the error of its last attempt
#   jacobian, factor, substitute, reads_time
#                       the addresses of its kernels, and whether the rates vary with time between switches
#   delays              the address of the delay module, or 0. Only that reads the rest:
#   lag_time, lag_side  the time for which lags are read, and one beside it that picks the side of a discontinuity
#   lag_stop            the next stop, if it is only there for a breakpoint
#   past_steps, passes  the steps stored so far, and how often the present one has been repeated
#   echoes              how many times a discontinuity is followed through the delays
CLOCK = _record(
    "t first until stop scheduled side previous h taken max_step tolerance steps_a_day look_back checked_at"
    " lag_time lag_side lag_stop evidence patience reach implicit_cost least_stiff_steps error",
    " ".join((*KERNELS, *DELAY_KERNELS))
    + " lanes groups states weighted counters size read jumped start_slacks running_slacks"
    " at_stop is_initial has_smooth_loops has_jumps history_steps attempts forced_steps output run runs"
    " sampled_data has_metrics callback delays past_steps passes echoes"
    " is_implicit explicit_steps implicit_steps implicit jacobian factor substitute reads_time",
)
# One feedback loop in one lane: its settings, then its state. `initial` is the watched value at the start and
# `total` its integral so far. `scale` sizes its tolerance. The two `window` steps are hints for finding the ends
# of the averaging window in the history.
LOOP = _record(
    "delay ascertainment average review at on off hold power at_start"
    " initial total due held_until switched_at crossing scale",
    "mode active window_end_step window_start_step rapid_switches",
)
# The fields of `rules.Controller`, then the sensor's. `initial_report` stands for the days before the first report.
# `delay_cdf` sums the delay's probabilities over the `delay_days` computed so far. `decide` and `update` are the
# addresses of the rule's functions.
CONTROLLER = _record(
    "t report output score due initial_report log_sd delay_cdf",
    "days decisions levels decide update failed delay_days",
    settings=(MOST_SETTINGS,),
    edges=(MOST_LEVELS - 1,),
    state=(STATE_SIZE,),
    history=(HISTORY_SERIES, HISTORY_DAYS),
)
# One lag in one group and lane. Its value goes to `work[target]`, and is `initial` before the run. `samples` are
# what it records in the present step. `hint`, `next_break` and `next_pulse` are stored steps, from which to search.
# A fixed dwell time has two cells: the inflow to `y[state]`, and the `hazard` of other exits, which has no target.
# `held` is that state before some event, and `drift` its excess over what the history implies. -1 stands for none.
LAG = _record("delay initial held drift", "target state hazard hint next_break next_pulse", samples=(6,))


@by_reference
class Block(NamedTuple):
    """All that the solver reads and writes. It allocates nothing else.

    `y` holds the states, the counters, and each loop's integral within the current step.
    `k` holds the Runge-Kutta stage derivatives, `trial` a stage's state, and `delta` the step's change.
    `dense` is the step's dense output: y + x * (dense[0] + x * (dense[1] + ...)) for x from 0 to 1.
    `history` is a ring buffer of the loops' dense output, each after its starting value, and `history_times`
    has the start and length of those steps.

    The error allowed in a variable is tolerance * (|y| + floor[0]). Once |y| has exceeded its floor, that drops
    to floor[1], which is `floor_ratio` times as large.

    `work` holds the loops' signals, then the inputs, then the kernels' intermediate values.
    `drainable` lists the states that a flow's total can empty.
    `past` and `past_times` are the ring buffer of the `lags`: see `delays.history`.
    `stages`, `partials`, `factors` and `pattern` belong to the implicit method: see `ode.implicit`.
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
    lags: NDArray[Any]
    past: Floats
    past_times: Floats
    stages: Floats
    partials: Floats
    factors: Floats
    pattern: NDArray[np.int64]


@by_reference
class Output(NamedTuple):
    """Column c of run r at `times[d]` starts at `values[starts[c] + (r * len(times) + d) * widths[c]]`.

    If `side_by_side` is not 0, that many runs lie together, and its group g is at
    `values[starts[c] + (d * widths[c] + g) * side_by_side + r]`. Each such row starts on a cache line.
    Flows are counted from the last time that is `reported`.
    """

    times: Floats
    reported: NDArray[np.bool_]
    values: Floats
    starts: NDArray[np.int64]
    widths: NDArray[np.int64]
    side_by_side: int = 0


@dataclass(frozen=True)
class Span:
    """The first and last day, the relative tolerance, and the step in days if it is fixed."""

    first: float
    last: float
    tolerance: float
    step: float | None = None

"""The whole state of a block of runs that advance together, one run in each lane."""

import math
from dataclasses import dataclass
from enum import IntEnum
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epiloop.compiler.backends.llvm.kernels import KERNELS, CompiledSystem
from epiloop.compiler.loop_layout import LoopSetting
from epiloop.compiler.lowering.system import System
from epiloop.engines.jit.by_reference import by_reference
from epiloop.engines.jit.decorators import address_of
from epiloop.model.expressions.tree import Floats
from epiloop.model.rules import RULES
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
    "t first until stop scheduled side previous h taken longest tolerance steps_a_day reach checked_at",
    " ".join(KERNELS) + " lanes groups states weighted counters size start_slacks running_slacks"
    " at_stop fresh live has_jumps can_fall_back remembered attempts forced output run runs desk meters callback",
)
# One loop in one lane. `total` is the integral of the watched value so far, `near` and `far` are hints for
# finding the two ends of the averaging window in the history, and `scale` sizes the tolerance.
CHANNEL = _record(
    "delay seen average review at on off hold power at_start initial total due held_until switched_at crossing scale",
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
    channels: NDArray[Any]
    y: Floats
    k: Floats
    trial: Floats
    delta: Floats
    dense: Floats
    floor: Floats
    deep: Floats
    work: Floats
    scratch: Floats
    tables: NDArray[np.int64]
    switch_times: Floats
    switch_days: Floats
    drainable: NDArray[np.int64]
    past: Floats
    past_times: Floats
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


def aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    count = math.prod(shape)
    spare = np.zeros(count + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:count].reshape(shape)


def new_block(
    system: System,
    native: CompiledSystem,
    span: Span,
    switch_days: Floats,
    cancel: NDArray[np.int64],
    history: int,
) -> Block:
    model = system.model
    lanes = native.lanes
    row = model.groups * lanes
    channels = len(system.loops) * lanes
    size = len(system.variables) * row + channels
    fields = dict(zip(KERNELS, native.addresses, strict=True)) | {
        "first": span.first,
        "until": span.last,
        "tolerance": span.tolerance,
        "steps_a_day": 1 / span.step if span.step else 0.0,
        "lanes": lanes,
        "groups": model.groups,
        "states": len(system.states) * row,
        "weighted": (len(system.states) + len(system.counted)) * row,
        "counters": len(system.variables) * row,
        "size": size,
        "start_slacks": native.start_slacks * row,
        "running_slacks": native.running_slacks * row,
        "has_jumps": system.jumps != system.variables[: len(system.states)],
        "can_fall_back": size <= MOST_IMPLICIT_VARIABLES * lanes,
    }
    clock = np.array([tuple(fields.get(name, 0) for name in CLOCK.names or ())], CLOCK)

    work = aligned(native.scalar_rows * lanes + native.grouped_rows * row)
    for at, given in enumerate(each for each in system.inputs if each.default.ndim):
        begin = native.scalar_rows * lanes + at * row
        work[begin : begin + row] = np.repeat(given.default, lanes)
    # An infection can return from any depth, so its compartments keep their relative accuracy all the way down.
    followed = () if model.signed else model.infected or model.compartments
    deep = np.ones(size)
    deep[: len(system.states) * row] = np.repeat(
        [1e-60 if name in followed else 1.0 for name, _ in system.states], row
    )
    switch_times = len(system.switches.times) * lanes
    rows = max(len(system.states) + native.start_slacks, native.running_slacks, len(system.report))
    served = channels * any(loop.daily for loop in system.loops)
    days = (span.last - span.first) * any(loop.daily and loop.policy for loop in system.loops)
    block = Block(
        clock=clock,
        channels=np.zeros(channels, CHANNEL),
        y=aligned(size),
        k=aligned(7, size),
        trial=aligned(size),
        delta=aligned(size),
        dense=aligned(4, size),
        floor=aligned(2, size),
        deep=deep,
        work=work,
        scratch=aligned(rows * row + len(LoopSetting) * channels + switch_times),
        tables=native.tables,
        switch_times=np.zeros(switch_times),
        switch_days=switch_days,
        drainable=np.array(system.dynamics.drainable, dtype=np.int64),
        past=np.zeros((history if channels else 1, channels, 5)),
        past_times=np.zeros((history if channels else 1, 2)),
        cancel=cancel,
        controllers=np.zeros(served, CONTROLLER),
        settings=np.zeros((served, len(LoopSetting))),
        streams=np.zeros((served, 4), np.int64),
        report_buffer=np.empty((2 ** int(days + 1).bit_length(), len(ReportField), served)),
    )
    if served:
        _open_desk(system, block)
    return block


def _open_desk(system: System, block: Block) -> None:
    # Imported by name, so that the solver's cache does not depend on these modules.
    block.clock[0]["desk"] = address_of(
        import_module("epiloop.engines.feedback.sampled_data").serve, block, 0
    )
    by_loop = block.controllers.reshape(len(system.loops), -1)
    for controllers, loop in zip(by_loop, system.loops, strict=True):
        if not (loop.daily and loop.policy):
            continue
        rule = RULES[loop.policy.kind]
        for name, function in (("decide", rule.decide), ("update", rule.update)):
            if function:
                controllers[name] = address_of(function, controllers[0])
    if any(policy.in_python for policy in system.model.policies):
        import_module("epiloop.engines.feedback.callback").connect(system, block)

"""Allocates a block for a compiled system, and attaches the controllers that its feedback loops need."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloop.compiler.backends.llvm.kernels import KERNELS, CompiledSystem
from epiloop.compiler.loop_layout import LoopSetting
from epiloop.compiler.lowering.system import System
from epiloop.engines.feedback import callback, sampled_data
from epiloop.engines.jit.decorators import address_of
from epiloop.engines.runtime.block import CLOCK, CONTROLLER, LAG, LOOP, Block, ReportField, Span
from epiloop.engines.runtime.memory import aligned
from epiloop.model.expressions.tree import Floats
from epiloop.model.rules import RULES

# The arrays of the delay module and of the implicit method.
_NOT_ATTACHED: dict[str, NDArray[Any]] = {
    "lags": np.zeros(0, LAG),
    "past": np.zeros((0, 0, 0)),
    "past_times": np.zeros((0, 0)),
    "stages": np.zeros((0, 0)),
    "partials": np.zeros(0),
    "factors": np.zeros(0),
    "pattern": np.zeros(0, np.int64),
}
# Fewer explicit steps than this are not worth preparing the implicit method for. A large model takes longer to prepare.
_LEAST_STIFF_STEPS = 2000
_LARGE = 1500


def input_rows(system: System, values: Mapping[str, Floats], runs: int) -> Floats:
    """A row for each input that does not differ by group, with a column for each run."""
    scalars = system.model.cached(
        ("scalar inputs", system),
        lambda: [(each.name or "", each.default) for each in system.inputs if not each.default.ndim],
    )
    rows = np.empty((len(scalars), runs))
    for at, (name, default) in enumerate(scalars):
        rows[at] = values.get(name, default)
    return rows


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
    loop_count = len(system.loops) * lanes
    size = len(system.variables) * row + loop_count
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
        "read": size if system.loops else _variables_read(system) * row,
        "jumped": len(system.jumps) * row,
        "least_stiff_steps": _LEAST_STIFF_STEPS * (1 if size <= _LARGE * lanes else 10),
    }
    clock = np.array([tuple(fields.get(name, 0) for name in CLOCK.names or ())], CLOCK)

    work = aligned(native.scalar_rows * lanes + native.grouped_rows * row)
    for at, given in enumerate(each for each in system.inputs if each.default.ndim):
        begin = native.scalar_rows * lanes + at * row
        work[begin : begin + row] = np.repeat(given.default, lanes)
    # An infection can return from any depth, so its compartments keep their relative accuracy all the way down.
    followed = set(() if model.signed else model.infected or model.compartments)
    floor_ratio = np.ones(size)
    floor_ratio[: len(system.states) * row] = np.repeat(
        [1e-60 if name in followed else 1.0 for name, _ in system.states], row
    )
    switch_times = len(system.switches.times) * lanes
    rows = max(len(system.states) + native.start_slacks, native.running_slacks, len(system.report))
    sampled = loop_count * any(loop.daily for loop in system.loops)
    days = (span.last - span.first) * any(loop.daily and loop.policy for loop in system.loops)
    block = Block(
        clock=clock,
        loops=np.zeros(loop_count, LOOP),
        y=aligned(size),
        k=aligned(7, size),
        trial=aligned(size),
        delta=aligned(size),
        dense=aligned(4, size),
        floor=aligned(2, size),
        floor_ratio=floor_ratio,
        work=work,
        scratch=aligned(rows * row + len(LoopSetting) * loop_count + switch_times),
        tables=native.tables,
        switch_times=np.zeros(switch_times),
        switch_days=switch_days,
        drainable=np.array(system.dynamics.drainable, dtype=np.int64),
        history=np.zeros((history if loop_count else 1, loop_count, 5)),
        history_times=np.zeros((history if loop_count else 1, 2)),
        cancel=cancel,
        controllers=np.zeros(sampled, CONTROLLER),
        settings=np.zeros((sampled, len(LoopSetting))),
        streams=np.zeros((sampled, 4), np.int64),
        report_buffer=np.empty((2 ** int(days + 1).bit_length(), len(ReportField), sampled)),
        **_NOT_ATTACHED,
    )
    if sampled:
        _attach_controllers(system, block)
    return block


def _variables_read(system: System) -> int:
    """The variables up to the last that a rate reads. Counters and final compartments need no value within a step."""

    def count() -> int:
        read = set(system.graph.reachable(system.rates))
        return max((at for at, variable in enumerate(system.variables, 1) if variable in read), default=0)

    return system.model.cached(("variables read", system), count)


def _attach_controllers(system: System, block: Block) -> None:
    block.clock[0]["sampled_data"] = address_of(sampled_data.serve, block, 0)
    by_loop = block.controllers.reshape(len(system.loops), -1)
    for controllers, loop in zip(by_loop, system.loops, strict=True):
        if not (loop.daily and loop.policy):
            continue
        rule = RULES[loop.policy.kind]
        for name, function in (("decide", rule.decide), ("update", rule.update)):
            if function:
                controllers[name] = address_of(function, controllers[0])
    if any(policy.in_python for policy in system.model.policies):
        callback.connect(system, block)

"""Rules written in Python. At each review the controller calls back here, on whichever engine runs the model."""

import ctypes
import math
import numbers
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from epiloop.compiler.loop_layout import LoopSetting
from epiloop.compiler.lowering.system import System
from epiloop.engines.feedback.planners import PLANNERS
from epiloop.engines.runtime.block import Block, ReportField
from epiloop.errors import InputError
from epiloop.model.definition import Policy
from epiloop.model.expressions.tree import Floats
from epiloop.model.rules import RULES

_KERNEL = ctypes.CFUNCTYPE(None, ctypes.c_double, ctypes.c_double, *[ctypes.c_void_p] * 4)
# How far outside its bounds, as a share of their width, rounding may take a value.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Review:
    """All that a rule written in Python is told. None of it leads to the true state of the epidemic.

    `reports` has, for each watched series, one value a day from day 0 to `day`, and NaN where it is missing.
    `memory` starts empty in each run and region, and is the rule's own. `region` is the label that `each` gives.
    """

    day: float
    reports: Mapping[str, Floats]
    memory: dict[Any, Any]
    region: str | None = None

    def latest(self, series: str | None = None) -> float:
        """The last report that came, of the first series unless another is named; or NaN before any has."""
        values = self.reports[next(iter(self.reports)) if series is None else series]
        came = values[~np.isnan(values)]
        return float(came[-1]) if len(came) else math.nan


class _Session:
    """Serves one block. It holds the arrays that it needs, and not the clock, whose end is its own."""

    def __init__(self, system: System, block: Block) -> None:
        self.system = system
        self.lanes = int(block.clock[0]["lanes"])
        self.work = block.work
        self.controllers = block.controllers
        self.settings = block.settings
        self.report_buffer = block.report_buffer
        self.memories: dict[int, dict[Any, Any]] = {}
        self.raised: BaseException | None = None
        self.callback = _KERNEL(self.answer)

    def answer(self, day: float, loop: float, *_: int) -> None:
        try:
            self.decide(round(day, 9), int(loop))
        except BaseException as error:  # nothing can be raised through the solver, so it waits here
            self.raised = error
            self.controllers[int(loop)]["failed"] = 1

    def decide(self, day: float, c: int) -> None:
        model = self.system.model
        lanes = self.lanes
        controller = self.controllers[c]
        policy = model.policies[c // lanes]
        others = int(self.settings[c, LoopSetting.OTHERS]) * lanes + c % lanes
        parts = [c, *range(others, others + (int(self.settings[c, LoopSetting.PARTS]) - 1) * lanes, lanes)]
        if controller["decisions"] == 0:
            self.memories[c] = {}
        days = np.arange(controller["days"]) % len(self.report_buffer)
        reports = {
            name: self.report_buffer[days, ReportField.REPORTED, part]
            for name, part in zip(policy.watched, parts, strict=False)
        }
        region = policy.region and model.strata[policy.region[0]].groups[policy.region[1]]
        review = Review(day, MappingProxyType(reports), self.memories[c], region)
        if policy.rule is not None:
            answer = policy.rule(review)
        else:
            # Nothing of the sensor, which the planner knows only as its file states it.
            own = dict(zip(RULES[policy.kind].settings, controller["settings"].tolist(), strict=False))
            own["period"] = float(self.settings[c, LoopSetting.PERIOD])
            own["until"] = float(self.settings[c, LoopSetting.UNTIL])
            bounds = self.settings[parts[1 : 1 + len(policy.driven)]][
                :, [LoopSetting.LOWEST, LoopSetting.HIGHEST]
            ]
            answer = PLANNERS[policy.kind](policy.assumed, review, bounds, **own)
        if answer is None:
            return
        for name, value, part in zip(policy.driven, _values(policy, answer, day), parts[1:], strict=False):
            low, high = self.settings[part, [LoopSetting.LOWEST, LoopSetting.HIGHEST]]
            if not low - _ROUNDING * (high - low) <= value <= high + _ROUNDING * (high - low):
                raise _fault(policy, day, f"{value:g} for {name}, which must be from {low:g} to {high:g}")
            self.work[part] = min(max((value - low) / (high - low), 0.0), 1.0) if high > low else 0.0
        self.work[c] = 1.0


def _values(policy: Policy, answer: Any, day: float) -> list[float]:
    given = answer if isinstance(answer, Mapping) else {policy.driven[0]: answer}
    values = [given.get(name) for name in policy.driven]
    if len(given) != len(values) or not all(isinstance(value, numbers.Real | np.bool_) for value in values):
        wanted = (
            "a number" if len(values) == 1 else f"a dictionary with a number for {', '.join(policy.driven)}"
        )
        raise _fault(policy, day, f"{answer!r:.80}, and not {wanted}")
    return [float(value or 0) for value in values]


def _fault(policy: Policy, day: float, what: str) -> InputError:
    return InputError("P001", f"on day {day:g} the rule returned {what}", policy.place)


_SESSIONS: dict[int, _Session] = {}


def connect(system: System, block: Block) -> None:
    session = _Session(system, block)
    address = block.clock[0]["callback"] = ctypes.cast(session.callback, ctypes.c_void_p).value or 0
    _SESSIONS[address] = session
    weakref.finalize(block.clock, _SESSIONS.pop, address)


def raise_from_rule(block: Block) -> None:
    """Raise what a Python rule raised in this block, if one did."""
    session = _SESSIONS.get(int(block.clock[0]["callback"]))
    if session and session.raised:
        raise session.raised

"""The callback controller, for rules that run in Python: the user's own, and planners such as MPC.

At each review the sampled-data controller calls back here, on whichever engine runs the model.
"""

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
    """The input of a feedback rule written in Python. None of it leads to the true state of the epidemic.

    Attributes
    ----------
    day : float
        The day of the decision.
    reports : mapping of str to ndarray
        For each watched series, one report a day from day 0 to `day`, and NaN where it is missing.
    memory : dict
        The controller's own state. It starts empty in each run and region.
    region : str or None
        The group's label, for a policy with `each`.

    Examples
    --------
    >>> def brake(review):
    ...     return 0.5 if review.latest("I") > 100 else 0.0
    >>> import numpy as np
    >>> brake(epiloop.Review(2.0, {"I": np.array([90.0, 120.0, np.nan])}, {}))
    0.5
    """

    day: float
    reports: Mapping[str, Floats]
    memory: dict[Any, Any]
    region: str | None = None

    def latest(self, series: str | None = None) -> float:
        """The last report that is not missing.

        Parameters
        ----------
        series : str, optional
            The watched series, by default the first.

        Returns
        -------
        float
            The report, or NaN before any has arrived.
        """
        values = self.reports[next(iter(self.reports)) if series is None else series]
        arrived = values[~np.isnan(values)]
        return float(arrived[-1]) if len(arrived) else math.nan


class _CallbackController:
    """Serves one block. It is dropped when the block's clock is collected, so it must not refer to the clock."""

    def __init__(self, system: System, block: Block) -> None:
        self.model = system.model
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
        lanes = self.lanes
        controller = self.controllers[c]
        policy = self.model.policies[c // lanes]
        # A policy takes several loops: one for each watched series, and one for each driven parameter.
        others = int(self.settings[c, LoopSetting.OTHERS]) * lanes + c % lanes
        parts = [c, *range(others, others + (int(self.settings[c, LoopSetting.PARTS]) - 1) * lanes, lanes)]
        if controller["decisions"] == 0:
            self.memories[c] = {}
        days = np.arange(controller["days"]) % len(self.report_buffer)
        reports = {
            name: self.report_buffer[days, ReportField.REPORTED, part]
            for name, part in zip(policy.watched, parts, strict=False)
        }
        region = policy.region and self.model.strata[policy.region[0]].groups[policy.region[1]]
        review = Review(day, MappingProxyType(reports), self.memories[c], region)
        answer = self._plan(policy, review, parts) if policy.rule is None else policy.rule(review)
        if answer is None:
            return
        for name, value, part in zip(
            policy.driven, decided_values(policy, answer, day), parts[1:], strict=False
        ):
            low, high = self.settings[part, [LoopSetting.LOWEST, LoopSetting.HIGHEST]]
            if not low - _ROUNDING * (high - low) <= value <= high + _ROUNDING * (high - low):
                raise _bad_output(
                    policy, day, f"{value:g} for {name}, which must be from {low:g} to {high:g}"
                )
            self.work[part] = min(max((value - low) / (high - low), 0.0), 1.0) if high > low else 0.0
        self.work[c] = 1.0

    def _plan(self, policy: Policy, review: Review, parts: list[int]) -> dict[str, float]:
        """The planner gets no setting of the sensor, which it knows only as its assumed model states it."""
        c = parts[0]
        values = self.controllers[c]["settings"].tolist()
        settings = dict(zip(RULES[policy.kind].settings, values, strict=False))
        settings["period"] = float(self.settings[c, LoopSetting.PERIOD])
        settings["until"] = float(self.settings[c, LoopSetting.UNTIL])
        driven = self.settings[parts[1 : 1 + len(policy.driven)]]
        bounds = driven[:, [LoopSetting.LOWEST, LoopSetting.HIGHEST]]
        return PLANNERS[policy.kind].decide(policy.assumed, review, bounds, **settings)


def decided_values(policy: Policy, answer: Any, day: float) -> list[float]:
    """The value of each driven parameter in what a rule returned."""
    given = answer if isinstance(answer, Mapping) else {policy.driven[0]: answer}
    values = [given.get(name) for name in policy.driven]
    if len(given) != len(values) or not all(isinstance(value, numbers.Real | np.bool_) for value in values):
        wanted = (
            "a number" if len(values) == 1 else f"a dictionary with a number for {', '.join(policy.driven)}"
        )
        raise _bad_output(policy, day, f"{answer!r:.80}, and not {wanted}")
    return [float(value or 0) for value in values]


def _bad_output(policy: Policy, day: float, what: str) -> InputError:
    return InputError("P001", f"on day {day:g} the rule returned {what}", policy.place)


_CONTROLLERS: dict[int, _CallbackController] = {}


def connect(system: System, block: Block) -> None:
    """Give the block a callback controller, for as long as the block lives."""
    controller = _CallbackController(system, block)
    address = block.clock[0]["callback"] = ctypes.cast(controller.callback, ctypes.c_void_p).value or 0
    _CONTROLLERS[address] = controller
    weakref.finalize(block.clock, _CONTROLLERS.pop, address)


def raise_from_rule(block: Block) -> None:
    """Raise what a Python rule raised in this block, if one did."""
    controller = _CONTROLLERS.get(int(block.clock[0]["callback"]))
    if controller and controller.raised:
        raise controller.raised

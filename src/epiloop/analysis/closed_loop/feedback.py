"""Each policy's sensor and rule, read from the settings that the engines are given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np

from epiloop.analysis.vector_field import VectorField
from epiloop.compiler.loop_layout import LoopMode, LoopSetting
from epiloop.compiler.lowering.feedback_loops import Loop
from epiloop.model.definition import Model, Policy
from epiloop.model.expressions.tree import Floats, Number
from epiloop.model.loading.overrides import with_policy
from epiloop.model.rules import RULES
from epiloop.model.rules.base import LinearLaw, Rule
from epiloop.model.sections.policy import sensor_settings

_NEGLIGIBLE_TAIL = 1e-8
_LONGEST_TAIL = 5000
# At exactly 0, a sensor would be read continuously, which is another loop.
_NEGLIGIBLE_NOISE = 1e-9


@dataclass(frozen=True, eq=False)
class Feedback:
    """The way from one watched value to one effort. Times are in days.

    A `daily` sensor gives one report a day, and any other is read continuously. `first` is the day on which the
    first decision takes effect. `settings` are the rule's own.
    """

    name: str
    rule: Rule
    settings: Floats
    ascertainment: float
    delay: float
    spread: float
    average: float
    review: float
    lag: float
    first: float
    daily: bool
    is_noisy: bool
    # The span of the continuous average: the sensor's own, or the day over which a flow is counted.
    window: float
    # A relay that chatters, whose effort is the share of the time that it is on.
    slides: bool = False
    # The reports at which levels 2, 3, ... begin, and the loops that measure a risk index's other series.
    edges: tuple[float, ...] = ()
    further_series: tuple[int, ...] = ()
    # The range of the parameter that a planner, or a rule in Python, sets by this loop.
    bounds: tuple[float, float] = (0.0, 0.0)

    def law(self, watched: float) -> LinearLaw:
        assert self.rule.linear_law is not None
        return self.rule.linear_law(self.settings, self.ascertainment * watched)

    def daily_weights(self) -> tuple[float, Floats]:
        """A daily report as a weighted sum of readings a day apart: the age of the newest, and the weights."""
        from epiloop.observation.delay import delay_distribution  # slow to import

        days = max(self.average, 1.0)
        average = np.minimum(days - np.arange(math.ceil(days)), 1.0) / days
        if not (self.spread and self.delay):
            return self.lag + self.delay, average

        (weights,) = delay_distribution(np.array([[self.delay]]), np.array([[self.spread]]), _LONGEST_TAIL)
        kept = weights[: np.searchsorted(np.cumsum(weights), 1 - _NEGLIGIBLE_TAIL) + 1]
        return self.lag, np.convolve(kept / kept.sum(), average)


def policy_name(model: Model, policy: Policy) -> str:
    """Its own name, or else the word policy, with its region where it has one."""
    name = policy.prefix.split(".")[-2]
    if policy.region is None:
        return name
    axis, index = policy.region
    return f"{name}[{model.strata[axis].groups[index]}]"


def rates_change(vector_field: VectorField) -> bool:
    """Whether the plant itself changes after the vector field's day, apart from a policy that begins."""
    if not (vector_field.varies_later or vector_field.moves_later):
        return False
    plant = _plant(vector_field)
    return plant.varies_later or plant.moves_later


def _plant(vector_field: VectorField) -> VectorField:
    return replace(vector_field, model=with_policy(vector_field.model, None))


def without_idle_policies(vector_field: VectorField) -> VectorField:
    """The field by which to tell whether rates vary. A policy at rest changes none, but its first level may."""
    if not (vector_field.model.policies and vector_field.varies):
        return vector_field
    plant = _plant(vector_field)
    start = vector_field.start()
    everywhere = start + start.mean()  # so that every flow runs
    for day in {each.first for each in read_feedback(vector_field)}:
        with_them, without = (
            replace(each, time=day).balance(everywhere)[0] for each in (vector_field, plant)
        )
        if not np.allclose(with_them, without, rtol=1e-9, atol=0):
            return vector_field
    return plant


def without_noise(vector_field: VectorField, feedbacks: Sequence[Feedback]) -> VectorField:
    """The same loops, whose noisy sensors still report once a day, but exactly and without fail."""
    model = vector_field.model
    noisy = (policy for policy, each in zip(model.policies, feedbacks, strict=True) if each.is_noisy)
    names = {name for policy in noisy for name in policy.paths} & {
        *sensor_settings(model, "noise", "missing")
    }
    if not names:
        return vector_field
    quiet = {name: replace(model.parameters[name], value=Number(_NEGLIGIBLE_NOISE)) for name in names}
    exact = replace(model, parameters=MappingProxyType({**model.parameters, **quiet}))
    values = {name: value for name, value in vector_field.values.items() if name not in names}
    return replace(vector_field, model=exact, values=values)


def read_feedback(vector_field: VectorField) -> list[Feedback]:
    """One for each policy, and under `each` for each of its regions."""
    loops = vector_field.system.loops[: len(vector_field.model.policies)]
    return [read_loop(vector_field, loop) for loop in loops]


def read_loop(vector_field: VectorField, loop: Loop) -> Feedback:
    policy = loop.policy
    assert policy is not None
    stated = np.zeros(len(LoopSetting))
    nodes = list(loop.settings.values())
    stated[list(loop.settings)] = vector_field.evaluate(nodes, vector_field.fixed)[0, :, 0]
    rows = stated.tolist()
    return Feedback(
        name=policy_name(vector_field.model, policy),
        rule=RULES[policy.kind],
        settings=stated[LoopSetting.OWN_1 :],
        ascertainment=rows[LoopSetting.SEEN],
        delay=rows[LoopSetting.MEAN_DELAY],
        spread=rows[LoopSetting.SPREAD],
        average=rows[LoopSetting.WINDOW],
        review=rows[LoopSetting.PERIOD],
        lag=rows[LoopSetting.LAG],
        first=rows[LoopSetting.AT],
        daily=rows[LoopSetting.MODE] == LoopMode.SAMPLED,
        is_noisy=bool(rows[LoopSetting.NOISE] or rows[LoopSetting.MISSING]),
        window=rows[LoopSetting.AVERAGE],
        edges=tuple(rows[LoopSetting.EDGE_1 :][: max(policy.levels - 1, 0)]),
        further_series=(int(rows[LoopSetting.OTHERS]),) * RULES[policy.kind].risk_index,
        bounds=(rows[LoopSetting.LOWEST], rows[LoopSetting.HIGHEST]),
    )

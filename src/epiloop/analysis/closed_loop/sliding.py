"""A relay with no hysteresis, hold, review or delay, which can chatter about its threshold: a sliding mode.

In Filippov's solution the report stays on the threshold, and the rates are the mean of those with the relay on and off,
weighted by the share of the time that it is on. That share is the effort. Stability is that of a proportional rule
in the limit of high gain: the slow roots tend to the plant's zeros, and the fast ones say whether the threshold
attracts.

The report may be a moving average. If the effort moves the watched value at once, as it does a flow that it cuts, the
relay holds that value itself, but for a ripple that repeats with the average. If not, the average adds up to 180° to a
lag of 90° or more, so a high gain is unstable, and the relay cycles.
"""

from collections.abc import Sequence
from dataclasses import replace
from types import MappingProxyType

import numpy as np
from scipy import linalg

from epiloop.analysis.closed_loop.feedback import Feedback
from epiloop.analysis.closed_loop.state_space import Complexes, StateSpace
from epiloop.analysis.vector_field import VectorField
from epiloop.compiler.ir.graph import Graph
from epiloop.model.expressions.tree import Floats, Number
from epiloop.model.rules import threshold
from epiloop.model.rules.base import LinearLaw

# The effort for a report that is one threshold too high. The slow roots are off by about its reciprocal.
_HIGH_GAIN = 1e7
# A root beyond this size, a day, belongs to that gain and not to the model.
FASTEST_ROOT = 30.0
# In days. It lets a run pass through a sliding mode.
_SHORT_REVIEW = 0.25
# Filippov's mean has a term for each combination of relays. With more, each rate is taken at the mean efforts.
_MOST_COMBINED = 4


def _settings(feedback: Feedback) -> dict[str, float]:
    return dict(zip(feedback.rule.settings, feedback.settings.tolist(), strict=False))


def _is_ideal_relay(feedback: Feedback) -> bool:
    if feedback.rule is not threshold.RULE or feedback.daily:
        return False
    settings = _settings(feedback)
    is_late = feedback.delay or feedback.lag or feedback.review or settings["hold"]
    return settings["off"] >= settings["on"] and not is_late


def _resting_law(settings: Floats, report: float) -> LinearLaw:
    """As under integral action, it rests on the threshold or at a bound."""
    scale = abs(settings[0]) or 1.0
    return LinearLaw(0.0, 0.0, integral=1 / scale, drift=(report - settings[0]) / scale)


def high_gain(law: LinearLaw) -> LinearLaw:
    return LinearLaw(0.5, _HIGH_GAIN * law.integral)


def sliding_plant(
    plant: StateSpace, feedbacks: Sequence[Feedback], laws: Sequence[LinearLaw]
) -> tuple[StateSpace, Complexes]:
    """The plant that the other rules see, with the relays' loops closed; and the fast roots that it leaves out.

    The fast modes are split off by an ordered Schur decomposition and a Sylvester equation, and taken to be at rest
    (residualisation). A root of infinity says that a threshold does not attract.
    """
    slides = np.array([each.slides for each in feedbacks])
    gains = slides * [
        each.ascertainment * law.proportional for each, law in zip(feedbacks, laws, strict=True)
    ]
    # With u = K y + v for the other rules' efforts v, the outputs are y = (I - D K)⁻¹ (C x + D v).
    difference = np.eye(len(gains)) - plant.D * gains
    C = np.linalg.solve(difference, plant.C)
    D = np.linalg.solve(difference, plant.D)
    A, scaling = linalg.matrix_balance(plant.A + plant.B * gains @ C, permute=False)
    T, Q, count = linalg.schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) < FASTEST_ROOT)
    B = Q.T @ np.linalg.solve(scaling, plant.B + plant.B * gains @ D)[:, ~slides]
    C = C[~slides] @ scaling @ Q
    slow = slice(count)
    fast = slice(count, None)
    coupling = np.zeros_like(T[slow, fast])
    if coupling.size:
        coupling[:] = linalg.solve_sylvester(T[slow, slow], -T[fast, fast], -T[slow, fast])
    at_rest = -np.linalg.solve(T[fast, fast], B[fast])
    feedthrough = D[np.ix_(~slides, ~slides)] + (C[:, slow] @ coupling + C[:, fast]) @ at_rest
    held = StateSpace(T[slow, slow], B[slow] - coupling @ B[fast], C[:, slow], feedthrough)
    averages = slides & [each.window > 0 for each in feedbacks]
    repels = (difference.diagonal()[averages] < 2).any() or (np.linalg.eigvals(difference).real <= 0).any()
    return held, np.r_[held.exponents(T[fast, fast]), [np.inf] * bool(repels)]


def with_sliding(vector_field: VectorField, feedbacks: Sequence[Feedback]) -> list[Feedback]:
    """The same loops, in which each relay that can chatter slides."""
    system = vector_field.system
    # Who completes a fixed stay depends on the mean of its other exits, which is not Filippov's mean of rates.
    exits = [lag.value for lag in system.lags if lag.leaf is None]
    sliding = replace(threshold.RULE, linear_law=_resting_law)
    return [
        replace(each, rule=sliding, slides=True)
        if _is_ideal_relay(each) and not (system.discrete or system.graph.uses(exits, [loop.signal]))
        else each
        for each, loop in zip(feedbacks, system.loops, strict=False)
    ]


def with_short_reviews(vector_field: VectorField, feedbacks: Sequence[Feedback]) -> VectorField:
    """A model that the engine can run, and that stays near the sliding mode."""
    model = vector_field.model
    names = {
        policy.prefix + "review"
        for policy, each in zip(model.policies, feedbacks, strict=True)
        if each.slides
    }
    reviews = {name: replace(model.parameters[name], value=Number(_SHORT_REVIEW)) for name in names}
    reviewed = replace(model, parameters=MappingProxyType({**model.parameters, **reviews}))
    values = {name: value for name, value in vector_field.values.items() if name not in names}
    return replace(vector_field, model=reviewed, values=values)


def filippov_mean(graph: Graph, nodes: Sequence[int], signals: Sequence[int]) -> list[int]:
    """(1 - u) f(0) + u f(1) for each relay's signal u. It differs from f(u) where f is not linear in u."""
    means = list(nodes)
    for signal in signals if len(signals) <= _MOST_COMBINED else ():
        off = graph.substitute(means, {signal: graph.zero})
        on = graph.substitute(means, {signal: graph.one})
        means = [
            low if low == high else graph.add("+", low, graph.add("*", signal, graph.add("-", high, low)))
            for low, high in zip(off, on, strict=True)
        ]
    return means

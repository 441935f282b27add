"""What an mpc policy believes: a Kalman filter on the assumed model, fed with reports and its own decisions."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epiloop.analysis.request import with_outputs
from epiloop.compiler.backends.numpy import evaluate
from epiloop.compiler.lowering.feedback_loops import everyone_positive
from epiloop.compiler.lowering.scope import Scope
from epiloop.inference.filters.kalman import KalmanFilter
from epiloop.model.definition import Model
from epiloop.model.expressions.printer import as_text
from epiloop.model.expressions.tree import Call, Expression, Floats, Name, call
from epiloop.model.loading.overrides import with_policy
from epiloop.model.sections.policy import SENSOR, setting_of
from epiloop.model.units import is_count

# No model is exact: each flow may be this share off over a day, and each report this share beyond its noise.
_MISFIT = 0.05


@dataclass(frozen=True)
class WatchedSeries:
    """A watched series as the filter's `output`. The report of day d tells of day d - `age`."""

    name: str
    output: str
    age: float
    noise: float
    counts_people: bool


def observer(assumed: Model, doubt: float, drift: float) -> tuple[KalmanFilter, list[WatchedSeries]]:
    """The filter on day 0. A moving average counts as half its length in delay, and a spread delay as its mean."""
    (policy,) = assumed.policies
    scope = Scope(assumed)

    def stated(key: str, series: str) -> float:
        node = scope.name(str(setting_of(policy, key, series)))
        return float(
            evaluate(scope.graph, [node], {e.node: e.default for e in scope.inputs}, assumed.groups)[node][0]
        )

    sensors = {name: {key: stated(key, name) for key in SENSOR} for name in policy.watched}
    texts = []
    for name, tree in policy.watched.items():
        seen, missed, mistaken = (sensors[name][key] for key in ("seen", "false_negative", "false_positive"))
        found = call("*", seen * (1 - missed), tree)
        if mistaken and (among := everyone_positive(scope, policy, tree)) is not None:
            found = call("+", found, call("*", seen * mistaken, call("+", among, call("neg", tree))))
        texts.append(as_text(_for_everyone(assumed, found) if assumed.strata else found))
    model, outputs = with_outputs(with_policy(assumed, None), texts)
    series = [
        WatchedSeries(
            name,
            output,
            sensor["delay"] + max(sensor["average"] - 1, 0) / 2,
            math.hypot(sensor["noise"], _MISFIT),
            is_count(assumed, policy.watched[name]),
        )
        for (name, sensor), output in zip(sensors.items(), outputs, strict=True)
    ]
    paces = {"transmission": drift}
    doubts = {"transmission": doubt}
    return KalmanFilter(
        model, outputs, drift=paces, drift_doubt=doubts, inputs=policy.driven, spread=_MISFIT
    ), series


def _for_everyone(model: Model, tree: Expression) -> Expression:
    """As a sensor reads it: outside sum(), compartments, flows and N are totals over the groups."""
    match tree:
        case Name(name) if name in model.outputs:
            return _for_everyone(model, model.outputs[name].value)
        case Name(name) if name in (*model.compartments, *model.flows, "N") and name not in model.parameters:
            return call("sum", tree)
        case Call(op, args) if op != "sum":
            return Call(op, tuple(_for_everyone(model, arg) for arg in args))
    return tree


def _copied(kalman: KalmanFilter) -> KalmanFilter:
    twin = copy.copy(kalman)
    twin.mean = kalman.mean.copy()
    twin.root = kalman.root.copy()
    twin.values = dict(kalman.values)
    return twin


class StateEstimator:
    """One run's filter. It rests on the last day of which every series has told, and a copy goes on from there."""

    def __init__(self, start: KalmanFilter, series: list[WatchedSeries]) -> None:
        self.kalman = _copied(start)
        self.series = series
        self.decisions: list[tuple[float, Mapping[str, float]]] = []
        self._settled = -math.inf

    def on(self, day: float, reports: Mapping[str, Floats]) -> KalmanFilter:
        """The estimate for `day`, from all reports so far."""
        settled = min(len(reports[each.name]) - 1 - each.age for each in self.series)
        news = sorted(
            (time, at, value)
            for at, each in enumerate(self.series)
            for index, value in enumerate(reports[each.name].tolist())
            if (time := index - each.age) > self._settled and time >= 0
        )
        for item in (item for item in news if item[0] <= settled):
            self._hear(self.kalman, *item)
        self._settled, present = settled, _copied(self.kalman)
        for item in (item for item in news if item[0] > settled):
            self._hear(present, *item)
        self._advance(present, day)
        return present

    def _advance(self, kalman: KalmanFilter, until: float) -> None:
        for day, values in self.decisions:
            if kalman.time <= day < until:
                kalman.predict(day)
                kalman.predict(day, values)
        kalman.predict(until)

    def _hear(self, kalman: KalmanFilter, time: float, at: int, value: float) -> None:
        each = self.series[at]
        self._advance(kalman, time)
        expected, _ = kalman.expected(each.output)
        # The mean of the two keeps a report that is far above the forecast from being taken as exact.
        size = max(expected, (expected + value) / 2) if math.isfinite(value) else expected
        variance = (each.noise * size) ** 2 + (
            max(size, 1.0) if each.counts_people and kalman.in_people else 0.0
        )
        # A report on less than a whole day only begins the count.
        kalman.update({each.output: value if time >= 1 else np.nan}, {each.output: variance})

"""The state estimator of an mpc policy: a Kalman filter on the assumed model, fed with reports and its own inputs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epiloop.analysis.request import with_outputs
from epiloop.compiler.backends.numpy import evaluate
from epiloop.compiler.lowering.feedback_loops import tested_population
from epiloop.compiler.lowering.scope import Scope
from epiloop.inference.filters.kalman import KalmanFilter
from epiloop.model.definition import Model
from epiloop.model.expressions.printer import as_text
from epiloop.model.expressions.tree import Call, Expression, Floats, Name, call
from epiloop.model.loading.overrides import with_policy
from epiloop.model.sections.policy import SENSOR, setting_of
from epiloop.model.units import is_count
from epiloop.observation.families import DEFAULT_FAMILY, FAMILIES
from epiloop.observation.noise import report_variance

# No model is exact: each flow may be this share off over a day, and each report this share beyond its noise.
_MODEL_ERROR = 0.05

# Each day on which the inputs change, with their values.
Decisions = Sequence[tuple[float, Mapping[str, float]]]


@dataclass(frozen=True)
class WatchedSeries:
    """A watched series as the filter's `output`. The report of day d measures day d - `age`."""

    name: str
    output: str
    age: float
    noise: float
    counts_people: bool


def observer(assumed: Model, prior_sd: float, drift: float) -> tuple[KalmanFilter, list[WatchedSeries]]:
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
        ascertainment = sensors[name]["seen"]
        sensitivity = 1 - sensors[name]["false_negative"]
        false_positive = sensors[name]["false_positive"]
        found = call("*", ascertainment * sensitivity, tree)
        if false_positive and (among := tested_population(scope, policy, tree)) is not None:
            found = call(
                "+", found, call("*", ascertainment * false_positive, call("+", among, call("neg", tree)))
            )
        texts.append(as_text(_over_all_groups(assumed, found) if assumed.strata else found))
    model, outputs = with_outputs(with_policy(assumed, None), texts)
    series = [
        WatchedSeries(
            name,
            output,
            sensor["delay"] + max(sensor["average"] - 1, 0) / 2,
            math.hypot(sensor["noise"], _MODEL_ERROR),
            is_count(assumed, policy.watched[name]),
        )
        for (name, sensor), output in zip(sensors.items(), outputs, strict=True)
    ]
    return KalmanFilter(
        model,
        outputs,
        drift={"transmission": drift},
        drift_prior_sd={"transmission": prior_sd},
        inputs=policy.driven,
        flow_cv=_MODEL_ERROR,
    ), series


def _over_all_groups(model: Model, tree: Expression) -> Expression:
    """As a sensor reads it: outside sum(), compartments, flows and N are totals over the groups."""
    match tree:
        case Name(name) if name in model.outputs:
            return _over_all_groups(model, model.outputs[name].value)
        case Name(name) if name in (*model.compartments, *model.flows, "N") and name not in model.parameters:
            return call("sum", tree)
        case Call(op, args) if op != "sum":
            return Call(op, tuple(_over_all_groups(model, arg) for arg in args))
    return tree


class StateEstimator:
    """One run's filter. Delayed reports arrive out of sequence, so it waits at the last day that every series has
    measured, and a copy goes on from there."""

    def __init__(self, start: KalmanFilter, series: list[WatchedSeries], decisions: Decisions = ()) -> None:
        """`start` has taken in all that was measured up to its own time. `decisions` are the inputs from then on."""
        self.kalman = start.resumed(start.time, start.mean, start.root, start.smoothing)
        self.series = series
        self.decisions = list(decisions)
        self._settled = start.time or -math.inf
        for day, values in decisions:
            if day < start.time:
                self.kalman.predict(start.time, values)

    def on(self, day: float, reports: Mapping[str, Floats]) -> KalmanFilter:
        """The estimate for `day`, from all reports so far."""
        later = self.take_in(reports)
        present = self.kalman.resumed(self.kalman.time, self.kalman.mean, self.kalman.root)
        for item in later:
            self._update(present, *item)
        self._advance(present, day)
        return present

    def take_in(self, reports: Mapping[str, Floats]) -> list[tuple[float, int, float]]:
        """Go on to the last day that every series has measured. What is left is each later time, series and value."""
        settled = min(len(reports[each.name]) - 1 - each.age for each in self.series)
        pending = sorted(
            (time, at, float(reports[each.name][index]))
            for at, each in enumerate(self.series)
            for index in range(int(max(self._settled + each.age, 0)), len(reports[each.name]))
            if (time := index - each.age) > self._settled and time >= 0
        )
        for item in (item for item in pending if item[0] <= settled):
            self._update(self.kalman, *item)
        self._settled = settled
        return [item for item in pending if item[0] > settled]

    def _advance(self, kalman: KalmanFilter, until: float) -> None:
        for day, values in self.decisions:
            if kalman.time <= day < until:
                kalman.predict(day)
                kalman.predict(day, values)
        kalman.predict(until)

    def _update(self, kalman: KalmanFilter, time: float, at: int, value: float) -> None:
        each = self.series[at]
        self._advance(kalman, time)
        expected, _ = kalman.expected(each.output)
        # The mean of the two keeps a report that is far above the forecast from being taken as exact.
        size = max(expected, (expected + value) / 2) if math.isfinite(value) else expected
        in_people = each.counts_people and kalman.in_people
        variance = float(report_variance(FAMILIES[DEFAULT_FAMILY], size, each.noise, in_people))
        if in_people:
            variance += max(1 - size, 0)  # the Poisson part is at least that of one person
        # A report on less than a whole day only begins the count.
        kalman.update({each.output: value if time >= 1 else np.nan}, {each.output: variance})

"""Runs strategies on one set of projections, with the same reporting noise, effects and compliance for each."""

import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypedDict, Unpack

import numpy as np

from epiloop import progress
from epiloop.assessment.policy.capacity import Capacity
from epiloop.assessment.policy.harms import with_harms
from epiloop.assessment.policy.sensing import REPORTS, Signal, report_factors, with_reports
from epiloop.assessment.policy.strategy import AT_ONCE, RELEASE, Strategy
from epiloop.assessment.projection.projections import Projections
from epiloop.assessment.reports import WEEK
from epiloop.control.robustness.criteria import DailyLimits, Outcomes
from epiloop.control.robustness.evaluator import Evaluator
from epiloop.engines.request import Request
from epiloop.inference.extensions import with_parameters
from epiloop.model.definition import POLICY, RESTRICTION, Model, Parameter
from epiloop.model.expressions.tree import Floats, Name, Number, call
from epiloop.model.groups import split_selection
from epiloop.model.loading.overrides import with_policy, with_values
from epiloop.model.measure_definition import Measure, Value, burden
from epiloop.model.measures.transformation import with_measures
from epiloop.model.sections.policy import sensor_settings

ACCEPTED_RISK = 0.10
REVIEW = 7
# The days by which the first decision is put off.
WAIT = "(wait)"
# An assumption: the share of a rule's cut in contacts that people make.
COMPLIANCE = Value(0.9, 0.75, 0.97, "compliance with the cut in contacts", None)
RULE_COMPLIANCE = "compliance"
_RULE_SETTINGS = ("ceiling", "on", "off")


class Circumstances(TypedDict, total=False):
    """Reports `late` by so many more days, the days that the first decision waits, and uncertain values `fixed`.

    With `harms` their trajectories are kept, and so are those of the series in `also`, or else of the first signal.
    """

    late: float
    wait: float
    fixed: Mapping[str, float]
    harms: bool
    also: tuple[str, ...]


def raised(measure: Measure, name: str) -> bool:
    """Whether the measure raises the limit on `name`."""
    return split_selection(name)[0] in measure.capacity or name in measure.capacity


@dataclass(frozen=True, eq=False)
class _CapacityAndBurden:
    """`DailyLimits` at a cost in burden, with each limit raised while a measure that raises it is in force."""

    daily: DailyLimits
    measures: Mapping[str, Measure]

    def __call__(self, request: Request, engine: str) -> Outcomes:
        found = self.daily(request, engine)
        paths = dict(found.trajectories)
        for at, (name, limit) in enumerate(self.daily.limits.items()):
            paths[limit_of(name)] = limits = np.broadcast_to(float(limit), paths[name].shape)
            for each in self.measures.values():
                if raised(each, name):
                    strength = request.values[each.part("effect")] * request.values[each.part("compliance")]
                    # Beds that are counted in a number serve a week's admissions if the limit is a week's.
                    days = WEEK if name in self.daily.weekly else 1
                    wider = each.raised_limit(limit * days, paths[each.in_force] * strength[:, None]) / days
                    paths[limit_of(name)] = limits = limits + (wider - limit)
                    found.excess[:, at] = (paths[name] / limits).max(axis=1) - 1
        levels = {name: paths[each.in_force] for name, each in self.measures.items()}
        daily = burden(self.measures, levels) if levels else paths[RESTRICTION] ** 2
        return Outcomes(daily[:, :-1].sum(axis=1), found.excess, paths)


@dataclass(frozen=True, eq=False)
class _BySensor:
    """The costs and excesses of one strategy, which are found once for each delay and ascertainment."""

    criterion: _CapacityAndBurden
    known: dict[tuple[float, ...], Outcomes]

    def __call__(self, request: Request, engine: str) -> Outcomes:
        if (key := _sensor_values(request.model, request.values)) not in self.known:
            self.known[key] = replace(self.criterion(request, engine), trajectories={})
        return self.known[key]


def _sensor_values(model: Model, values: Mapping[str, Any]) -> tuple[float, ...]:
    """Every delay is among `values`. An ascertainment that is not there is 1."""
    return tuple(float(np.ravel(values.get(name, 1))[0]) for name in sensor_settings(model, "delay", "seen"))


def by_sensor(
    evaluator: Evaluator, known: dict[tuple[float, ...], Outcomes], harms: bool = False
) -> Evaluator:
    """One that `set_to` gave, for points that vary only the sensor. Its outcomes are kept in `known`.

    Without the `harms` it runs faster, but is another system to compile.
    """
    criterion = evaluator.criterion
    assert isinstance(criterion, _CapacityAndBurden)
    if not harms:
        factors = {name: criterion.daily.factors[name] for name in criterion.daily.limits}
        criterion = replace(criterion, daily=replace(criterion.daily, factors=factors))
    return replace(evaluator, criterion=_BySensor(criterion, known))


def limit_of(name: str) -> str:
    """The key of a limit's own trajectory."""
    return f"(limit on {name})"


@dataclass(frozen=True, eq=False)
class Evaluated:
    """A strategy, the evaluator that is set to it, and its outcomes. `harms` names their trajectories."""

    strategy: Strategy
    evaluator: Evaluator
    outcomes: Outcomes
    harms: Mapping[str, str]

    @property
    def trajectories(self) -> dict[str, Floats]:
        """Over run and day from now."""
        return {name: each[0] for name, each in self.outcomes.trajectories.items()}

    @property
    def totals(self) -> dict[str, Floats]:
        """Each harm after today, by run."""
        return {harm: self.trajectories[name][:, 1:].sum(axis=1) for harm, name in self.harms.items()}

    @property
    def failure_probability(self) -> float:
        return float(self.outcomes.failure_probability[0])

    @property
    def burden(self) -> float:
        return float(self.outcomes.cost.mean())

    @property
    def restriction_days(self) -> float:
        return float(self.trajectories[RESTRICTION][:, :-1].sum(axis=1).mean())

    @property
    def holds(self) -> bool:
        return bool(self.evaluator.holds(self.outcomes)[0])

    @cached_property
    def _known(self) -> dict[tuple[float, ...], Outcomes]:
        stated = _sensor_values(self.evaluator.model, self.evaluator.settings)
        return {stated: Outcomes(self.outcomes.cost[0], self.outcomes.excess[0])}

    @property
    def by_sensor(self) -> Evaluator:
        return by_sensor(self.evaluator, self._known)

    def later(self, days: float) -> "Evaluated":
        """With reports so many days later, and no trajectories."""
        settings = self.evaluator.settings
        delays = sensor_settings(self.evaluator.model, "delay")
        # A rule's system without the harms has been compiled for its tuning.
        evaluator = by_sensor(self.evaluator, self._known, harms=not self.strategy.rule)
        with progress.listening(None):
            outcomes = evaluator.evaluate({name: np.array([settings[name] + days]) for name in delays})
        return replace(self, outcomes=outcomes, harms={})


@dataclass(frozen=True, eq=False, kw_only=True)
class StrategyEvaluator:
    """Plans watch the first of `signals`. `delay` is the days by which reports are late, and `seed` fixes the draws
    of their noise and of the measures. The runs go on for `beyond` days after the horizon.
    """

    projections: Projections
    capacity: Capacity
    measures: Mapping[str, Measure]
    delay: float
    seed: int
    signals: Mapping[str, Signal] = field(default_factory=dict)
    beyond: int = 0

    @property
    def signal(self) -> Signal:
        return next(iter(self.signals.values()))

    def watched_by(self, strategy: Strategy) -> Signal:
        return self.signals[strategy.rule["watch"]] if strategy.rule else self.signal

    @cached_property
    def uncertain(self) -> dict[str, Value]:
        """The effects and the compliance, by their names as inputs."""
        if not self.measures:
            return {RULE_COMPLIANCE: COMPLIANCE}
        keys = ("effect", "compliance")
        return {each.part(key): getattr(each, key) for each in self.measures.values() for key in keys}

    @cached_property
    def _draws(self) -> tuple[dict[str, Floats], dict[str, dict[str, Floats]]]:
        """Each name has a stream of its own, so that it gets the same draws beside any others."""

        def stream(name: str) -> np.random.Generator:
            return np.random.default_rng([self.seed, zlib.crc32(name.encode())])

        runs = self.projections.runs
        most = {each.part("effect"): each.most_effect for each in self.measures.values()}
        drawn = {
            name: each.draw(runs, stream(name), most.get(name, 1.0)) for name, each in self.uncertain.items()
        }
        return drawn, {
            name: report_factors(self.projections, each, stream(name)) for name, each in self.signals.items()
        }

    def of(self, names: Collection[str]) -> "StrategyEvaluator":
        """With only those measures in its model, which then runs faster."""
        kept = {name: each for name, each in self.measures.items() if name in names}
        return replace(self, measures=kept) if kept else self

    def evaluate(self, strategy: Strategy, **conditions: Unpack[Circumstances]) -> Evaluated:
        evaluator, harms = self.set_to(strategy, **conditions)
        with progress.listening(None):
            return Evaluated(strategy, evaluator, evaluator.evaluate({}), harms)

    def set_to(
        self, strategy: Strategy, **conditions: Unpack[Circumstances]
    ) -> tuple[Evaluator, dict[str, str]]:
        """The evaluator for a strategy, and the names of the harms that it follows."""
        projections = self.projections
        model, names = projections.model.cached("with harms", lambda: with_harms(projections.model))
        names = names if conditions.get("harms") else {}
        also = conditions.get("also", list(self.signals)[: bool(names)])
        base = projections.evaluator(
            self.capacity.limits, ACCEPTED_RISK, (*also, *names.values()), self.capacity.weekly, self.beyond
        )
        assert isinstance(base.criterion, DailyLimits)
        measures = self.measures if strategy.triggers else {}
        daily = replace(base.criterion, levels=[each.in_force for each in measures.values()])
        evaluator = replace(base, model=model, criterion=_CapacityAndBurden(daily, measures))
        return self._acting(evaluator, strategy, conditions) if strategy.acts else evaluator, names

    def _acting(self, evaluator: Evaluator, strategy: Strategy, conditions: Circumstances) -> Evaluator:
        rule = strategy.rule
        signal = self.watched_by(strategy)
        drawn, factors = self._draws
        drawn = drawn | {
            name: np.full(evaluator.runs, value) for name, value in conditions.get("fixed", {}).items()
        }
        delay = signal.sensor(self.delay + conditions.get("late", 0))["delay"]
        settings = {WAIT: conditions.get("wait", 0)}
        if rule:
            settings |= {POLICY + key: rule[key] for key in _RULE_SETTINGS if key in rule}
            settings[POLICY + "delay"] = delay
            drawn = {POLICY + "level": rule["level"] * drawn[RULE_COMPLIANCE]}
        for name in () if rule else self.measures:
            trigger = strategy.triggers.get(name, AT_ONCE)
            level = strategy.levels.get(name, 1.0) * (name in strategy.triggers)
            own = {"on": trigger, "off": RELEASE * trigger, "level": level, "delay": delay}
            settings |= {f"{POLICY}{name}.{key}": value for key, value in own.items()}
        # Settings are inputs, so one compiled model serves all plans, or all rules of a kind.
        form = (
            signal.name,
            signal.own_delay,
            self.projections.days,
            rule["kind"] if rule else self._measures_key,
        )
        model = evaluator.model.cached(form, lambda: self._controlled(evaluator.model, signal, rule))
        draws = {**evaluator.draws, **factors[signal.name], **drawn}
        options = dict(evaluator.options)
        if "tolerance" in options and any(each.supply or each.vaccinates for each in self.measures.values()):
            # The solver tightens it a hundredfold for a supply, whose end it finds exactly anyway.
            options["tolerance"] *= 100
        return replace(evaluator, model=model, draws=draws, settings=settings, options=options)

    @cached_property
    def _measures_key(self) -> str:
        return repr([vars(each) for each in self.measures.values()])

    def _controlled(self, model: Model, signal: Signal, rule: Mapping[str, Any] | None) -> Model:
        projections = self.projections
        model = with_parameters(with_reports(projections, model, signal), {WAIT: Parameter(Number(0.0))})
        if rule:
            model = with_policy(model, {**rule, "watch": REPORTS})
        else:
            trigger = {
                "watch": REPORTS,
                "on": 1,
                "off": 1,
                "review": REVIEW,
                "sensor": signal.sensor(self.delay),
            }
            model = with_measures(model, self.measures, dict.fromkeys(self.measures, trigger))
        # Late reports also put off the first decision, which is taken on the last report in hand.
        last_event = projections.now - projections.origin - signal.own_delay[0]
        first_decisions = {
            each.prefix + "at": call("+", last_event, Name(each.prefix + "delay"), Name(WAIT))
            for each in model.policies
        }
        return with_values(model, first_decisions)

    def first_exceedance(self, option: Evaluated) -> Floats:
        """For each run, the days from now until it first exceeds a capacity: infinite for never."""
        paths = option.trajectories
        days = np.arange(self.projections.days + 1)
        # A week's limit is passed at its end.
        week_ends = WEEK * np.ceil(np.maximum(days, 1) / WEEK)
        firsts = np.full(self.projections.runs, np.inf)
        for name in self.capacity.limits:
            when = week_ends if name in self.capacity.weekly else days
            firsts = np.minimum(
                firsts, np.where(paths[name] > paths[limit_of(name)], when, np.inf).min(axis=1)
            )
        return np.where(option.outcomes.succeeds[0], np.inf, firsts)

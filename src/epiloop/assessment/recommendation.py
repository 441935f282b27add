"""Tune the options on one set of projections, judge them on another, and recommend one."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epiloop import progress
from epiloop.assessment.policy import robustness
from epiloop.assessment.policy.capacity import Capacity
from epiloop.assessment.policy.evaluation import Evaluated, StrategyEvaluator
from epiloop.assessment.policy.harms import efficient, mean_difference
from epiloop.assessment.policy.lower_bound import perfect_foresight
from epiloop.assessment.policy.options import described
from epiloop.assessment.policy.plans import PlanSearch, is_last_resort
from epiloop.assessment.policy.rules import KINDS, tuned_rule
from epiloop.assessment.policy.search import SLACK, trigger_for_now
from epiloop.assessment.policy.sensing import signal_of
from epiloop.assessment.policy.strategy import NO_CHANGE, Strategy
from epiloop.assessment.policy.unobserved import assumed_for
from epiloop.assessment.projection.pipeline import Projected
from epiloop.assessment.reports import WEEK
from epiloop.assessment.results import AfterHorizon, Assumption, Optimal, Option, Slack, StressMap
from epiloop.errors import EpiloopError
from epiloop.model.groups import split_selection
from epiloop.model.measure_definition import Measure

# Slack is worth up to this many times the least burden, and a day of full restriction more.
_DEAREST_SLACK = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Recommendation:
    """`best` is the recommended option if it `holds`, and else the nearest. `strategy` is its settings."""

    evaluator: StrategyEvaluator
    most_restriction: float
    options: tuple[Option, ...] = ()
    best: Option | None = None
    strategy: Strategy = Strategy(NO_CHANGE)  # noqa: RUF009  (it is frozen)
    holds: bool = False
    over_today: float = 0.0
    slack: Slack | None = None
    after_horizon: AfterHorizon | None = None
    most_sensitive_to: Assumption | None = None
    optimal: Optimal | None = None
    stress: StressMap | None = None
    notes: tuple[str, ...] = ()

    @property
    def chosen(self) -> Option | None:
        return self.best if self.holds else None


def recommend(
    projected: Projected,
    capacity: Capacity,
    measures: Mapping[str, Measure],
    delay: float,
    most_restriction: float,
    random: np.random.Generator,
) -> Recommendation:
    """Without `measures`, the options are rules that cut all contacts. Without a capacity, none is recommended."""
    projections = projected.projections
    seed, tuning_seed = map(int, random.integers(2**32, size=2))
    evaluator = StrategyEvaluator(
        projections=projections, capacity=capacity, measures=measures, delay=delay, seed=seed
    )
    if not (capacity.limits or measures):
        return Recommendation(evaluator=evaluator, most_restriction=most_restriction)
    watched = _watched(projected, capacity, bool(measures))
    unchanged = evaluator.evaluate(Strategy(NO_CHANGE), harms=True, also=watched)
    signals = {
        name: signal_of(name, projections, unchanged.trajectories, capacity.limits) for name in watched
    }
    evaluator = replace(evaluator, signals=signals)
    needs_tuning = not (measures and unchanged.holds)
    tuning = (
        replace(evaluator, projections=projected.for_tuning(), seed=tuning_seed)
        if needs_tuning
        else evaluator
    )

    plans = PlanSearch(measures, most_restriction)
    if measures:
        now = trigger_for_now(evaluator.signal, projections.is_stochastic)
        strategies = [*plans.alone(now), *(plans.tuned(tuning) if needs_tuning else plans.together(now))]
    else:
        strategies = [
            tuned_rule(tuning, kind, signal, most_restriction)
            for signal in signals.values()
            for kind in KINDS
        ]
    evaluated = [unchanged]
    options = [described(evaluator, unchanged, unchanged, unchanged, projected.data)]
    holds_later = [unchanged.holds]
    for at, strategy in enumerate(strategies):
        progress.report("comparing the options", at, len(strategies))
        own = evaluator.of(strategy.triggers)
        option = own.evaluate(strategy, harms=True)
        waiting = own.evaluate(strategy, wait=WEEK, harms=True)
        evaluated.append(option)
        options.append(described(own, option, waiting, unchanged, projected.data))
        # Late reports only put off a measure that needs no trigger.
        is_blind = not strategy.rule and not any(strategy.triggers.values())
        is_open = option.holds and not unchanged.holds
        holds_later.append(is_open and (waiting if is_blind else option.later(SLACK)).holds)
    at = _choice(evaluator, evaluated, holds_later)
    options = _completed(evaluator, evaluated, options, at)
    found = Recommendation(evaluator=evaluator, most_restriction=most_restriction, options=tuple(options))
    if not capacity.limits:
        combined = evaluated[-1].strategy
        return replace(
            found,
            strategy=combined,
            after_horizon=robustness.after_horizon(evaluator.of(combined.triggers), combined),
        )

    best = evaluated[at]
    evaluator = evaluator.of(best.strategy.triggers)
    found = replace(
        found,
        best=options[at],
        strategy=best.strategy,
        holds=best.holds,
        over_today=float((evaluator.first_exceedance(unchanged) == 0).mean()),
        most_sensitive_to=robustness.most_sensitive_to(
            evaluator, best, assumed_for(projected, capacity.limits)
        )
        if best.holds
        else None,
    )
    if best.strategy.acts:
        found = replace(
            found,
            slack=_slack(evaluator, tuning, plans, best, list(itertools.compress(evaluated, holds_later)))
            if best.holds
            else None,
            after_horizon=robustness.after_horizon(evaluator, best.strategy),
            stress=robustness.stress_map(evaluator, best),
        )
    if measures or not projected.steady:
        return found
    try:
        return replace(
            found, optimal=perfect_foresight(evaluator, best.strategy, projected.steady, most_restriction)
        )
    except EpiloopError as error:
        return replace(found, notes=(f"There is no optimal schedule to compare with: {error.message}.",))


def _watched(projected: Projected, capacity: Capacity, is_plan: bool) -> tuple[str, ...]:
    """Plans watch the first series of new counts. Rules may watch each capacity too. All see the whole population."""
    series = projected.data.series
    leading = [each.name for each in series if each.is_count][:1]
    names = (leading or [series[0].name]) if is_plan else [*leading, *capacity.limits]
    return tuple(dict.fromkeys(split_selection(name)[0] for name in names))


def _completed(
    evaluator: StrategyEvaluator, evaluated: Sequence[Evaluated], options: Sequence[Option], best: int
) -> list[Option]:
    """With the efficient ones marked, and the delay margins of the best and of each rule."""
    harm = "admissions" if "admissions" in evaluated[0].harms else "infections"
    costs = [
        (
            each.burden,
            -mean_difference(evaluated[0].totals[harm], each.totals[harm]),
            each.failure_probability,
        )
        for each in evaluated
    ]
    margins = [
        robustness.margin(evaluator, each) if at == best or each.strategy.rule else None
        for at, each in enumerate(evaluated)
    ]
    # A gain that rounds to nobody, as after an outbreak has ended, is no reason to act.
    gains = [round(change) < 0 or risk < costs[0][2] for _, change, risk in costs]
    flags = [flag and (at == 0 or gains[at]) for at, flag in enumerate(efficient(costs))]
    return [
        replace(option, efficient=flag, delay_margin=margin)
        for option, flag, margin in zip(options, flags, margins, strict=True)
    ]


def _choice(evaluator: StrategyEvaluator, evaluated: Sequence[Evaluated], holds_later: Sequence[bool]) -> int:
    """Of those that hold, the least burdensome with no general restriction; or one with slack, if that is not dear.

    If none holds, the one that helps most with no general restriction.
    """

    def restricts(at: int) -> bool:
        return any(is_last_resort(evaluator.measures[name]) for name in evaluated[at].strategy.triggers)

    def shortfall(at: int) -> tuple[float, float]:
        option = evaluated[at]
        return round(option.failure_probability, 2), round(float(np.median(option.outcomes.worst)), 2)

    def burden(at: int) -> float:
        return evaluated[at].burden

    if evaluated[0].holds:
        return 0
    if not (holding := [at for at, each in enumerate(evaluated) if each.holds]):
        helping = [at for at in range(len(evaluated)) if shortfall(at) < shortfall(0)]
        return min(helping, key=lambda at: (restricts(at), shortfall(at), burden(at)), default=0)
    holding = [at for at in holding if not restricts(at)] or holding
    mildest = min(holding, key=burden)
    most = _DEAREST_SLACK * burden(mildest) + 1
    return min((at for at in holding if holds_later[at] and burden(at) <= most), key=burden, default=mildest)


def _slack(
    evaluator: StrategyEvaluator,
    tuning: StrategyEvaluator,
    plans: PlanSearch,
    best: Evaluated,
    with_slack: Sequence[Evaluated],
) -> Slack:
    later = best.later(SLACK)
    if not later.holds:
        dearer = min((each.burden for each in with_slack), default=None)
        return Slack(SLACK, False, later.failure_probability, dearer, best.burden)
    if rule := best.strategy.rule:
        signal = tuning.watched_by(best.strategy)
        eased = tuned_rule(tuning, rule["kind"], signal, plans.most_restriction, with_slack=False)
    else:
        eased = plans.without_slack(tuning, best.strategy)
    tight = best if eased == best.strategy else evaluator.evaluate(eased)
    without = min(tight.burden, best.burden) if tight.holds else best.burden
    return Slack(SLACK, True, later.failure_probability, best.burden, without)

"""An evaluated strategy as an `Option` of the result."""

from collections.abc import Iterator

import numpy as np

from epiloop.assessment.policy.evaluation import Evaluated, StrategyEvaluator
from epiloop.assessment.policy.harms import difference
from epiloop.assessment.policy.instructions import instructions, room_added
from epiloop.assessment.policy.plans import stages
from epiloop.assessment.policy.strategy import AT_ONCE, RELEASE
from epiloop.assessment.results import Option, Point, Step
from epiloop.assessment.situation import QUANTILES
from epiloop.interval import interval_of
from epiloop.model.definition import RESTRICTION
from epiloop.model.expressions.tree import Floats
from epiloop.observation.series import Observations


def described(
    evaluator: StrategyEvaluator,
    option: Evaluated,
    waiting: Evaluated,
    unchanged: Evaluated,
    data: Observations,
) -> Option:
    """`waiting` is the option with its first decision a week later. The delay margin is left to the caller."""
    strategy = option.strategy
    projections = evaluator.projections
    now = projections.now
    limits = evaluator.capacity.limits
    names = [*limits, evaluator.signal.name]
    paths = option.trajectories
    bands = {name: _quantiles(paths[name]) for name in dict.fromkeys((*names, RESTRICTION))}
    over = np.quantile(evaluator.first_exceedance(option), [0.025, 0.5, 0.975], method="inverted_cdf")
    steps = tuple(_steps(evaluator, option, data))
    room = room_added(evaluator, strategy, strategy.triggers)
    rule = strategy.rule
    return Option(
        name=strategy.name,
        rule=instructions(evaluator, strategy, steps, data.when(now + projections.days)),
        peak=interval_of(paths[names[0]].max(axis=1)),
        chance_over_capacity=option.failure_probability if limits else None,
        first_over_capacity=data.date(now + over[1]),
        restriction_days=option.restriction_days,
        delay_margin=None,
        policy=rule and {**rule, "at": data.date(rule["at"]) or rule["at"]},
        path=tuple(
            Point(data.date(now + day), day, *row)
            for day, row in enumerate(bands[names[0]][[2, 0, -1]].T.tolist())
        ),
        steps=steps,
        burden=option.burden,
        averted=difference(unchanged.totals, option.totals, projections.is_stochastic),
        cost_of_waiting=difference(waiting.totals, option.totals, projections.is_stochastic),
        beds_added=next(iter(room.values()), None),
        _bands=bands,
        _over=over,
    )


def _quantiles(paths: Floats) -> Floats:
    """Over the runs. Sorting them first is the quicker way."""
    by_day = paths.T.copy()
    by_day.sort()
    return np.asarray(np.quantile(by_day, QUANTILES, axis=1, overwrite_input=True))


def _steps(evaluator: StrategyEvaluator, option: Evaluated, data: Observations) -> Iterator[Step]:
    for trigger, names in stages(option.strategy, evaluator.measures).items():
        signal = evaluator.signal
        for name in names:
            measure = evaluator.measures[name]
            in_force = option.trajectories[measure.in_force] > 0
            starts = in_force.argmax(axis=1)[in_force.any(axis=1)]
            day = (
                evaluator.projections.now + float(np.quantile(starts, 0.5, method="lower"))
                if starts.size
                else np.inf
            )
            yield Step(
                measure=name,
                label=measure.label,
                kind=measure.kind,
                watch=signal.name,
                trigger=round(trigger * signal.days, 6) if trigger > signal.latest else None,
                release=None if trigger == AT_ONCE else round(RELEASE * trigger * signal.days, 6),
                lead_time=measure.lead_time,
                shortest_duration=measure.shortest_duration,
                probability=len(starts) / len(in_force),
                start=data.date(day),
            )

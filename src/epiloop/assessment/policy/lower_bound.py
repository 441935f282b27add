"""The least restriction that would do with perfect foresight: a lower bound on the cost of any rule."""

from dataclasses import replace

import numpy as np

from epiloop.assessment.policy.evaluation import REVIEW, RULE_COMPLIANCE, StrategyEvaluator
from epiloop.assessment.policy.strategy import NO_CHANGE, Strategy
from epiloop.assessment.projection.projections import Projections
from epiloop.assessment.results import Optimal
from epiloop.compiler.lowering.system import lower, state_names
from epiloop.control.optimal import planning
from epiloop.engines.ode.ensemble import solve
from epiloop.inference.extensions import TRANSMISSION
from epiloop.model.definition import RESTRICTION, Change, Condition, Formula, Goal
from epiloop.model.expressions.tree import Name, Number, TimeSeries, call
from epiloop.model.loading.overrides import with_values


def _median_projection(search: StrategyEvaluator, steady: Projections) -> Projections:
    """The run of `steady` whose peak with no change is the median."""
    peaks = replace(search, projections=steady).evaluate(Strategy(NO_CHANGE)).outcomes.worst[0]
    return steady.only(int(np.argsort(peaks)[len(peaks) // 2]))


def _sets_transmission_by(change: Change, day: float) -> bool:
    return TRANSMISSION in change.set and isinstance(change.at, Number) and change.at.value <= day


def _plan(search: StrategyEvaluator, first: float, most_restriction: float) -> planning.Plan:
    """The optimal weekly schedule from day `first`, for a search with one projection."""
    median = search.projections
    limits = tuple(
        Condition(call("<=", Name(name), Number(limit)), None, f"{name} <= {limit:g}")
        for name, limit in search.capacity.limits.items()
    )
    goal = Goal({RESTRICTION: (0.0, most_restriction)}, Formula(Name(RESTRICTION)), limits, ())
    numbers = {name: Number(float(value[0])) for name, value in median.values.items()}
    model = replace(with_values(median.model, numbers), goal=goal)
    system = lower(model, state_names(model), model.discrete)
    states = solve(system, {}, np.array([first]), first=median.first)
    start = np.concatenate([each.ravel() for each in states.values()])
    # Each change would be tested at every step of the program, though only the last before `first` still counts.
    earlier = [each for each in model.changes if _sets_transmission_by(each, first)]
    superseded = set(map(id, earlier[:-1]))
    model = replace(model, changes=tuple(each for each in model.changes if id(each) not in superseded))
    return planning.Planner(model, int(median.times[-1] - first), REVIEW, start=start, first=first).plan()


def perfect_foresight(
    search: StrategyEvaluator, best: Strategy, steady: Projections, most_restriction: float
) -> Optimal:
    """The cheapest weekly cuts, on the days on which the rules decide, for the median projection.

    Both they and the rule meet full compliance, and the rule sees reports without noise.
    """
    median = _median_projection(search, steady)
    exact = {name: replace(each, noise=0.0) for name, each in search.signals.items()}
    search = replace(search, projections=median, signals=exact)
    unchanged = search.evaluate(Strategy(NO_CHANGE))
    ruled = search.evaluate(best, fixed={RULE_COMPLIANCE: 1.0})
    days = median.times[1:]
    cuts = np.zeros(len(days))
    planned = unchanged
    feasible = unchanged.holds

    first = median.now + np.ceil(search.delay)
    if not feasible and first < days[-1]:
        plan = _plan(search, first, most_restriction)
        later = days >= first
        weeks = np.minimum((days[later] - first) // REVIEW, len(plan.values) - 1).astype(int)
        cuts[later] = plan.values[weeks, 0]
        # The whole run again, since a plan counts no flow on its first day.
        scheduled = with_values(
            median.model, {RESTRICTION: TimeSeries(median.times, np.r_[0.0, cuts], False)}
        )
        planned = replace(search, projections=replace(median, model=scheduled, options={})).evaluate(
            Strategy("schedule")
        )
        feasible = plan.feasible and not (search.first_exceedance(unchanged)[0] <= first - median.now)
    return Optimal(
        restriction_days=float(cuts[:-1].sum()),
        feasible=feasible,
        rule=best.name,
        rule_restriction_days=ruled.restriction_days,
        rule_holds=ruled.holds,
        restriction=tuple(cuts.tolist()),
        _path=planned.trajectories[next(iter(search.capacity.limits))][0],
    )

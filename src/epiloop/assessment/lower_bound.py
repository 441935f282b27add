"""The least restriction that would do if the future were known: what any rule can be held against."""

from dataclasses import replace

import numpy as np

from epiloop.assessment.options import NO_CHANGE, REVIEW, OptionSearch, Trial
from epiloop.assessment.projections import Futures
from epiloop.assessment.results import Optimal
from epiloop.compiler.lowering.system import lower, state_names
from epiloop.control.optimal import planning
from epiloop.engines.ode.ensemble import solve
from epiloop.model.definition import RESTRICTION, Condition, Formula, Goal, Model
from epiloop.model.expressions.tree import Floats, Name, Number, TimeSeries, call
from epiloop.model.loading.overrides import with_values
from epiloop.observation.series import total_over_groups


def _middle_course(planner: OptionSearch) -> Futures:
    """With transmission held as it is now, the draw whose peak with no change is the median."""
    steady = Futures(planner.futures.posterior, len(planner.futures.times) - 2, 1, None)
    paths = replace(planner, futures=steady).trial(NO_CHANGE, None).paths
    peaks = np.max([paths[name].max(axis=1) / limit for name, limit in planner.capacity.items()], axis=0)
    return steady.only(int(np.argsort(peaks)[len(peaks) // 2]))


def _under(course: Futures, model: Model, cuts: Floats, name: str) -> Floats:
    """The whole run again under daily cuts, since a plan counts no flow on its first day."""
    scheduled = with_values(model, {RESTRICTION: TimeSeries(course.times, np.r_[0.0, cuts], False)})
    column = solve(lower(scheduled, [name], model.discrete), {}, course.times, first=course.setup.first)[name]
    return total_over_groups(model, name, column)[0, 1:]


def optimal(planner: OptionSearch, best: Trial) -> Optimal:
    """Weekly cuts on the days on which the rules decide, for the middle course of the epidemic."""
    course = _middle_course(planner)
    setup = course.setup
    on_course = replace(planner, futures=course)
    unchanged = on_course.trial(NO_CHANGE, None)
    ruled = on_course.trial(best.name, best.policy)
    name = next(iter(planner.capacity))
    days = course.times[1:]
    path = unchanged.paths[name][0]
    cuts = np.zeros(len(days))
    feasible = unchanged.holds

    first = setup.now + np.ceil(planner.delay)
    if not feasible and first < days[-1]:
        caps = [
            Condition(call("<=", Name(each), Number(limit)), None, f"{each} <= {limit:g}")
            for each, limit in planner.capacity.items()
        ]
        goal = Goal(
            {RESTRICTION: (0.0, planner.most_restriction)}, Formula(Name(RESTRICTION)), tuple(caps), ()
        )
        numbers = {key: Number(float(value[0])) for key, value in course.values.items()}
        model = replace(with_values(setup.model, numbers), goal=goal)
        system = lower(model, state_names(model), model.discrete)
        start = np.concatenate(
            [each.ravel() for each in solve(system, {}, np.array([first]), first=setup.first).values()]
        )
        plan = planning.Planner(model, int(days[-1] - first), REVIEW, start=start, first=first).plan()
        later = days >= first
        cuts[later] = plan.values[
            np.minimum((days[later] - first) // REVIEW, len(plan.values) - 1).astype(int), 0
        ]
        path = _under(course, model, cuts, name)
        feasible = plan.feasible and not (unchanged.first_over[0] <= first - setup.now)
    return Optimal(
        restriction_days=float(cuts[:-1].sum()),
        feasible=feasible,
        rule=best.name,
        rule_restriction_days=ruled.restriction_days,
        rule_holds=ruled.holds,
        restriction=tuple(cuts.tolist()),
        _path=path,
    )

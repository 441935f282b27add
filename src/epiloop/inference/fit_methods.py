"""From a stated problem to a result, by each method, with every doubt put into words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from epiloop.errors import ComputationError
from epiloop.inference.free_parameters import Free, Unknowns
from epiloop.inference.least_squares import best_of, evidence_cost
from epiloop.inference.multistart import Deadline
from epiloop.inference.problem import Problem
from epiloop.inference.profile import profile
from epiloop.inference.regression import regress
from epiloop.inference.wald import curvature, ends
from epiloop.interval import Interval, median_and_bounds
from epiloop.model.expressions.tree import Floats
from epiloop.model.groups import group_labels
from epiloop.observation.series import Observed

# Optima whose log-likelihoods are this close are the same to the data.
_AGREEING = 0.01
_RIVAL = 3.0
_HOPELESS_RHAT = 1.1
_FEWEST_EVENTS = 10
_CUT_SHORT = "The time limit came before the fit converged. These are the best values so far, not estimates."


def by_trajectory(
    problem: Problem, method: str, starts: int, seed: int, deadline: Deadline
) -> tuple[dict[str, Any], list[str]]:
    """Fields of the result, and notes."""
    optima = best_of(problem, starts, seed, deadline)
    if not np.isfinite([each.cost for each in optima]).any():
        raise ComputationError("E004", "the model gives no number for some observation, from any start")
    costs = [evidence_cost(problem, each) for each in optima]
    exact = 1e-12 * float(problem.weights @ problem.observed**2) * (problem.loss == "least-squares")
    agreeing = [
        each
        for each, cost in zip(optima, costs, strict=True)
        if cost - costs[0] <= (0.5 if len(each.noise.paces) else _AGREEING)
        or problem.misfit(each.means, each.noise.dispersions) < exact
    ]
    best = next((each for each in agreeing if each.converged), optima[0])
    if not best.converged and not deadline.missed:
        hint = "Free fewer values, narrow their ranges, or start nearer with --set."
        raise ComputationError(
            "E004", f"the fit did not converge from any of its {len(optima)} starts", hint=hint
        )
    values = problem.values(best.point)
    names = [each.name for each in problem.data.series]
    dispersed = problem.loss == "negative-binomial"
    fields: dict[str, Any] = {
        "loss": float(problem.misfit(best.means, best.noise.dispersions)),
        "dispersion": dict(zip(names, best.noise.dispersions.tolist(), strict=True)) if dispersed else {},
        "observations": len(best.means),
        "starts": len(optima),
        "starts_agreeing": len(agreeing),
        "complete": False,
        "_series": tuple(
            (s, best.means[problem.series_of == at]) for at, s in enumerate(problem.data.series)
        ),
    }
    if not best.converged:
        return fields | {"parameters": _intervals(problem.free, values, None, range(len(values)))}, [
            _CUT_SHORT
        ]

    shape = curvature(problem, best)
    limits = ends(problem, best, shape)
    lost = shape.lost
    unsure = []
    notes = list(shape.notes)
    notes = [*_misfits(fields["_series"]), *notes]
    allowed = "The intervals allow for it." if method == "curvature" else "The intervals do not allow for it."
    notes += [f"{each} {allowed} --loss negative-binomial suits counts better." for each in shape.unevenness]
    if len(agreeing) == 1 < len(optima):
        notes.append(
            f"Only one of {len(optima)} starts reached this optimum, so a better one may exist: add starts."
        )
    for other, cost in zip(optima, costs, strict=True):
        elsewhere = np.flatnonzero(np.abs(other.point - best.point) > 2 * shape.reach * shape.errors + 0.1)
        if (apart := [at for at in elsewhere.tolist() if at not in lost]) and cost - costs[0] < _RIVAL:
            there = ", ".join(
                f"{problem.free[at].name} = {problem.values(other.point)[at]:.4g}" for at in apart
            )
            notes.append(f"Another optimum fits about as well, which the intervals may miss: {there}.")
            break
    if method == "profile":
        limits, more = profile(problem, best, shape, deadline)
        notes += more
    elif method == "posterior":
        from epiloop.inference.mcmc import sample

        drawn = sample(problem, best, shape, seed, deadline)
        summary = np.array(
            [median_and_bounds(drawn.draws[each.name].values.ravel()) for each in problem.free]
        )
        fields |= {"posterior": drawn.draws, "rhat": drawn.rhat, "ess": drawn.ess}
        # Medians of values that stand in for each other need not fit together, as the optimum does.
        limits = summary[:, 1:]
        values = values if lost else summary[:, 0]
        if unsure := drawn.unmixed():
            notes.append(
                f"The chains have not mixed for {', '.join(unsure)}: see R-hat and the effective size."
            )
        hopeless = [at for at, each in enumerate(problem.free) if not drawn.rhat[each.name] <= _HOPELESS_RHAT]
        limits[hopeless] = -np.inf, np.inf
    if deadline.missed:
        notes.append(
            "The time limit cut the work short. An interval that was not finished is the whole range."
        )
    found = _intervals(problem.free, values, limits, lost)
    notes += _doubts(problem.free, found, lost, edges=method == "curvature")
    notes += problem.reporting.notes({name: each.estimate for name, each in found.items()})
    return fields | {"parameters": found, "complete": not (deadline.missed or unsure)}, notes


def _misfits(series: Sequence[tuple[Observed, Floats]]) -> Iterator[str]:
    """Series for which the best fit is no estimate at all."""
    for each, means in series:
        values = each.values
        miss = np.square(each.values - means).sum()
        if miss > 2 * len(values) * values.var() and miss > 0.25 * values @ values > 0:
            yield (
                f"{each.column}: the best fit is much further from the reports than their mean is. It begins at"
                f" {means[0]:,.4g} where {values[0]:,.4g} is reported. Check the population and the initial"
                " values: give them with --set, or fit them with --free."
            )
    values = np.concatenate([each.values for each, _ in series])
    if all(each.is_count for each, _ in series) and not (values % 1).any() and values.sum() < _FEWEST_EVENTS:
        yield f"The reports add up to {values.sum():g}, which is too few for the intervals to be trusted."


def by_regression(
    unknowns: Unknowns,
    free: Sequence[Free],
    days: Floats,
    states: Floats,
    weights: Mapping[str, float],
    deadline: Deadline,
) -> tuple[dict[str, Any], list[str]]:
    model = unknowns.base
    result = regress(unknowns, free, days, states, weights, deadline)
    if not result.converged and not deadline.missed:
        raise ComputationError("E004", "the regression did not converge", hint="Free fewer values.")
    found = _intervals(
        free, result.values, result.ends, result.lost if result.converged else range(len(free))
    )
    notes = _doubts(free, found, result.lost, edges=True) if result.converged else [_CUT_SHORT]
    if not model.discrete:
        notes.append(
            "Regression gives rates for steps of a day, as --engine discrete takes them."
            " In continuous time they are right only where they are small."
        )
    series = []
    changes = result.changes
    for at, name in enumerate(model.compartments):
        for group, label in enumerate(group_labels(model)):
            full = f"{name}[{label}]" if model.strata else name
            observed = Observed(full, full, True, result.days, result.days + 1, changes[:, at, group])
            series.append((observed, result.fitted[:, at, group]))
    fields = {
        "loss": result.loss,
        "rank": result.rank,
        "condition": result.condition,
        "_series": tuple(series),
    }
    return fields | {"parameters": found, "observations": changes.size, "complete": result.converged}, notes


def _intervals(
    free: Sequence[Free], values: Floats, limits: Floats | None, lost: Sequence[int]
) -> dict[str, Interval]:
    """The interval of an undetermined value is its range."""
    found = {}
    for at, each in enumerate(free):
        low, high = (each.low, each.high) if limits is None or at in lost else limits[at]
        found[each.name] = Interval(float(values[at]), float(max(low, each.low)), float(min(high, each.high)))
    return found


def _doubts(
    free: Sequence[Free], found: Mapping[str, Interval], lost: Sequence[int], edges: bool
) -> list[str]:
    notes = []
    names = [free[at].name for at in lost]
    if names:
        notes.append(
            f"The data do not determine {', '.join(names)}: other values fit as well. Fix one, or observe more."
        )
    at_edge = [
        f"{each.name} ({bound:g})"
        for each in free
        for bound in (each.low, each.high)
        if edges and each.name not in names and abs(found[each.name].estimate - bound) < 1e-2 * each.knee
    ]
    if at_edge:
        notes.append(f"At the edge of its range, where an interval is unreliable: {', '.join(at_edge)}.")
    return notes

"""The best values of a problem under a loss, from several starts, and their intervals by curvature."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from epiloop import progress
from epiloop.estimation.interval import LEVEL, Interval
from epiloop.estimation.losses import LEAST_MEAN, deviance_residuals, negative_log_likelihood
from epiloop.estimation.problem import Problem
from epiloop.model.expression import Floats

LOSSES = ("least-squares", "poisson", "negative-binomial")

_SCREENED_A_START = 32
# Starts are drawn this far to each side in the optimiser's coordinates, about a factor of ten.
_START_SPREAD = 2.3
_FIRST_DISPERSION = 0.1
_LOG_DISPERSIONS = (math.log(1e-7), math.log(100))
# A direction with a singular value this far below the largest is lost in the Jacobian's own error.
_FLAT = 1e-6


@dataclass(frozen=True)
class Optimum:
    point: Floats
    loss: float
    dispersions: Floats  # one for each series
    converged: bool


def best_of(problem: Problem, loss: str, starts: int, seed: int) -> list[Optimum]:
    """The optima from the model's own values and from the most promising of many random ones, best first."""
    dispersions = np.full(len(problem.data.series), _FIRST_DISPERSION * (loss == "negative-binomial"))
    low = np.maximum(problem.low, problem.start - _START_SPREAD)
    high = np.minimum(problem.high, problem.start + _START_SPREAD)
    # A start of zero says nothing of the scale, so its draws cover every scale above it.
    high = np.where(problem.start == 0, np.minimum(problem.high, np.where(problem.low < 0, high, 10.0)), high)
    points = np.random.default_rng(seed).uniform(low, high, (_SCREENED_A_START * (starts - 1), len(low)))
    points = np.vstack([problem.start, points])
    costs = np.square(_residuals(problem, loss, problem.predict(points), dispersions)[0]).sum(axis=1)
    chosen = [at for at in (0, *(1 + np.argsort(costs[1:]))) if np.isfinite(costs[at])][:starts]
    if not chosen:
        problem.predict(points[:1], forgiving=False)
    found: list[Optimum] = []
    for at in chosen:
        progress.report("fitting", len(found), len(chosen))
        found.append(_descend(problem, loss, points[at], dispersions))
    return sorted(found, key=lambda optimum: optimum.loss)


def _residuals(problem: Problem, loss: str, means: Floats, dispersions: Floats) -> tuple[Floats, Floats]:
    if loss == "least-squares":
        return means - problem.observed, np.ones_like(means)
    return deviance_residuals(problem.observed, means, dispersions[problem.series_of])


def _descend(problem: Problem, loss: str, point: Floats, dispersions: Floats) -> Optimum:
    """For the negative binomial, the values and the dispersions are improved in turn; they hardly interact."""
    # SciPy's tests of convergence are absolute, so residuals must not depend on the data's units.
    unit = float(np.sqrt(np.mean(problem.observed**2))) if loss == "least-squares" else 1.0
    latest: dict[bytes, Floats] = {}

    def means(x: Floats) -> Floats:
        if x.tobytes() not in latest:
            latest.clear()
            latest[x.tobytes()] = problem.predict(x[None])[0]
        return latest[x.tobytes()]

    def residuals(x: Floats) -> Floats:
        return _residuals(problem, loss, means(x), dispersions)[0] / unit

    def jacobian(x: Floats) -> Floats:
        return _residuals(problem, loss, means(x), dispersions)[1][:, None] * problem.jacobian(x) / unit

    for _ in range(20):
        result = optimize.least_squares(
            residuals,
            point,
            jacobian,
            bounds=(problem.low, problem.high),
            ftol=1e-10,
            xtol=1e-9,
            gtol=1e-12,
            max_nfev=100 * len(point),
        )
        point, earlier = result.x, dispersions
        if loss == "negative-binomial":
            dispersions = _dispersions(problem, means(point))
        if settled := np.allclose(dispersions, earlier, rtol=1e-3):
            break
    if loss == "least-squares":
        value = float(np.sum((means(point) - problem.observed) ** 2))
    else:
        value = negative_log_likelihood(problem.observed, means(point), dispersions[problem.series_of])
    return Optimum(point, value, dispersions, bool(result.success and settled))


def _dispersions(problem: Problem, means: Floats) -> Floats:
    def best(series: int) -> float:
        rows = problem.series_of == series

        def cost(logarithm: float) -> float:
            return negative_log_likelihood(problem.observed[rows], means[rows], math.exp(logarithm))

        return math.exp(optimize.minimize_scalar(cost, bounds=_LOG_DISPERSIONS, method="bounded").x)

    return np.array([best(at) for at in range(len(problem.data.series))])


def intervals(problem: Problem, loss: str, optimum: Optimum) -> tuple[dict[str, Interval], list[str]]:
    """Each value's interval, and the names that the data leave undetermined, whose interval is their range."""
    count, free = len(problem.observed), len(problem.free)
    values = problem.values(optimum.point)
    means = np.maximum(problem.predict(optimum.point[None])[0], LEAST_MEAN)
    variances = means + optimum.dispersions[problem.series_of] * means**2
    if loss == "least-squares":
        variances = np.full(count, max(optimum.loss / count, 1e-300))
    # Where the noise is estimated from the same residuals, the fit has used up some of them.
    known_noise = loss == "poisson"
    quantile = (1 + LEVEL) / 2
    reach = special.ndtri(quantile) if known_noise else special.stdtrit(count - free, quantile)
    reach *= 1 if known_noise else math.sqrt(count / (count - free))

    jacobian = problem.jacobian(optimum.point) / np.sqrt(variances)[:, None]
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths = np.where(lengths > 0, lengths, np.inf)
    _, singular, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
    flat = singular <= _FLAT * singular[0]
    lost = (np.abs(directions[flat]) > 1e-3).any(axis=0)
    errors = np.linalg.norm(directions[~flat] / singular[~flat, None], axis=0) / lengths * reach

    # The optimiser's coordinates suit a well-measured value, and blow up for one that may be zero.
    linear = errors * problem.value_slopes(optimum.point)
    near_zero = linear > np.abs(values)
    lows = np.where(near_zero, values - linear, problem.values(optimum.point - errors))
    highs = np.where(near_zero, values + linear, problem.values(optimum.point + errors))
    found = {
        each.name: Interval(
            float(value), *((each.low, each.high) if gone else np.clip(ends, each.low, each.high).tolist())
        )
        for each, value, gone, *ends in zip(problem.free, values, lost, lows, highs, strict=True)
    }
    return found, [each.name for each, gone in zip(problem.free, lost, strict=True) if gone]

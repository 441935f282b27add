"""Intervals from the curvature at an optimum, and what the residuals say against them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from epiloop.inference.least_squares import Optimum
from epiloop.inference.problem import Problem
from epiloop.interval import LEVEL
from epiloop.model.expressions.tree import Floats
from epiloop.observation.families import LEAST_MEAN

# A direction with a singular value this far below the largest is lost in the Jacobian's own error.
_FLAT = 1e-6
_TWINS = 0.995
_VAGUE = 0.1
_UNLIKELY = 0.01


@dataclass(frozen=True)
class Curvature:
    """`root @ root.T` is the covariance in the optimiser's coordinates, and an interval spans `reach` deviations.

    `lost` marks the values that the data leave undetermined. `unevenness` says where the residuals deny the
    loss's own noise, which `root` allows for.
    """

    root: Floats
    reach: float
    freedom: float
    lost: list[int]
    unevenness: list[str]
    notes: list[str]

    @property
    def errors(self) -> Floats:
        return np.asarray(np.linalg.norm(self.root, axis=1))


def inverse_of(jacobian: Floats) -> tuple[Floats, list[int], Floats]:
    """The pseudo-inverse, the columns that others can stand in for, and the singular values, in any units."""
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths = np.where(lengths > 0, lengths, np.inf)
    padded = np.vstack([jacobian / lengths, np.zeros((max(len(lengths) - len(jacobian), 0), len(lengths)))])
    left, singular, right = np.linalg.svd(padded, full_matrices=False)
    flat = singular <= _FLAT * singular[0]
    inverse = (right[~flat].T / singular[~flat]) @ left[: len(jacobian), ~flat].T / lengths[:, None]
    return (
        inverse,
        np.flatnonzero((np.abs(right[flat]) > 1e-3).any(axis=0)).tolist(),
        np.where(flat, 0, singular),
    )


def curvature(problem: Problem, optimum: Optimum) -> Curvature:
    count = len(problem.observed)
    noise = optimum.noise
    means = np.maximum(optimum.means, LEAST_MEAN)
    stated = means + noise.dispersions[problem.series_of] * means**2
    if problem.loss == "least-squares":
        stated = np.full(count, noise.variance)
    scale = np.sqrt(problem.weights / stated)
    slopes = problem.linearised(optimum.point)[1] * scale[:, None]
    inverse, lost, _ = inverse_of(np.vstack([slopes, problem.penalties(optimum.point, noise)[1]]))
    freedom = max(count - float(np.sum(inverse[:, :count] * slopes.T)), 1.0)
    # Where the noise is estimated from the same residuals, the fit has used up some of them.
    quantile = (1 + LEVEL) / 2
    reach = special.stdtrit(freedom, quantile) * math.sqrt(count / freedom)
    reach = special.ndtri(quantile) if problem.loss == "poisson" else reach

    residuals = (problem.observed - optimum.means) * scale
    spreads = np.ones(inverse.shape[1])
    unevenness = []
    notes = []
    is_exact = np.abs(problem.observed - optimum.means).max() <= 1e-5 * np.abs(problem.observed).max()
    for at, series in enumerate(() if is_exact else problem.data.series):
        rows = np.flatnonzero(problem.series_of == at)
        spreads[rows], uneven = _spread(problem, residuals[rows], means[rows], freedom / count)
        unevenness += [f"{series.column}: {uneven}"] * bool(uneven)
        if _runs_together(residuals[rows] / spreads[rows]):
            notes.append(
                f"{series.column}: the fit misses on the same side for long stretches, so the model does not"
                " follow the data and the intervals are too narrow."
            )
    root = inverse * spreads
    return Curvature(root, float(reach), freedom, lost, unevenness, notes + _twins(problem, root, lost))


def _spread(problem: Problem, residuals: Floats, means: Floats, left: float) -> tuple[Floats | float, str]:
    """The residuals' standard deviation, and a sentence where it is not what the loss assumes."""
    squares = np.square(residuals)
    count = len(residuals)
    if problem.loss == "poisson":
        # Rare events would swamp Pearson's statistic.
        common = squares[means > 0.5]
        if len(common) and special.chdtrc(len(common) * left, common.sum()) < _UNLIKELY:
            ratio = common.mean() / left
            return math.sqrt(ratio), f"the variance is {ratio:,.1f} times Poisson's."
    if problem.loss != "least-squares" or count < 5 or not squares.any():
        return 1.0, ""
    sizes = np.log(means + 1e-3 * means.max())
    if count >= 20 and np.ptp(sizes) > 0.1 and np.ptp(squares) > 0:
        ranks = np.argsort(np.argsort(squares))
        if np.corrcoef(sizes, ranks)[0, 1] * math.sqrt(count - 1) > -special.ndtri(_UNLIKELY):
            # The variance as the power of the mean under which the residuals are likeliest.
            shapes = np.exp(np.outer(np.linspace(0, 2.5, 51), sizes - sizes.mean()))
            levels = (squares / shapes).mean(axis=1)
            return np.sqrt(levels.min() * shapes[levels.argmin()]), "the errors grow with the values."
    if not _UNLIKELY < special.chdtrc(count, squares.sum()) < 1 - _UNLIKELY:
        return math.sqrt(squares.mean()), "the errors are of another size than the weights assume."
    return 1.0, ""


def _runs_together(scores: Floats) -> bool:
    if len(scores) < 20 or not scores.any():
        return False
    return bool(scores[1:] @ scores[:-1] / (scores @ scores) > max(0.4, 3 / math.sqrt(len(scores))))


def _twins(problem: Problem, root: Floats, lost: list[int]) -> list[str]:
    """Pairs that are each vague, though one would fix the other."""
    errors = np.linalg.norm(root, axis=1)
    vague = [at for at in np.flatnonzero(errors > _VAGUE) if at not in lost]
    units = root[vague] / errors[vague, None]
    pairs = np.argwhere(np.triu(np.abs(units @ units.T) > _TWINS, 1))
    names = [problem.free[vague[at]].name for at in np.unique(pairs)]
    return [
        f"The data can hardly tell {', '.join(names)} apart. Fix one, give it a prior, or use --method profile."
    ] * bool(names)


def ends(problem: Problem, optimum: Optimum, found: Curvature) -> Floats:
    """Each value's interval."""
    values = problem.values(optimum.point)
    errors = found.errors * found.reach
    # The optimiser's coordinates suit a well-measured value, and blow up for one that may be zero.
    linear = errors * problem.value_slopes(optimum.point)
    sides = np.array([[-1.0], [1.0]])
    unpenalised = ~problem.penalties(optimum.point, optimum.noise)[1].any(axis=0)
    near_zero = (linear > np.abs(values)) & unpenalised
    return np.where(near_zero, values + sides * linear, problem.values(optimum.point + sides * errors)).T

"""The distribution of a nowcast's errors, from those that it made in earlier versions.

Errors are taken in square roots, which steadies counting noise, and are divided by their predicted standard deviation.
Those of neighbouring lags are pooled, and recent ones count most. Student's t stands in for the errors that are not yet
seen, so a short history gives wide tails. In a series that is also corrected downwards, any value may be rewritten, so
those errors are at least as large as its late revisions have been. A Gaussian copula joins the lags, as a Markov chain.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from epiloop.observation.nowcasting.triangle import Triangle
from epiloop.readers.parsing.cells import Floats

_NORMAL_SCORES = np.linspace(-3.3, 3.3, 67)
_LEVELS = ndtr(_NORMAL_SCORES)
_PRIOR_ERRORS = stdtrit(4, _LEVELS)
_PRIOR_MASSES = np.gradient(_LEVELS) / np.gradient(_LEVELS).sum()
# The prior counts as this many weekly versions. Daily versions share most of their errors, so it counts as more.
_PRIOR_WEIGHT = 8.0
_PRIOR_CORRELATION = 0.4
# Before any is seen, a late revision is of this relative size. That counts as this many of them.
_LATE_SIZE = 0.07
_LATE_WEIGHT = 5.0
_LATE_DAYS = 14
_OFFSET = 3 / 8  # Anscombe's


@dataclass(frozen=True, eq=False)
class Predictive:
    """The eventual values, by lag. `roots` holds the square root of each at `_NORMAL_SCORES`.

    `correlations` are those of each lag with the one before, and `shared` is the share of the variance that comes
    from the estimate of the delay, and so is common to all.
    """

    roots: Floats
    correlations: Floats
    shared: Floats

    def quantiles(self, levels: Floats) -> Floats:
        """Over (level, lag)."""
        return self._at(np.outer(ndtri(levels), np.ones(len(self.roots))))

    def draws(self, count: int, random: np.random.Generator, lags: int | None = None) -> Floats:
        """Over (draw, lag), for all lags or so many of the first."""
        scores = random.standard_normal((count, len(self.roots)))[:, :lags]
        for lag, correlation in enumerate(self.correlations[: scores.shape[1] - 1], 1):
            scores[:, lag] = correlation * scores[:, lag - 1] + np.sqrt(1 - correlation**2) * scores[:, lag]
        common = random.standard_normal((count, 1))
        shared = self.shared[:lags]
        return self._at(np.sqrt(1 - shared) * scores + np.sqrt(shared) * common)

    def _at(self, scores: Floats) -> Floats:
        roots = [np.interp(own, _NORMAL_SCORES, row) for own, row in zip(scores.T, self.roots, strict=False)]
        return np.asarray(np.maximum(np.maximum(np.transpose(roots), 0) ** 2 - _OFFSET, 0))


def predictive(
    triangle: Triangle, nowcasts: Floats, variances: Floats, shared_variances: Floats
) -> Predictive:
    """From the `nowcasts` and their `variances` over (lag, version), and the delay's variance in the last version."""
    lags = len(nowcasts)
    roots = _root(nowcasts)
    variances = variances / (2 * roots) ** 2
    errors, weights = _past_errors(triangle, roots, variances)
    prior_weight = _PRIOR_WEIGHT * (1.5 if triangle.period < 7 else 1)
    shared = shared_variances / (2 * roots[:, -1]) ** 2
    total = np.nan_to_num(variances[:, -1] + shared) + 1e-300
    centres = np.nan_to_num(roots[:, -1])
    prior_scales = np.sqrt(1 + _late_variance(triangle) * (centres / 2) ** 2 / total)
    prior_masses = prior_weight * _PRIOR_MASSES
    quantiles = np.empty((lags, len(_LEVELS)))
    for lag in range(lags):
        near = slice(lag - (lag + 1) // 4, lag + (lag + 1) // 4 + 1)
        counts = weights[near] > 0
        masses = np.concatenate([weights[near][counts] / len(counts), prior_masses])
        pooled = np.concatenate([errors[near][counts], prior_scales[lag] * _PRIOR_ERRORS])
        order = pooled.argsort()
        masses = masses[order]
        quantiles[lag] = np.interp(_LEVELS, (masses.cumsum() - masses / 2) / masses.sum(), pooled[order])

    clipped = np.clip(errors, -3, 3)
    both = np.minimum(weights[1:], weights[:-1])
    products, above, below = (
        (both * first * second).sum(axis=1)
        for first, second in ((clipped[1:], clipped[:-1]), (clipped[1:],) * 2, (clipped[:-1],) * 2)
    )
    correlations = (products + prior_weight * _PRIOR_CORRELATION) / (np.sqrt(above * below) + prior_weight)
    return Predictive(
        centres[:, None] + np.sqrt(total)[:, None] * quantiles, correlations, np.nan_to_num(shared) / total
    )


def _late_variance(triangle: Triangle) -> float:
    """The mean square of the relative revisions after the first two weeks, of those that there were."""
    if triangle.never_falls:
        return 0.0
    late = slice(math.ceil(_LATE_DAYS / triangle.period), None)
    known = triangle.filled[late].ravel()
    before = triangle.before[late].ravel()
    revised = np.flatnonzero((known != before) & (before > 0) & (known > 0))
    squares = np.minimum(np.log(known[revised] / before[revised]) ** 2, (2 * _LATE_SIZE) ** 2)
    weights = triangle.weights[revised % len(triangle.weights)]
    return float((weights @ squares + _LATE_WEIGHT * _LATE_SIZE**2) / (weights.sum() + _LATE_WEIGHT))


def _root(values: Floats) -> Floats:
    return np.sqrt(np.maximum(values, 0) + _OFFSET)


def _past_errors(triangle: Triangle, roots: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Each earlier nowcast's standardised error, and its weight: none until most of its variance is resolved."""
    lags, versions = roots.shape
    present = _root(triangle.latest)
    present[-lags:] = roots[::-1, -1]
    unresolved = np.zeros(len(present))
    unresolved[-lags:] = variances[::-1, -1]
    dates = triangle.date_of[:lags, -versions:]
    resolved = variances - unresolved[dates]
    usable = (
        (resolved > variances / 2) & np.isfinite(roots + present[dates]) & triangle.is_published[-versions:]
    )
    usable &= triangle.weights[dates] > 0
    errors = np.where(usable, present[dates] - roots, 0) / np.sqrt(np.where(usable, resolved, 1))
    return errors, usable * triangle.weights[-versions:]

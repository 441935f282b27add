"""The eventual value of each date, from its reports so far and from the trend of the dates before it.

The logarithm of a date's expected value λ is a local linear trend, plus a weekday effect and noise of its own. What is
known of it is Poisson, with the mean μ = P λ η: P is its completeness, and η the noise in that. A dynamic generalised
linear model filters this with conjugate gamma updates (West, Harrison and Migon 1985). The nowcast is the known value
plus λ - μ. So it is the chain ladder's where most is known, and the trend's where nothing is.

Every past version is filtered too, which shows the errors that the method makes.
"""

import numpy as np
from scipy.special import gammaln

from epiloop.observation.nowcasting.completeness import Completeness
from epiloop.observation.nowcasting.triangle import Triangle
from epiloop.readers.parsing.cells import Floats
from epiloop.readers.series.anomalies import weekday_factors

# The candidates, of which the likeliest is used: the SD of a week's change in the weekly growth rate, and the
# coefficient of variation of a date about the trend.
_GROWTH_SD, _OWN_CV = np.reshape(np.meshgrid([0.04, 0.12, 0.36], [0.02, 0.1, 0.35]), (2, -1, 1))
_WEEKLY_DAMPING = 0.95
_FIRST_GROWTH_SD = 0.5
_WARM_UP_DAYS = 28
_LEAST_WARM_UP = 6  # in periods
_UNSCORED = 2


def predict_eventual(
    triangle: Triangle, completeness: Completeness, versions: int
) -> tuple[Floats, Floats, Floats]:
    """Over (open lag, the last `versions`): the nowcast, its variance, and its derivative in -log P."""
    lags = len(completeness.due)
    weeks = min(triangle.period / 7, 1)
    depth = min(lags + max(round(_WARM_UP_DAYS / triangle.period), _LEAST_WARM_UP), len(triangle.known))
    reported = triangle.known[:depth, -versions:]
    counts = np.maximum(triangle.filled[:depth, -versions:], 0)
    weekdays = _weekday_effect(triangle, completeness)[triangle.date_of[:depth, -versions:]]
    shares = np.ones(counts.shape)
    shares[:lags] = completeness.shares[:, -versions:]
    is_seen = np.isfinite(reported) & (shares > 0)
    damping = _WEEKLY_DAMPING**weeks

    # The state is the level and the slope, over (candidate, version).
    ones = np.ones((len(_OWN_CV), versions))
    level = np.log((counts.sum(axis=0) + 0.5) / ((shares * is_seen).sum(axis=0) + 0.5)) * ones
    slope = 0 * ones
    level_variance = 9 * ones
    slope_variance = (_FIRST_GROWTH_SD * weeks) ** 2 * ones
    covariance = 0 * ones
    # By lag: the prior's shape, the trend, the posterior mean over the prior's, and the variance that remains.
    filtered = np.empty((4, depth, *ones.shape))
    noise = np.zeros(counts.shape)
    noise[:lags] = completeness.variance_of(counts[:lags])
    level_noise = _GROWTH_SD**2 * weeks / 4 * ones
    slope_noise = _GROWTH_SD**2 * weeks**3 * ones
    own_variance = _OWN_CV**2 * ones
    seen_shares = shares * is_seen
    seen_counts = counts * is_seen
    for lag in reversed(range(depth)):
        level = level + slope
        level_variance = level_variance + 2 * covariance + slope_variance + level_noise
        covariance = damping * (covariance + slope_variance)
        slope = damping * slope
        slope_variance = damping**2 * slope_variance + slope_noise

        # The prior of μ is gamma, with the variance Q in its logarithm.
        Q = level_variance + own_variance + noise[lag]
        shape = 1 / Q
        trend = np.exp(np.minimum(np.maximum(level, -20), 60)) * weekdays[lag]
        mean = trend * seen_shares[lag]
        count = seen_counts[lag]
        ratio = (shape + count) / (shape + mean)
        remaining = 1 / (shape + (count + mean * ratio) / 2)
        filtered[0, lag] = shape
        filtered[1, lag] = trend
        filtered[2, lag] = ratio
        filtered[3, lag] = remaining
        learnt = (Q - remaining) / Q**2
        innovation = np.log(ratio) * shape
        level = level + level_variance * innovation
        slope = slope + covariance * innovation
        slope_variance = slope_variance - learnt * covariance**2
        kept = 1 - learnt * level_variance
        covariance = covariance * kept
        level_variance = level_variance * kept

    is_scored = is_seen & (np.cumsum(is_seen[::-1], axis=0)[::-1] > _UNSCORED)
    shapes, trends = filtered[:2].swapaxes(1, 2)[..., is_scored]
    log_pmf = _negative_binomial(counts[is_scored], trends * shares[is_scored] + 1e-9, shapes)
    best = np.argmax(log_pmf @ triangle.weights[-versions:][np.nonzero(is_scored)[1]])

    shape, trend, ratio, remaining = filtered[:, :lags, best]
    noise = noise[:lags]
    gain = 1 - noise * shape
    expected = trend * ratio**gain
    expected_known = trend * seen_shares[:lags] * ratio
    variance = (
        expected**2 * gain * noise
        + remaining * (gain * expected - expected_known) ** 2
        + abs(1 - shares[:lags]) * expected
    )
    return reported[:lags] + expected - expected_known, variance, expected * gain * (1 - remaining * shape)


def _negative_binomial(count: Floats, mean: Floats, size: Floats) -> Floats:
    """The log pmf, less a term in the count alone."""
    coefficient = gammaln(size + count) - gammaln(size)
    return np.asarray(coefficient - size * np.log1p(mean / size) - count * np.log1p(size / mean))


def _weekday_effect(triangle: Triangle, completeness: Completeness) -> Floats:
    """A factor for each date, from the dates that are at least half complete."""
    size = len(triangle.latest)
    if triangle.period != 1:
        return np.ones(size)
    shares = np.append(completeness.shares[:, -1], np.ones(size - len(completeness.due)))[::-1]
    eventual = triangle.latest / np.where(shares > 0.5, shares, np.nan)
    factors = weekday_factors(np.arange(1, size + 1, dtype=np.float64), eventual)
    return np.ones(size) if factors is None else np.maximum(factors, 0.02)[np.arange(size) % 7]

"""A bank of Kalman filters for a damped local linear trend on the log scale.

With y = log(1 + count), level l, growth g and damping φ, each filter assumes

    l[t] = l[t-1] + φ g[t-1] + η1,    g[t] = φ g[t-1] + η2,    y[t] = l[t] + ε,

where Cov(η) = σ² [[1.5, 1], [1, 1]], and Var(ε) is τ² plus the Poisson noise at that level. The filters differ
in the process-noise SD σ and the observation-noise SD τ. Their estimates are averaged, with weights from each
one's discounted predictive likelihood.

The damped trend is that of Gardner and McKenzie (1985), and the bank is multiple-model adaptive estimation
(Magill 1965).
"""

from dataclasses import dataclass

import numpy as np

from epiloop.forecasting.members.weekdays import poisson_log_variance
from epiloop.readers.parsing.cells import Floats

# One filter for each pair of σ and τ.
_PROCESS_SD, _OBSERVATION_SD = (
    grid.ravel() for grid in np.meshgrid([0.03, 0.07, 0.15, 0.3], [0.02, 0.06, 0.15, 0.4])
)
_FIRST_LEVEL_VARIANCE = 100.0  # a diffuse prior
_FIRST_GROWTH_VARIANCE = 0.09


@dataclass(frozen=True)
class FilteredTrend:
    """Arrays by location and period. Each entry rests only on the counts up to its own period."""

    level: Floats  # of log(1 + count)
    growth: Floats
    level_variance: Floats
    process_sd: Floats
    observation_sd: Floats


def poisson_noise(level: Floats) -> Floats:
    """The variance of log(1 + count) from Poisson noise at this level. It has a floor: a case may follow zeros."""
    return poisson_log_variance(np.expm1(np.clip(level, 0.1, 30)))


def filter_trend(counts: Floats, damping: float, forgetting: float) -> FilteredTrend:
    """Filter counts by location and period, which are NaN where missing."""
    logs = np.log1p(counts)
    shape = len(counts), len(_PROCESS_SD)
    first = logs[np.arange(len(logs)), np.argmax(~np.isnan(logs), axis=1)]
    level = np.full(shape, first[:, None])
    growth = np.zeros(shape)
    p_level = np.full(shape, _FIRST_LEVEL_VARIANCE)
    p_cross = np.zeros(shape)
    p_growth = np.full(shape, _FIRST_GROWTH_VARIANCE)
    log_weights = np.zeros(shape)
    has_begun = np.zeros((len(counts), 1), bool)
    estimates = np.empty((5, *counts.shape))
    for at in range(counts.shape[1]):
        # Predict. The p are the entries of the state covariance.
        level = level + damping * growth
        growth = damping * growth
        p_level = p_level + 2 * damping * p_cross + damping**2 * p_growth + 1.5 * _PROCESS_SD**2
        p_cross = damping * p_cross + damping**2 * p_growth + _PROCESS_SD**2
        p_growth = damping**2 * p_growth + _PROCESS_SD**2

        # Update.
        is_observed = ~np.isnan(logs[:, at, None])
        has_begun |= is_observed
        innovation = np.where(is_observed, logs[:, at, None] - level, 0)
        # Poisson noise is evaluated halfway between the prediction and the report.
        innovation_variance = p_level + _OBSERVATION_SD**2 + poisson_noise(level + innovation / 2)
        # Student's t with 5 degrees of freedom, so that one outlier does not decide the weights.
        log_likelihood = -0.5 * np.log(innovation_variance) - 3 * np.log1p(
            innovation**2 / innovation_variance / 5
        )
        log_weights = np.where(is_observed, forgetting * log_weights + log_likelihood, log_weights)
        level_gain = is_observed * p_level / innovation_variance
        growth_gain = is_observed * p_cross / innovation_variance
        level = level + level_gain * innovation
        growth = growth + growth_gain * innovation
        p_growth = p_growth - growth_gain * p_cross
        p_level = (1 - level_gain) * p_level
        p_cross = (1 - level_gain) * p_cross

        # Average over the bank.
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        estimates[:3, :, at] = (weights * np.array([level, growth, p_level])).sum(axis=2)
        estimates[3:, :, at] = weights @ _PROCESS_SD, weights @ _OBSERVATION_SD
        # A location that has not begun to report stays as it started.
        p_level = np.where(has_begun, p_level, _FIRST_LEVEL_VARIANCE)
        p_cross = has_begun * p_cross
        p_growth = np.where(has_begun, p_growth, _FIRST_GROWTH_VARIANCE)
    return FilteredTrend(*estimates)

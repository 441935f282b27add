"""The local linear trend member. It extrapolates the filtered trend of log(1 + count) to h periods ahead.

1. A pretrained regression on features x of the filtered trend gives the centre, level + Σ b[j] x[j] (1 + ρ[j] +
   ... + ρ[j]^(h-1)), and a log-linear regression gives the scale on each side.
2. A Bayesian ridge regression on the file's own past errors corrects it. This is its only source of seasonality.
3. The centre is averaged with a damped trend, with a weight from the recent errors of the two.

b, ρ and the other constants are in `hyperparameters`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from epiloop.forecasting.members.base import (
    History,
    PredictiveDistribution,
    ewma,
    mean_known,
    shifted,
)
from epiloop.forecasting.members.hyperparameters import ForecastHyperparameters
from epiloop.forecasting.members.kalman_bank import FilteredTrend, filter_trend, poisson_noise
from epiloop.forecasting.members.recalibration import recalibrated
from epiloop.forecasting.panel import YEAR
from epiloop.readers.parsing.cells import Floats

_HYPERPARAMETERS = ForecastHyperparameters()
_TREND_WINDOW = 2.5  # periods


@dataclass(frozen=True)
class Features:
    """The regressors, as known at each location and period. The last axis of the last two runs over the features."""

    logs: Floats
    trend: FilteredTrend
    for_centre: Floats
    for_scale: Floats


def build_features(
    counts: Floats,
    late_growth: Floats,
    hyperparameters: ForecastHyperparameters,
    trend: FilteredTrend | None = None,
) -> Features:
    """`late_growth` is as in `History`. `trend` is that of the counts, if they are already filtered."""
    logs = np.log1p(counts)
    trend = trend or filter_trend(counts, hyperparameters.damping, hyperparameters.forgetting)
    level = np.where(np.isnan(logs), np.nan, trend.level)
    growth = np.clip(trend.growth, -1, 1)
    fading = hyperparameters.peak_decay * np.arange(counts.shape[1])
    # Susceptibles are used up in proportion to incidence, for which earlier peaks give the scale.
    peak_share = np.exp(level - (np.fmax.accumulate(level + fading, axis=1) - fading))
    relative_level = np.clip(level - ewma(level, hyperparameters.usual_periods), -3, 3)
    acceleration = np.nan_to_num(growth - shifted(growth, -1))
    rise = np.maximum(growth, 0)
    fall = np.minimum(growth, 0)
    one = np.ones_like(growth)
    centre_features = [
        np.clip(logs - level, -1, 1),  # the filter's residual
        rise,
        fall,
        acceleration,
        relative_level / 5,
        peak_share / 3,
        peak_share * rise,
        one / 10,
        late_growth,
    ]
    volatility = np.log(ewma(np.abs(acceleration), 4) + 0.02)
    sparse = np.exp(-np.maximum(level, 0))  # outbreaks start from few cases
    scale_features = [one, np.log(trend.process_sd), volatility, rise, fall, peak_share, sparse]
    return Features(logs, trend, np.stack(centre_features, axis=-1), np.stack(scale_features, axis=-1))


def pretrained_distribution(
    features: Features, steps: int, hyperparameters: ForecastHyperparameters
) -> PredictiveDistribution:
    """The predictive distribution from every location and period, before anything is learnt from the file."""
    trend = features.trend
    cumulative_persistence = (np.array(hyperparameters.persistence)[:, None] ** np.arange(steps)).sum(axis=1)
    centre = trend.level + features.for_centre @ (np.array(hyperparameters.effect) * cumulative_persistence)
    of_level, of_reports, of_counting = np.exp(hyperparameters.noise)
    noise = of_level * trend.level_variance + of_reports * trend.observation_sd**2
    noise = noise + of_counting * poisson_noise(centre)
    below, above = (
        np.sqrt(noise + np.exp(2 * (features.for_scale @ np.array(side[:-1]) + side[-1] * np.log(steps))))
        for side in (hyperparameters.below, hyperparameters.above)
    )
    return PredictiveDistribution(centre, below, above)


def _shared_features(features: Features, steps: int, year: float) -> Floats:
    """How the other locations are moving, and what followed at this time in earlier years."""
    logs = features.logs
    precision = 1 / (features.trend.level_variance + 0.01)
    growth = np.where(np.isnan(logs), np.nan, np.clip(features.trend.growth, -1, 1))
    # The growth, its acceleration and the relative level, each against its mean over the locations.
    apart = [growth, features.for_centre[..., 3] + 0 * logs, features.for_centre[..., 4]]
    found = [np.sqrt(steps) * (mean_known(values, precision) - values) for values in apart]

    change = shifted(logs, steps) - logs
    change = (change + mean_known(change, precision)) / 2
    lags = [round(year * back) for back in range(1, int(logs.shape[1] / year) + 1)]
    if lags and lags[0] > steps + 2:
        for reach in (0, 2):
            near = range(-reach, reach + 1)
            earlier = np.array([shifted(change, by - lag) for lag in lags for by in near])
            found.append(mean_known(earlier, prior_weight=len(near)))
        # Growth that the season explains is not also momentum.
        found.append(
            np.sqrt(steps) * mean_known(np.array([shifted(growth, -lag) for lag in lags]), prior_weight=1)
        )
    return np.stack(found, axis=-1)


def adapted_distribution(
    features: Features, steps: int, year: float, hyperparameters: ForecastHyperparameters
) -> PredictiveDistribution:
    """The pretrained distribution, corrected by its errors on the file's past. A `year` is that many periods."""
    pretrained = pretrained_distribution(features, steps, hyperparameters)
    shared = _shared_features(features, steps, year)
    pretrained = replace(
        pretrained, centre=pretrained.centre + hyperparameters.pooling * (shared[..., 0] + shared[..., 1] / 2)
    )
    design = np.concatenate([np.sqrt(steps) * features.for_centre, shared], axis=-1)
    prior_sd = np.repeat(
        [hyperparameters.own_prior_sd, hyperparameters.shared_prior_sd],
        [features.for_centre.shape[-1], shared.shape[-1]],
    )
    return recalibrated(
        pretrained,
        steps,
        features.logs,
        features.trend.level,
        design,
        prior_sd,
        hyperparameters.spread_memory,
    )


def predictive_distributions(
    features: Features, furthest: int, year: float, hyperparameters: ForecastHyperparameters
) -> list[PredictiveDistribution]:
    """For each step ahead, the adapted distribution, moved towards a damped trend where that has lately done better."""
    adapted = [
        adapted_distribution(features, steps, year, hyperparameters) for steps in range(1, furthest + 1)
    ]
    cumulative_damping = np.cumsum(hyperparameters.trend_damping ** np.arange(1, furthest + 1))
    growth = np.clip(ewma(features.logs - shifted(features.logs, -1), _TREND_WINDOW), -1, 1)
    damped_trend = features.logs + np.multiply.outer(cumulative_damping, growth)
    first = adapted[0]
    next_logs = shifted(features.logs, 1)
    adapted_error = np.abs(next_logs - first.centre)
    trend_error = np.abs(next_logs - damped_trend[0])
    advantage = (adapted_error - trend_error) * 2 / (first.below + first.above)
    # Shifted by a period, since an error is known only once the next report is in.
    mean_advantage = np.nan_to_num(shifted(ewma(advantage, hyperparameters.trend_memory), -1))
    pooled_advantage = (mean_advantage + mean_advantage.mean(axis=0)) / 2
    weight = expit(np.log(hyperparameters.trend_odds) + hyperparameters.trend_sensitivity * pooled_advantage)
    return [
        replace(distribution, centre=distribution.centre + weight * (centre - distribution.centre))
        for distribution, centre in zip(adapted, damped_trend, strict=True)
    ]


def predict(
    history: History, furthest: int, hyperparameters: ForecastHyperparameters = _HYPERPARAMETERS
) -> PredictiveDistribution:
    trend = history.trend(hyperparameters.damping, hyperparameters.forgetting)
    features = build_features(history.counts, history.late_growth, hyperparameters, trend)
    year = math.inf if history.seasonal is False else YEAR / history.period
    distributions = predictive_distributions(features, furthest, year, hyperparameters)
    parts = [distribution.parts[:, *history.origins] for distribution in distributions]
    return PredictiveDistribution(*np.stack(parts, axis=-1))

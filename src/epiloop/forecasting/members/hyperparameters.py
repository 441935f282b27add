"""The forecaster's hyperparameters. `benchmarks/forecast_settings.py` fits the arrays and compares the others."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ForecastHyperparameters:
    # By feature: its effect on the next period's growth, and the share of that effect left a period later.
    effect: tuple[float, ...] = (-0.03, 0.81, 0.89, 0.22, -0.18, -0.08, -0.13, 0.22, 0.38)
    persistence: tuple[float, ...] = (0.0, 0.52, 0.78, 0.63, 0.95, 0.86, 0.93, 0.84, 0.59)
    # Coefficients of the log scale on each side: for `Features.for_scale`, and last for the log of the steps ahead.
    below: tuple[float, ...] = (-0.67, 0.6, 0.11, 0.08, 0.05, 0.27, 0.01, 0.98)
    above: tuple[float, ...] = (-0.94, 0.25, 0.19, -0.02, -0.17, -0.25, 0.57, 0.95)
    # The logs of the weights of the level's variance, observation noise and Poisson noise.
    noise: tuple[float, ...] = (-0.07, -0.36, 0.16)

    damping: float = 0.85  # of growth in the filters, a period
    forgetting: float = 0.93  # of each filter's log likelihood, a period
    peak_decay: float = 0.01  # of the highest level so far, a period
    usual_periods: float = 52  # the memory of the usual level
    # The ridge regression's prior SDs, for a location's own features and for shared ones.
    own_prior_sd: float = 0.05
    shared_prior_sd: float = 0.3
    pooling: float = 0.4  # the shrinkage towards the other locations' growth, before anything is learnt
    spread_memory: float = 13  # periods
    trend_odds: float = 0.03  # the prior odds on the damped trend
    trend_sensitivity: float = 10  # how fast its recent advantage moves the log odds
    trend_memory: float = 12  # of that advantage, in periods
    trend_damping: float = 0.9

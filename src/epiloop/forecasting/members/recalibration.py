"""Corrects a pretrained member by its errors on the file's own past.

A Bayesian ridge regression of the errors moves the centre, and the size of the recent residuals rescales the spread.
"""

from dataclasses import replace
from types import EllipsisType

import numpy as np

from epiloop.forecasting.members.base import DEGREES_OF_FREEDOM, PredictiveDistribution, shifted
from epiloop.readers.parsing.cells import Floats, Indices

_MEAN_ABSOLUTE_T = 0.949  # the mean absolute value of Student's t
_FIRST_USEFUL = 3  # reports needed before a past forecast is worth learning from
_BLOCK_ROWS = 512


def recalibrated(
    pretrained: PredictiveDistribution,
    steps: int,
    logs: Floats,
    level: Floats,
    design: Floats,
    prior_sd: Floats,
    memory: float,
    origins: tuple[Indices, Indices] | EllipsisType = ...,
) -> PredictiveDistribution:
    """`pretrained` forecasts `logs` from every location and period, `steps` ahead. `level` is their filtered level.

    `design` holds the regressors, and `prior_sd` the prior on their coefficients. The spread has a `memory` in periods.
    The result is for these `origins`, or for every location and period.
    """
    errors = shifted(logs, steps) - pretrained.centre
    usable = ~np.isnan(errors) & (np.cumsum(logs > 0, axis=1) >= _FIRST_USEFUL)
    usable &= (level > 0.5) | (errors + pretrained.centre > 0)  # runs of zeros teach nothing
    wanted = PredictiveDistribution(
        pretrained.centre[origins], pretrained.below[origins], pretrained.above[origins]
    )
    if not usable.any():
        return wanted
    location, period = np.nonzero(usable)
    rows = design[usable]
    errors = errors[usable]
    below = pretrained.below[usable]
    above = pretrained.above[usable]
    # Locations move together and forecasts overlap, so each error weighs less than an independent one.
    error_weight = 1 / np.sqrt(usable.sum(axis=0)[period] * steps)
    variance = ((below + above) / 2) ** 2
    residuals = errors
    for _ in range(4):  # ridge regression by iteratively reweighted least squares, for Student's t errors
        precision = (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM * variance + residuals**2)
        gram, moments = _normal_equations(rows, errors, error_weight * precision)
        posterior_covariance = np.linalg.inv(gram + np.diag(prior_sd**-2.0))
        correction = posterior_covariance @ moments
        residuals = errors - rows @ correction

    # Rescale by the recent errors: those of all locations are shrunk towards 1, and each location's towards those.
    scale = np.where(residuals < 0, below, above)
    standardised_errors = np.minimum(np.abs(residuals) / scale, 6) / _MEAN_ABSOLUTE_T
    recency = np.exp((period - (usable.shape[1] - 1 - steps)) / memory)
    overall = ((recency * error_weight) @ standardised_errors + 10) / (recency @ error_weight + 10)
    by_location = [
        np.bincount(location, recency * part / np.sqrt(steps), len(usable))
        for part in (standardised_errors, 1)
    ]
    scale_factor = ((by_location[0] + 20 * overall) / (by_location[1] + 20))[:, None]
    regressors = design[origins]
    correction_sd = np.sqrt(((regressors @ posterior_covariance) * regressors).sum(axis=-1))
    corrected = replace(wanted, centre=wanted.centre + regressors @ correction)
    return corrected.widened(correction_sd, np.broadcast_to(scale_factor, usable.shape)[origins])


def _normal_equations(X: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """XᵀWX and XᵀWy, summed over blocks of rows that fit in the processor's cache."""
    gram = np.zeros((X.shape[1], X.shape[1]))
    moments = np.zeros(X.shape[1])
    roots = np.sqrt(weights)
    for begin in range(0, len(X), _BLOCK_ROWS):
        block = slice(begin, begin + _BLOCK_ROWS)
        weighted = X[block] * roots[block, None]
        gram += weighted.T @ weighted  # BLAS takes half the time for a product with its own transpose
        moments += (roots[block] * y[block]) @ weighted
    return gram, moments

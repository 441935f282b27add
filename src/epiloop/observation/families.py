"""How far counts are from their means. A dispersion of zero is Poisson: variance = mean + dispersion * mean^2."""

import numpy as np
from scipy.special import betaln, gammaln, xlog1py, xlogy

from epiloop.model.expressions.tree import Floats

# Keeps the likelihood finite where a model predicts none and some were seen.
LEAST_MEAN = 1e-9


def deviance_residuals(observed: Floats, mean: Floats, dispersion: Floats | float) -> tuple[Floats, Floats]:
    """Residuals whose squares sum to the deviance, and their slopes in the mean."""
    mean = np.maximum(mean, LEAST_MEAN)
    size = 1 / np.maximum(dispersion, 1e-12)
    gap = mean - observed
    variance = mean + mean**2 / size
    half = xlogy(observed, observed / mean) + xlog1py(observed + size, gap / (observed + size))
    # Close to the mean that difference cancels, and the residual is Pearson's.
    close = gap**2 < 1e-6 * variance
    residuals = np.where(close, gap / np.sqrt(variance), np.sign(gap) * np.sqrt(2 * np.maximum(half, 1e-300)))
    slopes = np.where(close, 1 / np.sqrt(variance), gap / variance / np.where(close, 1, residuals))
    return residuals, slopes


def log_chances(observed: Floats, mean: Floats, dispersion: Floats | float) -> Floats:
    mean = np.maximum(mean, LEAST_MEAN)
    if not np.any(dispersion):
        return np.asarray(xlogy(observed, mean) - mean - gammaln(observed + 1))
    size = 1 / np.asarray(dispersion)
    # As a beta function, which stays exact where the size dwarfs the count.
    ways = -betaln(size, observed + 1) - np.log(observed + size)
    return np.asarray(ways - size * np.log1p(mean / size) + xlogy(observed, mean / (mean + size)))

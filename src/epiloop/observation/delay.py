"""Reporting delays and serial intervals: the discretised gamma distribution, and convolution with it.

An event falls uniformly within its day, and is followed after a gamma time X. The probability that k days lie
between the two dates is a second difference (Cori et al. 2013):

    w(k) = G(k + 1) - 2 G(k) + G(k - 1),    G(t) = E max(t - X, 0) = t F(t; shape) - mean F(t; shape + 1)

Here F is the gamma distribution function. The mean of w is exactly that of X.
"""

import math

import numpy as np
from scipy.special import gammainc

from epiloop.model.expressions.tree import Floats


def discretised_gamma(mean: Floats | float, sd: Floats | float, count: int) -> Floats:
    """w(0) to w(`count` - 1), along the last axis."""
    shape = (mean / sd) ** 2
    days = np.arange(count + 1)
    scaled = days * shape / mean
    integral = days * gammainc(shape, scaled) - mean * gammainc(shape + 1, scaled)
    return np.asarray(np.diff(np.diff(integral), prepend=0))


def delayed(path: Floats, mean: Floats, sd: Floats, is_count: bool) -> Floats:
    """A `path` over (run, day) after a gamma delay, whose `mean` and `sd` are columns over run.

    Before the first day, incidence (`is_count`) is zero and prevalence is as on that day.
    """
    days = path.shape[1]
    mean = np.maximum(mean, 1e-9)
    # The tail ends within 12 standard deviations or, in a skewed distribution, 12 scale parameters.
    longest = math.ceil((mean + 12 * sd + 12 * sd**2 / mean).max())
    weights = discretised_gamma(mean, np.maximum(sd, 1e-3 * mean), min(days, longest + 2))
    baseline = 0.0 if is_count else path[:, :1]
    excess = path - baseline
    late = np.zeros_like(path)
    for lag in range(weights.shape[1]):
        late[:, lag:] += weights[:, lag, None] * excess[:, : days - lag]
    return np.asarray(late + baseline)

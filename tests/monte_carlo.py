"""Comparisons whose tolerance is their Monte Carlo error."""

import numpy as np
from scipy import stats

# The probability that a sound engine fails one call, were the seed drawn afresh.
FALSE_ALARM = 1e-3


def assert_within_error(found, expected, standard_error):
    """For estimates that are close to normal. Several values share the false alarm probability (Bonferroni)."""
    gap = np.abs(np.asarray(found, float) - np.asarray(expected, float))
    allowed = stats.norm.isf(FALSE_ALARM / 2 / gap.size) * np.asarray(standard_error, float)
    assert np.all(gap <= allowed + 1e-12), f"{found} is not within {allowed} of {expected}"


def assert_share(found, probability, trials):
    """For the share of independent trials that succeed."""
    probability = np.asarray(probability)
    assert_within_error(found, probability, np.sqrt(probability * (1 - probability) / trials))


def assert_poisson(found, mean, runs=1):
    """For a Poisson count, or its mean over runs."""
    assert_within_error(found, mean, np.sqrt(np.asarray(mean) / runs))


def assert_mean(sample, expected):
    """For a large sample whose variance has no closed form."""
    assert_within_error(np.mean(sample), expected, stats.sem(np.asarray(sample, float)))

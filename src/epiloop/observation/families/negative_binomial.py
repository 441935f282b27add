"""Negative binomial counts: variance = mean + dispersion × mean². The size parameter is 1 / dispersion."""

import numpy as np
from scipy.special import betaln, xlogy

from epiloop.model.expressions.tree import Floats
from epiloop.observation.families.base import Family, Values
from epiloop.observation.families.poisson import Poisson


class NegativeBinomial(Family):
    name = "negative-binomial"

    def log_pdf(self, observed: Floats, mean: Floats, dispersion: Values) -> Floats:
        if not np.any(dispersion):
            return Poisson().log_pdf(observed, mean, dispersion)
        size = 1 / np.asarray(dispersion)
        # The binomial coefficient as a beta function, which stays exact where the size dwarfs the count.
        coefficient = -betaln(size, observed + 1) - np.log(observed + size)
        return np.asarray(coefficient - size * np.log1p(mean / size) + xlogy(observed, mean / (mean + size)))

    def variance(self, mean: Values, dispersion: Values) -> Values:
        return mean + dispersion * mean**2

    def half_deviance(self, observed: Floats, mean: Floats, dispersion: Values) -> Floats:
        total = observed + 1 / np.maximum(dispersion, 1e-12)
        # NumPy's logarithms take vector instructions, which `xlogy` does not.
        log_ratio = np.log(np.where(observed == 0, 1.0, observed / mean))
        return np.asarray(observed * log_ratio + total * np.log1p((mean - observed) / total))

    def score(self, observed: Floats, mean: Floats, dispersion: Values) -> Floats:
        return (observed - mean) / self.variance(mean, dispersion)

    def sample(self, mean: Floats, dispersion: Values, random: np.random.Generator) -> Floats:
        """As a gamma mixture of Poisson counts."""
        rates = random.gamma(1 / dispersion, mean * dispersion)
        return np.asarray(random.poisson(rates), dtype=float)

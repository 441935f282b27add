"""Poisson counts: variance = mean."""

import numpy as np
from scipy.special import gammaln, xlogy

from epiloop.model.expressions.tree import Floats
from epiloop.observation.families.base import Family, Values


class Poisson(Family):
    name = "poisson"
    label = "Poisson"
    has_dispersion = False

    def log_pdf(self, observed: Floats, mean: Floats, dispersion: Values) -> Floats:
        return np.asarray(xlogy(observed, mean) - mean - gammaln(observed + 1))

    def variance(self, mean: Values, dispersion: Values) -> Values:
        return mean

    def half_deviance(self, observed: Floats, mean: Floats, dispersion: Values) -> Floats:
        return np.asarray(xlogy(observed, observed / mean) + mean - observed)

    def score(self, observed: Floats, mean: Floats, dispersion: Values) -> Floats:
        return (observed - mean) / mean

    def sample(self, mean: Floats, dispersion: Values, random: np.random.Generator) -> Floats:
        return np.asarray(random.poisson(mean), dtype=float)

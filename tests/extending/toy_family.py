"""Gamma observations: variance = dispersion × mean²."""

import numpy as np
from scipy.special import gammaln, xlogy

from epiloop.observation.families import Family


class Gamma(Family):
    name = "gamma"

    def log_pdf(self, observed, mean, dispersion):
        shape = 1 / dispersion
        scaled = shape * observed / mean
        return xlogy(shape, scaled) - scaled - np.log(observed) - gammaln(shape)

    def variance(self, mean, dispersion):
        return dispersion * mean**2

"""The observation model of one series as a filter needs it: report by report, with its noise estimated beforehand.

The noise is estimated from third differences of the logarithms, which leave almost nothing of a smooth trajectory.
With the coefficients c scaled to Σ c² = 1, a squared difference has the expectation Σ c² variance / mean².
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from epiloop.arguments import require
from epiloop.errors import InputError
from epiloop.model.expressions.tree import Floats
from epiloop.observation.families import DEFAULT_FAMILY, FAMILIES, Family
from epiloop.observation.families.base import Values
from epiloop.observation.model import ObservationModel
from epiloop.observation.series import CONTINUOUS, ObservedSeries
from epiloop.observation.weekday import estimate_weekday_factors
from epiloop.readers.series.kind_evidence import not_counts

_USUAL_NOISE = 0.1
_LEAST_NOISE = 0.005
_MOST_NOISE = 3.0
_THIRD_DIFFERENCE = np.array([1, -3, 3, -1]) / math.sqrt(20)
# Squared residuals are winsorised here, so that an outlier cannot inflate the estimate.
_CLIP = 9.0


def report_variance(family: Family, mean: Values, noise: float, in_people: bool) -> Values:
    """The family's variance for a number of people. Any other quantity has the relative error `noise` alone."""
    return family.variance(mean, noise**2) if in_people else (noise * mean) ** 2


def truncation_weights(series: ObservedSeries, family: Family, noise: float | None = None) -> Floats:
    """A factor on each report's log-likelihood, for the uncertainty of its completeness (quasi-likelihood).

    It is the report's own variance over that plus (completeness_cv × mean)². The `noise` is estimated if it is None.
    """
    if series.completeness_cv is None:
        return np.ones(len(series.values))
    in_people = family.is_discrete and not (series.is_signal or (series.values % 1).any())
    if noise is None:
        noise = _estimate_noise(
            series, FAMILIES[DEFAULT_FAMILY], estimate_weekday_factors(_eventual(series)), in_people, False
        )
    means = np.maximum(np.abs(series.values), 1 if in_people else 1e-100)
    own = report_variance(family, means, max(noise, _LEAST_NOISE), in_people)
    return np.asarray(own / (own + (series.completeness_cv * means) ** 2))


def _eventual(series: ObservedSeries) -> ObservedSeries:
    return replace(series, values=series.eventual, completeness=None)


@dataclass(frozen=True, eq=False)
class SeriesLikelihood:
    """A report's mean is the model's value times its entry in `factors`: ascertainment × weekday factor × completeness,
    and times any number tested.

    `noise` is the root of the family's dispersion or, if the reports are `signed`, the standard deviation of a report.
    `weights` are the `truncation_weights`.
    """

    observation: ObservationModel
    series: ObservedSeries
    family: Family
    ascertainment: float
    factors: Floats
    noise: float
    in_people: bool
    signed: bool
    has_weekday_effect: bool
    weights: Floats

    @property
    def dispersion(self) -> float:
        """As the family's methods take it."""
        return self.noise**2 / self.family.dispersion_unit

    def variance(self, mean: float, mean_variance: float = 0.0) -> float:
        """The variance of a report's noise, averaged over a mean that has the variance `mean_variance`."""
        if self.signed:
            return self.noise**2
        # Two-point Gauss-Hermite quadrature, which is exact where the variance is quadratic in the mean.
        sd = min(math.sqrt(mean_variance), abs(mean))
        below = report_variance(self.family, mean - sd, self.noise, self.in_people)
        above = report_variance(self.family, mean + sd, self.noise, self.in_people)
        least = 0.25 if self.in_people else (1e-6 * np.abs(self.series.values).max()) ** 2
        return max(float(below + above) / 2, least)


def series_likelihood(
    observation: ObservationModel, series: ObservedSeries, noise: float | None, in_people: bool, signed: bool
) -> SeriesLikelihood:
    """With the weekday effect estimated from the series, and the `noise` too if it is None."""
    family = observation.family_of(series)
    is_measured = series.family in CONTINUOUS
    if series.is_signal and family.name != DEFAULT_FAMILY and not is_measured:
        raise not_counts(series.column, f'the family "{family.name}"')
    in_people = in_people and not series.is_signal and not is_measured
    signed = signed or series.family == "normal"
    if not in_people and family.name != DEFAULT_FAMILY and not is_measured:
        hint = "Leave the family out: the reports of such a model are taken as normal."
        raise InputError("E005", f'the family "{family.name}" needs a model in people', hint=hint)
    if noise and not family.has_dispersion:
        raise InputError("U001", f'"{series.name}" has a noise, but the family "{family.name}" takes none')
    ascertainment = float(observation.settings_of(series).get("reported", 1.0))
    require(f"the share of {series.name} that is reported", ascertainment, 1e-9, 1)
    # Censored values, and positives among changing numbers tested, say little of the weekdays.
    is_plain = not signed and series.trials is None and not series.is_censored.any()
    weekdays = estimate_weekday_factors(_eventual(series)) if is_plain else np.ones(len(series.values))
    if noise is None and not family.has_dispersion:
        noise = 0.0
    elif noise is None and series.trials is not None:
        noise = _noise_of_shares(series.values / series.trials, series.trials)
    elif noise is None:
        known = ~series.is_censored | series.is_censored.all()
        noise = _estimate_noise(series.subset(known), family, weekdays[known], in_people, signed)
    elif not noise and (is_measured or (family.has_dispersion and series.trials is not None)):
        raise InputError(
            "U001", f'the noise of "{series.name}" must be above 0 in the family "{family.name}"'
        )
    return SeriesLikelihood(
        observation=observation,
        series=series,
        family=family,
        ascertainment=ascertainment,
        factors=ascertainment * weekdays * series.factors,
        noise=noise,
        in_people=in_people,
        signed=signed,
        has_weekday_effect=bool((weekdays != 1).any()),
        weights=truncation_weights(series, family, None if signed else noise),
    )


def _noise_of_shares(shares: Floats, trials: Floats) -> float:
    """By the method of moments: a beta-binomial share has the variance p (1 - p) (1 / n + ρ (1 - 1 / n)), where the
    dispersion is ρ / (1 - ρ)."""
    if len(shares) < 8:
        return _USUAL_NOISE
    windows = sliding_window_view(shares, 4)
    spreads = windows.mean(axis=1) * (1 - windows.mean(axis=1))
    inverses = sliding_window_view(1 / trials, 4) @ _THIRD_DIFFERENCE**2
    excess = np.square(windows @ _THIRD_DIFFERENCE).sum() - spreads @ inverses
    correlation = np.clip(excess / max(spreads @ (1 - inverses), 1e-12), _LEAST_NOISE**2, 0.5)
    return math.sqrt(correlation / (1 - correlation))


def _estimate_noise(
    series: ObservedSeries, family: Family, weekdays: Floats, in_people: bool, signed: bool
) -> float:
    exposure = weekdays * (series.ends - series.starts if series.is_count else 1)
    exposure = exposure * (1 if series.completeness is None else series.completeness)
    rates = series.values / exposure
    largest = float(np.abs(rates).max())
    if len(rates) < 8:
        return _USUAL_NOISE * (largest if signed else 1)
    windows = sliding_window_view(rates, 4)
    if signed:
        return max(float(np.sqrt(np.mean((windows @ _THIRD_DIFFERENCE) ** 2))), 1e-6 * largest)
    usable = (windows.mean(axis=1) > 3 * in_people) & (windows.min(axis=1) >= 0) & (weekdays[3:] > 0.05)
    if usable.sum() < 5:
        return _USUAL_NOISE
    windows = windows[usable] + (0.5 if in_people else 1e-6 * rates.max())
    squares = (np.log(windows) @ _THIRD_DIFFERENCE) ** 2
    means = windows * sliding_window_view(exposure, 4)[usable]

    def excess(noise: float) -> float:
        """The estimating equation. Its weights favour large counts, which say most about the noise."""
        expected = (report_variance(family, means, noise, in_people) / means**2) @ _THIRD_DIFFERENCE**2
        return float((np.minimum(squares / expected, _CLIP) - 1) @ (1 / expected))

    if excess(_MOST_NOISE) >= 0:
        return _MOST_NOISE
    if excess(_LEAST_NOISE) <= 0:
        return _LEAST_NOISE
    from scipy.optimize import brentq  # slow to import, and `assess` does without it

    return float(brentq(excess, _LEAST_NOISE, _MOST_NOISE, rtol=1e-4))

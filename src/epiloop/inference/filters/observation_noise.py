"""How reports scatter about the truth, learnt from each series by itself, and whether a filter's surprises agree."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import optimize, special

from epiloop.model.expressions.tree import Floats
from epiloop.observation.series import Observed

# A report further than this many standard deviations from what was expected is a surprise.
SURPRISE = 4.0

_USUAL_NOISE = 0.1
_LEAST_NOISE = 0.005
_THIRD_DIFFERENCE = np.array([1, -3, 3, -1]) / math.sqrt(20)
_CLIP = 9.0
_WEEKS_REMEMBERED = 5


@dataclass(frozen=True, eq=False)
class Reports:
    """A report with the mean m has the variance m + (`noise` * m)^2, whose first term is for whole people alone.

    In a signed model the variance is `noise`^2. The mean is the model's value times the weekday's factor.
    """

    series: Observed
    factors: Floats
    noise: float
    in_people: bool
    signed: bool

    def variance(self, mean: float, doubt: float = 0.0) -> float:
        """`doubt` is the variance of the mean itself."""
        if self.signed:
            return self.noise**2
        least = 0.25 if self.in_people else (1e-6 * np.abs(self.series.values).max()) ** 2
        return max(self.in_people * mean + self.noise**2 * (mean**2 + min(doubt, mean**2)), least)


def learn_reports(series: Observed, noise: float | None, in_people: bool, signed: bool) -> Reports:
    factors = np.ones(len(series.values)) if signed else _weekday_factors(series)
    if noise is None:
        noise = _noise(series, factors, in_people, signed)
    return Reports(series, factors, noise, in_people, signed)


def _weekday_factors(series: Observed) -> Floats:
    """From the weeks before each report, since the pattern changes; all ones where there is none."""
    factors = np.ones(len(series.values))
    daily = (series.ends - series.starts == 1) & (series.ends % 1 == 0)
    if not series.is_count or daily.sum() < 21:
        return factors
    days = (series.ends[daily] - series.ends[daily][0]).astype(int)
    values = np.full(-(-(days[-1] + 1) // 7) * 7, np.nan)
    values[days] = np.maximum(series.values[daily], 0)
    level = np.pad(sliding_window_view(values, 7).mean(axis=1), 3, constant_values=np.nan)
    known = level > 0
    ratios = values[known] / level[known]
    weekday = np.flatnonzero(known) % 7
    counts = np.bincount(weekday, minlength=7)
    if counts.min() < 2:
        return factors
    means = np.bincount(weekday, ratios) / counts
    between = counts @ (means - ratios.mean()) ** 2 / 6
    within = np.square(ratios - means[weekday]).sum()
    freedom = len(ratios) - 7
    if np.ptp(means) < 0.05 or special.fdtrc(6, freedom, between * freedom / max(within, 1e-300)) > 1e-4:
        return factors
    # Each week counts alike once it has some tens of reports. The pattern over all weeks counts as one.
    weights = np.where(known, 1 / (1 + 20 / np.where(known, level, 1)), 0).reshape(-1, 7)
    shares = np.where(known, values / np.where(known, level, 1), 0).reshape(-1, 7)

    def earlier(table: Floats) -> Floats:
        padded = np.pad(table, ((_WEEKS_REMEMBERED, 0), (0, 0)))[:-1]
        return np.asarray(sliding_window_view(padded, _WEEKS_REMEMBERED, axis=0).sum(axis=-1))

    pattern = (earlier(weights * shares) + means) / (earlier(weights) + 1)
    factors[daily] = np.maximum(pattern / pattern.mean(axis=1, keepdims=True), 1e-3).ravel()[days]
    return factors


def _noise(series: Observed, factors: Floats, in_people: bool, signed: bool) -> float:
    """From third differences, which leave almost nothing of a smooth course."""
    exposure = factors * (series.ends - series.starts if series.is_count else 1)
    values = series.values / exposure
    if len(values) < 8:
        return _USUAL_NOISE * (float(np.abs(values).max()) if signed else 1)
    windows = sliding_window_view(values, 4)
    if signed:
        return max(
            float(np.sqrt(np.mean((windows @ _THIRD_DIFFERENCE) ** 2))), 1e-6 * float(np.abs(values).max())
        )
    usable = (windows.mean(axis=1) > 3 * in_people) & (windows.min(axis=1) >= 0) & (factors[3:] > 0.05)
    if usable.sum() < 5:
        return _USUAL_NOISE
    windows = windows[usable] + (0.5 if in_people else 1e-6 * values.max())
    squares = (np.log(windows) @ _THIRD_DIFFERENCE) ** 2
    chance = in_people / (windows * sliding_window_view(exposure, 4)[usable]) @ _THIRD_DIFFERENCE**2

    def excess(noise: float) -> float:
        """Large counts say most about the noise."""
        variances = noise**2 + chance
        return float((np.minimum(squares / variances, _CLIP) - 1) @ (1 / variances))

    if excess(_LEAST_NOISE) <= 0 or excess(3) >= 0:
        return _LEAST_NOISE if excess(3) < 0 else 3.0
    return float(optimize.brentq(excess, _LEAST_NOISE, 3, rtol=1e-4))


@dataclass(frozen=True)
class Monitor:
    """One series' surprises in standard deviations: their mean (ideally 0), their root mean square (1) and their
    correlation from one report to the next (0). `outliers` are the reports that were more than four away."""

    noise: float
    weekdays: bool
    bias: float
    size: float
    memory: float
    outliers: tuple[str, ...]
    follows: bool


def monitor(reports: Reports, scores: Floats, labels: list[str]) -> Monitor:
    clipped = np.clip(scores, -SURPRISE, SURPRISE)
    slack = 3 / math.sqrt(len(scores))
    bias = float(clipped.mean())
    size = float(np.sqrt(np.mean(clipped**2)))
    memory = float(clipped[1:] @ clipped[:-1] / (clipped @ clipped)) if size else 0.0
    return Monitor(
        noise=reports.noise,
        weekdays=bool((reports.factors != 1).any()),
        bias=bias,
        size=size,
        memory=memory,
        outliers=tuple(labels[at] for at in np.flatnonzero(np.abs(scores) > SURPRISE)),
        follows=abs(bias) < 0.3 + slack and size < 1.4 + slack,
    )

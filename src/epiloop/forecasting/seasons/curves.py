"""The course of a season: empirical Bayes on epidemic curves, after Brooks et al. (2015).

In week t the logarithm of the reports is that of a trough and a wave for each year, plus a deviation:

    log y(t) = log(trough + Σ height × f(t - peak week)) + x(t)
    f(u) = ((a + b) / (b exp(-a u / 2) + a exp(b u / 2)))²

f rises at the rate a and falls at the rate b. With a = b it is Kermack and McKendrick's (1927) epidemic curve. x is an
Ornstein-Uhlenbeck process with Student's t tails, so a plateau or a second wave is a deviation. The earlier seasons
update the priors on the usual height, peak week and trough. The last half year then gives a posterior for the curve,
which is sampled by sequential Monte Carlo with tempering (Del Moral, Doucet and Jasra 2006).
"""

import datetime
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from epiloop.forecasting.seasons.history import YEAR, Season, earlier_seasons
from epiloop.model.diseases.disease import Disease
from epiloop.model.expressions.tree import Floats

Range = tuple[float, float]

_Z = 1.96
_WEEKS_FITTED = 26
_PARTICLES = 1000
_MOVES = 2
_MOST_STAGES = 8
# The deviation's standard deviation, its memory in weeks and its degrees of freedom; and the noise of one report.
# They gave the best quantile score for the peak on ILINet 2012-19 and on US admissions in 2022-23.
_DEVIATION_SD = 0.3
_MEMORY = 6.0
_FREEDOM = 8.0
_NOISE_SD = 0.07
# A calm past promises little, so each past week counts this much towards the size of future deviations.
_PAST_WEIGHT = 0.3
# The usual height drifts by this share a year, and places differ in their usual peak by this many weeks.
_YEARLY_DRIFT = 0.1
_PLACE_SD = 2.0
_LEAST_SPREAD = 0.2
_SOUTHERN_SHARE = 0.2
# A season's total over its highest week, for a wave with the middle rates.
_WEEKS_OF_PEAK = 10.0


@dataclass(frozen=True)
class SeasonPrior:
    """95% ranges. The defaults are those of influenza-like illness in the US states, with no calendar.

    `peak_week` is the week of the year in the northern hemisphere, `ratio` a season's height over the usual one,
    `growth` and `decline` are rates a week, `trough` is a share of the usual height, and `total` a season's reports.
    """

    peak_week: Range | None = None
    ratio: Range = (0.37, 2.7)
    growth: Range = (0.18, 1.0)
    decline: Range = (0.15, 0.7)
    trough: Range = (0.005, 0.3)
    total: Range | None = None

    @classmethod
    def of(cls, disease: Disease) -> "SeasonPrior":
        """For a seasonal disease."""
        ranges = {name: (each.low, each.high) for name, each in disease.values.items()}
        named = (ranges[name] for name in ("season_ratio", "season_growth", "season_decline", "trough"))
        return cls(ranges.get("peak_week"), *named)

    @property
    def timing_sd(self) -> float:
        """In weeks, between the seasons of one place."""
        return 5.0 if self.peak_week is None else max(float(np.ptp(self.peak_week)) / (2 * _Z), 0.1)


class Normal(NamedTuple):
    mean: float
    sd: float

    @classmethod
    def of_logarithm(cls, ends: Range) -> "Normal":
        logs = np.log(ends)
        return cls(float(logs.mean()), float(np.ptp(logs)) / (2 * _Z))

    def updated(self, observed: Sequence[float], sd: float, drift: float = 0.0) -> "Normal":
        """The Kalman filter of a local level: each value has the error `sd`, and the level then moves by `drift`."""
        mean = self.mean
        variance = self.sd**2
        for value in observed:
            gain = variance / (variance + sd**2 + 1e-12)
            mean += gain * (value - mean)
            variance = (1 - gain) * variance + drift**2
        return Normal(mean, math.sqrt(variance))

    def at(self, standard: Floats) -> Floats:
        return self.mean + self.sd * standard

    @property
    def exponential_range(self) -> Range:
        return math.exp(self.mean - _Z * self.sd), math.exp(self.mean + _Z * self.sd)


# What deviations add to the log of a season's highest week. Earlier peaks include it, so a curve's height must not.
_PEAK_DEVIATION = Normal(0.1, 0.2)


def week_of_year(date: datetime.date | None) -> float | None:
    return date.timetuple().tm_yday / 7 if date else None


def continue_season(
    values: Floats,
    ahead: Floats,
    weeks: int,
    random: np.random.Generator,
    prior: SeasonPrior | None = None,
    week_of_year: float | None = None,
    whole: bool = True,
) -> Floats:
    """Sample trajectories over (sample, week) for the `weeks` after `values`, a weekly series with NaN for gaps.

    Each begins as its row of `ahead`, such as a short-term forecast's samples, which may have no columns. Those are
    no new data, so they do not choose the curves. Each is joined to the trajectory of the same rank, and the gap fades.
    `week_of_year` is that of the last value, and `whole` says that the values are counts.
    """
    given = ahead.shape[1]
    if weeks <= given:
        return ahead[:, :weeks]
    offset = 0.5 if whole else 1e-3 * float(np.nanmax(values))
    recent = values[-_WEEKS_FITTED:]
    known = recent >= 0
    past = np.arange(1.0 - len(recent), 1)[known]
    times = np.r_[past, np.arange(1.0, weeks + 1)]
    curves = _Curves(values, offset, prior or SeasonPrior(), week_of_year, weeks)

    # Poisson noise in a logarithm has the variance 1 / count. That of later weeks is drawn at the end.
    typical = np.r_[recent[known], np.full(weeks, np.inf)]
    noise = _NOISE_SD**2 + whole / (typical + 1)
    covariance = _DEVIATION_SD**2 * np.exp(-np.abs(times[:, None] - times) / _MEMORY) + np.diag(noise)
    root = np.linalg.cholesky(covariance)
    seen = len(past)
    whitening = solve_triangular(root[:seen, :seen], np.eye(seen), lower=True)
    logs = np.log(recent[known] + offset)

    def log_likelihood(points: Floats) -> Floats:
        squares = np.square((logs - curves.logs(points, past)) @ whitening.T).sum(axis=1)
        return _student(squares, seen)

    points = random.choice(_tempered(log_likelihood, curves.size, random), len(ahead))
    means = curves.logs(points, times)
    innovations = (logs - means[:, :seen]) @ whitening.T
    squares = _FREEDOM + _PAST_WEIGHT * np.square(innovations).sum(axis=1, keepdims=True)
    scale = np.sqrt(squares / random.chisquare(_FREEDOM + _PAST_WEIGHT * seen, squares.shape))
    innovations = np.hstack([innovations, scale * random.standard_normal((len(ahead), weeks))])
    paths = means[:, seen:] + innovations @ root[seen:].T
    if given:
        # Two weeks, so that the noise of one report does not last.
        last = slice(max(given - 2, 0), given)
        wanted = np.log(np.maximum(ahead[:, last], 0) + offset).mean(axis=1)
        paths[np.argsort(wanted, kind="stable")] = paths[np.argsort(paths[:, last].mean(axis=1))]
        gaps = wanted - paths[:, last].mean(axis=1)
        paths = paths[:, given:] + gaps[:, None] * np.exp(-np.arange(1, weeks - given + 1) / _MEMORY)
    expected = np.clip(np.exp(paths) - offset, 0, 1e15)
    return np.hstack([ahead, random.poisson(expected) if whole else expected])


class _Curves:
    """The prior, as a map from standard normal points to curves.

    A point has the usual height, peak week and trough, then each wave's height, peak week and two rates.
    """

    def __init__(
        self, values: Floats, offset: float, prior: SeasonPrior, week_of_year: float | None, weeks: int
    ) -> None:
        self.prior = prior
        self.offset = offset
        self.waves = int(weeks / YEAR + 2.25)
        self.size = 3 + 4 * self.waves
        seasons = earlier_seasons(values)
        ratio = Normal.of_logarithm(prior.ratio)
        own_sd = math.sqrt(max(ratio.sd**2 - _PEAK_DEVIATION.sd**2, 0))
        self.between = Normal(ratio.mean - _PEAK_DEVIATION.mean, own_sd)
        if prior.total:
            total = Normal.of_logarithm(prior.total)
            height = Normal(total.mean - math.log(_WEEKS_OF_PEAK), total.sd)
        else:
            height = Normal(math.log(np.nanmax(values) + offset) + 0.5, 2.0)
        peaks = [math.log(each.peak + offset) for each in seasons]
        # A range that is set for the coming season says nothing of how the earlier ones varied.
        spread = max(ratio.sd, _LEAST_SPREAD)
        if peaks and abs(np.mean(peaks) - height.mean) > 2 * math.hypot(height.sd, spread):
            height = Normal(height.mean, 10.0)  # the file counts something other than the prior assumes
        self.height = height.updated(peaks, spread, _YEARLY_DRIFT)
        share = Normal.of_logarithm(prior.trough)
        troughs = [math.log((each.trough + offset / 2) / (each.peak + offset)) for each in seasons]
        self.trough = Normal(share.mean, share.sd * (2 if seasons else 1)).updated(troughs, 0.5, 0.2)
        northern = None
        if prior.peak_week and week_of_year is not None:
            northern = float(np.mean(prior.peak_week)) - week_of_year
        self.timing = _usual_peak(seasons, northern, prior.timing_sd)

    def logs(self, points: Floats, times: Floats) -> Floats:
        """Over (point, time)."""
        usual = self.height.at(points[:, :1])
        # The first wave's usual peak lies at most nine months back.
        first_peak = (self.timing(points[:, 1:2]) + 0.75 * YEAR) % YEAR - 0.75 * YEAR
        trough = np.exp(usual + self.trough.at(points[:, 2:3]))
        total = trough + self.offset + np.zeros(len(times))
        for wave in range(self.waves):
            size, shift, growth, decline = points[:, 3 + 4 * wave : 7 + 4 * wave].T[..., None]
            height = np.exp(usual + self.between.at(size))
            a = np.exp(Normal.of_logarithm(self.prior.growth).at(growth))
            b = np.exp(Normal.of_logarithm(self.prior.decline).at(decline))
            u = np.clip(times - first_peak - wave * YEAR - self.prior.timing_sd * shift, -60, 60)
            shape = ((a + b) / (b * np.exp(-a * u / 2) + a * np.exp(b * u / 2))) ** 2
            total += np.maximum(height - trough, 0.2 * height) * shape
        return np.log(total)


def _usual_peak(seasons: Sequence[Season], northern: float | None, sd: float) -> Callable[[Floats], Floats]:
    """The quantile function of the usual peak week, on the standard normal scale. The file tells the hemisphere."""
    if not seasons and northern is None:
        return lambda standard: YEAR * ndtr(standard)
    if not seasons and northern is not None:
        draws = ndtri((np.arange(200) + 0.5) / 200)
        places = np.r_[draws[:: round(1 / _SOUTHERN_SHARE) - 1] * _PLACE_SD - YEAR / 2, draws * _PLACE_SD]
        return lambda standard: northern + np.quantile(places, ndtr(standard))
    observed = np.array([each.peak_week for each in seasons])
    centre = float(np.angle(np.exp(2j * np.pi * observed / YEAR).sum())) * YEAR / (2 * np.pi)
    usual = Normal(centre, 100.0)
    if northern is not None:
        usual = Normal(centre + _wrapped(northern - centre, YEAR / 2), _PLACE_SD)
    return usual.updated([centre + _wrapped(each - centre, YEAR) for each in observed], sd).at


def _wrapped(weeks: float, period: float) -> float:
    return (weeks + period / 2) % period - period / 2


def _student(squares: Floats, count: int) -> Floats:
    """The log density of a multivariate t distribution, less its constant."""
    return -(_FREEDOM + count) / 2 * np.log1p(squares / _FREEDOM)


def _tempered(log_likelihood: Callable[[Floats], Floats], size: int, random: np.random.Generator) -> Floats:
    """Posterior points under a standard normal prior.

    The likelihood's exponent rises to 1 in steps that keep a third of the points effective. After each the points
    are resampled, and moved by Metropolis steps along the difference of two others (ter Braak 2006).
    """
    points = random.standard_normal((_PARTICLES, size))
    logs = log_likelihood(points)
    exponent = 0.0
    for stage in range(1, _MOST_STAGES + 1):
        steps = (1 - exponent) * 0.7 ** np.arange(30 if stage < _MOST_STAGES else 1)
        weights = np.exp(steps[:, None] * (logs - logs.max()))
        weights /= weights.sum(axis=1, keepdims=True)
        at = int(np.argmax(np.square(weights).sum(axis=1) < 3 / _PARTICLES))
        exponent += steps[at]
        kept = random.choice(_PARTICLES, _PARTICLES, p=weights[at])
        points = points[kept]
        logs = logs[kept]
        for _ in range(_MOVES):
            difference = random.permutation(points) - random.permutation(points)
            trials = points + difference / math.sqrt(size)
            trial_logs = log_likelihood(trials)
            gain = exponent * (trial_logs - logs) - (np.square(trials) - np.square(points)).sum(axis=1) / 2
            accepted = -random.exponential(size=_PARTICLES) < gain
            points[accepted] = trials[accepted]
            logs[accepted] = trial_logs[accepted]
        if at == 0:
            break
    return points

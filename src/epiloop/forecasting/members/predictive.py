"""The distribution of log(1 + count) some periods ahead.

A general rule turns the filtered trend into a centre and a spread. The file's own past then corrects the rule,
and is the only source of anything seasonal or shared between locations.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, stdtrit

from epiloop.forecasting.members.kalman_bank import Trend, counting_noise, filter_trend
from epiloop.forecasting.members.settings import Settings
from epiloop.readers.parsing.cells import Floats

_TAILS = 5  # degrees of freedom of Student's t
_MEAN_ERROR = 0.949  # the mean absolute value of that distribution
_STEADY_WINDOW = 2.5  # periods
_FIRST_USEFUL = 3  # reports needed before a past forecast is worth learning from


@dataclass(frozen=True)
class Signals:
    """What was known at each location and period; the last axis runs over the signals."""

    logs: Floats
    trend: Trend
    own: Floats
    unrest: Floats


@dataclass(frozen=True)
class Outlook:
    centre: Floats
    below: Floats
    above: Floats

    def quantiles(self, levels: Floats) -> Floats:
        """Quantiles of log(1 + count), along a new last axis."""
        standard = stdtrit(_TAILS, levels)
        spread = np.where(standard < 0, self.below[..., None], self.above[..., None])
        return np.maximum(self.centre[..., None] + spread * standard, 0)


def _fading_mean(values: Floats, periods: float) -> Floats:
    """The mean of the values so far, with weights that fade over `periods`; 0 before the first."""
    known = ~np.isnan(values)
    sums = np.array([np.where(known, values, 0), known])
    for at in range(1, values.shape[1]):
        sums[..., at] += (1 - 1 / periods) * sums[..., at - 1]
    return np.asarray(sums[0] / np.maximum(sums[1], 1e-300))


def _shifted(values: Floats, periods: int) -> Floats:
    """The value `periods` later, or earlier if negative; NaN beyond the ends."""
    at = np.arange(values.shape[1]) + periods
    return np.where((at >= 0) & (at < len(at)), values[:, np.clip(at, 0, len(at) - 1)], np.nan)


def read_signals(counts: Floats, fresh: Floats, settings: Settings) -> Signals:
    """`fresh` is how much faster the last days of each period grew than the whole; 0 where unknown."""
    logs = np.log1p(counts)
    trend = filter_trend(counts, settings.damping, settings.forgetting)
    level = np.where(np.isnan(logs), np.nan, trend.level)
    growth = np.clip(trend.growth, -1, 1)
    fading = settings.peak_fading * np.arange(counts.shape[1])
    # Susceptibles are used up in proportion to incidence, for which earlier peaks give the scale.
    load = np.exp(level - (np.fmax.accumulate(level + fading, axis=1) - fading))
    height = np.clip(level - _fading_mean(level, settings.usual_periods), -3, 3)
    turn = np.nan_to_num(growth - _shifted(growth, -1))
    rise = np.maximum(growth, 0)
    fall = np.minimum(growth, 0)
    one = np.ones_like(growth)
    own = [np.clip(logs - level, -1, 1), rise, fall, turn, height / 5, load / 3, load * rise, one / 10, fresh]
    jolts = np.log(_fading_mean(np.abs(turn), 4) + 0.02)
    sparse = np.exp(-np.maximum(level, 0))  # outbreaks start from few cases
    unrest = [one, np.log(trend.drift), jolts, rise, fall, load, sparse]
    return Signals(logs, trend, np.stack(own, axis=-1), np.stack(unrest, axis=-1))


def general_rule(signals: Signals, steps: int, settings: Settings) -> Outlook:
    """The outlook from every location and period, before anything is learnt from the file."""
    trend = signals.trend
    lasting = (np.array(settings.persistence)[:, None] ** np.arange(steps)).sum(axis=1)
    centre = trend.level + signals.own @ (np.array(settings.effect) * lasting)
    of_level, of_reports, of_counting = np.exp(settings.noise)
    noise = of_level * trend.level_variance + of_reports * trend.noise**2
    noise = noise + of_counting * counting_noise(centre)
    below, above = (
        np.sqrt(noise + np.exp(2 * (signals.unrest @ np.array(side[:-1]) + side[-1] * np.log(steps))))
        for side in (settings.below, settings.above)
    )
    return Outlook(centre, below, above)


def _mean_known(values: Floats, weights: Floats | float = 1.0, doubt: float = 1e-9) -> Floats:
    """The mean along the first axis, drawn towards 0 as if by `doubt` more values."""
    weight = np.where(np.isnan(values), 0, weights)
    return np.asarray((weight * np.nan_to_num(values)).sum(axis=0) / (weight.sum(axis=0) + doubt))


def _shared_signals(signals: Signals, steps: int, year: float) -> Floats:
    """How the other locations are moving, and what followed at this time in earlier years."""
    logs = signals.logs
    trend = signals.trend
    precision = 1 / (trend.level_variance + 0.01)
    growth = np.where(np.isnan(logs), np.nan, np.clip(trend.growth, -1, 1))
    apart = [growth, signals.own[..., 3] + 0 * logs, signals.own[..., 4]]
    found = [np.sqrt(steps) * (_mean_known(values, precision) - values) for values in apart]

    change = _shifted(logs, steps) - logs
    change = (change + _mean_known(change, precision)) / 2
    lags = [round(year * back) for back in range(1, int(logs.shape[1] / year) + 1)]
    if lags and lags[0] > steps + 2:
        for reach in (0, 2):
            near = range(-reach, reach + 1)
            earlier = np.array([_shifted(change, by - lag) for lag in lags for by in near])
            found.append(_mean_known(earlier, doubt=len(near)))
        # Growth that the season explains is not also momentum.
        found.append(
            np.sqrt(steps) * _mean_known(np.array([_shifted(growth, -lag) for lag in lags]), doubt=1)
        )
    return np.stack(found, axis=-1)


def learnt_rule(signals: Signals, steps: int, year: float, settings: Settings) -> Outlook:
    """The general rule, corrected by its errors on the file's past. `year` is a year's length in periods."""
    rule = general_rule(signals, steps, settings)
    shared = _shared_signals(signals, steps, year)
    rule = replace(rule, centre=rule.centre + settings.pooling * (shared[..., 0] + shared[..., 1] / 2))
    terms = np.concatenate([np.sqrt(steps) * signals.own, shared], axis=-1)
    errors = _shifted(signals.logs, steps) - rule.centre
    usable = ~np.isnan(errors) & (np.cumsum(signals.logs > 0, axis=1) >= _FIRST_USEFUL)
    usable &= (signals.trend.level > 0.5) | (errors + rule.centre > 0)  # runs of zeros teach nothing
    if not usable.any():
        return rule
    location, period = np.nonzero(usable)
    rows = terms[usable]
    errors = errors[usable]
    below = rule.below[usable]
    above = rule.above[usable]
    # Locations move together and forecasts overlap, so each error is worth less than an independent one.
    worth = 1 / np.sqrt(usable.sum(axis=0)[period] * steps)
    freedom = np.repeat(
        [settings.own_freedom, settings.shared_freedom], [signals.own.shape[-1], shared.shape[-1]]
    )
    variance = ((below + above) / 2) ** 2
    left = errors
    for _ in range(4):  # ridge regression, reweighted for Student's t
        weighted = rows.T * worth * (_TAILS + 1) / (_TAILS * variance + left**2)
        doubt = np.linalg.inv(weighted @ rows + np.diag(freedom**-2.0))
        correction = doubt @ (weighted @ errors)
        left = errors - rows @ correction

    sizes = np.minimum(np.abs(left) / np.where(left < 0, below, above), 6) / _MEAN_ERROR
    recent = np.exp((period - (usable.shape[1] - 1 - steps)) / settings.spread_memory)
    overall = ((recent * worth) @ sizes + 10) / (recent @ worth + 10)
    own = [np.bincount(location, recent * part / np.sqrt(steps), len(usable)) for part in (sizes, 1)]
    widening = ((own[0] + 20 * overall) / (own[1] + 20))[:, None]
    unsure = np.sqrt(((terms @ doubt) * terms).sum(axis=-1))
    below, above = (np.hypot(widening * side, unsure) for side in (rule.below, rule.above))
    return Outlook(rule.centre + terms @ correction, below, above)


def outlooks(signals: Signals, furthest: int, year: float, settings: Settings) -> list[Outlook]:
    """For each step ahead, the learnt rule, drawn towards a steady trend where that has lately done better."""
    rules = [learnt_rule(signals, steps, year, settings) for steps in range(1, furthest + 1)]
    lasting = np.cumsum(settings.steady_damping ** np.arange(1, furthest + 1))
    growth = np.clip(_fading_mean(signals.logs - _shifted(signals.logs, -1), _STEADY_WINDOW), -1, 1)
    steady = signals.logs + np.multiply.outer(lasting, growth)
    first = rules[0]
    following = _shifted(signals.logs, 1)
    gain = (
        (np.abs(following - first.centre) - np.abs(following - steady[0])) * 2 / (first.below + first.above)
    )
    record = np.nan_to_num(_shifted(_fading_mean(gain, settings.steady_memory), -1))
    weight = expit(np.log(settings.steady_odds) + settings.steady_trust * (record + record.mean(axis=0)) / 2)
    return [
        replace(rule, centre=rule.centre + weight * (centre - rule.centre))
        for rule, centre in zip(rules, steady, strict=True)
    ]

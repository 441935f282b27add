"""Completeness: the share of a date's eventual value that is known at each lag, by a chain ladder with backlogs.

F(l) is the share that is due by lag l. Version s publishes the share q(s) of all that is due and not yet known, and
the rest waits. So the completeness is

    P(l, s) = P(l - 1, s - 1) + q(s) [F(l) - P(l - 1, s - 1)].

q is 0 where there is no version, low on the weekdays when little is published, and low on holidays, which are found
as versions that bring far less than is due. With q = 1 throughout, F is the chain ladder's: the values at lag l over
the eventual values of the same dates. F may fall or pass 1, so negative revisions need nothing more. Recent dates count
most, and Huber's weights keep one large correction from passing for the usual delay.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from epiloop.observation.nowcasting.triangle import Triangle, one_version_earlier
from epiloop.readers.parsing.cells import Floats, Mask

_LONGEST_DAYS = 91
_LONGEST_PERIODS = 6  # where that is more
_NEGLIGIBLE = 0.005  # of a value, as the sum of all revisions still to come
_CORRECTED_DAYS = 35  # where values are also corrected downwards, at least these stay open
_ROUNDS = 12
_LEAST = 0.01  # a completeness below this says nothing of the eventual value
_SIGNIFICANCE = 0.01
_TAYLOR_POWER = 1.5  # the variance of a revision grows as this power of the value
_SHRINKAGE = 2.0
_HUBER = 3.0  # standard deviations of counting noise, plus as many median relative deviations
# Before the data speak, the coefficient of variation is this share of what is missing. It counts as one date.
_PRIOR_CV = 0.3
_LEAST_CV = 0.002


@dataclass(frozen=True, eq=False)
class Completeness:
    """Over the open lags: `shares` is P over (lag, version), and `due` is F.

    `variance` is the squared coefficient of variation of a value about P times its eventual value, beyond counting
    noise, where that product is `typical`. `estimation_variance` is that of the estimate of P.
    """

    shares: Floats
    due: Floats
    variance: Floats
    estimation_variance: Floats
    typical: Floats
    has_weekday_effect: bool
    holidays: Mask  # by version

    def variance_of(self, expected: Floats) -> Floats:
        """`variance` for values over (lag, version). Larger ones are revised by less, relatively (Taylor's law)."""
        relative_size = (expected + 1) / (self.typical[:, None] + 1)
        return np.asarray(self.variance[:, None] * relative_size ** (_TAYLOR_POWER - 2))


def open_lags(triangle: Triangle) -> int:
    """The number of lags after which next to nothing is revised."""
    longest = max(round(_LONGEST_DAYS / triangle.period), _LONGEST_PERIODS)
    changes, sizes = _revised(triangle, slice(longest + 1))
    still_to_come = np.cumsum(_ratio(changes, sizes, 0)[longest:0:-1])
    least = (
        1 if triangle.never_falls else min(math.ceil(_CORRECTED_DAYS / triangle.period), len(still_to_come))
    )
    is_revised = changes.any() or _revised(triangle, slice(None))[0].any()
    return max(int((still_to_come > _NEGLIGIBLE).sum()), least) if is_revised else 0


def _revised(triangle: Triangle, first_lags: slice) -> tuple[Floats, Floats]:
    """By lag: the weighted sums of the absolute revisions, and of the latest values of the same dates."""
    is_known = np.isfinite(triangle.known[first_lags])
    dates = triangle.date_of[first_lags]
    weights = triangle.weights[dates] * is_known * one_version_earlier(is_known * 1.0)
    changes = np.abs(triangle.filled[first_lags] - triangle.before[first_lags])
    sizes = np.abs(triangle.filled[::-1, -1])[dates]
    return (weights * changes).sum(axis=1), (weights * sizes).sum(axis=1)


def estimate_completeness(triangle: Triangle, lags: int) -> Completeness:
    """F and q are estimated in turn, until q settles."""
    usual: Floats = triangle.is_published.astype(float)
    published = usual
    holidays = np.zeros(len(usual), bool)
    has_weekday_effect = False
    caught_up = np.ones(lags)
    recency: Floats = triangle.weights[triangle.date_of[:lags]]
    weights = recency
    for done in range(_ROUNDS):
        used = published
        due = _chain_ladder(triangle, weights, used, caught_up)
        shares = _with_backlogs(due, used)
        eventual = _eventual(triangle, shares[:, -1])
        arrived, waiting = _arrivals(triangle, due, shares, eventual)
        if triangle.period == 1:
            ordinary = triangle.is_published & ~holidays
            factors, is_significant = _weekday_shares(arrived, waiting, triangle.weights * ordinary)
            has_weekday_effect |= is_significant
            usual = np.where(triangle.is_published, factors if has_weekday_effect else 1.0, 0.0)
        arrived = np.maximum(arrived, 0)
        holidays = _holidays(arrived, waiting * usual)
        published = usual
        if holidays.any():
            published = np.where(
                holidays, _ratio(arrived.sum(axis=0), waiting.sum(axis=0), 0).clip(0, 1), usual
            )
        earlier = caught_up
        shares = shares if published is used else _with_backlogs(due, published)
        caught_up = _ratio(shares[:, -1], due, 1)
        weights = recency * _huber_weights(triangle, *_residuals(triangle, shares))
        if done > 1 and np.abs(published - used).max() < 0.01 and np.abs(caught_up - earlier).max() < 0.01:
            break
    due = _chain_ladder(triangle, weights, published, caught_up)
    # Erratic revisions are no evidence of a delay, so F shrinks to 1 by its own uncertainty (empirical Bayes).
    _, noise, count, _ = _moments(triangle, _with_backlogs(due, published))
    missing = 1 - due
    due = 1 - missing * _ratio(missing**2, missing**2 + _SHRINKAGE * due**2 * noise / count, 1)
    shares = _with_backlogs(due, published)
    return Completeness(shares, due, *_variances(triangle, shares), has_weekday_effect, holidays)


def _ratio(above: Floats, below: Floats, otherwise: float) -> Floats:
    found = np.empty(above.shape)
    found.fill(otherwise)
    np.divide(above, below, out=found, where=below > 0)
    return found


def _chain_ladder(triangle: Triangle, weights: Floats, published: Floats, caught_up: Floats) -> Floats:
    """F, from the longest lag down. `caught_up` is P / F in the last version."""
    lags = len(caught_up)
    size = len(published)
    # What would be known with nothing waiting, times q.
    known = triangle.known[:lags] - (1 - published) * triangle.before[:lags]
    is_known = np.isfinite(known)
    weighted_known = np.where(is_known, weights * known, 0)
    weighted_published = weights * is_known * published
    # A date whose eventual value is not known counts as 0 in both sums.
    eventual = triangle.filled[::-1, -1].copy()
    has_eventual = np.isfinite(triangle.latest) * 1.0
    due = np.ones(lags + 1)
    for lag in reversed(range(lags)):
        date = size - 1 - lag
        total = weighted_published[lag, lag:-1] @ eventual[:date]
        reported = weighted_known[lag, lag:-1] @ has_eventual[:date]
        due[lag] = max(float(reported / total), 0.0) if total > 0 else due[lag + 1]
        share = due[lag] * caught_up[lag]
        if share > _LEAST:
            eventual[date] /= share
        else:
            eventual[date] = has_eventual[date] = 0
    return due[:-1]


def _with_backlogs(due: Floats, published: Floats) -> Floats:
    shares = due[:, None] * published
    held_back = 1 - published[1:]
    for later, earlier in zip(shares[1:, 1:], shares[:-1, :-1], strict=True):
        later += held_back * earlier
    return shares


def _eventual(triangle: Triangle, present: Floats) -> Floats:
    """By date: the latest value over its completeness, or NaN where that says nothing."""
    eventual = triangle.latest.copy()
    eventual[-len(present) :] /= np.where(present > _LEAST, present, np.nan)[::-1]
    return eventual


def _arrivals(triangle: Triangle, due: Floats, shares: Floats, eventual: Floats) -> tuple[Floats, Floats]:
    """Over (lag, version): what each version added, and what was due and not yet known."""
    lags = len(due)
    # A new date's size is judged from the dates before it, since its own report may be what is held up.
    last_known = np.maximum.accumulate(np.where(np.isnan(eventual), 0, np.arange(len(eventual))))
    levels = eventual[last_known][triangle.date_of[:lags]]
    lookback = 7 if triangle.period == 1 else 1
    levels[0, -1] = levels[0, max(len(eventual) - 1 - lookback, 0)]
    arrived = triangle.known[:lags] - triangle.before[:lags]
    waiting = levels * (due[:, None] - one_version_earlier(shares))
    # A date's first version holds more than that version's reports.
    usable = np.isfinite(arrived + waiting)
    usable[1:, 1:] &= ~np.isnan(triangle.known[: lags - 1, :-1])
    usable[1:, 0] = False
    return np.where(usable, arrived, 0), np.where(usable, waiting, 0)


def _weekday_shares(arrived: Floats, waiting: Floats, weights: Floats) -> tuple[Floats, bool]:
    """q for each version by its weekday, and whether the weekdays differ, by a quasi-Poisson F test."""
    came = arrived.sum(axis=0)
    expected = waiting.sum(axis=0)
    weights = weights * (expected > 0)
    weekday = np.arange(len(came)) % 7
    totals = np.bincount(weekday, weights * expected, 7).astype(float)
    freedom = np.count_nonzero(weights) - 7
    if freedom < 7 or not (weights @ came) > 0:
        return np.ones(len(came)), False
    overall = weights @ came / totals.sum()
    by_weekday = np.maximum(_ratio(np.bincount(weekday, weights * came, 7).astype(float), totals, overall), 0)
    between = totals @ (by_weekday - overall) ** 2 / 6
    within = weights @ _ratio((came - by_weekday[weekday] * expected) ** 2, expected, 0) / freedom
    is_significant = fdtrc(6, freedom, between / max(within, 1e-12 * totals.sum())) < _SIGNIFICANCE
    # No day publishes more than is due, and the best publishes it all.
    return np.minimum(by_weekday / min(by_weekday.max(), 1), 1)[weekday], bool(is_significant)


def _holidays(arrived: Floats, expected: Floats) -> Mask:
    """The versions that brought nothing where much was due, or far too little for the new date and the old alike."""

    def is_short(lags: slice, sds: float) -> Mask:
        due = expected[lags].sum(axis=0)
        ratios = _ratio(arrived[lags].sum(axis=0), due, 1)
        is_low = ratios < 0.5  # only where something is due
        if not is_low.any():
            return is_low
        spread = 1.48 * np.median(np.abs(ratios - 1)[due > 0])
        return np.asarray(
            is_low & (1 - ratios > sds * np.sqrt(_ratio(np.ones(len(due)), due, 1) + spread**2))
        )

    found = is_short(slice(None), 3)
    is_silent = ~arrived.any(axis=0)
    return found & (is_silent | is_short(slice(1, None), 2)) if found.any() else found


def _residuals(triangle: Triangle, shares: Floats) -> tuple[Floats, Floats, Floats]:
    """Over (lag, version): P times the eventual value, the known value less that, and its variance from counting.

    All are 0 where they say nothing, as in the last version.
    """
    lags, versions = shares.shape
    dates = triangle.date_of[:lags]
    present = np.concatenate([np.ones(versions - lags), shares[::-1, -1]])[dates]
    expected = shares * _eventual(triangle, shares[:, -1])[dates]
    residuals = triangle.known[:lags] - expected
    usable = np.isfinite(residuals) & (expected > 0) & triangle.is_published
    usable[:, -1] = False
    expected = np.where(usable, expected, 0)
    return expected, np.where(usable, residuals, 0), expected * np.abs(1 - _ratio(shares, present, 1))


def _huber_weights(triangle: Triangle, expected: Floats, residuals: Floats, counting: Floats) -> Floats:
    """From the `_residuals`, and the weighted median of their relative sizes at each lag."""
    lags = np.arange(len(expected))[:, None]
    relative = _ratio(np.abs(residuals), expected, 0)
    order = np.argsort(relative, axis=1)
    weights = triangle.weights[triangle.date_of[: len(lags)]] * (expected > 0)
    masses = weights[lags, order].cumsum(axis=1)
    middle = (masses < masses[:, -1:] / 2).sum(axis=1, keepdims=True)
    median = relative[lags, order[lags, middle]]
    limits = _HUBER * (np.sqrt(counting) + median * expected) + 1
    return np.minimum(_ratio(limits, np.abs(residuals), 1), 1)


def _moments(triangle: Triangle, shares: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """By lag: the typical value, its squared CV beyond counting noise, and the effective numbers of dates and reports.

    The residuals are winsorised at Huber's limits.
    """
    expected, residuals, counting = _residuals(triangle, shares)
    residuals = residuals * _huber_weights(triangle, expected, residuals, counting)
    weights = triangle.weights[triangle.date_of[: len(shares)]]
    sizes = weights * expected
    typical = _ratio(sizes.sum(axis=1), (weights * (expected > 0)).sum(axis=1), 0)
    excess = (weights * (residuals**2 - counting) / (expected + 1)).sum(axis=1)
    shapes = ((typical[:, None] + 1) / (expected + 1)) ** (2 - _TAYLOR_POWER)
    observed = np.maximum(_ratio(excess, (sizes * shapes).sum(axis=1), 0), 0)
    # Kish's effective number of dates.
    count = _ratio(sizes.sum(axis=1) ** 2, (sizes**2).sum(axis=1), 1)
    reports = _ratio(sizes.sum(axis=1) ** 2, (weights * sizes).sum(axis=1), 0)
    return typical, observed, count, reports


def _variances(triangle: Triangle, shares: Floats) -> tuple[Floats, Floats, Floats]:
    typical, observed, count, reports = _moments(triangle, shares)
    missing = np.abs(1 - shares[:, -1])
    variance = observed + ((_PRIOR_CV * missing) ** 2 + _LEAST_CV**2) / count
    return variance, variance / count + missing / (reports + 1), typical

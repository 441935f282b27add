"""The reporting triangle of a series: the value of each date as it stood at each version, on a grid of periods.

Versions are counted in periods, back from the present. The last date has the lag 0 in the last version.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from epiloop.readers.parsing.cells import Floats, Indices, Mask, distinct
from epiloop.readers.parsing.dates import MONTH
from epiloop.readers.series.read import Series

# Values that are not whole numbers are scaled to this mean, which leaves no counting noise and no unit.
LARGE_COUNT = 1e6
_HALF_LIFE_DAYS = 56
_LEAST_HALF_LIFE = 13  # in periods


@dataclass(frozen=True, eq=False)
class Triangle:
    """`known[l, s]` is the value of date s - l in version s, times `scale`. It is NaN where that is not recorded."""

    known: Floats
    is_published: (
        Mask  # by version: False where the file has none, so that the values are those of the one before
    )
    weights: Floats  # by date, for estimates of the delay
    period: float
    scale: float
    is_whole: bool
    never_falls: bool

    @property
    def date_of(self) -> Indices:
        """s - l, or 0 before the first date."""
        return _dates(len(self.known))

    @cached_property
    def filled(self) -> Floats:
        """`known`, with 0 for NaN."""
        return np.where(np.isnan(self.known), 0, self.known)

    @cached_property
    def before(self) -> Floats:
        """`filled` as it was one version earlier."""
        return one_version_earlier(self.filled)

    @property
    def latest(self) -> Floats:
        """By date."""
        return self.known[::-1, -1]


@lru_cache(maxsize=8)
def _dates(size: int) -> Indices:
    dates: Indices = np.maximum(np.arange(size) - np.arange(size)[:, None], 0)
    dates.flags.writeable = False
    return dates


@lru_cache(maxsize=8)
def _cells_by_lag(size: int) -> Indices:
    """Over (lag, version): the flat index in a table over (date, version), or -1 before the first date."""
    return np.where(np.tri(size, k=-1, dtype=bool), -1, _dates(size) * size + np.arange(size))


def one_version_earlier(table: Floats) -> Floats:
    earlier = np.zeros(table.shape)
    earlier[1:, 1:] = table[:-1, :-1]
    return earlier


def periods_back(series: Series, days: Floats) -> Indices:
    """How many periods each of `days` lies before the last value of the series."""
    last = series.days[~np.isnan(series.values)][-1]
    return np.asarray(np.round((last - days) / _step(series)), int)


def _step(series: Series) -> float:
    return MONTH if 28 <= series.period <= 31 else series.period


def reporting_triangle(series: Series) -> Triangle | None:
    """None without revisions, or if the dates do not lie on a grid. A running total gives its new counts."""
    revisions = series.revisions
    if revisions is None or revisions.dates is None or not len(revisions.days):
        return None
    step = _step(series)
    back = periods_back(series, revisions.dates)
    size = min(int(back.max()) + 1, 2 * len(back))
    if not np.diff(np.sort(back)).all():
        return None
    # A version that comes once a period belongs to the nearest one. Otherwise the state on that day is known.
    spacings = np.diff(distinct(revisions.published))
    is_periodic = revisions.is_versioned and len(spacings) and np.median(spacings) > 0.7 * step
    slack = 0.5 if is_periodic else 0.1 * (step == MONTH) + 1e-9
    version = size - 1 - np.floor((revisions.now - revisions.published) / step + slack).astype(int)
    date = size - 1 - periods_back(series, revisions.days)
    cell = (date * size + np.maximum(version, 0))[date >= 0]

    by_date = np.bincount(cell, revisions.amounts[date >= 0], size * size).reshape(size, size)
    by_date = by_date.cumsum(axis=1, dtype=float)
    weights = 0.5 ** (np.arange(size)[::-1] / max(_HALF_LIFE_DAYS / step, _LEAST_HALF_LIFE))
    is_published = np.ones(size, bool)
    if revisions.is_versioned:
        is_listed = np.zeros((size, size), bool)
        is_listed.ravel()[cell] = True
        first_version = np.where(is_listed.any(axis=1), is_listed.argmax(axis=1), size)
        by_date[np.arange(size) < first_version[:, None]] = np.nan
        is_published = np.bincount(version[version >= 0], minlength=size)[:size] > 0
    else:
        weights[: max(version.min() - 1, 0)] = 0  # these dates may lack reports from before the file began
    has_value = np.bincount(back[(back >= 0) & (back < size)], minlength=size)[::-1] > 0
    by_date[~has_value] = np.nan
    if series.kind == "cumulative":
        by_date = np.diff(by_date, axis=0, prepend=np.nan)

    # Each date moves to its lag in each version. The NaN at the end stands for dates before the first.
    known = np.append(by_date, np.nan).take(_cells_by_lag(size))
    is_whole = not series.is_signal and bool((revisions.amounts == revisions.amounts.round()).all())
    magnitude = np.abs(np.nan_to_num(known[:, -1])).mean()
    scale = 1.0 if is_whole or not magnitude else LARGE_COUNT / magnitude
    never_falls = series.kind != "cumulative" and bool((revisions.amounts >= 0).all())
    known *= scale
    return Triangle(known, is_published, weights, step, scale, is_whole, never_falls)

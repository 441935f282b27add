"""How a series came to be known. Versions, report dates and reporting triangles all come down to this."""

from dataclasses import dataclass, replace

import numpy as np

from epiloop.readers.parsing.cells import Floats, Indices, Mask, dense_ranks

# Older dates say little of today's reporting.
DATES_KEPT = 160
# Successive totals fall by less than this share of their last values. Successive additions fall by far more.
_MOST_FALLS = 0.15


@dataclass(frozen=True, eq=False)
class Revisions:
    """The changes to a series: each of `amounts` was added to the value of its date in `days`, on the day `published`.

    With `is_versioned` the series is known only as it stood on those days. Otherwise every report is listed, so a
    day without one is a day on which none came. `now` is the day of the present state, and `dates` are those that
    have a value in it, even before `since`.
    """

    days: Floats
    published: Floats
    amounts: Floats
    is_versioned: bool
    now: float
    dates: Floats | None = None

    def shifted(self, by: float) -> "Revisions":
        dates = None if self.dates is None else self.dates + by
        return replace(
            self, days=self.days + by, published=self.published + by, now=self.now + by, dates=dates
        )

    def of_periods(self, dates: Floats, by_week: bool) -> "Revisions":
        """For the series that has values on `dates`, which `by_week` each sum the seven days up to them."""
        dates = dates[-DATES_KEPT:]
        own = dates[np.minimum(np.searchsorted(dates, self.days), len(dates) - 1)]
        kept = (self.days <= own) & (own - self.days <= 6 * by_week)
        if self.is_versioned:
            first_day = self.days.min()
            dates = dates[dates - 6 * by_week >= first_day]
            kept &= own - 6 * by_week >= first_day
        return replace(
            self, days=own[kept], published=self.published[kept], amounts=self.amounts[kept], dates=dates
        )


def additions(days: Floats, published: Floats, amounts: Floats, now: float) -> Revisions | None:
    """From reports that each add to their date. A report cannot be known before its date."""
    known = ~np.isnan(amounts)
    if not known.any():
        return None
    published = np.maximum(published, days)[known]
    return Revisions(
        days[known], published, amounts[known], is_versioned=False, now=float(max(now, published.max()))
    )


def replacements(days: Floats, times: Floats, values: Floats, cell: Indices) -> Revisions | None:
    """From versions, in which a value replaces the one before it in its `cell`: its date and part."""
    used = ~np.isnan(values)
    if not used.any():
        return None
    first, totals, is_new = _successive(cell[used], times[used], values[used])
    amounts = np.where(is_new, totals, np.diff(totals, prepend=0))
    published = np.floor(times[used][first])
    return Revisions(days[used][first], published, amounts, is_versioned=True, now=float(published.max()))


def seem_totals(days: Floats, times: Floats, values: Floats) -> bool:
    """Whether the successive values of a date look like its total so far, rather than like additions to it."""
    used = ~np.isnan(values)
    if not used.any():
        return False
    first, totals, is_new = _successive(
        np.unique(days[used], return_inverse=True)[1], times[used], values[used]
    )
    steps = np.diff(totals, prepend=0)
    version = np.unique(times[used], return_inverse=True)[1][first]
    # Totals are listed in every version, or when they change. So a repeat after a gap is a new report.
    repeats = (steps == 0) & (np.diff(version, prepend=0) > 1)
    falls = np.where(repeats, np.abs(totals), np.maximum(-steps, 0))[~is_new].sum()
    is_last = np.append(is_new[1:], True) & ~is_new
    return bool(falls < _MOST_FALLS * totals[is_last].sum() and totals.max() > 1)


def _successive(cell: Indices, times: Floats, values: Floats) -> tuple[Indices, Floats, Mask]:
    """For each cell and time, in that order: one of its entries, their sum, and whether it is the cell's first."""
    version = dense_ranks(times)
    keys = cell.astype(np.int64) * (version.max() + 1) + version
    if (np.diff(keys) > 0).all():  # already in order, and nothing to add up
        return np.arange(len(keys)), values, np.diff(cell, prepend=-1) != 0
    _, entry, edition = np.unique(keys, return_index=True, return_inverse=True)
    return entry, np.bincount(edition, values).astype(float), np.diff(cell[entry], prepend=-1) != 0

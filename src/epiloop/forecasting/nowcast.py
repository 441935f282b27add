"""A nowcast of the latest reports, which later data vintages will still revise.

Each report of the last two weeks is multiplied by exp(m), where m is the median log ratio of the present value to
the value then, at the same lag, in earlier vintages. The median over all locations counts as one more ratio.
"""

from collections.abc import Sequence

import numpy as np

from epiloop.forecasting.panel import Panel
from epiloop.readers.parsing.cells import Floats

_OPEN_DAYS = 14  # how far back from a version's last date reports are taken to be incomplete
_VERSIONS = 12
_FEWEST = 3


def settled_versions(version_days: Floats, day: float) -> list[float]:
    """The latest versions that are old enough on `day` to have been revised."""
    return list(version_days[version_days <= day - _OPEN_DAYS][-_VERSIONS:].tolist())


def nowcast_panel(panel: Panel, earlier: Sequence[Panel]) -> tuple[Floats, Floats]:
    """The values with their expected revisions, and the log-scale spread of each location's last week's revisions."""
    depth = min(int(np.ceil(_OPEN_DAYS / panel.calendar.period)), panel.values.shape[1])
    values = panel.values.copy()
    revision_sd = np.zeros(len(panel.locations))
    log_ratios = np.full((len(earlier), len(values), depth), np.nan)
    offset = 1.0 if panel.whole else 1e-9
    for version, old in zip(log_ratios, earlier, strict=True):
        end = values.shape[1] + int(panel.calendar.nearest(np.array([old.calendar.anchor]))[0])
        alike = (old.kind, old.calendar.period) == (panel.kind, panel.calendar.period)
        if not (alike and depth <= min(end, old.values.shape[1]) and end <= values.shape[1]):
            continue
        for location, then in zip(old.locations, old.values[:, -depth:], strict=True):
            if location in panel.locations:
                at = panel.locations.index(location)
                now = panel.values[at, end - depth : end]
                usable = (now > 0) & (then >= 0)
                version[at, usable] = np.log((now[usable] + offset) / (then[usable] + offset)).clip(-3, 3)

    last_week = max(int(7 / panel.calendar.period), 1)
    for lag in range(1, depth + 1):
        revisions = [column[~np.isnan(column)] for column in log_ratios[..., -lag].T]
        if not any(len(own) >= _FEWEST for own in revisions):
            continue
        pooled_median = np.median(np.concatenate(revisions))
        for at, own in enumerate(revisions):
            median_revision = np.median(np.append(own, pooled_median))
            values[at, -lag] *= np.exp(median_revision)
            if lag <= last_week and len(own):
                revision_sd[at] += np.mean(np.minimum(np.abs(own - median_revision), 0.5)) / last_week
    return values, revision_sd

"""The earlier seasons of a weekly series: where each begins, and how large and how early it was."""

from dataclasses import dataclass

import numpy as np

from epiloop.model.expressions.tree import Floats

YEAR = 365.2425 / 7  # in weeks
# A season this much smaller than one within two years of it was suppressed, as influenza was in 2020-21.
_SUPPRESSED = 8.0
_FEWEST_WEEKS = 20
# In fewer weeks than this, a wave cannot be told to be a season.
_SHORTEST_FILE = 45


@dataclass(frozen=True, eq=False)
class Season:
    """A year of reports, from one trough to the next. `weeks` count from the series' last report."""

    weeks: Floats
    values: Floats

    @property
    def peak(self) -> float:
        """The highest mean of three weeks."""
        from scipy.ndimage import uniform_filter1d  # slow to import

        return float(uniform_filter1d(self.values, 3, mode="nearest").max())

    @property
    def peak_week(self) -> float:
        """The centre of the highest weeks, which noise moves less than it does the highest one."""
        return float(np.average(self.weeks, weights=(self.values - self.values.min()) ** 4))

    @property
    def trough(self) -> float:
        return float(np.quantile(self.values, 0.1))


def earlier_seasons(values: Floats) -> list[Season]:
    """The seasons that are over, oldest first, from a value for each week, or NaN."""
    weeks = np.arange(1.0 - len(values), 1)
    known = values >= 0
    weeks = weeks[known]
    values = values[known]
    if len(values) < _FEWEST_WEEKS or weeks[0] > -_SHORTEST_FILE or not np.ptp(values):
        return []
    # The usual peak is the circular mean of the weeks of the year. Each year is cut in the middle of the quiet time.
    angle = np.angle((values - values.min()) ** 2 @ np.exp(2j * np.pi * weeks / YEAR))
    usual_peak = angle * YEAR / (2 * np.pi)
    years = np.floor((weeks - usual_peak) / YEAR + 0.45)
    seasons = []
    for year in np.unique(years):
        season = Season(weeks[years == year], values[years == year])
        offsets = season.weeks - usual_peak - year * YEAR
        is_covered = len(offsets) >= _FEWEST_WEEKS and offsets[0] <= -4 and offsets[-1] >= 4
        is_over = usual_peak + year * YEAR < -_FEWEST_WEEKS
        if is_covered and is_over and np.ptp(season.values):
            seasons.append(season)
    return [each for each in seasons if not any(_dwarfs(other, each) for other in seasons)]


def _dwarfs(other: Season, season: Season) -> bool:
    return abs(other.peak_week - season.peak_week) < 2.5 * YEAR and other.peak > _SUPPRESSED * season.peak

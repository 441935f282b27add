"""The inputs of the quantile network, at every location and period. Each rests only on the counts up to then.

They are differences of log(1 + count), so the size of a location matters only through its Poisson noise.
"""

import datetime

import numpy as np
from scipy.ndimage import maximum_filter1d

from epiloop.forecasting.members.base import History, ewma, mean_known, shifted
from epiloop.forecasting.members.kalman_bank import poisson_noise
from epiloop.forecasting.panel import YEAR
from epiloop.readers.parsing.cells import Floats

_WEEKS = YEAR / 7
_DAMPING = 0.85
_FORGETTING = 0.93
_NEW_YEAR = datetime.date(2020, 1, 1).toordinal()
_MIDWINTER = 20  # days after New Year
_SEASON_MEMORY = 250  # weeks


def regressors(history: History, weeks_kept: slice = slice(None)) -> Floats:
    """By location, week and regressor."""
    logs = np.log1p(history.counts)
    trend = history.trend(_DAMPING, _FORGETTING)
    weeks_known = np.cumsum(~np.isnan(logs), axis=1)
    level = np.where(np.isnan(logs), np.nan, trend.level)
    growth = np.clip(trend.growth, -1, 1) + 0 * logs
    changes = [np.clip(shifted(logs, -lag) - shifted(logs, -lag - 1), -1.5, 1.5) for lag in range(4)]
    fading = 0.005 * np.arange(logs.shape[1])
    record = np.fmax.accumulate(level + fading, axis=1) - fading
    # Each of these is given for the location itself, and as a mean over all locations.
    moving = [
        *changes,
        growth,
        *(np.clip(level - shifted(level, -lag), -4, 4) / 2 for lag in (4, 8)),
        *(np.minimum(_highest(level, weeks) - level, 4) / 2 for weeks in (6, 20)),
        *(np.minimum(_highest(-level, weeks) + level, 5) / 2 for weeks in (6, 20, 52)),
        np.minimum(record - level, 6) / 3,
        np.exp(level - record),
        np.clip(level - ewma(level, 52), -3, 3) / 2,
        # Recent incidence against the record stands in for the depletion of susceptibles.
        np.minimum(ewma(np.exp(level), 12) / np.exp(record), 1) * 2,
    ]
    precision = 1 / (trend.level_variance + 0.02)
    pooled = [np.broadcast_to(mean_known(values, precision), logs.shape) for values in moving]
    reliability = [
        np.clip(logs - level, -1, 1),
        np.sqrt(poisson_noise(trend.level)),
        np.exp(-np.maximum(level, 0)),
        np.log(trend.process_sd) / 2 + 1,
        np.log(trend.observation_sd) / 2 + 1,
        *(np.log(ewma(np.abs(changes[0] - changes[1]), weeks) + 0.02) / 2 + 1 for weeks in (4, 20)),
        np.log(ewma(np.abs(growth - pooled[4]), 20) + 0.02) / 2 + 1,
        np.broadcast_to(np.maximum((~np.isnan(logs)).sum(axis=0), 1) ** -0.5, logs.shape),
        np.exp(-weeks_known / 10),
        np.exp(-weeks_known / 60),
        3 * history.late_growth,
    ]
    seasonal = _seasonal(history, level, weeks_known / _WEEKS)
    columns = [*moving, *pooled, *reliability, *seasonal]
    return np.asarray(np.nan_to_num(np.stack([column[:, weeks_kept] for column in columns], axis=-1)))


def _highest(values: Floats, weeks: int) -> Floats:
    """The highest of the last `weeks` values."""
    known = np.nan_to_num(values, nan=-np.inf)
    return maximum_filter1d(known, weeks, axis=1, mode="nearest", origin=(weeks - 1) // 2)


def _seasonal(history: History, level: Floats, years: Floats) -> list[Floats]:
    """What the time of year says. All are 0 until the location's own past can show a season.

    The calendar itself enters only in proportion to the correlation of that past with winter, in either hemisphere.
    """
    # One wave in one year shows no season, unless the disease is known to have one.
    least_years = 0.4 if history.seasonal else 1.0
    evidence = np.clip((years - least_years) / 0.4, 0, 1) * (history.seasonal is not False)
    days = (history.last_day or 0) - _NEW_YEAR + 7 * np.arange(1 - level.shape[1], 1)
    phase = 2 * np.pi * (days - _MIDWINTER) / YEAR
    cycle = np.exp(1j * phase)
    with_cosine, with_sine = (_correlation(level, wave) for wave in (cycle.real, cycle.imag))
    own_phase = evidence * cycle * (with_cosine - 1j * with_sine)
    found = [evidence, own_phase.real, own_phase.imag, *(evidence * part for part in _earlier_years(level))]

    winter = evidence * np.clip((np.abs(with_cosine) - 0.2) / 0.3, 0, 1) * (history.last_day is not None)
    local_cycle = np.sign(with_cosine) * cycle
    found += [winter, *(winter * part for wave in (local_cycle, cycle**2) for part in (wave.real, wave.imag))]
    # The holidays at the turn of the year shape only a northern season.
    weeks_from_new_year = ((days + YEAR / 2) % YEAR - YEAR / 2) / 7
    northern = winter * (with_cosine > 0)
    return found + [northern * np.maximum(1 - np.abs(weeks_from_new_year - week), 0) for week in range(-5, 4)]


def _correlation(level: Floats, wave: Floats) -> Floats:
    """Of each location's past with a wave, with discounting. A third of the weight goes to the other locations."""
    wave = wave + 0 * level
    level_mean, wave_mean = (ewma(values, _SEASON_MEMORY) for values in (level, wave))
    covariance = ewma(level * wave, _SEASON_MEMORY) - level_mean * wave_mean
    level_variance = ewma(level**2, _SEASON_MEMORY) - level_mean**2
    # The wave's variance over a whole year is 1/2. The added variance keeps noise from passing for a season.
    own = covariance / np.sqrt((level_variance + 0.02) / 2) + 0 * level
    return (2 * own + mean_known(own)) / 3


def _earlier_years(level: Floats) -> list[Floats]:
    """The changes that came before and after this week in the last five years, and the level against theirs."""
    lags = [round(_WEEKS * back) for back in range(1, 6)]
    found = [(level - shifted(level, -lags[0])).clip(-4, 4) / 2]
    for steps in (-3, 2, 4, 8):
        change = (shifted(level, steps) - level).clip(-3, 3)
        change = (change + mean_known(change)) / 2
        found.append(mean_known(np.array([shifted(change, -lag) for lag in lags]), prior_weight=1))
    return found

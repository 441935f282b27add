"""One round of forecasts. A task holds only what was known on its day, and can be pickled and run anywhere."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np
import pandas as pd

from epiloop.errors import InputError
from epiloop.forecasting.archive import Archive
from epiloop.forecasting.ensemble import LONGEST_LEAD, predict
from epiloop.forecasting.hubverse import Quantiles
from epiloop.forecasting.members.baseline import flat_quantiles
from epiloop.forecasting.members.weekdays import poisson_log_variance
from epiloop.forecasting.panel import Panel, align, per_block
from epiloop.forecasting.prediction import Prediction
from epiloop.forecasting.wis import LEVELS
from epiloop.observation.truncation import RightTruncation, right_truncation, suspect_truncation
from epiloop.readers.parsing.cells import Floats, normalized

_HORIZONS = 4
_NOWCAST_DRAWS = 400
_DRAW_LEVELS = np.linspace(0, 1, _NOWCAST_DRAWS)
# Without each location's own figures, so that one note serves them all.
_NOWCAST_NOTE = (
    "Right truncation: the latest reports are adjusted by a nowcast, for the revisions still to come."
)
_SUSPECT_NOTE = (
    "The latest reports fall very steeply, and may be incomplete (right truncation). To nowcast, give data versions "
    "or --report-date; or use an earlier --as-of."
)


@dataclass(frozen=True, eq=False)
class RoundTask:
    panel: Panel  # as reported
    nowcast: Floats  # its values with the revisions that are expected
    revision_sd: Floats  # by location, on the log scale
    as_of: float
    horizons: int
    target: str
    seasonal: bool | None = None  # whether the disease has a yearly season, if that is known
    truncation_notes: Mapping[str, str] = field(default_factory=dict)  # by location
    revisions: Floats | None = None  # `revision_quantiles`, which only peaks need


@dataclass(frozen=True, eq=False)
class Round:
    forecasts: Quantiles
    prediction: Prediction  # of the locations that are forecast
    kept: list[int]  # their rows in the panel
    skipped: dict[str, tuple[str, str]]  # by location: an error code and the reason


def horizon_count(horizons: int | None, period: float) -> int:
    if horizons is None:
        return _HORIZONS * per_block(period)
    most = LONGEST_LEAD * per_block(period)
    if not isinstance(horizons, Integral) or not 1 <= horizons <= most:
        raise InputError("U001", f"--horizons takes a whole number from 1 to {most}, not {horizons}")
    return int(horizons)


def prepare_round(
    archive: Archive, as_of: float, horizons: int | None, target: str | None, seasonal: bool | None = None
) -> RoundTask:
    panel = archive.known(as_of, with_notes=False)
    if panel.calendar.period < 1:
        raise InputError("F003", "forecasts need reports that are at least a day apart")
    count = horizon_count(horizons, panel.calendar.period)
    found = archive.series_of_panel(as_of)
    nowcasts = {}
    revision_sd = np.zeros(len(panel.locations))
    notes = {}
    for at, location in enumerate(panel.locations):
        if truncation := right_truncation(found[location]):
            nowcasts[location] = truncation.values
            revision_sd[at] = _revision_sd(truncation, panel)
            notes[location] = _NOWCAST_NOTE if truncation.note else ""
        elif suspect_truncation(found[location]):
            notes[location] = _SUSPECT_NOTE
    completed = (align(found, as_of, nowcasts=nowcasts) if nowcasts else None) or panel
    # Where the name only selected rows, the file's own spelling of it is written.
    if target is None or (archive.target and normalized(target) == normalized(archive.target)):
        target = archive.target
    return RoundTask(
        panel, completed.values, revision_sd, as_of, count, target or panel.name, seasonal, notes
    )


def _revision_sd(truncation: RightTruncation, panel: Panel) -> float:
    """The log-scale SD of the nowcast of the last week or period, beyond Poisson noise, which the members allow for."""
    block = per_block(panel.calendar.period)
    closed = truncation.reported[-block : -truncation.periods].sum()
    totals = np.maximum(closed + truncation.draws(_NOWCAST_DRAWS, last=block).sum(axis=1), 0)
    # As `np.quantile`, which takes longer to start than to sort so few.
    low, median, high = np.interp([0.16, 0.5, 0.84], _DRAW_LEVELS, np.sort(totals))
    offset = 1.0 if panel.whole else 0.1 * high + 1e-300
    variance = (np.log((high + offset) / (low + offset)) / 2) ** 2
    return float(np.sqrt(max(variance - panel.whole * poisson_log_variance(median), 0)))


def predict_periods(task: RoundTask, skip: int, count: int) -> Prediction:
    """For `count` periods, from `skip` periods after the panel's last."""
    calendar = task.panel.calendar
    last_day = calendar.anchor if calendar.dated else None
    return predict(
        task.nowcast,
        calendar.period,
        count,
        skip,
        task.panel.whole,
        task.revision_sd,
        last_day,
        task.seasonal,
    )


def run(task: RoundTask) -> Round:
    panel = task.panel
    calendar = panel.calendar
    skip = calendar.last_by(task.as_of)
    everywhere = predict_periods(task, skip, task.horizons)
    kept = [at for at in range(len(panel.locations)) if at not in everywhere.skipped]
    prediction = everywhere.of(kept)
    ends = calendar.ends(np.arange(skip + 1, skip + 1 + task.horizons, dtype=np.float64))
    about = pd.DataFrame(
        {
            "reference_date": np.full(len(kept) * len(ends), ends[0]),
            "location": np.repeat(np.array(panel.locations, object)[kept], len(ends)),
            "target_end_date": np.tile(ends, len(kept)),
            "horizon": np.tile(np.arange(len(ends)), len(kept)),
        }
    )
    values = prediction.quantiles().reshape(-1, len(LEVELS))
    skipped = {panel.locations[at]: reason for at, reason in everywhere.skipped.items()}
    return Round(
        Quantiles(task.target, calendar.dated, about, values, LEVELS, calendar.period),
        prediction,
        kept,
        skipped,
    )


def baseline_quantiles(
    panel: Panel, location: str, ends: Floats, as_of: float, levels: Floats = LEVELS
) -> Floats:
    """The baseline's quantiles for the periods with these ends, from the earlier periods that end by `as_of`."""
    numbers = panel.calendar.nearest(ends).astype(int)
    skip = min(int(numbers.min()) - 1, panel.calendar.last_by(as_of), 0)
    known = panel.values.shape[1] + skip
    if location not in panel.locations or known < 2 or numbers.max() - skip > 1000:
        return np.full((len(ends), len(levels)), np.nan)
    history = panel.values[panel.locations.index(location), :known]
    cycle = 7 if panel.calendar.period == 1 and panel.kind != "prevalence" else 1
    return np.asarray(flat_quantiles(history, int(numbers.max()) - skip, cycle, levels)[numbers - skip - 1])

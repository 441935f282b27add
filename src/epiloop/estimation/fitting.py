"""`fit`: the values with which a model best follows reported series."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from epiloop.arguments import require
from epiloop.errors import ComputationError, InputError, suggest, warn
from epiloop.estimation.interval import Interval
from epiloop.estimation.observations import Observations, Observed, read_observations
from epiloop.estimation.optimum import LOSSES, best_of, intervals
from epiloop.estimation.problem import Problem, free_values
from epiloop.model.build import ModelLike, load
from epiloop.model.expression import Floats
from epiloop.model.settings import apply_once
from epiloop.readers.options import ReadOptions, Source


@dataclass(frozen=True, eq=False)
class Fit:
    """`loss` is the sum of squares, or the negative log-likelihood. `dispersion` is each series' extra variance."""

    model: str
    parameters: Mapping[str, Interval]
    loss: float
    loss_name: str
    dispersion: Mapping[str, float]
    observations: int
    starts: int
    starts_agreeing: int
    readings: tuple[str, ...]
    notes: tuple[str, ...]
    _origin: datetime.date | None = field(repr=False)
    _series: tuple[tuple[Observed, Floats], ...] = field(repr=False)


def fit(
    model: ModelLike,
    data: Source,
    *,
    observe: Mapping[str, str] | None = None,
    column: str | None = None,
    free: Sequence[str] | str | None = None,
    loss: str = "least-squares",
    parameters: Mapping[str, Any] | None = None,
    starts: int = 5,
    seed: int = 0,
    **options: Unpack[ReadOptions],
) -> Fit:
    """Estimate the `free` parameters or initial values, within their ranges.

    `observe` maps the model's names to the data's columns. `parameters` fixes other values, and gives free ones
    their first start; the other `starts` are drawn with `seed`.
    """
    if loss not in LOSSES:
        raise InputError("U001", f'there is no loss "{loss}"', hint=suggest(loss, LOSSES))
    require("starts", starts, 1, 10_000, whole=True)
    require("seed", seed, 0, whole=True)
    model, given = apply_once(load(model), parameters)
    unknowns = free_values(model, free, given)
    found = _from_day_zero(read_observations(model, data, observe, column, options))
    _check_data(found, loss, len(unknowns))

    problem = Problem(model, given, unknowns, found)
    optima = best_of(problem, loss, int(starts), int(seed))
    scale = max(
        abs(optima[0].loss), 1e-9 * float(np.sum(problem.observed**2)) if loss == "least-squares" else 1
    )
    agreeing = [each for each in optima if each.loss - optima[0].loss <= 1e-5 * scale]
    best = next((each for each in agreeing if each.converged), None)
    if best is None:
        hint = "Free fewer values, narrow their ranges, or start nearer with --set."
        raise ComputationError(
            "E004", f"the fit did not converge from any of its {len(optima)} starts", hint=hint
        )
    estimates, lost = intervals(problem, loss, best)

    notes = list(found.notes)
    if lost:
        notes.append(
            f"The data do not determine {', '.join(lost)}: other values fit as well. Fix one, or observe more."
        )
    if len(agreeing) == 1 < len(optima):
        notes.append(
            f"Only one of {len(optima)} starts reached this optimum, so a better one may exist: add starts."
        )
    for each in unknowns:
        for bound in (each.low, each.high):
            if each.name not in lost and abs(estimates[each.name].estimate - bound) < 1e-2 * each.knee:
                notes.append(
                    f"{each.name} is at the edge of its range, {bound:g}, so its interval is unreliable."
                )
    for note in notes:
        warn(note)
    means = problem.predict(best.point[None])[0]
    names = [each.name for each in found.series]
    return Fit(
        model=model.name,
        parameters=estimates,
        loss=best.loss,
        loss_name=loss,
        dispersion=dict(zip(names, best.dispersions.tolist(), strict=True))
        if loss == "negative-binomial"
        else {},
        observations=len(means),
        starts=len(optima),
        starts_agreeing=len(agreeing),
        readings=found.readings,
        notes=tuple(notes),
        _origin=found.origin,
        _series=tuple((each, means[problem.series_of == at]) for at, each in enumerate(found.series)),
    )


def _from_day_zero(found: Observations) -> Observations:
    """The model says nothing of the time before day 0."""
    notes = [
        f"{each.column}: left out {early} value{'s' * (early > 1)} from before the model's day 0, {found.when(0)}."
        " An earlier `start` in the model would use more."
        for each in found.series
        if (early := int((each.starts < 0).sum()))
    ]
    series = tuple(each.subset(each.starts >= 0) for each in found.series)
    return dataclasses.replace(found, series=series, notes=(*found.notes, *notes))


def _check_data(found: Observations, loss: str, unknowns: int) -> None:
    count = sum(len(each.values) for each in found.series)
    needed = unknowns + 1 + len(found.series) * (loss == "negative-binomial")
    for each in found.series:
        if not len(each.values):
            raise InputError(
                "E003", f'"{each.column}" has no value from the model\'s day 0, {found.when(0)}, on'
            )
        if loss != "least-squares" and (negative := np.flatnonzero(each.values < 0)).size:
            message = (
                f'"{each.column}" is {each.values[negative[0]]:g} on {found.when(each.ends[negative[0]])}'
            )
            hint = "Use --repair corrections, or --loss least-squares."
            raise InputError("E003", f"{message}, and a count cannot be negative", hint=hint)
    if count < needed:
        raise InputError(
            "E003", f"{count} observations are too few for {unknowns} free values; {needed} is the least"
        )
    if not any(each.values.any() for each in found.series):
        raise InputError("E003", "every observation is zero, so there is nothing to fit")

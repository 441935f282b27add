"""`fit`: the values with which a model best follows reported series."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from epiloop.analysis.vector_field import VectorField
from epiloop.arguments import require
from epiloop.errors import InputError, suggest, warn
from epiloop.inference.fit_methods import by_regression, by_trajectory
from epiloop.inference.fit_result import Fit
from epiloop.inference.free_parameters import Free, Timing, Unknowns, day_of, names_in, restrained, usual_free
from epiloop.inference.multistart import Deadline
from epiloop.inference.problem import LOSSES, Problem
from epiloop.inference.regression import check_suits
from epiloop.inference.reported_states import next_day_states, read_states, starting_as_reported
from epiloop.model.definition import POLICY, RESTRICTION, Model
from epiloop.model.expressions.tree import Floats, Number
from epiloop.model.groups import split_selection
from epiloop.model.loading.build import ModelLike, load
from epiloop.model.loading.overrides import apply_once, by_name, resolve, with_values
from epiloop.observation.model import Reporting
from epiloop.observation.series import (
    Observations,
    by_series,
    check_data,
    from_day_zero,
    out_of_scale,
    read_observations,
)
from epiloop.readers.options import ReadOptions, Source

METHODS = ("curvature", "profile", "posterior", "regression")

_MOST_PIECES = 100
_Names = Sequence[str] | str | None


def fit(
    model: ModelLike,
    data: Source,
    *,
    observe: Mapping[str, str] | None = None,
    column: str | None = None,
    free: _Names = None,
    loss: str = "least-squares",
    method: str = "curvature",
    parameters: Mapping[str, Any] | None = None,
    weights: Mapping[str, float] | None = None,
    bounds: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    phases: Sequence[Any] | str | None = None,
    by_phase: _Names = None,
    smooth: _Names = None,
    knots: float | None = None,
    latent: int | None = None,
    ill: int | None = None,
    starts: int = 5,
    seed: int = 0,
    time_limit: float = 600,
    workers: int | None = None,
    **options: Unpack[ReadOptions],
) -> Fit:
    """Estimate the `free` parameters or initial values, within their ranges.

    `observe` maps the model's names to the data's columns, and `weights` weighs them. `parameters` fixes other
    values, and gives free ones their first start; the other `starts` are drawn with `seed`. Both `free` and
    `parameters` take the settings of reports, such as cases.reported and cases.delay, and `free` takes
    cases.weekdays and groups, as in beta[age]. `bounds` and `priors` (95% ranges) map names to (low, high).

    The parameters in `by_phase`, or else all that are free, take a new value on each day or date of `phases`.
    Those in `smooth` follow a curve with `knots` that many days apart. `method` is curvature, profile or posterior,
    by how intervals are found, or regression, which `latent` and `ill` let run on confirmed cases alone.
    After `time_limit` seconds the result so far is returned, and is not `complete`.
    """
    for name, choice, valid in (("loss", loss, LOSSES), ("method", method, METHODS)):
        if choice not in valid:
            raise InputError("U001", f'there is no {name} "{choice}"', hint=suggest(str(choice), valid))
    require("starts", starts, 1, 10_000, whole=True)
    require("seed", seed, 0, whole=True)
    require("time_limit", time_limit, 0)
    for name, count in (("latent", latent), ("ill", ill), ("workers", workers)):
        if count is not None:
            require(name, count, 1, 10_000, whole=True)
    deadline = Deadline(time_limit)
    regressing = method == "regression"
    _check_options(regressing, loss, observe, column, priors, smooth, latent, ill)
    model = load(model)
    of_reports = {name: value for name, value in by_name(parameters).items() if _of_reports(model, name)}
    settings = {name: value for name, value in by_name(parameters).items() if name not in of_reports}
    given = [resolve(model, name) for name in settings]
    model, numbers = apply_once(model, settings)
    model = with_values(model, {name: Number(float(value)) for name, value in numbers.items()})

    if not regressing:
        modelled = ["weekdays"] * any(name.endswith(".weekdays") for name in names_in(free))
        found = from_day_zero(read_observations(model, data, observe, column, options, modelled))
        span = 0.0, max((each.ends.max(initial=0) for each in found.series), default=0.0)
    else:
        check_suits(model)
        if latent and ill:
            found, days, states = next_day_states(model, data, column, int(latent), int(ill), options)
        else:
            found, days, states = read_states(model, data, observe, options)
        span = float(days[0]), float(days[-1])

    varying = [*names_in(by_phase), *names_in(smooth)]
    wanted = names_in(free) if free is not None else [] if varying else usual_free(model, given)
    timing = _timing(found, span, phases, by_phase, smooth, knots)
    unknowns = Unknowns(model, [name for name in wanted if not _of_reports(model, name)], timing)
    reporting = _reporting(
        found, of_reports, [name for name in wanted if _of_reports(model, name)], regressing
    )
    chosen = [*unknowns.free, *reporting.free]
    if not chosen:
        raise InputError("E002", "nothing is free to be fitted", hint="Name parameters with --free.")
    if method == "posterior":
        chosen = [_as_plausible(model, each) for each in chosen]
    chosen = restrained(chosen, bounds or {}, priors or {})

    if regressing:
        if other := next((each.name for each in unknowns.targets if each.name not in model.parameters), None):
            raise InputError("E005", f'regression finds rates, so "{other}" cannot be free')
        weighed = _weights(model.compartments, weights or {})
        fields, notes = by_regression(unknowns, chosen, days, states, weighed, deadline)
    else:
        check_data(found, loss, len(chosen))
        weighed = _weights([each.name for each in found.series], weights or {})
        problem = Problem(unknowns, reporting, chosen, loss, weighed, workers and int(workers))
        fields, notes = by_trajectory(problem, method, int(starts), int(seed), deadline)
    fitted = unknowns.fitted(
        {name: each.estimate for name, each in fields["parameters"].items()}, found.origin
    )
    if regressing and days[0] == 0 and (states[0] >= 0).all():
        fitted = starting_as_reported(fitted, states[0])
    elif regressing:
        notes.append("The state on day 0 is not reported, so the fitted model keeps its own initial values.")
    else:
        notes = [*out_of_scale(fitted, found, float(VectorField(fitted, {}).initial().sum())), *notes]
    for note in (notes := [*found.notes, *notes]):
        warn(note)
    return Fit(
        model=model.name,
        method=method,
        loss_name=loss,
        readings=found.readings,
        notes=tuple(notes),
        fitted=fitted,
        _origin=found.origin,
        _targets=tuple(unknowns.targets),
        **fields,
    )


def _check_options(
    regressing: bool, loss: str, observe: Any, column: Any, priors: Any, smooth: Any, latent: Any, ill: Any
) -> None:
    problem = None
    if (latent or ill) and not (regressing and latent and ill and not observe):
        problem = "latent and ill go together, with the regression method and a column of confirmed cases"
    elif regressing and (loss != "least-squares" or priors or smooth):
        problem = "regression is plain least squares: it takes no other loss, no priors and no smooth values"
    elif regressing and column and not latent:
        problem = "regression on one column of confirmed cases needs latent and ill, in days"
    if problem:
        raise InputError("U001", problem)


def _of_reports(model: Model, name: str) -> bool:
    whole = split_selection(name)[0]
    return (
        "." in whole and not whole.startswith((POLICY, f"{RESTRICTION}.")) and whole not in model.parameters
    )


def _reporting(
    found: Observations, given: Mapping[str, Any], free: Sequence[str], regressing: bool
) -> Reporting:
    reporting = Reporting(found)
    for name in (*given, *free):
        if regressing or not reporting.owns(name):
            problem = "regression takes reports as they are" if regressing else "that series is not observed"
            raise InputError("E002", f'"{name}" has no effect: {problem}')
    for name, value in given.items():
        reporting.set(name, value)
    for name in dict.fromkeys(free):
        reporting.set_free(name)
    reporting.check()
    return reporting


def _as_plausible(model: Model, free: Free) -> Free:
    entry = model.parameters.get(free.whole)
    return replace(free, prior=entry.plausible) if entry and entry.plausible else free


def _weights(names: Sequence[str], given: Mapping[str, float]) -> dict[str, float]:
    return dict.fromkeys(names, 1.0) | by_series(names, given, "weight", 1e-30)


def _timing(
    found: Observations, span: tuple[float, float], phases: Any, by_phase: _Names, smooth: _Names, knots: Any
) -> Timing:
    first, last = span
    days = sorted({day_of(each, found.origin) for each in names_in(phases)})
    if (by_phase and not days) or (knots is not None and not smooth):
        raise InputError("U001", "by_phase needs phases" if by_phase and not days else "knots needs smooth")
    for day in days:
        if not first <= day < last:
            message = f"a phase begins on {found.when(day)}, outside the data"
            raise InputError("E003", f"{message}, {found.when(first)} to {found.when(last)}")
    if knots is not None:
        require("knots", knots, 1)
    spacing = knots or 7 * max(math.ceil((last - first) / 7 / 25), 1)
    curve: Floats = first + spacing * np.arange(max(math.ceil((last - first) / spacing), 1) + 1.0)
    if max(len(days), len(curve)) > _MOST_PIECES:
        raise InputError("U001", f"a parameter can have {_MOST_PIECES} phases or knots at most")
    listed = None if by_phase is None else names_in(by_phase)
    return Timing(np.unique([first, *days]), listed, curve, names_in(smooth), found.when)

"""`simulate`: a model to trajectories."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from epiloop.compiler.lowering import System, lower
from epiloop.engines.ensemble import TOLERANCE, check_size, solve
from epiloop.errors import InputError, suggest, warn
from epiloop.model.build import ModelLike, load
from epiloop.model.definition import Model
from epiloop.model.expression import Floats
from epiloop.model.settings import apply
from epiloop.model.units import counts_people
from epiloop.model.values import is_number

ENGINES = ("ode", "discrete")


def simulate(
    model: ModelLike,
    days: float = 365,
    *,
    parameters: Mapping[str, Any] | None = None,
    engine: str | None = None,
    runs: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    every: float = 1,
    step: float | None = None,
    tolerance: float = TOLERANCE,
) -> xr.Dataset:
    """Run a model from day 0 to `days`, and report it every `every` days.

    `parameters` sets parameters, initial values, the population or a policy's settings; an array gives one
    run for each value. The result has a `run` dimension when there is such an array, or `runs`.
    `step` is the discrete engine's step in days, and `tolerance` the ODE engine's relative error in a step.
    `seed` fixes an engine's random numbers; the ODE and discrete engines draw none.
    """
    model, values = apply(load(model), parameters)
    discrete = is_discrete(model, engine)
    _require("days", days, 0, math.inf)
    _require("every", every, 1e-9, math.inf)
    _require("tolerance", tolerance, 1e-14, 1e-2)
    for name, count, least in (("runs", runs, 1), ("workers", workers, 1), ("seed", seed, 0)):
        if count is not None:
            _require(name, count, least, math.inf, whole=True)
    lengths = [len(value) for value in values.values() if value.ndim]
    if runs is not None and lengths and lengths[0] != runs:
        raise InputError(
            "U001", f"runs is {runs}, but the parameters have {lengths[0]} values, one for each run"
        )
    count = lengths[0] if lengths else int(runs or 1)

    system = lower(model, discrete=discrete)
    intervals = math.ceil(days / every - 1e-9)
    check_size(system, count, intervals + 1)
    times = np.minimum(np.round(np.arange(intervals + 1) * float(every), 12), days)
    length = _step(model, discrete, step, times)
    columns = solve(
        system, values, times, runs=count, tolerance=tolerance, step=length, workers=workers and int(workers)
    )
    _warn_of_gaps(model, columns, times)
    return _dataset(system, columns, times, count if lengths or runs else None)


def is_discrete(model: Model, engine: str | None) -> bool:
    if engine is not None and engine not in ENGINES:
        raise InputError("U001", f'there is no engine "{engine}"', hint=suggest(engine, ENGINES))
    if model.discrete and engine == "ode":
        message = f'model "{model.name}" is discrete: its rates are daily chances, which the ODE engine would misread'
        raise InputError("S008", message, model.document.place("time"), "Leave out the engine.")
    return model.discrete or engine == "discrete"


def _require(name: str, value: Any, least: float, most: float, whole: bool = False) -> None:
    if not (is_number(value) and least <= value <= most and value < 1e18) or (whole and value != int(value)):
        wanted = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise InputError("U001", f"{name} must be a {'whole ' * whole}number, {wanted}, not {value!r}")


def _step(model: Model, discrete: bool, step: float | None, times: Floats) -> float:
    if step is not None and not discrete:
        raise InputError("S008", "step is for the discrete engine; the ODE engine chooses its own")
    if step is None:
        step = 1.0
    _require("step", step, 1e-6, math.inf)
    if model.discrete and step != 1:
        raise InputError("S008", f'model "{model.name}" has daily chances, so its step is one day')
    if discrete and (between := np.abs(times / step - np.round(times / step)) > 1e-6).any():
        hint = "Choose days and every as multiples of the step."
        raise InputError(
            "S008", f"day {times[between][0]:g} falls between two steps of {step:g} days", hint=hint
        )
    return float(step)


def _warn_of_gaps(model: Model, columns: Mapping[str, Floats], times: Floats) -> None:
    for name in model.outputs:
        if not math.isfinite(columns[name].sum()):
            gaps = times[~np.isfinite(columns[name].swapaxes(0, 1).reshape(len(times), -1)).all(axis=1)]
            more = f" and {len(gaps) - 1} more" if len(gaps) > 1 else ""
            if len(gaps):
                warn(f'output "{name}" is not a finite number on day {gaps[0]:g}{more}')


def _dataset(system: System, columns: Mapping[str, Floats], times: Floats, runs: int | None) -> xr.Dataset:
    model = system.model
    whole_days = bool((times == np.round(times)).all())
    coordinates: dict[str, Any] = {} if runs is None else {"run": np.arange(runs)}
    coordinates["day"] = times.astype(np.int64) if whole_days else times
    if model.start:
        seconds = np.round(times * 86_400).astype("timedelta64[s]")
        coordinates["date"] = ("day", np.datetime64(model.start, "s") + seconds)
    coordinates |= {stratum.name: list(stratum.groups) for stratum in model.strata}
    variables = {}
    for name, column in columns.items():
        strata = [stratum.name for stratum in model.strata] if column.ndim == 3 else []
        shaped = column.reshape(*column.shape[:2], *model.shape[: len(strata)])
        role = (
            "compartment" if name in model.compartments else "output" if name in model.outputs else "driven"
        )
        axes = ("run", "day", *strata)
        dims, data = (axes[1:], shaped[0]) if runs is None else (axes, shaped)
        variables[name] = xr.Variable(
            dims, data, {"role": role, "counts_people": int(counts_people(model, name))}, fastpath=True
        )
    attributes = {"model": model.name, "engine": "discrete" if system.discrete else "ode", "format": 1}
    return xr.Dataset(variables, coordinates, attributes)

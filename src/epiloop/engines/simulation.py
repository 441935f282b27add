"""`simulate`: a model to trajectories."""

import math
import secrets
from collections.abc import Mapping
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from epiloop.arguments import require
from epiloop.compiler.lowering import default_report, lower
from epiloop.engines import outbreaks
from epiloop.engines.ensemble import TOLERANCE, check_size, solve
from epiloop.engines.request import Request
from epiloop.errors import InputError, suggest, warn
from epiloop.model.build import ModelLike, load
from epiloop.model.definition import Model
from epiloop.model.expression import Floats
from epiloop.model.policy import is_noisy
from epiloop.model.settings import apply
from epiloop.model.units import counts_people


class Engine(NamedTuple):
    """`function` takes a `Request`. Its module is imported on first use, so each engine is paid for by its users."""

    module: str
    function: str
    options: tuple[str, ...] = ()
    random: bool = True
    # Whether it can read a discrete model's rates as daily chances.
    takes_chances: bool = False

    def run(self, request: Request) -> dict[str, Floats]:
        module = import_module(f"epiloop.engines.{self.module}")
        columns: dict[str, Floats] = getattr(module, self.function)(request.with_sensor_noise())
        return columns


ENGINES = {
    "ode": Engine("simulation", "run_ode", ("tolerance",), random=False),
    "discrete": Engine("simulation", "run_discrete", ("step",), random=False, takes_chances=True),
    "exact": Engine("stochastic.runs", "run_exact"),
    "binomial": Engine("stochastic.runs", "run_binomial", ("step", "overdispersion"), takes_chances=True),
    "hybrid": Engine("stochastic.runs", "run_hybrid", ("step", "threshold")),
    "network": Engine("individuals.runs", "run_people", ("step", "network"), takes_chances=True),
    "agents": Engine("individuals.runs", "run_people", ("step", "network"), takes_chances=True),
}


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
    overdispersion: float | None = None,
    threshold: float | None = None,
    network: Any = None,
    tolerance: float = TOLERANCE,
) -> xr.Dataset:
    """Run a model from day 0 to `days`, and report it every `every` days.

    `parameters` sets parameters, initial values, the population or a policy's settings; an array gives one
    run for each value. The result has a `run` dimension when there is such an array, or `runs`.
    `step` is a fixed step in days, and `tolerance` the ODE engine's relative error in a step.
    `overdispersion` is the variance of a day's transmission over its mean squared, on the binomial engine, and
    `threshold` the count from which the hybrid engine is deterministic.
    `network` says who meets whom: a file, a DataFrame, a NetworkX graph, a matrix, or the keys of [network].
    `seed` fixes an engine's random numbers; without one, a new seed is drawn and kept in the result's `attrs`.
    """
    model, values = apply(load(model), parameters)
    engine = choose_engine(model, "network" if engine is None and network is not None else engine)
    require("days", days, 0)
    require("every", every, 1e-9)
    require("tolerance", tolerance, 1e-14, 1e-2)
    for name, count, least in (("runs", runs, 1), ("workers", workers, 1), ("seed", seed, 0)):
        if count is not None:
            require(name, count, least, whole=True)
    options = engine_options(
        engine, step=step, overdispersion=overdispersion, threshold=threshold, network=network
    )
    options["tolerance"] = tolerance
    lengths = [len(value) for value in values.values() if value.ndim]
    if runs is not None and lengths and lengths[0] != runs:
        raise InputError(
            "U001", f"runs is {runs}, but the parameters have {lengths[0]} values, one for each run"
        )
    count = lengths[0] if lengths else int(runs or 1)

    intervals = math.ceil(days / every - 1e-9)
    if "network" in ENGINES[engine].options:
        from epiloop.engines.individuals.runs import prepare

        model, values, system = prepare(model, values, options)
    else:
        system = lower(model, discrete=model.discrete or engine == "discrete")
    check_size(system, count, intervals + 1)
    times = np.minimum(np.round(np.arange(intervals + 1) * float(every), 12), days)
    seed = secrets.randbelow(10**9) if seed is None else int(seed)
    shown, has_runs = default_report(model), bool(lengths or runs)
    tells_outcomes = ENGINES[engine].random and has_runs and bool(model.infected)
    report = (*shown, *outbreaks.needed_flows(model)) if tells_outcomes else None
    request = Request(model, values, times, count, 0, seed, workers and int(workers), report, options)
    columns = ENGINES[engine].run(request)
    _warn_of_gaps(model, columns, times)
    result = as_dataset(
        model, engine, {name: columns[name] for name in shown}, times, count if has_runs else None
    )
    if tells_outcomes:
        result.coords.update(
            {name: ("run", each) for name, each in outbreaks.outcomes(model, columns).items()}
        )
    if ENGINES[engine].random or is_noisy(model):
        result.attrs["seed"] = seed
    return result


def choose_engine(model: Model, engine: str | None) -> str:
    if engine is None:
        return model.individuals.engine or ("discrete" if model.discrete else "ode")
    if not isinstance(engine, str) or engine not in ENGINES:
        raise InputError("U001", f'there is no engine "{engine}"', hint=suggest(str(engine), ENGINES))
    if model.discrete and not ENGINES[engine].takes_chances:
        message = (
            f'model "{model.name}" is discrete: its rates are daily chances, '
            f"which the {engine.replace('ode', 'ODE')} engine would misread"
        )
        able = ", ".join(name for name, each in ENGINES.items() if each.takes_chances)
        raise InputError("S008", message, model.document.place("time"), f"These engines can run it: {able}.")
    return engine


def is_discrete(model: Model, engine: str | None) -> bool:
    """For work that needs the same answer from each run: whether that comes in steps or from the ODE."""
    if ENGINES[chosen := choose_engine(model, engine)].random:
        raise InputError("S008", f"the {chosen} engine draws random numbers, and this needs ode or discrete")
    return chosen == "discrete"


def engine_options(engine: str, **options: Any) -> dict[str, Any]:
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if name not in ENGINES[engine].options:
            able = ", ".join(other for other, each in ENGINES.items() if name in each.options)
            raise InputError(
                "S008", f"the {engine} engine takes no {name}", hint=f"These engines do: {able}."
            )
    return given


def run_ode(request: Request) -> dict[str, Floats]:
    system, tolerance = lower(request.model, request.report), request.options.get("tolerance", TOLERANCE)
    return solve(
        system, request.values, request.times, runs=request.runs, tolerance=tolerance, workers=request.workers
    )


def run_discrete(request: Request) -> dict[str, Floats]:
    system, step = lower(request.model, request.report, discrete=True), request.step()
    return solve(system, request.values, request.times, runs=request.runs, step=step, workers=request.workers)


def _warn_of_gaps(model: Model, columns: Mapping[str, Floats], times: Floats) -> None:
    for name in model.outputs:
        if not math.isfinite(columns[name].sum()):
            gaps = times[~np.isfinite(columns[name].swapaxes(0, 1).reshape(len(times), -1)).all(axis=1)]
            more = f" and {len(gaps) - 1} more" if len(gaps) > 1 else ""
            if len(gaps):
                warn(f'output "{name}" is not a finite number on day {gaps[0]:g}{more}')


def as_dataset(
    model: Model, engine: str, columns: Mapping[str, Floats], times: Floats, runs: int | None
) -> xr.Dataset:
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
    attributes = {"model": model.name, "engine": engine, "format": 1}
    return xr.Dataset(variables, coordinates, attributes)

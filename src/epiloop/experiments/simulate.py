"""`simulate`: a model to trajectories."""

import math
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from epiloop.arguments import require
from epiloop.compiler.lowering.system import System, default_report
from epiloop.engines.daily_readings import at_reports, with_daily_times
from epiloop.engines.ode.ensemble import TOLERANCE
from epiloop.engines.outputs import check_size, values_per_report
from epiloop.engines.registry import ENGINES, default_engine, engines_for, load_engine
from epiloop.engines.request import DRAWN, Request, of_runs
from epiloop.engines.stepping.equalities import warn_of_equalities
from epiloop.engines.stepping.step_size import warn_of_missed_pulses
from epiloop.errors import InputError, suggest
from epiloop.experiments.by_group import chosen_strata, regrouped
from epiloop.experiments.dask import Scheduler, on_scheduler
from epiloop.experiments.dataset_template import add_coordinates
from epiloop.experiments.datasets import as_dataset, warn_of_gaps, with_own_strata
from epiloop.experiments.draws import DRAW, crossed, read_draws
from epiloop.experiments.ensemble import run_ensemble, split
from epiloop.experiments.options import DEFAULTS, EngineOptions, RunOptions, spelled_out
from epiloop.experiments.outbreak_sizes import infection_counts, outbreak_outcomes
from epiloop.model.definition import Model
from epiloop.model.delays import refuse_lags
from epiloop.model.expressions.tree import Floats
from epiloop.model.loading.build import ModelLike, load_with_measures
from epiloop.model.loading.overrides import apply, by_name
from epiloop.model.measures.offers import warn_if_idle
from epiloop.model.sections.policy import is_noisy

# A sensor reads the derivative of the solution and a lag its interpolant. Both are an order less accurate, so only a
# model with neither gets this.
_OPEN_LOOP_TOLERANCE = 1e-7
MOST_RUNS = 100_000_000
# The daily values that are held at once, where only some days are reported.
_DAILY_VALUES = 20_000_000
_ENGINE_OPTIONS = tuple(name for name in EngineOptions.__annotations__ if name != "engine")

# From some runs at their reports, and the same runs on each day, to values by run.
Measure = Callable[[xr.Dataset, xr.Dataset], dict[str, Floats]]


class Job(NamedTuple):
    """A checked request, and the name of its engine.

    `has_runs` is false for a single run that was not asked for as an ensemble. With `runs_per_draw`, so many runs in a
    row share each draw of the parameters.
    """

    request: Request
    engine: str
    has_runs: bool
    values_per_run: int
    runs_per_draw: int | None = None

    def strata(self, by: str | Sequence[str] | None) -> tuple[str, ...]:
        return chosen_strata(by, [stratum.name for stratum in self.request.model.declared.strata])

    @property
    def attributes(self) -> dict[str, Any]:
        is_random = load_engine(self.engine).random or is_noisy(self.request.model)
        about = {"model": self.request.model.name, "engine": self.engine, "format": 1}
        return about | ({"seed": self.request.seed} if is_random else {})


@on_scheduler
@spelled_out
def simulate(
    model: ModelLike,
    days: float = 365,
    *,
    by: str | Sequence[str] | None = None,
    scheduler: Scheduler = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Simulate a model from day 0: one run, or a Monte Carlo ensemble.

    Parameters
    ----------
    model : str, path, dict or Model
        A catalog name, a model file, its contents, or a loaded model.
    days : float
        The last day.
    by : str or list of str, optional
        The strata to keep, with the others pooled. `plot` then draws each group.
    scheduler : str or distributed.Client, optional
        A Dask scheduler to run on, in place of local threads.
    engine : {"ode", "discrete", "exact", "binomial", "hybrid", "network", "agents"}, optional
        Deterministic, in continuous or discrete time; stochastic, by Gillespie's algorithm, by binomial steps,
        or exact only while counts are small; or agent-based. The default is the first that suits the model.
    step : float, optional
        A fixed step in days. The default is 1 on the discrete engine and 0.1 on the binomial and hybrid
        engines. The agent-based engines run in continuous time unless it is given.
    overdispersion : float, optional
        On the binomial engine, the variance of a day's gamma-distributed factor on the rates of infection.
    threshold : float, optional
        On the hybrid engine, the count of people from which a flow is deterministic, by default 1000.
    network : path, DataFrame, NetworkX graph, matrix or dict, optional
        The contact network of an agent-based engine. A dictionary holds keys of the model file's [network].
    parameters : dict, optional
        Values by name, for parameters, initial values, "population" or a policy's settings. An array gives one
        run for each of its values. Values by run and by group are an array over runs and then strata, a DataFrame
        or a dictionary with an array for each group, or arrays under names such as "beta[old]".
    measures : str, path or dict, optional
        The measures on offer, in place of the model's own: a file, a dictionary laid out like one, or a disease.
        One is in force if it has `at` or a `trigger`, or if `parameters` sets "measures.NAME" or "measures.NAME.at".
    draws : path, DataFrame, dict or Fit, optional
        Draws of parameters, each of which is run `runs` times: a table with a row for each draw, arrays as in
        `parameters`, or the posterior of a fit, or the .nc file that it saved.
    runs : int, optional
        The size of the ensemble or, with `draws`, the runs of each draw.
    seed : int, optional
        Fixes the random numbers. Without it, one is drawn and kept in the result's `attrs`.
    workers : int, optional
        Threads, by default one for each core. Results do not depend on their number.
    every : float
        Days between reports.
    tolerance : float, optional
        The ODE solver's relative error in a step: by default 1e-7, or 1e-8 under feedback or delays.

    Returns
    -------
    xarray.Dataset
        The compartments, the outputs and the parameters that policies drive, by `day` and by the model's
        strata. It has a `run` dimension if `runs`, `draws` or an array of values was given. With both `draws`
        and `runs` it has a `draw` dimension too.

    References
    ----------
    Tsitouras (2011) for the ODE solver, and Gillespie (1977) for the exact engine.

    Examples
    --------
    >>> result = epiloop.simulate("sir", 100, parameters={"beta": [0.2, 0.3, 0.4]})
    >>> result["I"].shape
    (3, 101)
    """
    job = prepare_job(model, days, **options)
    kept = job.strata(by)
    result, _ = run_measured(job, None)
    return crossed(regrouped(result, kept), job.runs_per_draw)


def run_measured(job: Job, measure: Measure | None) -> tuple[xr.Dataset, dict[str, Floats]]:
    """The result, and what `measure` finds in each run."""
    request = job.request
    model = request.model
    engine = load_engine(job.engine)
    check_size(job.values_per_run, request.runs)
    shown = default_report(model)
    has_outcomes = engine.random and job.has_runs and bool(model.infected)
    if has_outcomes:
        request = replace(request, report=(*shown, *infection_counts(model)[1]))
    # A stochastic run depends on where it stops, and a peak may fall between reports: both need every day.
    daily = with_daily_times(request) if engine.random or measure else request

    def dataset(columns: Mapping[str, Floats], times: Floats, runs: int | None) -> xr.Dataset:
        return as_dataset(model, job.engine, {name: columns[name] for name in shown}, times, runs)

    def run(part: Request) -> tuple[dict[str, Any], ...]:
        each_day = run_ensemble(job.engine, part)
        columns = at_reports(part, each_day)
        infected = {name: each_day[name] for name in model.infected}
        outcomes = outbreak_outcomes(model, columns | infected) if has_outcomes else {}
        if measure is None:
            return columns, outcomes, {}
        reports = dataset(columns, request.times, part.runs)
        days = reports if daily is request else dataset(each_day, part.times, part.runs)
        return columns, outcomes, measure(reports, days)

    if daily is request:
        columns, outcomes, measured = run(
            replace(request, any_order=True) if measure is None and request.runs > 1 else request
        )
    else:
        chunks = split(job.engine, daily, _DAILY_VALUES // daily.values_per_run)
        parts = [run(daily.restricted_to(chunk)) for chunk in chunks]
        columns, outcomes, measured = map(_joined, zip(*parts, strict=True))
    warn_of_gaps(model, columns, request.times)
    result = with_own_strata(model, dataset(columns, request.times, request.runs if job.has_runs else None))
    if outcomes:
        add_coordinates(result, "run", outcomes)
    result.attrs.update(job.attributes)
    return result, measured


def _joined(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@spelled_out
def prepare_job(model: ModelLike, days: float, **options: Unpack[RunOptions]) -> Job:
    """Check the arguments of `simulate`, and run nothing."""
    model = load_with_measures(model, options.get("measures"))
    parameters = by_name(options.get("parameters"))
    has_draws = options.get("draws") is not None
    if has_draws:
        model, drawn = read_draws(options["draws"]).checked(model, dict.fromkeys(parameters, "set"))
        parameters |= drawn
    model, values = apply(model, parameters)
    if options.get("measures") is not None:
        warn_if_idle(model, values)
    engine = choose_engine(model, options.get("engine"), options.get("network"))
    every = options.get("every", DEFAULTS["every"])
    tolerance = options.get("tolerance")
    runs = options.get("runs")
    workers = options.get("workers")
    seed = options.get("seed")
    require("days", days, 0)
    require("every", every, 1e-9)
    require("tolerance", TOLERANCE if tolerance is None else tolerance, 1e-14, 1e-2)
    for name, count, least in (("runs", runs, 1), ("workers", workers, 1), ("seed", seed, 0)):
        if count is not None:
            require(name, count, least, whole=True)
    given = engine_options(engine, **options)
    lengths = [len(value) for value in values.values() if value.ndim]
    runs_per_draw = int(runs) if has_draws and runs else None
    if has_draws and not lengths:
        raise InputError("U001", "the draws need an array for each parameter, with a value for each draw")
    if runs is not None and lengths and lengths[0] != runs and not has_draws:
        message = f"runs is {runs}, but the parameters have {lengths[0]} values, one for each run"
        raise InputError("U001", message, hint="To run each value several times, give them as draws.")
    count = lengths[0] * (runs_per_draw or 1) if lengths else int(runs or 1)
    if count > MOST_RUNS:
        raise InputError("S007", f"{count:,} runs are over the limit of {MOST_RUNS:,}")
    if runs_per_draw:
        if DRAW in (*default_report(model), *(stratum.name for stratum in model.strata)):
            raise InputError(
                "M014", f'"{DRAW}" is a dimension of draws crossed with runs', hint="Rename yours."
            )
        values = of_runs(values, np.arange(count) // runs_per_draw)

    model, values, system = load_engine(engine).prepare(model, values, given)
    check_steps(system, values, engine, given.get("step"), days)
    given["tolerance"] = tolerance or (TOLERANCE if system.loops or system.lags else _OPEN_LOOP_TOLERANCE)
    if has_draws:
        given[DRAWN] = True
    reports = math.ceil(days / every - 1e-9) + 1
    values_per_run = values_per_report(system) * reports
    check_size(values_per_run, 1)
    times = np.arange(0.0, reports) * float(every)
    if every % 1:
        times = times.round(12)  # so that three times 0.1 is 0.3
    times = np.minimum(times, days)
    seed = int(seed_or_new(seed))
    request = Request(model, values, times, count, seed=seed, workers=workers and int(workers), options=given)
    return Job(request, engine, bool(lengths or runs), values_per_run, runs_per_draw)


def seed_or_new(seed: int | None) -> int:
    """A new seed is short, since it is printed for the user to repeat the run with."""
    return secrets.randbelow(10**9) if seed is None else seed


def check_steps(
    system: System, values: Mapping[str, Floats], engine: str, step: float | None, days: float
) -> None:
    """Warn of what the engine's steps would pass over."""
    chosen = load_engine(engine)
    in_steps = chosen.in_discrete_time(system.model, {"step": step} if step else {})
    if in_steps:
        warn_of_missed_pulses(system, values, 1 if step is None else step, days)
    warn_of_equalities(system, in_steps, chosen.random)


def choose_engine(model: Model, engine: str | None, network: object = None) -> str:
    """The name of the engine that was asked for, if it can run the model; or of the default."""
    if engine is None:
        engine = default_engine(model, has_network=network is not None)
    if not isinstance(engine, str) or engine not in ENGINES:
        raise InputError("U001", f'there is no engine "{engine}"', hint=suggest(str(engine), ENGINES))
    if model.discrete and not load_engine(engine).discrete_models:
        message = (
            f'model "{model.name}" is discrete: its rates are daily probabilities, '
            f"which the {engine} engine would misread"
        )
        hint = f"These engines can run it: {', '.join(engines_for(model))}."
        raise InputError("S008", message, model.document.place("time"), hint)
    if not load_engine(engine).delays:
        refuse_lags(model, f"the {engine} engine")
    return engine


def engine_options(engine: str, /, **options: Any) -> dict[str, Any]:
    """Those of the `EngineOptions` that were given. One that the engine does not take is refused."""
    given = {name: options[name] for name in _ENGINE_OPTIONS if options.get(name) is not None}
    for name in given:
        if name not in load_engine(engine).options:
            able = ", ".join(other for other in ENGINES if name in load_engine(other).options)
            raise InputError(
                "S008", f"the {engine} engine takes no {name}", hint=f"These engines do: {able}."
            )
    if "step" in given:
        require("step", given["step"], 1e-6)
    return given

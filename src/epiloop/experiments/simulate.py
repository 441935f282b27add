"""`simulate`: a model to trajectories."""

import math
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple, TypedDict

import numpy as np
import xarray as xr

from epiloop import progress
from epiloop.arguments import require
from epiloop.compiler.lowering.system import System, default_report, lower
from epiloop.engines.daily_readings import at_reports, with_days
from epiloop.engines.ode.ensemble import TOLERANCE, check_size, solve, values_a_report, widest_block
from epiloop.engines.request import Chunk, Request
from epiloop.engines.stepping.equalities import warn_of_equalities
from epiloop.engines.stepping.step_size import warn_of_missed_pulses
from epiloop.errors import InputError, suggest
from epiloop.experiments import dask as cluster
from epiloop.experiments import outbreak_sizes as outbreaks
from epiloop.experiments.dask import Scheduler, on_scheduler
from epiloop.experiments.datasets import as_dataset, warn_of_gaps
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats
from epiloop.model.loading.build import ModelLike, load
from epiloop.model.loading.overrides import apply
from epiloop.model.sections.policy import is_noisy

# A sensor reads the slope of the solution, which is an order less accurate, so only a model with none gets this.
_OPEN_LOOP_TOLERANCE = 1e-7
MOST_RUNS = 100_000_000
_PIECE_VALUES = 4_000_000
_DAILY_VALUES = 20_000_000

# From some runs at their reports, and the same runs on each day, to values by run.
Measure = Callable[[xr.Dataset, xr.Dataset], dict[str, Floats]]


class Engine(NamedTuple):
    """`function` takes a `Request`. Its module is imported on first use, so each engine is paid for by its users."""

    module: str
    function: str
    options: tuple[str, ...] = ()
    random: bool = True
    # Whether it can read a discrete model's rates as daily chances.
    takes_chances: bool = False

    def lanes(self, request: Request) -> int:
        """How many runs may share their steps, and so their last digits."""
        return 1 if self.random else widest_block(len(request.model.compartments) * request.model.groups)

    def run(self, request: Request) -> dict[str, Floats]:
        if not (threads := cluster.threads()):
            return self._run_here(request)
        length = min(request.runs // (4 * threads), _PIECE_VALUES // request.values_a_run)
        pieces = request.cut(length, self.lanes(request))
        shared = (self, replace(request, values={}, workers=request.workers or 1))
        whole: dict[str, Floats] = {}
        for piece, columns in zip(pieces, cluster.distribute(_run_piece, shared, pieces), strict=True):
            begin = piece.first_run - request.first_run
            whole = whole or {
                name: np.empty((request.runs, *each.shape[1:])) for name, each in columns.items()
            }
            for name, column in columns.items():
                whole[name][begin : begin + piece.runs] = column
            progress.report("simulating", begin + piece.runs, request.runs)
        return whole

    def _run_here(self, request: Request) -> dict[str, Floats]:
        module = import_module(f"epiloop.{self.module}")
        columns: dict[str, Floats] = getattr(module, self.function)(request.completed())
        return columns


def _run_piece(shared: tuple[Engine, Request], piece: Chunk) -> dict[str, Floats]:
    return shared[0].run(shared[1].of(piece))


ENGINES = {
    "ode": Engine("experiments.simulate", "run_ode", ("tolerance",), random=False),
    "discrete": Engine("experiments.simulate", "run_discrete", ("step",), random=False, takes_chances=True),
    "exact": Engine("engines.stochastic.runs", "run_exact"),
    "binomial": Engine(
        "engines.stochastic.runs", "run_binomial", ("step", "overdispersion"), takes_chances=True
    ),
    "hybrid": Engine("engines.stochastic.runs", "run_hybrid", ("step", "threshold")),
    "network": Engine("engines.agents.runs", "run_people", ("step", "network"), takes_chances=True),
    "agents": Engine("engines.agents.runs", "run_people", ("step", "network"), takes_chances=True),
}


class RunOptions(TypedDict, total=False):
    """The keyword arguments of `simulate`, for the functions that pass them on."""

    parameters: Mapping[str, Any] | None
    engine: str | None
    runs: int | None
    seed: int | None
    workers: int | None
    every: float
    step: float | None
    overdispersion: float | None
    threshold: float | None
    network: Any
    tolerance: float | None


class Job(NamedTuple):
    """`has_runs` is false for a single run that was not asked for as an ensemble."""

    request: Request
    engine: str
    has_runs: bool
    values_a_run: int

    @property
    def attributes(self) -> dict[str, Any]:
        is_random = ENGINES[self.engine].random or is_noisy(self.request.model)
        about = {"model": self.request.model.name, "engine": self.engine, "format": 1}
        return about | ({"seed": self.request.seed} if is_random else {})


@on_scheduler
def simulate(
    model: ModelLike,
    days: float = 365,
    *,
    parameters: Mapping[str, Any] | None = None,
    engine: str | None = None,
    runs: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Scheduler = None,
    every: float = 1,
    step: float | None = None,
    overdispersion: float | None = None,
    threshold: float | None = None,
    network: Any = None,
    tolerance: float | None = None,
) -> xr.Dataset:
    """Run a model from day 0 to `days`, and report it every `every` days.

    `parameters` sets parameters, initial values, the population or a policy's settings; an array gives one
    run for each value. The result has a `run` dimension when there is such an array, or `runs`.
    `step` is a fixed step in days, and `tolerance` the ODE engine's relative error in a step.
    `overdispersion` is the variance of a day's transmission over its mean squared, on the binomial engine, and
    `threshold` the count from which the hybrid engine is deterministic.
    `network` says who meets whom: a file, a DataFrame, a NetworkX graph, a matrix, or the keys of [network].
    `seed` fixes an engine's random numbers; without one, a new seed is drawn and kept in the result's `attrs`.
    `scheduler` is the address of a Dask scheduler, or a client, to run on in place of `workers` local threads.
    """
    job = prepare_job(
        model,
        days,
        parameters=parameters,
        engine=engine,
        runs=runs,
        seed=seed,
        workers=workers,
        every=every,
        step=step,
        overdispersion=overdispersion,
        threshold=threshold,
        network=network,
        tolerance=tolerance,
    )
    return run_job(job)


def run_job(job: Job) -> xr.Dataset:
    return run_measured(job, None)[0]


def run_measured(job: Job, measure: Measure | None) -> tuple[xr.Dataset, dict[str, Floats]]:
    """The result, and what `measure` finds in each run."""
    request = job.request
    model = job.request.model
    engine = ENGINES[job.engine]
    check_size(job.values_a_run, request.runs)
    shown = default_report(model)
    if tells_outcomes := engine.random and job.has_runs and bool(model.infected):
        request = replace(request, report=(*shown, *outbreaks.needed_flows(model)))
    daily = with_days(request) if engine.random or measure else request

    def dataset(columns: Mapping[str, Floats], times: Floats, runs: int | None) -> xr.Dataset:
        return as_dataset(model, job.engine, {name: columns[name] for name in shown}, times, runs)

    def run(part: Request) -> tuple[dict[str, Any], ...]:
        each_day = engine.run(part)
        columns = at_reports(part, each_day)
        infected = {name: each_day[name] for name in model.infected}
        outcomes = outbreaks.outcomes(model, columns | infected) if tells_outcomes else {}
        if measure is None:
            return columns, outcomes, {}
        reports = dataset(columns, request.times, part.runs)
        days = reports if daily is request else dataset(each_day, part.times, part.runs)
        return columns, outcomes, measure(reports, days)

    if daily is request:
        columns, outcomes, measured = run(request)
    else:
        pieces = daily.cut(_DAILY_VALUES // daily.values_a_run, engine.lanes(daily))
        parts = [run(daily.of(piece)) for piece in pieces]
        columns, outcomes, measured = map(_joined, zip(*parts, strict=True))
    warn_of_gaps(model, columns, request.times)
    result = dataset(columns, request.times, request.runs if job.has_runs else None)
    if outcomes:
        result.coords.update({name: ("run", each) for name, each in outcomes.items()})
    result.attrs |= job.attributes
    return result, measured


def _joined(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def prepare_job(
    model: ModelLike,
    days: float,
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
    tolerance: float | None = None,
) -> Job:
    """Check the arguments of `simulate`, and run nothing."""
    model, values = apply(load(model), parameters)
    engine = choose_engine(model, engine, network)
    require("days", days, 0)
    require("every", every, 1e-9)
    require("tolerance", TOLERANCE if tolerance is None else tolerance, 1e-14, 1e-2)
    for name, count, least in (("runs", runs, 1), ("workers", workers, 1), ("seed", seed, 0)):
        if count is not None:
            require(name, count, least, whole=True)
    options = engine_options(
        engine, step=step, overdispersion=overdispersion, threshold=threshold, network=network
    )
    lengths = [len(value) for value in values.values() if value.ndim]
    if runs is not None and lengths and lengths[0] != runs:
        raise InputError(
            "U001", f"runs is {runs}, but the parameters have {lengths[0]} values, one for each run"
        )
    count = lengths[0] if lengths else int(runs or 1)
    if count > MOST_RUNS:
        raise InputError("S007", f"{count:,} runs are over the limit of {MOST_RUNS:,}")

    if "network" in ENGINES[engine].options:
        from epiloop.engines.agents.runs import prepare

        model, values, system = prepare(model, values, options)
    else:
        system = lower(model, discrete=model.discrete or engine == "discrete")
    check_steps(system, values, engine, step, days)
    options["tolerance"] = tolerance or (TOLERANCE if system.loops else _OPEN_LOOP_TOLERANCE)
    reports = math.ceil(days / every - 1e-9) + 1
    check_size(values_a_run := values_a_report(system) * reports, 1)
    times = np.minimum(np.round(np.arange(reports) * float(every), 12), days)
    seed = secrets.randbelow(10**9) if seed is None else int(seed)
    request = Request(model, values, times, count, 0, seed, workers and int(workers), None, options)
    return Job(request, engine, bool(lengths or runs), values_a_run)


def check_steps(
    system: System, values: Mapping[str, Floats], engine: str, step: float | None, days: float
) -> None:
    in_steps = (
        system.model.discrete or engine == "discrete" or bool(step and "network" in ENGINES[engine].options)
    )
    if in_steps:
        warn_of_missed_pulses(system, values, 1 if step is None else step, days)
    warn_of_equalities(system, in_steps, ENGINES[engine].random)


def choose_engine(model: Model, engine: str | None, network: Any = None) -> str:
    if engine is None and network is not None:
        return "network"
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
    if "step" in given:
        require("step", given["step"], 1e-6)
    return given


def run_ode(request: Request) -> dict[str, Floats]:
    return _solve(request, False, tolerance=request.options.get("tolerance", TOLERANCE))


def run_discrete(request: Request) -> dict[str, Floats]:
    return _solve(request, True, step=request.step())


def _solve(request: Request, discrete: bool, **options: Any) -> dict[str, Floats]:
    options |= {"runs": request.runs, "first_run": request.first_run, "workers": request.workers}
    options |= {"reported": request.reported, "first": request.start}
    return solve(lower(request.model, request.report, discrete), request.values, request.times, **options)

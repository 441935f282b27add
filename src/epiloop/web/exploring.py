"""The tasks of the Explore page."""

import math
import re
from typing import Any

import numpy as np
import xarray as xr

import epiloop
from epiloop.analysis.closed_loop.feedback import without_idle_policies
from epiloop.analysis.request import load_with_parameters, with_outputs
from epiloop.analysis.threshold import threshold
from epiloop.analysis.vector_field import VectorField
from epiloop.control.robustness.stress import RISK
from epiloop.engines.registry import engines_for, load_engine
from epiloop.errors import EpiloopError, InputError, warn
from epiloop.experiments.datasets import strata, whole_population
from epiloop.experiments.objective import constraint_names, evaluate_goal
from epiloop.experiments.options import RunOptions
from epiloop.experiments.simulate import choose_engine, prepare_job
from epiloop.model.definition import POPULATION, Model
from epiloop.model.expressions.printer import as_text
from epiloop.model.expressions.tree import Call, Floats, Number
from epiloop.model.labels import labels_of
from epiloop.model.loading.overrides import apply_once
from epiloop.model.reservoirs import counted_in
from epiloop.model.sections.policy import is_noisy
from epiloop.model.writing import to_toml
from epiloop.observation.series import observables
from epiloop.views.export import svg
from epiloop.views.simulation import trajectories
from epiloop.web.messages import Answer, Scenario
from epiloop.web.results import as_text_file
from epiloop.web.scenarios import model_of, sliders

_BAND = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_AGENT_RUNS = 100_000_000
_COARSE_MAP = {"delay": "0:28:7", "seen": "0.25:1:0.25"}


def describe(scenario: Scenario) -> Answer:
    model = model_of(scenario.text, scenario.rule)
    return {
        "model": epiloop.show(model),
        "sliders": list(sliders(model)),
        "engines": engines_for(model),
        "engine": choose_engine(model, None),
        "outputs": list(model.declared.outputs),
        "observables": list(observables(model)),
        "labels": labels_of(model),
        "has_policy": bool(model.policies),
        "goal": list(constraint_names(model).values()),
    }


def _options(model: Model, scenario: Scenario) -> RunOptions:
    """Runs and a seed only where something is stochastic, as on the command line."""
    engine = choose_engine(model, scenario.engine)
    options: RunOptions = {"parameters": scenario.values, "engine": engine}
    noise = [value for name, value in scenario.values.items() if name.endswith((".noise", ".missing"))]
    if (
        load_engine(engine).random
        or is_noisy(model)
        or (any(noise) and is_noisy(apply_once(model, scenario.values)[0]))
    ):
        options |= {"runs": scenario.runs, "seed": scenario.seed}
    return options


def run(scenario: Scenario) -> Answer:
    """Curves over all groups together, and whether the goal is met."""
    model = model_of(scenario.text, scenario.rule)
    options = _options(model, scenario)
    if load_engine(str(options["engine"])).individuals:
        _check_agent_count(model, scenario)
    charted, bounds = _with_bounded(model)
    result = epiloop.simulate(charted, scenario.days, **options)
    pooled = whole_population(result)
    columns = {str(name): np.atleast_2d(pooled.variables[name].values) for name in pooled.data_vars}
    curves = {
        name: {"role": pooled.variables[name].attrs["role"], **_spread(column)}
        | {"counts_people": bool(pooled.variables[name].attrs["counts_people"])}
        for name, column in columns.items()
        if name not in bounds
    }
    if model.infected and (message := counted_in(model, "peak and the population")):
        warn(message)
    days = result.variables["day"].values.astype(float)
    return {
        "days": days,
        "start": model.start,
        "engine": options["engine"],
        "runs": options.get("runs"),
        "pooled": bool(model.strata),
        "population": sum(columns[name][0, 0] for name in model.people),
        "curves": curves,
        "peak": _peak(np.sum([columns[name] for name in model.infected_people], axis=0), days)
        if model.infected_people
        else None,
        "bounds": [{**bound, **_spread(_highest(result, name))} for name, bound in bounds.items()],
        "goal": _goal(model, scenario.days, options) if constraint_names(model) else None,
    }


def _check_agent_count(model: Model, scenario: Scenario) -> None:
    """Say so at once where an agent-based run would only run into the limit on time."""
    stated = model.population.value if model.population else None
    people = scenario.values.get(POPULATION, stated.value if isinstance(stated, Number) else 0)
    if people * scenario.runs > _MOST_AGENT_RUNS:
        message = f"{scenario.runs:,} runs of {people:,.0f} people are too many to follow one by one here"
        hint = f"Lower the runs or the population, so that their product is within {_MOST_AGENT_RUNS:,}."
        raise InputError("X003", message, hint=hint)


def _spread(column: Floats) -> Answer:
    if len(column) == 1:
        return {"middle": column[0], "band": None}
    with np.errstate(invalid="ignore"):
        levels = np.quantile(column, _BAND, axis=0)
    return {"middle": levels[2], "band": levels[[0, 1, 3, 4]]}


def _peak(infected: Floats, days: Floats) -> dict[str, float]:
    """The medians of each run's own peak, which the median curve would flatten."""
    return {"value": np.median(infected.max(axis=1)), "day": np.median(days[infected.argmax(axis=1)])}


def _highest(result: xr.Dataset, name: str) -> Floats:
    """A condition must hold in every group, so the worst group is the one to draw."""
    column = result[name]
    groups = [each for each in strata(result) if each in column.dims]
    return np.atleast_2d((column.max(groups) if groups else column).values)


def _with_bounded(model: Model) -> tuple[Model, dict[str, Answer]]:
    """The model with an output for each quantity that its goal keeps under a number."""
    if "bounded" not in model.derived:
        lasting = model.goal.always if model.goal and model.goal.regions == (None,) else ()
        bounds: list[Answer] = [
            {"text": as_text(tree.args[0]), "limit": tree.args[1].value}
            for tree in (each.value for each in lasting)
            if isinstance(tree, Call) and tree.op in ("<", "<=") and isinstance(tree.args[1], Number)
        ]
        charted, names = (
            with_outputs(model, [str(each["text"]) for each in bounds]) if bounds else (model, [])
        )
        model.derived["bounded"] = charted, dict(zip(names, bounds, strict=True))
    found: tuple[Model, dict[str, Answer]] = model.derived["bounded"]
    return found


def stability(scenario: Scenario) -> Answer:
    """The first step of `analyze`. It takes longer than a run, so the page draws the curves meanwhile."""
    model = model_of(scenario.text, scenario.rule)
    try:
        field = VectorField(*load_with_parameters(model, scenario.values, None))
        found = threshold(field)
    except EpiloopError as error:
        return {"R0": None, "why": error.message, "caveats": []}
    caveats = {
        "with the rates of day 0": without_idle_policies(field).varies,
        "before the policy acts": model.policies,
        "in the starting population": not found.at_rest,
        "from the equations alone, without the network or the agents' contacts": model.individuals.engine,
    }
    return {
        "R0": found.R0,
        "stable": found.stable,
        "imports": bool(found.imports),
        "growth_rate": found.growth_rate,
        "days_to_double": math.log(2) / abs(found.growth_rate) if found.growth_rate else None,
        "caveats": [text for text, applies in caveats.items() if applies],
    }


def _goal(model: Model, days: int, options: RunOptions) -> Answer:
    """Evaluated as by `stress`: between the reported days too."""
    job = prepare_job(model, days, **options)
    outcome = evaluate_goal(job.request, job.engine)
    probability = outcome.holds().mean()
    return {
        "holds": probability >= 1 - RISK - 1e-12,
        "chance": probability,
        "excess": outcome.worst.max(),
        "cost": outcome.cost.mean(),
        "cost_of": as_text(model.goal.minimize.value)
        if model.goal and model.goal.minimize
        else "restriction",
    }


def analyze(scenario: Scenario) -> Answer:
    found = epiloop.analyze(model_of(scenario.text, scenario.rule), parameters=scenario.values)
    return {
        "sentences": [*found.verdict, found.search, *found.notes],
        "formula": found.formula and found.formula.text,
        "meanings": found.formula.meanings if found.formula else {},
    }


def stress(scenario: Scenario) -> Answer:
    model = model_of(scenario.text, scenario.rule)
    options: dict[str, Any] = {**_options(model, scenario)}
    is_slow = load_engine(options["engine"]).random and not _COARSE_MAP.keys() & model.parameters.keys()
    found = epiloop.stress(model, scenario.days, vary=_COARSE_MAP if is_slow else None, **options)
    has_map = set(found.map.dims) == {"delay", "seen"}
    grid = found.map.transpose("seen", "delay") if has_map else None
    return {
        "holds": found.holds,
        "delay_margin": found.delay_margin,
        "least_seen": found.least_seen,
        "days": found.days,
        "runs": found.runs,
        "stated": found._stated,
        "map": grid and {str(name): each.values for name, each in grid.variables.items()},
    }


def _stem(model: Model) -> str:
    return re.sub(r"[^a-z0-9]+", "-", model.name.lower())[:60].strip("-") or "model"


def scenario_file(scenario: Scenario) -> Answer:
    """A model file holds no days, engine or seed, so its first lines give the command that does."""
    model = model_of(scenario.text, scenario.rule)
    name = f"{_stem(model)}-scenario.toml"
    flags = [f"--{key} {value}" for key, value in _options(model, scenario).items() if key != "parameters"]
    command = f"epiloop simulate {name} --days {scenario.days} {' '.join(flags)} --out {_stem(model)}.csv"
    return {
        "name": name,
        "text": f"# For the explorer's numbers:\n# {command}\n{to_toml(model, scenario.values)}",
    }


def numbers(scenario: Scenario) -> Answer:
    model = model_of(scenario.text, scenario.rule)
    result = epiloop.simulate(model, scenario.days, **_options(model, scenario))
    return {
        "name": f"{_stem(model)}.csv",
        "text": as_text_file(lambda path: trajectories.VIEW.save(result, path)),
    }


def diagram(scenario: Scenario) -> Answer:
    described = epiloop.show(model_of(scenario.text, scenario.rule))
    return {"figure": svg(described.plot())}

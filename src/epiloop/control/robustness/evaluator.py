"""A test bench: a model's policy, run at many settings against the same draws of all that is uncertain."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloop import progress
from epiloop.arguments import require
from epiloop.compiler.lowering.feedback_loops import NOISE_KEY
from epiloop.compiler.lowering.objective import ROUNDING
from epiloop.compiler.lowering.system import System, lower
from epiloop.control.robustness.uncertainty import UncertainValue, draw, read_unknowns, targets
from epiloop.engines.request import Request, noise_keys
from epiloop.errors import InputError
from epiloop.experiments.objective import conditions, evaluate_goal
from epiloop.experiments.simulate import ENGINES, check_steps, choose_engine, engine_options
from epiloop.model.checks import check_range
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats, Number
from epiloop.model.loading.build import ModelLike, load
from epiloop.model.loading.overrides import apply_once, setting, with_inputs, with_values
from epiloop.model.sections.policy import is_noisy

RUNS = 200
MOST_RUNS = 20_000_000
_BATCH = 20_000
# Where runs are sampled, the error of sampling is far above this.
_TOLERANCE_OF_SAMPLES = 1e-6

# Each name's value at each of several points.
Points = Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Outcomes:
    """`cost` is over point and run, and `excess` over point, run and condition."""

    cost: Floats
    excess: Floats

    @property
    def worst(self) -> Floats:
        return np.asarray(self.excess.max(axis=2))

    @property
    def chance(self) -> Floats:
        return np.asarray((self.worst <= ROUNDING).mean(axis=1))


@dataclass(frozen=True, eq=False)
class Bench:
    """`stated` is the model as the user set it, and `model` the same with factors on its uncertain values."""

    stated: Model
    model: Model
    unknowns: list[UncertainValue]
    days: float
    runs: int
    risk: float
    engine: str
    options: Mapping[str, Any]
    seed: int
    workers: int | None
    is_random: bool

    @cached_property
    def draws(self) -> list[Floats]:
        return draw(self.unknowns, self.runs, self.seed)

    @property
    def is_quick(self) -> bool:
        return not ENGINES[self.engine].random and not any(policy.in_python for policy in self.model.policies)

    def holds(self, outcomes: Outcomes) -> NDArray[np.bool_]:
        return outcomes.chance >= 1 - self.risk - 1e-12

    def inputs(self, points: Points) -> dict[str, Floats]:
        return {name: values for label, values in points.items() for name in targets(self.model, label)}

    def request(self, points: Points, runs: NDArray[np.int64]) -> Request:
        """The given runs at each point. A point's own values replace uncertain ones."""
        count = _count(points)
        values = {
            name: np.tile(drawn[runs], count)
            for each, drawn in zip(self.unknowns, self.draws, strict=True)
            for name in each.inputs
        }
        values |= {name: np.repeat(column, len(runs)) for name, column in self.inputs(points).items()}
        model = with_inputs(self.model, values)
        if is_noisy(model):
            values[NOISE_KEY] = np.tile(noise_keys(self.seed, 0, self.runs)[runs], count)
        times = np.array([self.days])
        first = int(runs[0])
        return Request(
            model, values, times, count * len(runs), first, self.seed, self.workers, None, self.options
        )

    def run(self, points: Points, task: str = "stressing") -> Outcomes:
        count = _count(points)
        runs = np.arange(self.runs)
        if count * self.runs > MOST_RUNS:
            message = f"{count:,} points by {self.runs:,} runs is over the limit of {MOST_RUNS:,} runs"
            raise InputError("S007", message, hint="Vary fewer values, or ask for fewer runs.")
        # An engine that draws numbers keys them by the run's place in a request, so each point has its own.
        length = 1 if ENGINES[self.engine].random else max(_BATCH // self.runs, 1)
        found = []
        for at in range(0, count, length):
            part = {name: values[at : at + length] for name, values in points.items()}
            with progress.listening(None) if count > length else contextlib.nullcontext():
                found.append(evaluate_goal(self.request(part, runs), self.engine))
            progress.report(task, min(at + length, count), count)
        cost = np.concatenate([each.cost for each in found]).reshape(count, self.runs)
        excess = np.concatenate([np.column_stack([*each.excess.values()]) for each in found])
        return Outcomes(cost, excess.reshape(count, self.runs, -1))

    def system(self, values: Points) -> System:
        return _prepared(with_inputs(self.model, values), dict(values), self.engine, dict(self.options))[2]

    def with_values(self, values: Mapping[str, float]) -> "Bench":
        numbers = {
            name: Number(value) for label, value in values.items() for name in targets(self.model, label)
        }
        return replace(self, stated=with_values(self.stated, numbers), model=with_values(self.model, numbers))


def _prepared(
    model: Model, values: dict[str, Floats], engine: str, options: dict[str, Any]
) -> tuple[Model, dict[str, Floats], System]:
    """As the engine will run it. Among individuals, the model is first fitted to its network."""
    if "network" not in ENGINES[engine].options:
        return model, values, lower(model, discrete=model.discrete or engine == "discrete")
    from epiloop.engines.agents.runs import prepare

    return prepare(model, values, options)


def _count(points: Points) -> int:
    return max(map(len, points.values()), default=1)


def set_up(
    source: ModelLike,
    days: float,
    varied: Points,
    *,
    uncertain: Mapping[str, Any] | None,
    parameters: Mapping[str, Any] | None,
    runs: int | None,
    risk: float,
    engine: str | None,
    options: Mapping[str, Any],
    seed: int,
    workers: int | None,
) -> Bench:
    """`varied` holds the values, or only the extremes, that the bench will be run at."""
    stated, numbers = apply_once(load(source), parameters)
    if not conditions(stated):
        hint = 'Add [goal] with a condition, such as always = ["I / N <= 0.05"].'
        raise InputError(
            "M022", f'model "{stated.name}" has no goal to judge it by', stated.document.place(), hint
        )
    engine = choose_engine(stated, "network" if engine is None and options["network"] is not None else engine)
    options = engine_options(engine, **options)
    stated, numbers, system = _prepared(stated, numbers, engine, options)
    stated = with_values(stated, {name: Number(float(value)) for name, value in numbers.items()})
    require("days", days, 1e-9)
    require("risk", risk, 0, 0.5)
    check_steps(system, numbers, engine, options.get("step"), days)
    for name, count, least in (("runs", runs, 1), ("workers", workers, 1), ("seed", seed, 0)):
        if count is not None or name == "seed":
            require(name, count, least, MOST_RUNS if name == "runs" else math.inf, whole=True)
    model, unknowns = read_unknowns(stated, uncertain)
    taken: set[str] = set()
    for label in (*varied, *(uncertain or {})):
        if taken & (named := set(targets(stated, label))):
            raise InputError(
                "U001", f'"{label}" is named twice among the values that vary, are uncertain or are tuned'
            )
        taken |= named
    for label, values in varied.items():
        for name in targets(stated, label):
            check_range(name, values, setting(stated, name).range)
    is_random = bool(unknowns) or ENGINES[engine].random or is_noisy(with_inputs(model, sorted(taken)))
    count = int(runs or RUNS) if is_random else 1
    options = options | {"tolerance": _TOLERANCE_OF_SAMPLES} if count > 1 else options
    return Bench(
        stated, model, unknowns, float(days), count, risk, engine, options, int(seed), workers, is_random
    )

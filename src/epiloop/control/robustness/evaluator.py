"""Monte Carlo evaluation of a policy, with common random numbers.

A policy with settings s meets its constraints with the probability

    p(s) = P[g(s, θ, ω) <= 0]  ≈  (1/n) Σ 1[g(s, θᵢ, ωᵢ) <= 0],

where g is a run's greatest constraint violation, θᵢ are draws of the uncertain inputs, from a prior or a posterior,
and ωᵢ is a run's noise. The policy holds if it meets the chance constraint p(s) >= 1 - risk. Every s is run on the
same θᵢ and ωᵢ, which takes most of the Monte Carlo error out of the difference between two settings.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloop import progress
from epiloop.compiler.lowering.feedback_loops import NOISE_KEY
from epiloop.control.robustness.criteria import Criterion, Outcomes, model_goal
from epiloop.control.robustness.uncertainty import parameters_named
from epiloop.engines.registry import load_engine
from epiloop.engines.request import Request, noise_keys
from epiloop.errors import InputError
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats
from epiloop.model.loading.overrides import with_inputs
from epiloop.model.sections.policy import is_noisy

MOST_RUNS = 20_000_000

# Each name's value at each of several points.
Points = Mapping[str, Floats]


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluator:
    """Runs `model`, with its policy, from day `start` to the last of `times`, once for each draw.

    `draws` has a value of each uncertain input for each of the `runs`, and `seed` fixes their noise. Use
    `dataclasses.replace` for another policy on the same draws, or for the same policy on fresh ones.
    """

    model: Model
    draws: Mapping[str, Floats]
    runs: int
    times: Floats
    risk: float
    engine: str
    start: float = 0.0
    criterion: Criterion = model_goal
    # Inputs that replace the model's own values at every point, with no need to compile it again.
    settings: Mapping[str, float] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    workers: int | None = None
    # Points are sent to the engine together, up to this many runs.
    batch_runs: int = 20_000

    @property
    def last_day(self) -> float:
        return float(self.times[-1])

    @property
    def is_quick(self) -> bool:
        """Whether the runs are deterministic and wholly compiled."""
        return not load_engine(self.engine).random and not any(
            policy.in_python for policy in self.model.policies
        )

    def holds(self, outcomes: Outcomes) -> NDArray[np.bool_]:
        """Whether the chance constraint is met, at each point."""
        return outcomes.success_probability >= 1 - self.risk - 1e-12

    def inputs(self, points: Points) -> dict[str, Floats]:
        """The points, by the model's own names for what they set."""
        return {
            name: values for label, values in points.items() for name in parameters_named(self.model, label)
        }

    def request(self, points: Points, runs: NDArray[np.int64]) -> Request:
        """The given runs at each point. A point's own values replace drawn ones."""
        count = count_points(points)
        repeated = np.tile(runs, count)
        values = {name: drawn[repeated] for name, drawn in self.draws.items()}
        values |= {name: np.asarray(value, dtype=float) for name, value in self.settings.items()}
        values |= {name: np.repeat(column, len(runs)) for name, column in self.inputs(points).items()}
        model = with_inputs(self.model, values)
        if is_noisy(model):
            values[NOISE_KEY] = np.tile(noise_keys(self.seed, 0, self.runs)[runs], count)
        return Request(
            model,
            values,
            self.times,
            runs=count * len(runs),
            first_run=int(runs[0]),
            seed=self.seed,
            workers=self.workers,
            options=self.options,
            start=self.start,
        )

    def evaluate(self, points: Points) -> Outcomes:
        """Every draw at every point. With no names in `points`, the one point is the policy as it stands."""
        count = count_points(points)
        if count * self.runs > MOST_RUNS:
            message = f"{count:,} points by {self.runs:,} runs is over the limit of {MOST_RUNS:,} runs"
            raise InputError("S007", message, hint="Vary fewer values, or ask for fewer runs.")
        # A stochastic engine keys its random streams by a run's place in the request. For common random
        # numbers, each point therefore needs a request of its own.
        length = 1 if load_engine(self.engine).random else max(self.batch_runs // self.runs, 1)
        batches = []
        for at in range(0, count, length):
            part = {name: values[at : at + length] for name, values in points.items()}
            with progress.listening(None) if count > length else contextlib.nullcontext():
                batches.append(self.criterion(self.request(part, np.arange(self.runs)), self.engine))
            progress.report("stressing", min(at + length, count), count)

        def by_point(parts: list[Floats]) -> Floats:
            joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
            return joined.reshape(count, self.runs, *parts[0].shape[1:])

        return Outcomes(
            by_point([each.cost for each in batches]),
            by_point([each.excess for each in batches]),
            {
                name: by_point([each.trajectories[name] for each in batches])
                for name in batches[0].trajectories
            },
        )


def count_points(points: Points) -> int:
    return max(map(len, points.values()), default=1)

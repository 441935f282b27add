"""The fitted draws carried forward, under no change or under a rule."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epiloop.assessment.posterior import Posterior
from epiloop.assessment.priors import PIECE, WANDERING
from epiloop.compiler.lowering.system import lower
from epiloop.engines.ode.ensemble import solve
from epiloop.model.definition import POLICY, RESTRICTION, Model
from epiloop.model.expressions.tree import Floats
from epiloop.model.loading.overrides import with_policy
from epiloop.observation.series import total_over_groups

_TOLERANCE = 1e-5
# Future changes in a logarithm follow Student's t. On past epidemics (benchmarks/assessment.py) these fixed
# scales project better than those learnt from the last weeks: a calm past promises little.
DAILY_CHANGE = {"transmission": 0.05, "reporting": 0.019}
_TAILS = 8


class Futures:
    """Every option meets the same futures, so differences between options are not luck.

    Without `random`, nothing wanders.
    """

    def __init__(
        self, posterior: Posterior, days: int, each_draw: int, random: np.random.Generator | None
    ) -> None:
        self.posterior = posterior
        self.random = random
        likelihood = posterior.likelihood
        self.setup = setup = likelihood.setup
        self.scores = scores = np.repeat(posterior.scores, each_draw, axis=0)
        self.runs = len(scores)
        # The first time only opens the interval over which the present day's flows are counted.
        self.times = setup.now + np.arange(-1.0, days + 1)
        ahead = self._steps("transmission", setup.future) * math.sqrt(PIECE)
        self.values = setup.inputs(
            scores[:, : len(setup.unknowns)], np.hstack([likelihood.steps(scores), ahead])
        )
        self._drifts: dict[str, Floats] = {}
        self._models: dict[tuple[str, str], Model] = {}

    def only(self, run: int) -> "Futures":
        one = copy.copy(self)
        one.runs = 1
        one.scores = self.scores[[run]]
        one.values = {name: each[[run]] for name, each in self.values.items()}
        one._drifts = {name: each[[run]] for name, each in self._drifts.items()}
        return one

    def _steps(self, kind: str, count: int) -> Floats:
        """Daily steps of a wandering logarithm. Each run has its own size: some futures are calm and some wild."""
        if self.random is None:
            return np.zeros((self.runs, count))
        sizes = DAILY_CHANGE[kind] * np.sqrt(_TAILS / self.random.chisquare(_TAILS, (self.runs, 1)))
        return sizes * self.random.standard_normal((self.runs, count))

    def _drift(self, name: str) -> Floats:
        """How a series departs from the model's."""
        if name not in self._drifts:
            walk = np.c_[np.zeros(self.runs), np.cumsum(self._steps("reporting", WANDERING), axis=1)]
            self._drifts[name] = np.exp(walk[:, np.minimum(np.arange(len(self.times) - 1), WANDERING)])
        return self._drifts[name]

    def paths(self, names: Sequence[str], policy: Mapping[str, Any] | None = None) -> dict[str, Floats]:
        """Each of `names`, and the restriction, over run and day from now."""
        setup = self.setup
        model = self.setup.model
        values = dict(self.values)
        if policy:
            if (key := (policy["kind"], policy["watch"])) not in self._models:
                self._models[key] = with_policy(model, policy)
            model = self._models[key]
            numbers = {**policy, **policy["sensor"]}
            values |= {
                POLICY + key: np.asarray(float(numbers[key]))
                for key in numbers
                if POLICY + key in model.parameters
            }
        system = lower(model, [*names, RESTRICTION], model.discrete)
        columns = solve(system, values, self.times, first=setup.first, tolerance=_TOLERANCE)
        found = {
            name: total_over_groups(model, name, columns[name])[:, 1:] * self._drift(name) for name in names
        }
        restriction = columns[RESTRICTION][:, 1:]
        return found | {RESTRICTION: restriction if restriction.ndim == 2 else restriction.mean(axis=2)}

"""From standard normal scores to what would be reported, and how far that is from what was.

A row of scores holds the unknowns, the steps of transmission, then for each series the steps of its
reporting and its weekday pattern. Reporting drifts backwards from now, so the model's values are today's.
"""

import math
from dataclasses import dataclass

import numpy as np

from epiloop.assessment.priors import PIECE, Setup
from epiloop.compiler.lowering.system import lower
from epiloop.engines.ode.ensemble import solve
from epiloop.model.expressions.tree import Floats
from epiloop.observation.families import deviance_residuals
from epiloop.observation.series import Observations, total_over_groups

_TOLERANCE = 1e-6
_DIFFERENCE = 1e-4
_WEEK = 7
# Expected beside the model's own cases, so that a stray report in a quiet spell is not impossible.
_BACKGROUND = 0.02

# What each kind of variation is taken to be before the data say otherwise, as a standard deviation of a
# logarithm: over a day for the two that wander, and for one report or weekday for the others.
USUAL = {"transmission": 0.04, "reporting": 0.015, "weekdays": 0.15, "noise": 0.07}
# Left free, transmission would leap about to explain whatever the model cannot, such as imported cases.
MOST_WANDERING = 4 * USUAL["transmission"]


@dataclass
class Variation:
    """A run of scores that share one standard deviation, which is learnt from the data."""

    kind: str
    series: str | None
    columns: slice
    size: float


def _weekdays(ends: Floats) -> Floats:
    return np.asarray((np.floor(ends[:, None]) % _WEEK == np.arange(_WEEK)) - 1 / _WEEK)


def noisy(means: Floats, dispersion: Floats, random: np.random.Generator) -> Floats:
    return np.asarray(random.poisson(random.gamma(1 / dispersion, means * dispersion)), dtype=float)


class Likelihood:
    def __init__(self, setup: Setup, data: Observations) -> None:
        self.setup = setup
        self.data = data
        self.system = lower(setup.model, [each.name for each in data.series], setup.model.discrete)
        self.times = data.times(setup.first)
        self.observed = np.concatenate([each.values for each in data.series])
        self.series_of = np.repeat(np.arange(len(data.series)), [len(each.values) for each in data.series])
        self.dispersions = np.full(len(data.series), USUAL["noise"] ** 2)
        self.weights = np.ones(len(self.observed))

        self.dynamic = len(setup.unknowns) + setup.past
        steps = slice(len(setup.unknowns), self.dynamic)
        self.variations = [Variation("transmission", None, steps, USUAL["transmission"])]
        effects = []
        self.width = self.dynamic
        for at, each in enumerate(data.series):
            age = setup.now - each.ends
            weeks = np.arange(max(math.ceil(age.max() / _WEEK), 1))
            parts = {"reporting": np.clip(age[:, None] / _WEEK - weeks, 0, 1) * math.sqrt(_WEEK)}
            if np.median(np.diff(each.ends)) < _WEEK:
                parts["weekdays"] = _weekdays(each.ends)
            for kind, part in parts.items():
                effects.append(np.zeros((len(self.observed), part.shape[1])))
                effects[-1][self.series_of == at] = part
                columns = slice(self.width, self.width + part.shape[1])
                self.variations.append(Variation(kind, each.name, columns, USUAL[kind]))
                self.width = columns.stop
        self._effects = np.hstack(effects)

    def sizes(self) -> Floats:
        sizes = np.ones(self.width)
        for each in self.variations:
            sizes[each.columns] = each.size
        return sizes

    def steps(self, scores: Floats) -> Floats:
        """The past steps of log transmission."""
        walk = self.variations[0]
        return scores[:, walk.columns] * walk.size * math.sqrt(PIECE)

    def _modelled(self, scores: Floats) -> Floats:
        setup = self.setup
        values = setup.inputs(scores[:, : len(setup.unknowns)], self.steps(scores))
        columns = solve(
            self.system, values, self.times, first=setup.first, tolerance=_TOLERANCE, forgiving=True
        )
        paths = {name: total_over_groups(setup.model, name, column) for name, column in columns.items()}
        return (
            np.hstack([each.predicted(paths[each.name], self.times) for each in self.data.series])
            + _BACKGROUND
        )

    def _design(self) -> Floats:
        return self._effects * self.sizes()[self.dynamic :]

    def means(self, scores: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self._modelled(scores) * np.exp(scores[:, self.dynamic :] @ self._design().T)

    def log_slopes(self, scores: Floats) -> Floats:
        """How the logarithm of each mean moves with each score: rows by observations by scores."""
        nudges = _DIFFERENCE * np.eye(self.dynamic + 1, self.width, k=-1)
        found = np.log(self._modelled((scores[:, None] + nudges).reshape(-1, self.width)))
        found = found.reshape(len(scores), len(nudges), -1)
        dynamic = np.nan_to_num((found[:, 1:] - found[:, :1]) / _DIFFERENCE).transpose(0, 2, 1)
        design = self._design()
        return np.concatenate([dynamic, np.broadcast_to(design, (len(scores), *design.shape))], axis=2)

    def scattered(
        self, name: str, ends: Floats, means: Floats, scores: Floats, random: np.random.Generator
    ) -> Floats:
        """Reports that later `means` of a series could give, with its weekday pattern and its noise."""
        for each in self.variations:
            if (each.kind, each.series) == ("weekdays", name):
                means = means * np.exp(each.size * scores[:, each.columns] @ _weekdays(ends).T)
        dispersion = self.dispersions[[each.name for each in self.data.series].index(name)]
        return noisy(means + _BACKGROUND, dispersion, random)

    def residuals(self, means: Floats, rough: bool = False) -> tuple[Floats, Floats]:
        """Residuals of unit variance, and their slopes in the logarithm of the mean.

        Rough ones compare logarithms, which is biased for small counts but easy to descend from afar.
        """
        with np.errstate(all="ignore"):
            if rough:
                precision = 1 / np.sqrt(0.04 + 1 / (self.observed + 1))
                return precision * np.log((means + 0.5) / (self.observed + 0.5)), precision * means / (
                    means + 0.5
                )
            residuals, slopes = deviance_residuals(self.observed, means, self.dispersions[self.series_of])
            return residuals * np.sqrt(self.weights), slopes * means * np.sqrt(self.weights)

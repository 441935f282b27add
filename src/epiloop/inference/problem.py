"""A fit as a function from free values to predictions and their cost, for many sets of values at once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from epiloop.compiler.lowering.system import lower
from epiloop.engines.ode.ensemble import solve
from epiloop.inference.extensions import with_selections
from epiloop.inference.free_parameters import Free, Unknowns
from epiloop.interval import LEVEL
from epiloop.model.expressions.tree import Floats
from epiloop.observation.families import deviance_residuals, log_chances
from epiloop.observation.model import Reporting
from epiloop.observation.series import total_over_groups

LOSSES = ("least-squares", "poisson", "negative-binomial")

_TOLERANCE = 1e-9
_DIFFERENCE = 1e-5
_FIRST_DISPERSION = 0.1
_FIRST_PACE = 0.05


@dataclass(frozen=True)
class Noise:
    """What is learnt beside the free values: the variance under least squares, each series' dispersion under
    the negative binomial, and how far each smooth parameter's logarithm wanders in a day."""

    variance: float
    dispersions: Floats
    paces: Floats


class Problem:
    """Points are rows, in the optimiser's coordinates."""

    def __init__(
        self,
        unknowns: Unknowns,
        reporting: Reporting,
        free: Sequence[Free],
        loss: str,
        weights: Mapping[str, float],
        workers: int | None,
    ) -> None:
        self.data = data = reporting.data
        self.free = free
        self.loss = loss
        self.reporting = reporting
        self.workers = workers
        self._inputs = unknowns.inputs
        names = [each.name for each in data.series]
        self.model = with_selections(unknowns.model, names)
        self.system = lower(self.model, names, self.model.discrete)
        self.times = data.times(0.0)
        self.observed = np.concatenate([each.values for each in data.series])
        self.series_of = np.repeat(np.arange(len(names)), [len(each.values) for each in data.series])
        self.weights = np.array([weights[name] for name in names])[self.series_of]
        self._knees = np.array([each.knee for each in free])
        self._ranges = np.array([(each.low, each.high) for each in free]).T
        self.start, (self.low, self.high) = (
            self.point(np.array([f.start for f in free])),
            self.point(self._ranges),
        )
        # An exact fit still needs some variance to divide by.
        self.least_variance = 1e-20 * float(np.mean(self.weights * self.observed**2))

        # Each penalty is a row that should be standard normal: a prior, or a step between two knots of a curve.
        rows = []
        centres = []
        walks = []
        unit = np.eye(len(free))
        place = {each.name: at for at, each in enumerate(free)}
        for at, each in enumerate(free):
            if each.prior:
                low, high = np.arcsinh(np.array(each.prior) / each.knee)
                rows.append(unit[at] * 2 * ndtri((1 + LEVEL) / 2) / (high - low))
                centres.append(rows[-1][at] * (low + high) / 2)
                walks.append(-1)
        curves = [(t.days, knots) for t in unknowns.targets if t.smooth for _, knots in t.parts.values()]
        self.on_curve = np.isin(list(place), [name for _, knots in curves for name in knots])
        for walk, (days, knots) in enumerate(curves):
            rows += [
                *np.diff(unit[[place[name] for name in knots]], axis=0) / np.sqrt(np.diff(days))[:, None]
            ]
            centres += [0.0] * (len(days) - 1)
            walks += [walk] * (len(days) - 1)
        self._rows = np.reshape(rows, (-1, len(free)))
        self._centres = np.array(centres)
        self.walk_of = np.array(walks, dtype=int)
        self.first_noise = Noise(
            variance=1e18 * self.least_variance,
            dispersions=np.full(len(names), _FIRST_DISPERSION * (loss == "negative-binomial")),
            paces=np.full(len(curves), _FIRST_PACE),
        )

    def point(self, values: Floats) -> Floats:
        return np.asarray(np.arcsinh(values / self._knees))

    def values(self, points: Floats) -> Floats:
        found = np.sinh(np.minimum(np.maximum(points, -600), 600)) * self._knees
        return np.asarray(np.minimum(np.maximum(found, self._ranges[0]), self._ranges[1]))

    def value_slopes(self, point: Floats) -> Floats:
        return np.asarray(np.cosh(point) * self._knees)

    def predict(self, points: Floats, forgiving: bool = True, tolerance: float = _TOLERANCE) -> Floats:
        """The mean of each observation. A run that fails is NaN."""
        values = self.values(points).T
        count = len(self._inputs)
        columns = solve(
            self.system,
            dict(zip(self._inputs, values, strict=False)),
            self.times,
            runs=len(points),
            tolerance=tolerance,
            workers=self.workers,
            forgiving=forgiving,
        )
        settings = {each.name: value for each, value in zip(self.free[count:], values[count:], strict=True)}
        parts = []
        for each in self.data.series:
            path = total_over_groups(self.model, each.name, columns[each.name])
            parts.append(each.predicted(self.reporting.reported(each, path, settings), self.times))
        return np.hstack(parts)

    def linearised(self, point: Floats) -> tuple[Floats, Floats]:
        """The means and their Jacobian. Each pair of runs shares its steps, so the solver's error cancels."""
        steps = _DIFFERENCE * np.eye(len(point))
        above = np.minimum(point + steps, self.high)
        below = np.maximum(point - steps, self.low)
        points = np.empty((2 * len(point) + 1, len(point)))
        points[:-1:2], points[1::2], points[-1] = above, below, point
        found = self.predict(points)
        with np.errstate(invalid="ignore"):
            slopes = (found[:-1:2] - found[1::2]).T / (above - below).diagonal()
        return found[-1], np.where(np.isfinite(slopes), slopes, 0.0)

    def residuals(self, means: Floats, noise: Noise) -> tuple[Floats, Floats]:
        """Weighted residuals of unit variance, and their slopes in the means."""
        if self.loss == "least-squares":
            scale = np.sqrt(self.weights / noise.variance)
            return (means - self.observed) * scale, scale
        with np.errstate(all="ignore"):
            residuals, slopes = deviance_residuals(self.observed, means, noise.dispersions[self.series_of])
        return residuals * np.sqrt(self.weights), slopes * np.sqrt(self.weights)

    def penalties(self, points: Floats, noise: Noise) -> tuple[Floats, Floats]:
        """The residuals of priors and curves, and their Jacobian."""
        sizes = np.append(noise.paces, 1.0)[self.walk_of]
        return (points @ self._rows.T - self._centres) / sizes, self._rows / sizes[:, None]

    def misfit(self, means: Floats, dispersions: Floats) -> Floats:
        """The weighted sum of squares, or negative log-likelihood, along the last axis."""
        if self.loss == "least-squares":
            return np.asarray(np.square(means - self.observed) @ self.weights)
        return np.asarray(-log_chances(self.observed, means, dispersions[..., self.series_of]) @ self.weights)

    def cost(self, points: Floats, means: Floats, noise: Noise) -> Floats:
        """The negative log of likelihood times prior, up to a constant. Least squares take their best variance."""
        misfit = self.misfit(means, noise.dispersions)
        count = len(self.observed)
        if self.loss == "least-squares":
            misfit = count / 2 * np.log(misfit / count + self.least_variance)
        found = misfit + np.square(self.penalties(points, noise)[0]).sum(axis=-1) / 2
        return np.where(np.isnan(found), math.inf, found)

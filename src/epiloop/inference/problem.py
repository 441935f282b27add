"""The inference problem: priors, transforms, residuals, log density and Jacobian.

Optimisers and samplers are functions of a `Problem`. They move a point x, which holds the position of each free value
on the scale of its transform. Up to a constant, the negative log posterior is half a sum of squares,

    cost(x) = (‖r(μ(x))‖² + ‖p(x)‖²) / 2,

where μ is the forward model, r the deviance residuals of the observations, and p the whitened residuals of the prior.
A named prior enters the cost as a density of the value itself, with no Jacobian of the transform, so that a uniform
one leaves the maximum of the likelihood where it is.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epiloop.differences import Scheme, finite_differences
from epiloop.errors import InputError
from epiloop.inference.forward_model import ForwardModel
from epiloop.inference.priors import (
    LOG_DISPERSIONS,
    Densities,
    DispersionPrior,
    FreeValue,
    Hierarchy,
    PooledPrior,
    Prior,
    PriorTerm,
)
from epiloop.inference.transforms import Elementwise
from epiloop.model.expressions.tree import Floats
from epiloop.observation.noise import truncation_weights

_PRIOR_STEP = 1e-4


@dataclass(frozen=True)
class Hyperparameters:
    """What is estimated beside the free values.

    `variance` is that of the errors under least squares. There is one of `dispersions` for each series, and one of
    `scales` for each scale of the prior. A robust fit lowers the `weights` of outlying observations.
    """

    variance: float
    dispersions: Floats
    scales: Floats
    weights: Floats


@dataclass(frozen=True)
class Optimum:
    point: Floats
    means: Floats
    hyperparameters: Hyperparameters
    cost: float
    converged: bool


class Problem:
    """Points and means lie along the last axis.

    The likelihood is the observation model's or, with `least_squares`, Gaussian with one unknown variance.
    `weights` multiplies the log-likelihood of each series, and `dispersion` is a first guess. A robust fit keeps
    it above `least_dispersion`. `pools` are hierarchical priors, centred; `hierarchies` are non-centred ones.
    """

    def __init__(
        self,
        forward: ForwardModel,
        free: Sequence[FreeValue],
        terms: Sequence[PriorTerm] = (),
        *,
        least_squares: bool = False,
        weights: Mapping[str, float] | None = None,
        dispersion: float = 0.1,
        least_dispersion: float = 1e-8,
        pools: Sequence[PooledPrior] = (),
        dispersion_priors: Mapping[str, DispersionPrior] | None = None,
    ) -> None:
        self.forward = forward
        self.free = free
        self.terms = terms
        self.pools = pools
        self.hierarchies: list[Hierarchy] = []
        self.prior = Prior(free, [*terms, *(pool.term() for pool in pools)])
        self.densities = Densities(free)
        self.dispersion_priors = dispersion_priors or {}
        self._series_weights = weights
        self.data = forward.observation.data
        series = self.data.series
        self.family = forward.observation.likelihood(series)
        self.families = [forward.observation.family_of(each) for each in series]
        self.least_squares = least_squares
        self.least_dispersion = least_dispersion
        # Each dispersion that is estimated, by name, with the series that share it.
        self.dispersed: dict[str, list[int]] = {}
        dispersions = np.zeros(len(series))
        for at, (each, family) in enumerate(zip(series, self.families, strict=True)):
            if each.dispersion is not None:
                dispersions[at] = each.dispersion / family.dispersion_unit
            elif family.has_dispersion and not least_squares:
                dispersions[at] = dispersion
                self.dispersed.setdefault(each.dispersion_name, []).append(at)
        self.has_dispersion = bool(self.dispersed)
        self.dispersion_units = np.array(
            [self.families[at].dispersion_unit for at, *_ in self.dispersed.values()]
        )
        self.log_dispersion_bounds = self._log_dispersion_bounds()
        for members, bounds in zip(
            self.dispersed.values(), np.exp(self.log_dispersion_bounds.T), strict=True
        ):
            dispersions[members] = np.clip(dispersions[members], *bounds)

        self.observed = np.concatenate([each.values for each in series])
        self.series_of = np.repeat(np.arange(len(series)), [len(each.values) for each in series])
        self.weights = np.array([(weights or {}).get(each.name, 1.0) for each in series])[self.series_of]
        self.weights *= np.concatenate(list(map(truncation_weights, series, self.families)))
        # An exact fit still needs some variance to divide by.
        self.least_variance = 1e-20 * float(np.mean(self.weights * self.observed**2))
        self.first_hyperparameters = Hyperparameters(
            variance=1e18 * self.least_variance,
            dispersions=dispersions,
            scales=np.array([each.start for each in self.prior.scales]),
            weights=self.weights,
        )

        self.transform = Elementwise([each.transform for each in free])
        self._ranges = np.array([(each.low, each.high) for each in free]).T
        self.start = self.transform.forward(np.array([each.start for each in free]))
        self.low, self.high = self.transform.forward(self._ranges)
        self._is_uniform = np.isfinite(self._ranges[1] - self._ranges[0]) & ~self.prior.covers
        self._is_uniform[self.densities.columns] = False
        self._simulated = len(free) - (0 if forward.effects is None else forward.effects.shape[1])

    def reparameterised(
        self, forward: ForwardModel, free: Sequence[FreeValue], terms: Sequence[PriorTerm]
    ) -> "Problem":
        """With the same likelihood, in other coordinates."""
        return Problem(
            forward,
            free,
            terms,
            least_squares=self.least_squares,
            weights=self._series_weights,
            dispersion_priors=self.dispersion_priors,
        )

    def _log_dispersion_bounds(self) -> Floats:
        """The lowest logarithm of each of `dispersed`, and the highest."""
        bounds = np.tile(np.array(LOG_DISPERSIONS)[:, None], len(self.dispersed))
        for at, name in enumerate(self.dispersed):
            if prior := self.dispersion_priors.get(name):
                with np.errstate(divide="ignore"):
                    ends = np.log([prior.density.low, prior.density.high]) / prior.power
                bounds[:, at] = np.clip(ends - math.log(self.dispersion_units[at]), *LOG_DISPERSIONS)
                if bounds[0, at] == bounds[1, at]:
                    raise InputError("E002", f'the prior of "{name}" allows no dispersion that can be fitted')
        return bounds

    def with_dispersions(self, hyper: Hyperparameters, estimates: Floats) -> Hyperparameters:
        """`estimates` has a value for each of `dispersed`, along its last axis."""
        dispersions = np.tile(hyper.dispersions, (*estimates.shape[:-1], 1))
        for at, members in enumerate(self.dispersed.values()):
            dispersions[..., members] = estimates[..., at, None]
        return replace(hyper, dispersions=dispersions)

    def values(self, points: Floats) -> Floats:
        """The free values, of whole points or of their first columns."""
        ranges = self._ranges[:, : points.shape[-1]]
        return np.asarray(np.minimum(np.maximum(self.transform.inverse(points), ranges[0]), ranges[1]))

    def predict(self, points: Floats, forgiving: bool = True, tolerance: float | None = None) -> Floats:
        """The mean of each observation. If `forgiving`, a run that fails is NaN."""
        means = self._simulate(points[..., : self._simulated], forgiving, tolerance)
        return means if self.forward.effects is None else means * _factors(self.forward.effects, points)

    def _simulate(self, points: Floats, forgiving: bool = True, tolerance: float | None = None) -> Floats:
        values = self.values(points.reshape(-1, self._simulated))
        return self.forward.simulate(values, forgiving, tolerance).reshape(*points.shape[:-1], -1)

    def linearise(
        self,
        points: Floats,
        steps: Floats | float = 1e-5,
        scheme: Scheme = "central",
        logarithmic: bool = False,
    ) -> tuple[Floats, Floats]:
        """The means and their Jacobian, over (..., observation, free value). It is zero where a run fails.

        Exponential growth is nearly linear on the log scale, so `logarithmic` differences are the more accurate.
        They need positive means.
        """
        count = self._simulated
        means, jacobian = finite_differences(
            (lambda runs: np.log(self._simulate(runs))) if logarithmic else self._simulate,
            points[..., :count],
            steps if isinstance(steps, float) else steps[:count],
            scheme,
            self.low[:count],
            self.high[:count],
        )
        effects = self.forward.effects
        factors = np.ones(1) if effects is None else _factors(effects, points)
        means = factors * (np.exp(means) if logarithmic else means)
        # Each column lies together in memory, as the runs do.
        whole = np.empty((*means.shape[:-1], points.shape[-1], means.shape[-1])).swapaxes(-1, -2)
        np.multiply(jacobian, (means if logarithmic else factors)[..., None], out=whole[..., :count])
        if effects is not None:  # their columns are exact
            np.multiply(np.asfortranarray(effects), means[..., None], out=whole[..., count:])
        whole[~np.isfinite(whole)] = 0.0
        return means, whole

    def data_residuals(self, means: Floats, hyper: Hyperparameters) -> tuple[Floats, Floats]:
        """The weighted residuals r, of unit variance, and their derivatives in the means."""
        if self.least_squares:
            scale = np.sqrt(hyper.weights / hyper.variance)
            return (means - self.observed) * scale, scale
        dispersions = hyper.dispersions[self.series_of]
        with np.errstate(all="ignore"):
            residuals, derivatives = self.family.residuals(self.observed, means, dispersions)
        scale = np.sqrt(hyper.weights)
        return residuals * scale, derivatives * scale

    def residuals(self, points: Floats, means: Floats, hyper: Hyperparameters) -> Floats:
        """r, followed by p."""
        of_data = self.data_residuals(means, hyper)[0]
        return np.concatenate([of_data, self.prior_residuals(points, hyper)], axis=-1)

    def prior_residuals(self, points: Floats, hyper: Hyperparameters) -> Floats:
        """p: those of the Gaussian rows, then those of the named priors."""
        gaussian = self.prior.residuals(points, hyper.scales)
        if not self.densities.columns:
            return gaussian
        return np.concatenate([gaussian, self.densities.residuals(self.values(points))], axis=-1)

    def prior_jacobian(self, point: Floats | None, hyper: Hyperparameters) -> Floats:
        """The Jacobian of p. Only named priors need the point."""
        gaussian = self.prior.jacobian(hyper.scales)
        columns = self.densities.columns
        if not columns:
            return gaussian
        assert point is not None
        # Each residual depends on one position, so one pair of points gives all the differences.
        pair = np.clip(point + np.array([[-_PRIOR_STEP], [_PRIOR_STEP]]), self.low, self.high)
        slopes = np.diff(self.densities.residuals(self.values(pair)), axis=0) / np.diff(
            pair[:, columns], axis=0
        )
        return np.vstack([gaussian, slopes.T * np.eye(len(point))[columns]])

    def jacobian(
        self, means: Floats, of_means: Floats, hyper: Hyperparameters, point: Floats | None = None
    ) -> Floats:
        """The Jacobian of `residuals` at one point, from what `linearise` returns for it."""
        derivatives = self.data_residuals(means, hyper)[1]
        return np.vstack([derivatives[:, None] * of_means, self.prior_jacobian(point, hyper)])

    def loss(self, means: Floats, hyper: Hyperparameters) -> Floats:
        """The weighted sum of squares, or the negative log-likelihood."""
        if self.least_squares:
            return np.asarray(np.square(means - self.observed) @ hyper.weights)
        dispersions = hyper.dispersions[..., self.series_of]
        return np.asarray(-self.family.log_density(self.observed, means, dispersions) @ hyper.weights)

    def cost(self, points: Floats, means: Floats, hyper: Hyperparameters) -> Floats:
        """The negative log of likelihood times prior, up to a constant. It is infinite where a run failed."""
        cost = self._gaussian_cost(points, means, hyper)
        if self.densities.columns:
            cost = cost + np.square(self.densities.residuals(self.values(points))).sum(axis=-1) / 2
        for at, (first, *_) in enumerate(self.dispersed.values()):
            cost = cost - self.log_dispersion_pdf(at, hyper.dispersions[..., first])
        return np.where(np.isnan(cost), math.inf, cost)

    def _gaussian_cost(self, points: Floats, means: Floats, hyper: Hyperparameters) -> Floats:
        """Without the named priors."""
        loss = self.loss(means, hyper)
        if self.least_squares:  # with the variance profiled out
            count = len(self.observed)
            loss = count / 2 * np.log(loss / count + self.least_variance)
        cost = loss + np.square(self.prior.residuals(points, hyper.scales)).sum(axis=-1) / 2
        return np.where(np.isnan(cost), math.inf, cost)

    def log_measure(self, points: Floats) -> Floats:
        """Each position's own term of the log prior, beside the Gaussian rows: a named prior, with its Jacobian.

        A value with no prior is uniform over its range or, if that has no end, on the scale of its transform.
        """
        derivatives = self.transform.derivative(points)
        found = np.log(np.where(self._is_uniform, derivatives, 1.0))
        if columns := self.densities.columns:
            found += self.densities.log_pdf(self.values(points))
            found[..., columns] += np.log(derivatives[..., columns])
        return np.asarray(found)

    def log_dispersion_pdf(self, at: int, dispersion: Floats) -> Floats | float:
        """The log density of the named prior of one of `dispersed`, as the user states it; 0 if it has none."""
        prior = self.dispersion_priors.get(list(self.dispersed)[at])
        return (
            prior.density.log_pdf((dispersion * self.dispersion_units[at]) ** prior.power) if prior else 0.0
        )

    def log_hyperprior(self, log_dispersions: Floats) -> Floats:
        """The log prior of each of `dispersed`, within `log_dispersion_bounds`.

        Without a named prior, the square root of a dispersion is exponential with mean 1.
        """
        found = np.asarray(log_dispersions / 2 - np.exp(log_dispersions / 2))
        for at, name in enumerate(self.dispersed):
            if prior := self.dispersion_priors.get(name):
                logs = log_dispersions[..., at]
                found[..., at] = self.log_dispersion_pdf(at, np.exp(logs)) + prior.power * logs
        return found

    def log_density(self, points: Floats, hyper: Hyperparameters) -> Floats:
        """The log posterior density of points, up to a constant."""
        measure = self.log_measure(points).sum(axis=-1)
        return np.asarray(measure - self._gaussian_cost(points, self.predict(points), hyper))


def _factors(effects: Floats, points: Floats) -> Floats:
    """What the effects multiply each mean by. Their coefficients are the last columns of a point."""
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(points[..., -effects.shape[1] :] @ effects.T))

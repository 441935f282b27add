"""Empirical Bayes updates of a problem's hyperparameters, for given values of the rest.

A scale σ of the prior takes MacKay's (1992) fixed-point step towards the maximum of the marginal likelihood:

    σ² ← (σ² Σ p² + w σ₀²) / (Σ (1 - h) + w)

The sums are over its rows, with whitened residuals p and leverages h. σ₀ is its start, and w the weight of that.
A scale with a named prior moves to the median of its marginal posterior.
"""

import math
from dataclasses import replace

import numpy as np

from epiloop.inference.estimators.marginal import marginal_scales
from epiloop.inference.problem import Hyperparameters, Problem
from epiloop.model.expressions.tree import Floats

# A robust fit weighs observations as under Student's t with this many degrees of freedom.
_ROBUST_FREEDOM = 7.0
# There, the first guess of a dispersion counts as this much of an observation.
_GUESS_WEIGHT = 0.1
# Dispersions that are tried at once. Two such grids narrow the range a thousandfold.
_GRID = np.linspace(0, 1, 33)


def leverages(jacobian: Floats) -> Floats:
    """The diagonal of the hat matrix J (JᵀJ)⁻¹ Jᵀ: the rows of the data, then those of the prior."""
    return np.asarray(np.einsum("ij,ji->i", jacobian, np.linalg.pinv(jacobian)))


def update_scales(
    problem: Problem, point: Floats, hyper: Hyperparameters, jacobian: Floats, leverage: Floats | None = None
) -> Hyperparameters:
    """`jacobian` is that of all residuals, and `leverage` its `leverages`, if they are known."""
    prior = problem.prior
    residuals = prior.residuals(point, hyper.scales)
    leverage = leverages(jacobian) if leverage is None else leverage
    freedom = 1 - leverage[len(problem.observed) :][: len(prior)]
    scales = np.empty(len(prior.scales))
    for at, scale in enumerate(prior.scales):
        rows = prior.scale_of == at
        squares = np.square(residuals[rows] * hyper.scales[at]).sum() + scale.weight * scale.start**2
        variance = squares / max(freedom[rows].sum() + scale.weight, 1e-9)
        scales[at] = np.clip(np.sqrt(variance), scale.low, scale.high)
    for at, marginal in marginal_scales(problem, point, hyper, jacobian).items():
        scales[at] = marginal.quantile(np.array(0.5))
    return replace(hyper, scales=scales)


def update_noise(problem: Problem, means: Floats, hyper: Hyperparameters) -> Hyperparameters:
    """With the maximum-likelihood variance, or dispersions. One with a named prior is at its posterior mode."""
    if problem.least_squares:
        variance = float(problem.loss(means, hyper)) / len(means) + problem.least_variance
        return replace(hyper, variance=variance)
    if not problem.has_dispersion:
        return hyper
    found = [_likeliest_dispersion(problem, means, at) for at in range(len(problem.dispersed))]
    return problem.with_dispersions(hyper, np.array(found))


def _likeliest_dispersion(problem: Problem, means: Floats, which: int) -> float:
    from scipy.optimize import minimize_scalar  # slow to import, and `assess` does without it

    members = list(problem.dispersed.values())[which]
    rows = np.isin(problem.series_of, members)
    family = problem.forward.observation.likelihood([problem.data.series[at] for at in members])
    heaviest = problem.weights[rows].max()
    weights = problem.weights[rows] / heaviest

    def cost(logarithm: float) -> float:
        log_densities = family.log_density(problem.observed[rows], means[rows], math.exp(logarithm))
        log_prior = problem.log_dispersion_pdf(which, np.exp(logarithm))
        return -float((weights * log_densities).sum() + log_prior / heaviest)

    low, high = problem.log_dispersion_bounds[:, which]
    return math.exp(minimize_scalar(cost, bounds=(low, high), method="bounded").x)


def update_noise_robustly(
    problem: Problem, means: Floats, hyper: Hyperparameters, leverage: Floats
) -> Hyperparameters:
    """One step of iteratively reweighted least squares, so that an outlier such as a backlog cannot steer the fit."""
    if problem.has_dispersion:
        freedom = 1 - leverage[: len(means)]
        found = [
            _moment_dispersion(problem, means, hyper, freedom, at) for at in range(len(hyper.dispersions))
        ]
        hyper = replace(hyper, dispersions=np.array(found))
    residuals = problem.data_residuals(means, replace(hyper, weights=np.ones(len(means))))[0]
    robust = np.minimum((_ROBUST_FREEDOM + 1) / (_ROBUST_FREEDOM + residuals**2), 1.0)
    return replace(hyper, weights=problem.weights * robust)


def _moment_dispersion(
    problem: Problem, means: Floats, hyper: Hyperparameters, freedom: Floats, series: int
) -> float:
    """The dispersion at which a series' deviance equals its residual degrees of freedom.

    The deviance falls as the dispersion grows. The root is bracketed on a grid, then on a finer one, and interpolated.
    """
    rows = problem.series_of == series
    guess = problem.first_hyperparameters.dispersions[series]
    expected = max(freedom[rows].sum(), 1.0) + _GUESS_WEIGHT

    def excess(dispersions: Floats) -> Floats:
        given = np.broadcast_arrays(problem.observed[rows], means[rows], dispersions[:, None])
        deviance = problem.family.residuals(*given)[0] ** 2 @ hyper.weights[rows]
        return np.asarray(deviance + _GUESS_WEIGHT * guess / dispersions - expected)

    low, high = np.log([problem.least_dispersion, 10.0])
    for _ in range(2):
        logarithms = low + (high - low) * _GRID
        found = excess(np.exp(logarithms))
        if found[0] <= 0:
            return math.exp(low)
        if not (found <= 0).any():
            return math.exp(high)
        after = int(np.argmax(found <= 0))
        low, high = logarithms[after - 1 : after + 1]
    above, below = found[after - 1 : after + 1]
    return math.exp(low + (high - low) * above / (above - below))

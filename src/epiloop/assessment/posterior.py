"""Draws of the epidemic's past that agree with the data, by randomised maximum likelihood.

Each draw is the best fit to the data plus fresh noise, under a prior centred on a fresh draw from itself.
That samples a linear model's posterior exactly, and follows a curved ridge where a normal approximation leaves it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from epiloop import progress
from epiloop.assessment.likelihood import MOST_WANDERING, USUAL, Likelihood
from epiloop.errors import ComputationError
from epiloop.model.expressions.tree import Floats
from epiloop.observation.families import deviance_residuals

# The usual size of a variation counts for this many observations of it.
_PRIOR_WEIGHT = 3.0
# Reports are weighed as under Student's t with this many degrees of freedom, so that a backlog cannot steer the fit.
_TAILS = 7.0
_LEARNING_ROUNDS = 12
_BATCH = 100
# A gain in chi-square below this changes no conclusion.
_SETTLED = 0.05
# A daily drift of this size is far beyond what changes in testing have brought about.
_ADRIFT = 0.12


@dataclass(frozen=True, eq=False)
class Posterior:
    likelihood: Likelihood
    scores: Floats
    means: Floats


def sample(likelihood: Likelihood, draws: int, random: np.random.Generator) -> Posterior:
    width = likelihood.width
    count = len(likelihood.observed)
    centre = np.zeros((1, width))
    exact = np.zeros((1, count))
    best, _ = _descend(likelihood, centre, centre, exact, 200, rough=True)
    for _ in range(_LEARNING_ROUNDS):
        best, _ = _descend(likelihood, best, centre, exact, 30)
        best = _learn_sizes(likelihood, best)
    best, cost = _descend(likelihood, best, centre, exact, 30)
    if not np.isfinite(cost[0]):
        raise ComputationError("E011", "the model cannot be run at any values that the search tried")
    for each in likelihood.variations:
        if each.kind == "reporting" and each.size > _ADRIFT:
            drift = f'"{each.series}" drifts from the fit by {each.size * np.sqrt(7):.0%} a week'
            hint = "Check what each column is observed as. After a change in reporting, start later with --since."
            raise ComputationError("E011", f"the model and the reports do not agree: {drift}", hint=hint)

    priors = random.standard_normal((draws, width))
    noises = random.standard_normal((draws, count))
    found = []
    for at in range(0, draws, _BATCH):
        progress.report("fitting", at, draws)
        prior = priors[at : at + _BATCH]
        noise = noises[at : at + _BATCH]
        found.append(_descend(likelihood, np.repeat(best, len(prior), axis=0), prior, noise, 25))
    scores, costs = (np.concatenate(part) for part in zip(*found, strict=True))
    # A draw's cost is the best fit's plus a noncentral chi-square; one far beyond that is stuck, not rare.
    typical = cost[0] + count
    kept = costs < typical + 6 * np.sqrt(2 * count + 4 * cost[0])
    if kept.mean() < 0.8:
        hint = "Try a shorter period with --since, or look at the data with `epiloop data`."
        raise ComputationError(
            "E011", f"the fit did not converge for {1 - kept.mean():.0%} of its draws", hint=hint
        )
    return Posterior(likelihood, scores[kept], likelihood.means(scores[kept]))


def _descend(
    likelihood: Likelihood, scores: Floats, prior: Floats, noise: Floats, most_steps: int, rough: bool = False
) -> tuple[Floats, Floats]:
    """Gauss-Newton with a search along the step, for many rows at once so that the engine runs full blocks."""

    def cost(rows: NDArray[np.intp], points: Floats) -> tuple[Floats, Floats]:
        means = likelihood.means(points)
        misfit = np.square(likelihood.residuals(means, rough)[0] - noise[rows]).sum(axis=1)
        return np.nan_to_num(
            misfit + np.square(points - prior[rows]).sum(axis=1), nan=np.inf, posinf=np.inf
        ), means

    scores, active = scores.copy(), np.arange(len(scores))
    costs, means = cost(active, scores)
    active = active[np.isfinite(costs)]
    identity = np.eye(scores.shape[1])
    for _ in range(most_steps):
        if not len(active):
            break
        residuals, slopes = likelihood.residuals(means[active], rough)
        jacobian = likelihood.log_slopes(scores[active]) * slopes[..., None]
        transposed = jacobian.transpose(0, 2, 1)
        curvature = transposed @ jacobian + identity
        gradient = transposed @ (residuals - noise[active])[..., None] + (scores - prior)[active, :, None]
        step = -np.linalg.solve(curvature, gradient)[..., 0]
        promised = -(step * gradient[..., 0]).sum(axis=1)
        before = costs[active]
        waiting = np.arange(len(active))
        for length in 0.4 ** np.arange(8):
            rows = active[waiting]
            trial = scores[rows] + length * step[waiting]
            # Growth compounds, so a straight step leaves the curved ridge; two corrections bring it back.
            aim = residuals[waiting] + length * (jacobian[waiting] @ step[waiting, :, None])[..., 0]
            for _ in range(2):
                off = np.nan_to_num(
                    likelihood.residuals(likelihood.means(trial), rough)[0] - aim, posinf=0, neginf=0
                )
                trial -= np.linalg.solve(curvature[waiting], transposed[waiting] @ off[..., None])[..., 0]
            trial_costs, trial_means = cost(rows, trial)
            better = trial_costs < costs[rows]
            scores[rows[better]], costs[rows[better]] = trial[better], trial_costs[better]
            means[rows[better]] = trial_means[better]
            if not len(waiting := waiting[~better]):
                break
        active = active[(promised > _SETTLED) & (costs[active] < before)]
    return scores, costs


def _learn_sizes(likelihood: Likelihood, best: Floats) -> Floats:
    """Move each variation's size, and each series' noise, towards what the fit shows (MacKay's evidence update)."""
    means = likelihood.means(best)
    jacobian = likelihood.log_slopes(best)[0] * likelihood.residuals(means)[1][0, :, None]
    covariance = np.linalg.inv(jacobian.T @ jacobian + np.eye(likelihood.width))
    determined = 1 - np.diag(covariance)
    leverage = np.einsum("ij,ij->i", jacobian @ covariance, jacobian)

    rescaled = best.copy()
    for each in likelihood.variations:
        squares = np.square(best[0, each.columns] * each.size).sum() + _PRIOR_WEIGHT * USUAL[each.kind] ** 2
        size = float(np.sqrt(squares / (determined[each.columns].sum() + _PRIOR_WEIGHT)))
        size = min(size, MOST_WANDERING) if each.kind == "transmission" else size
        rescaled[0, each.columns] *= each.size / size
        each.size = size

    for at in range(len(likelihood.dispersions)):
        rows = likelihood.series_of == at
        observed = likelihood.observed[rows]
        mean = means[0, rows]
        weights = likelihood.weights[rows]
        spare = max((1 - leverage[rows]).sum(), 1.0)
        likelihood.dispersions[at] = dispersion = _dispersion(observed, mean, weights, spare)
        squares = deviance_residuals(observed, mean, dispersion)[0] ** 2
        likelihood.weights[rows] = np.minimum((_TAILS + 1) / (_TAILS + squares), 1.0)
    return rescaled


def _dispersion(observed: Floats, means: Floats, weights: Floats, spare: float) -> float:
    """The dispersion at which the squared residuals sum to their degrees of freedom."""

    def excess(logarithm: float) -> float:
        dispersion = np.exp(logarithm)
        squares = weights @ deviance_residuals(observed, means, dispersion)[0] ** 2
        return float(squares + 0.1 * USUAL["noise"] ** 2 / dispersion - spare - 0.1)

    low, high = np.log([1e-8, 10.0])
    return float(np.exp(high if excess(high) > 0 else brentq(excess, low, high, xtol=1e-3)))

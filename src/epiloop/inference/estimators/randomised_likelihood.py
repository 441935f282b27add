"""Posterior draws by randomised maximum likelihood (Oliver, He and Reynolds 1996).

Each draw minimises ‖r(x) - ε‖² + ‖p(x) - η‖² for fresh standard normal ε and η: it is the best fit to perturbed data
under a perturbed prior. That samples a linear Gaussian posterior exactly, and follows a curved ridge where a normal
approximation leaves it. The problem needs positive means, and for each value a prior and an unconstraining transform.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgetrf, dgetrs

from epiloop import progress
from epiloop.inference.estimators.hyperparameters import update_noise_robustly, update_scales
from epiloop.inference.problem import Hyperparameters, Optimum, Problem
from epiloop.model.expressions.tree import Floats

_HYPERPARAMETER_ROUNDS = 12
# Rows are linearised in batches, which stay in the processor's cache.
_BATCH = 128
# The finite-difference step, in prior standard deviations. The error of a forward difference is least near the square
# root of the solver's tolerance. A shorter step gives a noisy gradient, along which the line search finds no gain.
_DIFFERENCE = 1e-3
# A gain in chi-square below this changes no conclusion.
_SETTLED = 0.05
# A correction this short, in squared posterior standard deviations, is not worth another run of the model.
_NEGLIGIBLE = 1e-4
_STEP_LENGTHS = np.asarray(0.4 ** np.arange(8), dtype=np.float64)

# From means to residuals, and their derivatives in the means.
_Residuals = Callable[[Floats], tuple[Floats, Floats]]
_Rows = NDArray[np.intp]


def posterior_mode(problem: Problem) -> Optimum:
    """The mode, with empirical Bayes hyperparameters and robust weights. It has `converged` if the model ran."""
    hyper = problem.first_hyperparameters
    unperturbed = np.zeros((1, len(problem.observed) + len(problem.prior)))
    points, _, _ = _gauss_newton(
        problem, hyper, problem.start[None], unperturbed, 200, partial(_log_residuals, problem.observed)
    )
    points, squares, means = _gauss_newton(problem, hyper, points, unperturbed, 30)
    for _ in range(_HYPERPARAMETER_ROUNDS):
        if not np.isfinite(squares[0]):
            break
        of_means = _jacobian_of_means(problem, hyper, points)
        jacobian = problem.jacobian(means[0], of_means[0], hyper)
        # The prior gives it full rank, so the hat matrix is QQᵀ.
        leverage = np.square(np.linalg.qr(jacobian).Q).sum(axis=1)
        hyper = update_scales(problem, points[0], hyper, jacobian, leverage)
        hyper = update_noise_robustly(problem, means[0], hyper, leverage)
        points, squares, means = _gauss_newton(
            problem, hyper, points, unperturbed, 30, at_start=(means, of_means)
        )
    cost = float(problem.cost(points[0], means[0], hyper))
    return Optimum(points[0], means[0], hyper, cost, bool(np.isfinite(squares[0])))


def sample_posterior(problem: Problem, mode: Optimum, draws: int, random: np.random.Generator) -> Floats:
    """Up to `draws` points, as rows. Those whose optimisation got stuck are left out."""
    hyper = mode.hyperparameters
    count = len(problem.observed)
    of_prior = random.standard_normal((draws, len(problem.prior)))
    of_data = random.standard_normal((draws, count))
    perturbations = np.hstack([of_data, of_prior])
    # A draw's sum of squares is about a noncentral chi-square. One far beyond its mean is stuck, not rare.
    least = np.square(problem.residuals(mode.point, mode.means, hyper)).sum()
    most = least + count + 6 * np.sqrt(2 * count + 4 * least)
    points, squares, _ = _gauss_newton(problem, hyper, np.tile(mode.point, (draws, 1)), perturbations, 25)
    return np.asarray(points[squares < most])


def _log_residuals(observed: Floats, means: Floats) -> tuple[Floats, Floats]:
    """Differences of logarithms, which are biased for small counts but easy to descend from afar."""
    precision = 1 / np.sqrt(0.04 + 1 / (observed + 1))
    with np.errstate(all="ignore"):
        return precision * np.log((means + 0.5) / (observed + 0.5)), precision / (means + 0.5)


def _jacobian_of_means(problem: Problem, hyper: Hyperparameters, points: Floats) -> Floats:
    prior_sds = 1 / np.linalg.norm(problem.prior.jacobian(hyper.scales), axis=0)
    return problem.linearise(points, _DIFFERENCE * prior_sds, "forward", logarithmic=True)[1]


def _gauss_newton(
    problem: Problem,
    hyper: Hyperparameters,
    points: Floats,
    perturbations: Floats,
    most_steps: int,
    data_residuals: _Residuals | None = None,
    at_start: tuple[Floats, Floats] | None = None,
) -> tuple[Floats, Floats, Floats]:
    """The minima, their sums of squares and their means, by Gauss-Newton steps with a backtracking line search.

    All rows start from the same point, and move together, so that the engine runs full blocks.
    `at_start` holds the means there and their Jacobian, if they are known.
    """
    residuals_of = data_residuals or partial(problem.data_residuals, hyper=hyper)
    of_data, of_prior = np.split(perturbations, [len(problem.observed)], axis=1)
    prior_jacobian = problem.prior.jacobian(hyper.scales)
    prior_precision = prior_jacobian.T @ prior_jacobian

    def evaluate(means: Floats) -> tuple[Floats, Floats, Floats]:
        residuals, derivatives = residuals_of(means)
        return means, residuals, np.broadcast_to(derivatives, means.shape).copy()

    def sum_of_squares(rows: _Rows, trials: Floats, residuals: Floats) -> Floats:
        total = np.square(residuals - of_data[rows]).sum(axis=1)
        total += np.square(problem.prior.residuals(trials, hyper.scales) - of_prior[rows]).sum(axis=1)
        return np.where(np.isnan(total), np.inf, total)

    def search(
        rows: _Rows, linear: _Linearised, which: _Rows, step: Floats, lengths: Floats
    ) -> NDArray[np.bool_]:
        """Move each row by the longest of `lengths` that gains, and say whether one did."""
        which = np.repeat(which, len(lengths))
        tried = np.repeat(rows, len(lengths))
        steps = (step[:, None] * lengths[:, None]).reshape(len(tried), -1)
        trials = points[tried] + steps
        # Growth compounds, so a straight step leaves the curved ridge. Up to two second-order corrections bring
        # the residuals back to what the linearisation predicts.
        predicted = residuals[tried] + linear.times(which, steps)
        found = evaluate(problem.predict(trials))
        for _ in range(2):
            gap = found[1] - predicted
            gradient = linear.transposed_times(which, np.where(np.isfinite(gap), gap, 0.0))
            correction = linear.solve(which, gradient)
            if not (is_off := (correction * gradient).sum(axis=1) > _NEGLIGIBLE).any():
                break
            trials[is_off] -= correction[is_off]
            for kept, new in zip(found, evaluate(problem.predict(trials[is_off])), strict=True):
                kept[is_off] = new
        totals = sum_of_squares(tried, trials, found[1])
        better = (totals < squares[tried]).reshape(len(rows), -1)
        gains = better.any(axis=1)
        taken = (np.arange(len(rows)) * len(lengths) + better.argmax(axis=1))[gains]
        for kept, new in zip(
            (points, squares, means, residuals, derivatives), (trials, totals, *found), strict=True
        ):
            kept[rows[gains]] = new[taken]
        return np.asarray(gains)

    def improve(rows: _Rows, is_first: bool) -> _Rows:
        """One step for each row. Returns those that have further to go."""
        at = rows[:1] if is_first else rows
        jacobians = (
            at_start[1].copy() if is_first and at_start else _jacobian_of_means(problem, hyper, points[at])
        )
        jacobians *= derivatives[at, :, None]
        linear = _Linearised(jacobians, prior_precision)
        which = np.arange(len(rows)) * (not is_first)
        prior_residuals = problem.prior.residuals(points[rows], hyper.scales) - of_prior[rows]
        gradient = linear.transposed_times(which, residuals[rows] - of_data[rows])
        gradient += prior_residuals @ prior_jacobian
        step = -linear.solve(which, gradient)
        is_unsettled = -(step * gradient).sum(axis=1) > _SETTLED
        gains = search(rows, linear, which, step, _STEP_LENGTHS[:1])
        for lengths in np.split(_STEP_LENGTHS[1:], [2]):
            if (left := is_unsettled & ~gains).any():
                gains[left] = search(rows[left], linear, which[left], step[left], lengths)
        return np.asarray(rows[is_unsettled & gains])

    points = points.copy()
    active = np.arange(len(points))
    first = evaluate(at_start[0] if at_start else problem.predict(points[:1]))
    means, residuals, derivatives = (np.repeat(each, len(points), axis=0) for each in first)
    squares = sum_of_squares(active, points, residuals)
    active = active[np.isfinite(squares)]
    for steps in range(most_steps):
        if not len(active):
            break
        if len(points) > 1:
            progress.report("fitting", len(points) - len(active), len(points))
        batches = np.array_split(active, math.ceil(len(active) / _BATCH) if steps else 1)
        active = np.concatenate([improve(rows, not steps) for rows in batches])
    return points, squares, means


class _Linearised:
    """Jacobians J of the data's residuals, and the LU factors of each JᵀJ + prior precision.

    In each method, `which` gives the Jacobian for each row of `vectors`.
    """

    def __init__(self, jacobians: Floats, prior_precision: Floats) -> None:
        self._jacobians = jacobians
        precisions = jacobians.swapaxes(1, 2) @ jacobians
        precisions += prior_precision
        # Each is symmetric, and its transpose is in LAPACK's order.
        self._factors = [dgetrf(each.T, overwrite_a=True)[:2] for each in precisions]

    def _picked(self, which: _Rows) -> Floats:
        count = len(self._jacobians)
        return (
            self._jacobians if count == 1 or np.array_equal(which, range(count)) else self._jacobians[which]
        )

    def times(self, which: _Rows, vectors: Floats) -> Floats:
        return np.asarray(self._picked(which) @ vectors[..., None])[..., 0]

    def transposed_times(self, which: _Rows, vectors: Floats) -> Floats:
        return np.asarray(vectors[:, None] @ self._picked(which))[:, 0]

    def solve(self, which: _Rows, vectors: Floats) -> Floats:
        if len(self._factors) == 1:
            return np.asarray(dgetrs(*self._factors[0], vectors.T)[0].T)
        return np.array(
            [dgetrs(*self._factors[at], each)[0] for at, each in zip(which, vectors, strict=True)]
        )

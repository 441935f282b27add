"""The best values of a problem, from several starts."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from epiloop import progress
from epiloop.estimation.losses import log_chances
from epiloop.estimation.problem import Noise, Problem
from epiloop.model.expression import Floats

LOG_DISPERSIONS = (math.log(1e-7), math.log(100))

_SCREENED_A_START = 32
# Starts are drawn this far to each side in the optimiser's coordinates, about a factor of ten.
_START_SPREAD = 2.3
_STEPS_A_VALUE, _MOST_ROUNDS = 100, 40
_PACES = (0.002, 1.0)
# A descent that comes this near to a known optimum is on its way there.
_SAME_POINT = 1e-3


class Deadline:
    def __init__(self, seconds: float) -> None:
        self._end = time.monotonic() + seconds
        self.missed = False

    def passed(self) -> bool:
        self.missed = self.missed or time.monotonic() >= self._end
        return self.missed


@dataclass(frozen=True)
class Optimum:
    point: Floats
    means: Floats
    noise: Noise
    cost: float
    converged: bool


class _Stopped(Exception):
    """Carries the optimum that ends a descent early."""


def best_of(problem: Problem, starts: int, seed: int, deadline: Deadline) -> list[Optimum]:
    """The optima from the model's own values and from the most promising of many random ones, best first."""
    noise = problem.first_noise
    low = np.maximum(problem.low, problem.start - _START_SPREAD)
    high = np.minimum(problem.high, problem.start + _START_SPREAD)
    # A start of zero says nothing of the scale, so its draws cover every scale above it.
    high = np.where(problem.start == 0, np.minimum(problem.high, np.where(problem.low < 0, high, 10.0)), high)
    # All the phases or knots of one parameter start level.
    families = np.unique([each.family for each in problem.free], return_inverse=True)[1]
    shares = np.random.default_rng(seed).random((_SCREENED_A_START * (starts - 1), len(low)))[:, families]
    points = np.vstack([problem.start, low + shares * (high - low)])
    costs = problem.cost(points, problem.predict(points), noise)
    chosen = [at for at in (0, *(1 + np.argsort(costs[1:]))) if np.isfinite(costs[at])][:starts]
    if not chosen:
        problem.predict(points[:1], forgiving=False)
    found: list[Optimum] = []
    for at in chosen:
        if found and deadline.passed():
            break
        known = [each for each in found if each.converged]
        found.append(
            descend(problem, points[at], noise, deadline, known=known, stage=(len(found), len(chosen)))
        )
    return sorted(found, key=lambda optimum: evidence_cost(problem, optimum))


def evidence_cost(problem: Problem, optimum: Optimum) -> float:
    """The cost by which optima compare, when each has learnt its own paces."""
    if not len(optimum.noise.paces):
        return optimum.cost
    steps = np.log(optimum.noise.paces)[problem.walk_of[problem.walk_of >= 0]].sum()
    singular = np.linalg.svd(_jacobian(problem, optimum.point, optimum.noise), compute_uv=False)
    return float(optimum.cost + steps + np.log(singular + 1e-3).sum())


def descend(
    problem: Problem,
    point: Floats,
    noise: Noise,
    deadline: Deadline,
    held: int | None = None,
    known: list[Optimum] | None = None,
    stage: tuple[int, int] | None = None,
) -> Optimum:
    """The values and the noise are improved in turn; they hardly interact. `held` fixes one value, and the paces."""
    moving = np.arange(len(point)) != held
    latest: dict[bytes, tuple[Floats, Floats, Floats]] = {}
    steps = 0

    def at(x: Floats) -> tuple[Floats, Floats, Floats]:
        if x.tobytes() not in latest:
            full = point.copy()
            full[moving] = x
            latest.clear()
            latest[x.tobytes()] = full, *problem.linearised(full)
        return latest[x.tobytes()]

    def residuals(x: Floats) -> Floats:
        full, means, _ = at(x)
        return np.concatenate([problem.residuals(means, noise)[0], problem.penalties(full, noise)[0]])

    def jacobian(x: Floats) -> Floats:
        """Called at each accepted step."""
        nonlocal steps
        full, means, slopes = at(x)
        if stage:
            steps += 1
            progress.report("fitting", 1000 * stage[0] + round(999 * steps / (steps + 30)), 1000 * stage[1])
        for each in known or ():
            if np.abs(each.point - full).max() < _SAME_POINT:
                raise _Stopped(each)
        if deadline.passed():
            raise _Stopped(outcome(x, False))
        scale = problem.residuals(means, noise)[1]
        return np.vstack([scale[:, None] * slopes, problem.penalties(full, noise)[1]])[:, moving]

    def outcome(x: Floats, converged: bool) -> Optimum:
        full, means, _ = at(x)
        return Optimum(full, means, noise, float(problem.cost(full, means, noise)), converged)

    x, success, settled = point[moving], True, False
    if not np.isfinite(residuals(x)).all():
        return outcome(x, False)
    for _ in range(_MOST_ROUNDS):
        if len(x):
            bounds, most = (problem.low[moving], problem.high[moving]), _STEPS_A_VALUE * len(x)
            try:
                result = optimize.least_squares(
                    residuals, x, jacobian, bounds=bounds, ftol=1e-10, xtol=1e-9, gtol=1e-12, max_nfev=most
                )
            except _Stopped as stop:
                early: Optimum = stop.args[0]
                return early
            x, success = result.x, result.success
        earlier, noise = noise, _learnt(problem, *at(x)[:2], noise, held is None)
        if settled := _same(problem, noise, earlier):
            break
    return outcome(x, bool(success and settled))


def _same(problem: Problem, noise: Noise, earlier: Noise) -> bool:
    # Without penalties, the variance of least squares has no say in the values.
    if len(problem.walk_of) and abs(noise.variance / earlier.variance - 1) > 1e-3:
        return False
    return np.allclose(noise.dispersions, earlier.dispersions, rtol=1e-3, atol=1e-6) and np.allclose(
        noise.paces, earlier.paces, rtol=0.02
    )


def _jacobian(problem: Problem, point: Floats, noise: Noise) -> Floats:
    means, slopes = problem.linearised(point)
    return np.vstack(
        [problem.residuals(means, noise)[1][:, None] * slopes, problem.penalties(point, noise)[1]]
    )


def _learnt(problem: Problem, point: Floats, means: Floats, noise: Noise, paces_too: bool) -> Noise:
    if problem.loss == "least-squares":
        variance = float(problem.misfit(means, noise.dispersions)) / len(means) + problem.least_variance
        noise = replace(noise, variance=variance)
    elif problem.loss == "negative-binomial":
        found = [_dispersion(problem, means, at) for at in range(len(noise.dispersions))]
        noise = replace(noise, dispersions=np.array(found))
    if not (paces_too and len(noise.paces)):
        return noise
    # MacKay's step towards the paces that make the data likeliest.
    steps, rows = problem.penalties(point, noise)
    left = np.square(rows @ np.linalg.pinv(_jacobian(problem, point, noise))).sum(axis=1)
    walks = [problem.walk_of == walk for walk in range(len(noise.paces))]
    ratios = [np.square(steps[walk]).sum() / max((1 - left[walk]).sum(), 1e-9) for walk in walks]
    return replace(noise, paces=np.clip(noise.paces * np.sqrt(ratios), *_PACES))


def _dispersion(problem: Problem, means: Floats, series: int) -> float:
    rows = problem.series_of == series

    def cost(logarithm: float) -> float:
        return -float(log_chances(problem.observed[rows], means[rows], math.exp(logarithm)).sum())

    return math.exp(optimize.minimize_scalar(cost, bounds=LOG_DISPERSIONS, method="bounded").x)

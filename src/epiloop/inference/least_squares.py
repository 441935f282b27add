"""The best values of a problem, from several starts."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from epiloop import progress
from epiloop.inference.multistart import Deadline, scouted
from epiloop.inference.problem import Noise, Problem
from epiloop.model.expressions.tree import Floats
from epiloop.observation.families import log_chances

LOG_DISPERSIONS = (math.log(1e-7), math.log(100))

_STEPS_A_VALUE = 100
_MOST_ROUNDS = 40
_PACES = (0.002, 1.0)
# A descent that comes this near to a known optimum is on its way there.
_SAME_POINT = 3e-3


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
    chosen = scouted(problem, starts, seed, deadline)
    if len(chosen) == 1:
        problem.predict(chosen[0][None], forgiving=False)  # a run that fails says why
    found: list[Optimum] = []
    for point in chosen:
        if found and deadline.passed():
            break
        known = [each for each in found if each.converged]
        found.append(descend(problem, point, noise, deadline, known=known, stage=(len(found), len(chosen))))
    return sorted(found, key=lambda optimum: evidence_cost(problem, optimum))


def evidence_cost(problem: Problem, optimum: Optimum) -> float:
    """The cost by which optima compare, when each has learnt its own paces."""
    if not len(optimum.noise.paces) or math.isinf(optimum.cost):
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

    x = point[moving]
    success = True
    settled = False
    with np.errstate(over="ignore"):
        is_finite = np.isfinite(np.square(residuals(x)).sum())
    if not is_finite:
        return outcome(x, False)
    for _ in range(_MOST_ROUNDS):
        if len(x):
            bounds = (problem.low[moving], problem.high[moving])
            most = _STEPS_A_VALUE * len(x)
            try:
                result = optimize.least_squares(
                    residuals, x, jacobian, bounds=bounds, ftol=1e-10, xtol=1e-9, gtol=1e-12, max_nfev=most
                )
            except _Stopped as stop:
                early: Optimum = stop.args[0]
                return early
            x = result.x
            success = result.success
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

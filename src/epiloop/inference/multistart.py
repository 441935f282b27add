"""Where to start a fit. An epidemic curve often has a second, wrong optimum, which the best-looking random points
all lead to. So many points first go downhill together, as one batch, and are judged where they arrive."""

import time

import numpy as np

from epiloop.inference.problem import Problem
from epiloop.model.expressions.tree import Floats

_SCOUTS_A_START = 6
_SCREENED_A_SCOUT = 4
_MOST_RUNS_A_STEP = 256
_STEPS = 20
# In the optimiser's coordinates: draws lie within a factor of ten, and a step within a factor of three.
_SPREAD = 2.3
_LONGEST_STEP = 1.1
_DISTINCT = 0.3
_HOPELESS = 10
_DIFFERENCE = 1e-4
_TOLERANCE = 1e-5


class Deadline:
    def __init__(self, seconds: float) -> None:
        self._end = time.monotonic() + seconds
        self.missed = False

    def passed(self) -> bool:
        self.missed = self.missed or time.monotonic() >= self._end
        return self.missed


def scouted(problem: Problem, count: int, seed: int, deadline: Deadline) -> list[Floats]:
    """Up to `count` points, from the model's own and random ones: the two best,
    so that they can confirm each other, then the best that lie elsewhere."""
    if count == 1:
        return [problem.start]
    low = np.maximum(problem.low, problem.start - _SPREAD)
    high = np.minimum(problem.high, problem.start + _SPREAD)
    # A start of zero says nothing of the scale, so its draws cover every scale above it.
    high = np.where(problem.start == 0, np.minimum(problem.high, np.where(problem.low < 0, high, 10.0)), high)
    scouts = (count - 1) * min(max(_MOST_RUNS_A_STEP // (2 * len(low)), 1), _SCOUTS_A_START)
    # All the phases or knots of one parameter start level.
    families = np.unique([each.family for each in problem.free], return_inverse=True)[1]
    shares = np.random.default_rng(seed).random((_SCREENED_A_SCOUT * scouts, len(low)))[:, families]
    points = low + shares * (high - low)
    # Every other point of the better half.
    points = points[np.argsort(_costs(problem, points), kind="stable")[: 2 * scouts : 2]]
    points, costs = _downhill(problem, np.vstack([problem.start, points]), deadline)

    ranked = [at for at in np.argsort(costs, kind="stable") if np.isfinite(costs[at])]
    chosen = ranked[:2]
    rest: list[np.intp] = []
    for at in ranked[2:]:
        is_new = (np.abs(points[chosen] - points[at]).max(axis=1) > _DISTINCT).all()
        (chosen if is_new and costs[at] < _HOPELESS * costs[ranked[0]] else rest).append(at)
    return [points[at] for at in (*chosen, *rest)][:count] or [problem.start]


def _residuals(problem: Problem, points: Floats) -> Floats:
    means = problem.predict(points, tolerance=_TOLERANCE)
    noise = problem.first_noise
    return np.hstack([problem.residuals(means, noise)[0], problem.penalties(points, noise)[0]])


def _costs(problem: Problem, points: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray(
            np.nan_to_num(np.square(_residuals(problem, points)).sum(axis=1), nan=np.inf, posinf=np.inf)
        )


def _downhill(problem: Problem, points: Floats, deadline: Deadline) -> tuple[Floats, Floats]:
    """Levenberg and Marquardt's steps for every point at once."""
    count, width = points.shape
    costs = np.full(count, np.inf)
    damping = np.full(count, 1e-2)
    moving = np.arange(count)
    trials = points.copy()
    normal = np.zeros((count, width, width))
    gradient = np.zeros((count, width))
    for _ in range(_STEPS):
        nudges = np.where(trials[moving] + _DIFFERENCE > problem.high, -_DIFFERENCE, _DIFFERENCE)
        runs = np.repeat(trials[moving, None], 2 * width, axis=1)
        runs[:, 1::2] += nudges[:, None] * np.eye(width)
        found = _residuals(problem, runs.reshape(-1, width)).reshape(len(moving), 2 * width, -1)
        with np.errstate(all="ignore"):
            slopes = (found[:, 1::2] - found[:, ::2]) / nudges[..., None]
            now = np.square(found[:, 0]).sum(axis=1)
            squares = slopes @ slopes.swapaxes(1, 2)
        better = (now < costs[moving]) & np.isfinite(squares).all(axis=(1, 2))
        settled = better & (now > (1 - 1e-3) * costs[moving])
        kept = moving[better]
        points[kept], costs[kept], normal[kept] = trials[kept], now[better], squares[better]
        gradient[kept] = (slopes[better] @ found[better, 0, :, None])[..., 0]
        damping[moving] = np.maximum(damping[moving] * np.where(better, 0.2, 10), 1e-9)
        moving = moving[~settled & (damping[moving] < 1e3) & normal[moving].any(axis=(1, 2))]
        if not len(moving) or deadline.passed():
            break
        scale = damping[moving] * np.trace(normal[moving], axis1=1, axis2=2) / width
        steps = np.linalg.solve(
            normal[moving] + scale[:, None, None] * np.eye(width), gradient[moving, :, None]
        )[..., 0]
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        trials[moving] = np.clip(points[moving] - steps, problem.low, problem.high)
    return points, costs

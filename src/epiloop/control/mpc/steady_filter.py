"""The steady state of an mpc policy's extended Kalman filter, under steady reports and decisions.

A day of the filter itself takes the estimate x and its covariance P to x' and P', and an error e in it to A e. The
Newton-Kleinman step (Hewer 1971) is then

    x ← x + Σ Aᵏ (x' - x),    P ← P + Σ Aᵏ (P' - P) Aᵏᵀ,

summed by doubling (Smith 1968). The sum stops early where the step would be too long, which is then so many days of
the filter with its gain held fixed.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from epiloop.control.mpc.state_estimator import Decisions, StateEstimator, WatchedSeries
from epiloop.engines.feedback.local_law import reached
from epiloop.errors import ComputationError
from epiloop.inference.filters.kalman import KalmanFilter
from epiloop.model.expressions.tree import Floats

_ITERATIONS = 60
_DOUBLINGS = 24
# In standard deviations. Newton's method squares it.
_LAST_STEP = 1e-4
_FIRST_SD = 0.02
# Relative to a state's size. An empty compartment has no variance at all.
_LEAST_SD = 1e-6
# A total that changes by less than this share a day is conserved.
_CONSERVED = 1e-8


@dataclass(frozen=True, eq=False)
class SteadyEstimate:
    """The estimate can move along the columns of `basis`, whose left inverse is `dual`. `factor` is its root there."""

    mean: Floats
    basis: Floats
    dual: Floats
    factor: Floats

    @cached_property
    def root(self) -> Floats:
        return self.basis @ self.factor

    @cached_property
    def whitening(self) -> Floats:
        """From a change in the mean to standard deviations."""
        return np.asarray(np.linalg.solve(self.factor, self.dual))


class SteadyFilter:
    """`day` is that of the newest report. `planned` are the filter's rows that a plan reads."""

    def __init__(
        self, start: KalmanFilter, series: list[WatchedSeries], planned: NDArray[np.int_], day: int
    ) -> None:
        self.start = start
        self.series = series
        self.day = day
        self.age = max(each.age for each in series)
        self._planned = np.isin(np.arange(start.hidden), planned)
        # The last estimate, and the true states that it was of.
        self._last: tuple[SteadyEstimate, Floats] | None = None

    def estimator(
        self, mean: Floats, root: Floats, days: int, decisions: Decisions, smoothing: bool = False
    ) -> StateEstimator:
        """One that has yet to take in the reports of the last `days`."""
        kalman = self.start.resumed(self.day - days - self.age, mean, root, smoothing)
        return StateEstimator(kalman, self.series, decisions)

    def history(self, reports: Floats, recent: Floats | None = None) -> dict[str, Floats]:
        """`recent`, over (series, days back), is added to the steady `reports`."""
        values = np.repeat(reports[:, None], self.day + 1, axis=1)
        if recent is not None:
            values[:, ::-1][:, : recent.shape[1]] += recent
        return {each.name: row for each, row in zip(self.series, values, strict=True)}

    def settle(self, reports: Floats, decision: Mapping[str, float], states: Floats) -> SteadyEstimate:
        """The search starts from the true `states`, with the errors of the last estimate that was found."""
        history = self.history(reports)
        estimate = self._first_guess(decision, states.ravel())
        for _ in range(_ITERATIONS):
            estimator = self.estimator(estimate.mean, estimate.root, 1, [(0.0, decision)], smoothing=True)
            estimator.take_in(history)
            after = self._newton_step(estimate, estimator.kalman)
            change = after.whitening @ np.c_[after.mean - estimate.mean, estimate.root]
            spread = change[:, 1:] @ change[:, 1:].T - np.eye(len(change))
            estimate = after
            if max(np.abs(change[:, 0]).max(), np.abs(spread).max()) < _LAST_STEP:
                self._last = estimate, states.ravel()
                return estimate
        raise ComputationError(
            "A020", "the planner's Kalman filter comes to no steady state on steady reports"
        )

    def _first_guess(self, decision: Mapping[str, float], states: Floats) -> SteadyEstimate:
        start = self.start
        size = start.size
        own = start.mean[:size]
        least = 1e-6 * np.abs(own).sum()
        mean = start.mean.copy()
        if self._last:
            before, true = self._last
            mean = before.mean.copy()
            mean[:size] *= (np.abs(states) + 1e-6 * least) / (np.abs(true) + 1e-6 * least)
        elif len(states) == size:
            mean[:size] = states
        sizes = np.abs(mean) + least
        sizes[size : start.hidden] = 1.0
        rows, laws = self._moving(mean, sizes, decision)
        # The filter keeps the totals with which its own model starts.
        for _ in range(8):
            step = np.linalg.lstsq(laws * np.abs(mean[rows]), laws @ (start.mean - mean)[rows])[0]
            mean[rows] += np.abs(mean[rows]) * (step if start.model.signed else np.maximum(step, -0.9))
            if step.min() > -0.9:
                break
        directions = linalg.null_space(laws * sizes[rows]) if len(laws) else np.eye(len(rows))
        basis, dual = np.zeros((2, len(mean), directions.shape[1]))
        basis[rows] = directions * sizes[rows, None]
        dual[rows] = directions / sizes[rows, None]
        covariance = _FIRST_SD**2 * np.eye(directions.shape[1])
        if self._last:
            ratios = np.where(np.arange(len(mean)) < size, sizes / (np.abs(before.mean) + least), 1.0)
            root = dual.T @ (before.root * ratios[:, None])
            covariance = root @ root.T
        return SteadyEstimate(mean, basis, dual.T, _factor(covariance))

    def _moving(self, mean: Floats, sizes: Floats, decision: Mapping[str, float]) -> tuple[Floats, Floats]:
        """The rows on which a report or a plan depends, and the totals of those that the model conserves.

        Noise in births and deaths would make a conserved population a random walk that no report corrects. It is
        far too slow to matter, and has no steady variance, so it is left out.
        """
        start = self.start
        hidden = start.hidden
        time = math.floor(self.day - self.age)
        kalman = start.resumed(time, mean, start.root)
        kalman.predict(time, decision)
        jacobian = kalman.linearised(mean[:hidden], sizes[:hidden], time, time + 1)[1][:, :hidden]
        links = (
            np.abs(jacobian) * sizes[:hidden] > 1e-10 * np.abs(jacobian * sizes[:hidden]).max(axis=1)[:, None]
        )
        is_read = reached(links[:hidden].T, self._planned | links[hidden:].any(axis=0))
        states = np.flatnonzero(is_read[: start.size])
        rates = (jacobian[:hidden] - np.eye(hidden))[states] * sizes[:hidden] / sizes[states, None]
        directions, extents, _ = np.linalg.svd(rates)
        laws = directions[:, extents < _CONSERVED].T / sizes[states]
        walks = [start.size + at for at, each in enumerate(start.drifts) if each.process_sd]
        # A series that is measured at another time of day is part of the way through its count.
        counts = [start.rows[each.output] for each in self.series if (self.age - each.age) % 1 > 1e-9]
        others = walks + [row for row in counts if row in start.counts]
        return np.r_[states, others].astype(int), np.pad(laws, ((0, 0), (0, len(others))))

    def _newton_step(self, estimate: SteadyEstimate, after: KalmanFilter) -> SteadyEstimate:
        whitening = estimate.whitening
        A = whitening @ after.carried_root()
        root = whitening @ after.root
        shift = whitening @ (after.mean - estimate.mean)
        growth = root @ root.T - np.eye(len(A))
        room = np.abs(estimate.mean) + 1e-3 * np.abs(estimate.basis).max(axis=1)
        room[self.start.size :] = np.maximum(room[self.start.size :], 1.0)
        for _ in range(_DOUBLINGS):
            further = shift + A @ shift
            is_far = (np.abs(estimate.root @ further) > 0.5 * room).any() or np.abs(growth).max() > 30
            if is_far or np.abs(A).max() < 1e-6:
                break
            shift = further
            growth = growth + A @ growth @ A.T
            A = A @ A
        covariance = estimate.factor @ (np.eye(len(A)) + growth) @ estimate.factor.T
        mean = estimate.mean + estimate.root @ shift
        if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
            raise ComputationError("A020", "the planner's Kalman filter diverges on steady reports")
        return SteadyEstimate(mean, estimate.basis, estimate.dual, _factor(covariance))


def _factor(covariance: Floats) -> Floats:
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray(directions * np.sqrt(np.maximum(variances, _LEAST_SD**2)))

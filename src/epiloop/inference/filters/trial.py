"""A trial run of a filter from one initial state and one set of drifting parameters, with its diagnostics."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from epiloop.errors import ComputationError, InputError
from epiloop.inference.extensions import TRANSMISSION
from epiloop.inference.filters.innovations import OUTLIER, Monitor, monitor
from epiloop.inference.filters.kalman import KalmanFilter
from epiloop.inference.filters.observability import undetermined
from epiloop.inference.filters.run import FilterRun, compartment_sums, run_filter
from epiloop.model.expressions.tree import Floats
from epiloop.observation.noise import SeriesLikelihood
from epiloop.observation.series import (
    Observations,
)

TRIAL_DAYS = 120
_MOST_COVARIANCES = 60_000_000
_RUNAWAY = 1000
_MOST_RELATIVE_SD = 5
_FEW = 25
_DECISIVE = 10.0  # a gain in log-likelihood
ADVICE = "Check the population and the columns, or let more drift, or faster, with --drift NAME=0.1."


@dataclass
class FilterTrial:
    """A filter at its start, which runs when it is first asked how it went."""

    found: Observations
    kalman: KalmanFilter
    reports: list[SeriesLikelihood]
    notes: list[str]
    is_moved: bool  # whether it starts elsewhere than the model does
    _failure: ComputationError | None = None

    @cached_property
    def _steps(self) -> Iterator[tuple[list[Floats], float]]:
        times = self.found.times(0.0)
        if len(self.kalman.mean) ** 2 * len(times) * (2 + len(self.reports)) > _MOST_COVARIANCES:
            message = f"{self.kalman.size} states over {len(times):,} days are too many to smooth"
            raise InputError("E005", message, hint="Use fewer days with --since, or fewer groups.")
        return self._until_failure(run_filter(self.kalman, self.reports, times))

    def _until_failure(
        self, steps: Iterator[tuple[list[Floats], float]]
    ) -> Iterator[tuple[list[Floats], float]]:
        try:
            for step in steps:
                if self.kalman.parameters.get(TRANSMISSION, 1) > _RUNAWAY:
                    reason = "no transmission is high enough, as when the model has no one left to infect"
                    break
                yield step
            else:
                return
        except ComputationError as error:
            reason = error.message
        message = f"the filter loses the reports after {self.found.when(self.kalman.time)}: {reason}"
        self._failure = ComputationError("E006", message, hint=advice(self.kalman))

    @cached_property
    def is_hopeless(self) -> bool:
        """Whether most of some series' reports in the first months of a long run are outliers."""
        if len(self.found.times(0.0)) < 2 * TRIAL_DAYS:
            return False
        *_, (innovations, _) = [([], 0.0), *islice(self._steps, TRIAL_DAYS)]
        return any(np.sum(np.abs(rows[:, 2]) > OUTLIER) > TRIAL_DAYS / 2 for rows in innovations)

    @cached_property
    def outcome(self) -> tuple[list[Floats], float]:
        return [([], 0.0), *self._steps][-1]

    @property
    def failure(self) -> ComputationError | None:
        """Why the filter did not reach the last report."""
        _ = self.outcome
        return self._failure

    @cached_property
    def divergence(self) -> tuple[str, ...]:
        """A note if the standard deviation of the infected dwarfs their number, where linear steps no longer hold."""
        kalman = self.kalman
        times = self.found.times(0.0)
        infected = np.isin(kalman.model.compartments, kalman.model.infected).repeat(kalman.model.groups)
        weights = infected @ compartment_sums(kalman)
        means, covariances = kalman.history(False)
        sds = np.sqrt(np.maximum(covariances[:, : kalman.size, : kalman.size] @ weights @ weights, 0))
        blind = sds > np.maximum(
            _MOST_RELATIVE_SD * np.abs(means[:, : kalman.size] @ weights), _FEW * kalman.in_people
        )
        if not (blind[-1] or blind.mean() > 0.1):
            return ()
        return (
            f"On {blind.sum():,} days, the last being {self.found.when(times[blind][-1])}, the reports do not show"
            f" how many are infected, so transmission and R cannot be trusted. {ADVICE}",
        )

    @property
    def overconfidence(self) -> tuple[str, ...]:
        if not (names := undetermined(self.kalman, self.reports, self.found.times(0.0))):
            return ()
        drifting = ", ".join(each.label for each in self.kalman.drifts if each.process_sd)
        return (
            f"With {drifting} all drifting, the reports leave {', '.join(names)} undetermined: their"
            " estimates rest on the starting values, and their intervals may miss the truth by far. Let fewer"
            " drift, or observe more.",
        )

    @property
    def likelihood(self) -> float:
        return self.outcome[1]

    @property
    def failing(self) -> dict[str, Monitor]:
        monitors = monitors_of(self.found, self.reports, self.outcome[0])
        return {name: each for name, each in monitors.items() if not each.follows}


def by_particles(
    stated: FilterTrial, moved: FilterTrial, count: int, seed: int
) -> tuple[FilterTrial, FilterRun]:
    """From the stated start, unless the particles fail there and do far better from the moved one.

    The likelihood is the stated start's in either case.
    """
    from epiloop.inference.filters.particle import particle_filter

    def run(start: FilterTrial) -> FilterRun:
        found = start.found
        return particle_filter(start.kalman, start.reports, found.times(0.0), count, seed, found.when)

    if moved is stated:
        return stated, run(stated)
    try:
        own = run(stated)
    except ComputationError:
        return moved, replace(run(moved), log_likelihood=-math.inf)
    if own.notes:
        with contextlib.suppress(ComputationError):
            other = run(moved)
            if other.log_likelihood > own.log_likelihood + _DECISIVE:
                return moved, replace(other, log_likelihood=own.log_likelihood)
    return stated, own


def advice(kalman: KalmanFilter) -> str:
    people = kalman.states.sum()
    return f"The model has {people:,.0f} people. " * bool(kalman.in_people) + ADVICE


def monitors_of(
    found: Observations, reports: Sequence[SeriesLikelihood], innovations: Sequence[Floats]
) -> dict[str, Monitor]:
    return {
        each.series.name: monitor(each, rows[:, 2], [*map(found.when, each.series.ends)])
        for each, rows in zip(reports, innovations, strict=True)
    }

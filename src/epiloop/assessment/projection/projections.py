"""Posterior projections: the draws from which the policy evaluator runs the epidemic forward."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from epiloop import progress
from epiloop.compiler.lowering.system import state_names
from epiloop.control.robustness.criteria import DailyLimits, Runner
from epiloop.control.robustness.evaluator import Evaluator
from epiloop.engines.base import Columns
from epiloop.engines.request import Request
from epiloop.experiments.ensemble import run_ensemble
from epiloop.inference.filters.transition import run_from
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats
from epiloop.observation.model import ObservationModel
from epiloop.observation.series import ObservedSeries, total_over_groups

TOLERANCE = 1e-5
BEDS = "H"
# Whatever the horizon, the outlook needs four weeks, and its last period may reach past them.
_SHORTEST = 42
# A first decision reads the week up to the last report.
_LOOK_BACK = 8
# A state by group takes an input for each group, and a pass over the groups for each of those.
_MOST_GROUPS_RESUMED = 20

# Draws of reports over (run, report), from their means.
Noise = Callable[[ObservedSeries, Floats], Floats]


def reach(days: int) -> int:
    """The days that are projected for a horizon."""
    return max(days, _SHORTEST)


@dataclass(frozen=True, eq=False, kw_only=True)
class Projections:
    """Runs of `model` with its inputs at `values`, from the day `first`, and judged for `days` after `now`.

    `departure` gives the factor by which a series departs from the model's, over run and day from now. `forecast`
    holds reports that the runs were conditioned on, and their draws. The model's day 0 is the data's day `origin`.
    """

    model: Model
    values: Mapping[str, Floats]
    runs: int
    first: float
    now: float
    days: int
    observation: ObservationModel
    noise: Noise
    method: str
    doubts: tuple[str, ...] = ()
    departure: Callable[[str], Floats] | None = None
    forecast: tuple[ObservedSeries, Floats] | None = None
    origin: float = 0.0
    is_stochastic: bool = False
    options: Mapping[str, float] = field(default_factory=lambda: {"tolerance": TOLERANCE})
    run: Runner = run_ensemble

    @property
    def times(self) -> Floats:
        """In the model's days. The first only opens the interval over which the present day's flows are counted."""
        return self.now - self.origin + np.arange(-1.0, self.days + 1)

    @property
    def engine(self) -> str:
        return "binomial" if self.is_stochastic else "discrete" if self.model.discrete else "ode"

    def only(self, run: int) -> "Projections":
        """One run, as the model has it."""
        values = {name: each[[run]] for name, each in self.values.items()}
        return replace(self, values=values, runs=1, departure=None, forecast=None)

    def leading(self, runs: int) -> "Projections":
        """The first so many runs."""
        departure = self.departure
        return replace(
            self,
            values={name: each[:runs] if np.ndim(each) else each for name, each in self.values.items()},
            runs=min(runs, self.runs),
            departure=departure and (lambda name: departure(name)[:runs]),
            forecast=None,
        )

    def factors(self, name: str, days: int) -> Floats:
        """The departure of a series, over run and day from now. Beyond the projections it stays as it was."""
        if not self.departure:
            return np.ones((self.runs, days + 1))
        known = self.departure(name)[:, : days + 1]
        return (
            np.pad(known, ((0, 0), (0, days + 1 - known.shape[1])), "edge")
            if days >= known.shape[1]
            else known
        )

    def evaluator(
        self,
        capacity: Mapping[str, float],
        risk: float,
        also: Sequence[str] = (),
        weekly: Collection[str] = (),
        beyond: int = 0,
    ) -> Evaluator:
        """For the model with no policy. It keeps the trajectories of each capacity, and of the series in `also`.

        The runs go on for `beyond` days after the horizon.
        """
        factors = {name: self.factors(name, self.days + beyond) for name in (*capacity, *also)}
        return Evaluator(
            model=self.model,
            draws=self.values,
            runs=self.runs,
            times=replace(self, days=self.days + beyond).times,
            start=self.first - self.origin,
            criterion=DailyLimits(capacity, factors, weekly, self._policy_runner),
            risk=risk,
            engine=self.engine,
            options=self.options,
            # One point at a time, since trajectories take much memory.
            batch_runs=self.runs,
        )

    @cached_property
    def _policy_runner(self) -> Runner:
        """All policies share the past, so it is run once, up to the first day that their sensors read.

        That takes a past which the state sums up: no change that waits for a condition, and no delayed reports.
        """
        model = self.model
        has_memory = any(each.when is not None for each in model.changes) or any(
            name.endswith(".delay") for name in self.observation.given
        )
        if self.engine != "ode" or has_memory or self.runs == 1 or model.groups > _MOST_GROUPS_RESUMED:
            return self.run
        day = self.now - self.origin - _LOOK_BACK
        request = Request(
            model,
            self.values,
            np.array([day]),
            self.runs,
            report=state_names(model),
            options=self.options,
            start=self.first - self.origin,
        )
        with progress.listening(None):
            states = np.hstack([each.reshape(self.runs, -1) for each in self.run("ode", request).values()])

        def run(engine: str, request: Request) -> Columns:
            # With no policy, the run must be that of `path` to the last digit.
            return run_from(states, day, request) if request.model.policies else self.run(engine, request)

        return run

    @cached_property
    def _whole_times(self) -> Floats:
        """A delayed report is partly of past events, so paths start with the model."""
        return np.append(np.arange(self.first, self.now), self.now + np.arange(reach(self.days) + 1.0))

    @cached_property
    def _paths(self) -> dict[str, Floats]:
        names = [each.name for each in self.observation.data.series]
        names += [BEDS] * (BEDS in self.model.compartments)
        names += self.model.infected if self.is_stochastic else ()
        request = Request(
            self.model,
            self.values,
            self._whole_times - self.origin,
            self.runs,
            report=tuple(dict.fromkeys(names)),
            options=self.options,
            start=self.first - self.origin,
        )
        with progress.listening(None):
            columns = self.run(self.engine, request)
        paths = {name: total_over_groups(self.model, name, columns[name]) for name in names}
        for name, path in paths.items():
            path[:, self._whole_times >= self.now] *= self.factors(name, reach(self.days))
        return paths

    def path(self, name: str) -> Floats:
        """With no change of policy, over run and day from now: an observed series, the beds, or a stochastic
        run's infected.
        """
        return self._paths[name][:, self._whole_times >= self.now][:, : self.days + 1]

    def reports(self, series: ObservedSeries) -> Floats:
        """Draws of the later reports in `series` with no change of policy, over run and report."""
        draws = self.noise(
            series, self.observation.predict(series, self._paths[series.name], self._whole_times)
        )
        if self.forecast and self.forecast[0].name == series.name:
            given, samples = self.forecast
            own, theirs = np.nonzero(
                (series.ends[:, None] == given.ends) & (series.starts[:, None] == given.starts)
            )
            draws[:, own] = samples[:, theirs]
        return draws

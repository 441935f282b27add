"""Projections that agree with the forecaster: each posterior draw is conditioned on one of its sample trajectories.

For a seasonal disease the trajectories go on through the season. Week by week, the step d in log transmission
minimises, over the next few weeks h,

    Σ (log target(h) - log reports(h) - g(h) d)² / variance(h) + (d - d₀)² / σ²,

where g is the response of log reports to such a step, and d₀ a draw of the step where nothing is forecast. So a run
takes on the seasonal forcing that its trajectory needs. What is left of the gap counts as noise in the reports.
"""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from epiloop.assessment.estimation.disease_priors import Informed
from epiloop.assessment.estimation.pool import Pools
from epiloop.assessment.estimation.posterior import Posterior
from epiloop.assessment.estimation.present import Present
from epiloop.assessment.estimation.priors import IMPORTED, IMPORTED_FROM, OUT_OF_REACH, POOL
from epiloop.assessment.projection.projections import TOLERANCE, Projections, reach
from epiloop.assessment.projection.random_walks import WEEKLY_CHANGE, Response, continued
from epiloop.assessment.reports import WEEK, SeriesHistory
from epiloop.compiler.lowering.system import state_names
from epiloop.engines.ode.ensemble import solve
from epiloop.errors import InputError
from epiloop.forecasting.seasons.curves import continue_season, week_of_year
from epiloop.inference.filters.transition import Propagator
from epiloop.model.expressions.tree import Floats
from epiloop.observation.series import total_over_groups
from epiloop.readers.parsing.cells import Indices

FORECAST_WEEKS = 4
# The weeks looked ahead: enough for a step to show this clearly in the reports.
_LOOKAHEAD = (2, 5)
_CLEAR_RESPONSE = 1.5
_TRIAL_STEP = 0.05
_REPORT_SD = 0.1
# Once a run is out of susceptibles, no transmission would meet its target.
_MOST_CHANGE = 3.0
_MOST_GAP = 1.0
# Assumptions: between seasons this share of infections is imported, and reports fall to this share of the peak or less.
_IMPORTED_SHARE = 0.35
_TROUGH = 0.02


def weekly_knots(days: int) -> Floats:
    return np.arange(0.0, reach(days), WEEK)


def short_term(
    history: SeriesHistory,
    date: datetime.date | None,
    is_seasonal: bool,
    runs: int,
    random: np.random.Generator,
) -> tuple[Floats, Floats]:
    """The forecaster's samples for four weeks: by day for daily reports, else by week; and by week.

    They have no columns where it can give none, as with under four weeks of reports.
    """
    from epiloop.forecasting.ensemble import predict_series  # slow to import

    period = 1 if history.period == 1 else WEEK
    errors = history.series.completeness_cv
    try:
        predictive = predict_series(
            history.every(period),
            period,
            FORECAST_WEEKS * WEEK // period,
            last_date=date,
            revision_sd=0.0 if errors is None else float(errors[-1]),
            seasonal=is_seasonal,
        )
    except InputError:
        return np.zeros((runs, 0)), np.zeros((runs, 0))
    samples = predictive.samples(runs, int(random.integers(2**32))).astype(float)
    by_week = samples.reshape(runs, FORECAST_WEEKS, -1)
    return samples, by_week.sum(axis=2) if history.series.is_count else by_week[..., -1]


def conditioned(
    informed: Informed,
    posterior: Posterior,
    present: Present,
    history: SeriesHistory,
    days: int,
    draws: Indices,
    random: np.random.Generator,
) -> Projections:
    """A run for each index in `draws`."""
    runs = len(draws)
    disease = informed.epidemic.disease
    assert disease is not None
    setup = posterior.setup
    date = posterior.problem.data.date(setup.now)
    samples, targets = short_term(history, date, disease.seasonal, runs, random)
    forecast_weeks = targets.shape[1]
    if informed.season:
        targets = continue_season(
            history.weekly, targets, setup.future, random, informed.season, week_of_year(date)
        )

    # The larger trajectories go to the draws that explain them best: with more people left, or faster growth.
    values = {name: each[draws] for name, each in present.values.items()}
    pools = Pools(informed.epidemic, history.series, present.values, present.susceptible, draws)
    promise = pools.reports if informed.season else present.growth[draws]
    ranks = np.empty(runs, dtype=int)
    ranks[np.argsort(promise, kind="stable")] = np.argsort(targets.sum(axis=1), kind="stable")
    targets = targets[ranks]
    samples = samples[ranks]
    if OUT_OF_REACH in values:
        pools.raise_to(targets)
        values |= {OUT_OF_REACH: pools.out_of_reach, POOL: pools.left}
    if IMPORTED in values and informed.season:
        values |= _importation(targets, pools.per_infection, setup.now)
    if forecast_weeks and not informed.season:
        # The forecaster knows nothing of a pool that is about to run out.
        wanted = targets
        targets = pools.limited(wanted, float(np.nanmax(history.weekly[-4:], initial=0)))
        shares = np.divide(targets, wanted, out=np.ones_like(wanted), where=wanted > 0)
        samples = np.round(samples * np.repeat(shares, samples.shape[1] // forecast_weeks, axis=1))

    tracker = _Tracker(posterior, values, present.susceptible[draws], history)
    if informed.season:
        logs, means = tracker.follow(targets, np.zeros_like)
        method = "Later weeks follow the course of a season, as the disease and the file's earlier seasons give it."
    else:
        response = Response.of(disease, present.rt[draws], random)
        logs, means = tracker.follow(targets, response.step)
        method = response.method
    if forecast_weeks:
        method = f"For {FORECAST_WEEKS} weeks the projections are conditioned on the forecaster's samples. {method}"
    projections = continued(posterior, present, draws, days, logs, random, values)
    period = 1 if history.period == 1 else WEEK
    given = samples if period == 1 else targets
    return replace(
        projections,
        departure=_departure(projections, history, targets, means),
        forecast=(history.on(setup.now + period * np.arange(1.0, given.shape[1] + 1), period), given),
        method=method,
        doubts=pools.doubts(targets) if informed.season else (),
    )


def _importation(targets: Floats, per_infection: Floats, now: float) -> dict[str, Floats]:
    """Imports sustain the quiet months after each run's peak. Without them Rt would have to be 1 there, and a
    measure that left more people susceptible would bring a wave out of season.
    """
    peak_week = targets.argmax(axis=1)
    after_peak = np.arange(targets.shape[1]) >= peak_week[:, None]
    lowest = np.where(after_peak, targets, np.inf).min(axis=1)
    trough = np.minimum(lowest, _TROUGH * targets.max(axis=1)) + 0.5
    return {
        IMPORTED: _IMPORTED_SHARE * trough / WEEK / per_infection,
        IMPORTED_FROM: now + WEEK * (peak_week + 0.5),
    }


def _departure(
    projections: Projections, history: SeriesHistory, targets: Floats, means: Floats
) -> Callable[[str], Floats]:
    """The first series meets its targets exactly. The others, and its later weeks, share the lasting gap."""
    drift = projections.departure
    assert drift is not None
    weeks = targets.shape[1]
    if not weeks:
        return drift
    means = means[:, :weeks]
    gaps = np.c_[np.zeros((len(means), 2)), np.log((targets + 1) / (means + 1))]
    # Those in hospital were mostly admitted this week, and some the week before.
    lasting = 0.7 * gaps[:, 1:] + 0.3 * gaps[:, :-1]
    lasting = np.exp(np.clip(lasting, -_MOST_GAP, _MOST_GAP))
    exact = np.c_[lasting[:, :1], targets / np.maximum(means, 1e-9), lasting[:, -1:]]
    week_of_day = np.ceil(np.arange(reach(projections.days) + 1) / WEEK).astype(int)
    first = exact[:, np.minimum(week_of_day, weeks + 1)]
    others = lasting[:, np.minimum(week_of_day, weeks)]
    return lambda name: first if name == history.series.name else others * drift(name)


class _Tracker:
    """Takes the runs forward a week at a time, and keeps the path of the first series."""

    def __init__(
        self, posterior: Posterior, values: Mapping[str, Floats], susceptible: Floats, history: SeriesHistory
    ) -> None:
        self.setup = setup = posterior.setup
        self.observation = posterior.problem.forward.observation
        self.history = history
        self.name = history.series.name
        self.propagator = Propagator(setup.model, [self.name])
        self.values = values
        self.susceptible = susceptible
        past = np.r_[np.arange(setup.first, setup.now), setup.now]
        self.today = len(past) - 1
        self.times = np.r_[past, setup.now + np.arange(1.0, WEEK * (setup.future + _LOOKAHEAD[1]) + 1)]
        self.path = np.zeros((len(susceptible), len(self.times)))
        columns = solve(self.propagator.from_start, values, past, first=setup.first, tolerance=TOLERANCE)
        self.path[:, : len(past)] = total_over_groups(setup.model, self.name, columns[self.name])
        self.states = self._states(columns, -1)

    def _states(self, columns: Mapping[str, Floats], at: int) -> Floats:
        names = state_names(self.setup.model)
        return np.hstack([columns[name][:, at].reshape(len(self.path), -1) for name in names])

    def _run(self, week: int, logs: Floats, weeks: int) -> tuple[Floats, Floats]:
        """With transmission held from the start of `week`: the states a week later, and the reports of `weeks`."""
        model = self.setup.model
        begin = self.today + WEEK * week
        end = begin + WEEK * weeks + 1
        times = self.times[begin:end]
        held = np.broadcast_to(logs[:, None], (len(logs), self.setup.future))
        values = self.setup.later_inputs(self.values, self.susceptible, held)
        given = self.propagator.resumed(self.states, values, times[0])
        columns = solve(self.propagator.system, given, times, first=times[0], tolerance=TOLERANCE)
        self.path[:, begin + 1 : end] = total_over_groups(model, self.name, columns[self.name])[:, 1:]
        series = self.history.on(times[WEEK::WEEK], WEEK)
        reports = self.observation.predict(series, self.path[:, :end], self.times[:end])
        return self._states(columns, WEEK), np.maximum(reports, 0)

    def follow(self, targets: Floats, unforced: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """Log transmission against today's, and the mean reports, over run and week."""
        level = np.zeros(len(targets))
        raised = self._run(0, level + _TRIAL_STEP, _LOOKAHEAD[1])[1]
        expected = self._run(0, level, _LOOKAHEAD[1])[1]
        gains = np.maximum(
            np.median(np.log((raised + 1e-300) / (expected + 1e-300)), axis=0) / _TRIAL_STEP, 0
        )
        lookahead = int(np.clip(1 + (gains < _CLEAR_RESPONSE).sum(), *_LOOKAHEAD))
        logs = np.empty((len(targets), self.setup.future))
        means = np.empty_like(logs)
        for week in range(self.setup.future):
            wanted = targets[:, week : week + lookahead]
            expected = expected[:, : wanted.shape[1]]
            response = gains[: wanted.shape[1]]
            weighted = response / (_REPORT_SD**2 + 2 / (expected + wanted + 2))
            # Half a report is always aimed at, so that a run outlasts the quiet months.
            pull = (weighted * np.log((wanted + 0.5) / np.maximum(expected, 1e-6))).sum(axis=1)
            precision = (weighted * response).sum(axis=1) + WEEKLY_CHANGE**-2
            step = (pull + unforced(level) * WEEKLY_CHANGE**-2) / precision
            logs[:, week] = level = np.clip(level + step, -_MOST_CHANGE, _MOST_CHANGE)
            if week < targets.shape[1]:
                self.states, reports = self._run(week, level, lookahead + 1)
                means[:, week] = reports[:, 0]
                expected = reports[:, 1:]
        return logs, means

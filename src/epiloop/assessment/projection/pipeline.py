"""From reports to today's state and the projections, by the method that suits the disease and the numbers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epiloop.assessment.epidemic import Epidemic
from epiloop.assessment.estimation.disease_priors import informed
from epiloop.assessment.estimation.posterior import draw_posterior
from epiloop.assessment.estimation.present import Present, feasible, summarised
from epiloop.assessment.projection.conditioning import conditioned, weekly_knots
from epiloop.assessment.projection.outbreak import is_small, small_outbreak
from epiloop.assessment.projection.projections import Projections
from epiloop.assessment.projection.random_walks import KNOTS, continued, wandering
from epiloop.assessment.reports import (
    FEWEST_PEOPLE,
    FEWEST_REPORTS,
    WEEK,
    WINDOW,
    SeriesHistory,
    fewest_people,
    from_first_case,
    last_day,
    usable,
    without_spikes,
)
from epiloop.observation.series import Observations
from epiloop.readers.parsing.cells import Indices

# The share of the posterior draws that is kept for tuning policies, and their projections for each of the others'.
_HELD_OUT = 0.3
_TUNING_RUNS = 0.4


@dataclass(frozen=True, eq=False)
class Projected:
    """`data` holds what was fitted, with notes on what was not. `steady` has a run for each draw that an optimal
    schedule may be planned on, and is None for a stochastic model. `for_tuning` makes further projections, which
    share neither a posterior draw nor a random number with the others.
    """

    epidemic: Epidemic
    data: Observations
    history: SeriesHistory
    present: Present
    projections: Projections
    steady: Projections | None
    for_tuning: Callable[[], Projections]


def _divided(draws: int, runs: int) -> tuple[Indices, Indices]:
    """The posterior draw of each run that is reported, and of each that policies are tuned on."""
    held_out, others = np.split(np.arange(draws), [max(round(_HELD_OUT * draws), 1)])
    return np.resize(others, runs), np.resize(held_out, round(_TUNING_RUNS * runs))


def project(
    epidemic: Epidemic, data: Observations, days: int, draws: int, each_draw: int, random: np.random.Generator
) -> Projected:
    history = SeriesHistory(data.series[0], last_day(data))
    known = informed(epidemic, history, data.date(history.now))
    epidemic = known.epidemic
    runs = draws * each_draw
    (apart,) = random.spawn(1)
    others = [each.subset(each.ends > history.now - WINDOW) for each in data.series[1:]]
    # The particle filter follows one series, so it is kept for where the others add little.
    if is_small(known, history) and all(
        fewest_people(each) < FEWEST_PEOPLE for each in others if each.ends.size
    ):
        present, projections, further = small_outbreak(known, data, history, runs, days, random)
        unused = [
            f"{each.column}: the outbreak is small, so only the first series is used." for each in others
        ]
        data = replace(data, series=data.series[:1], notes=(*data.notes, *unused))
        return Projected(
            epidemic,
            data,
            history,
            present,
            projections,
            None,
            partial(further, round(_TUNING_RUNS * runs), apart),
        )
    if epidemic.disease:
        if not epidemic.is_seasonal:
            data = from_first_case(data)
        data = usable(epidemic.model, without_spikes(_by_week_if_irregular(data)), 1)
        # The trajectories hold most of the uncertainty, so fewer draws will do.
        posterior = feasible(
            draw_posterior(epidemic, data, history.now + weekly_knots(days), draws // 2, random)
        )
        present = summarised(epidemic, posterior, random)
        present = replace(present, caveats=(*known.caveats, *present.caveats))
        reported, held_out = _divided(len(present.rt), runs)
        following = partial(conditioned, known, posterior, present, history, days)
        projections = following(reported, random)
        return Projected(
            epidemic, data, history, present, projections, projections, partial(following, held_out, apart)
        )
    data = usable(epidemic.model, data)
    posterior = feasible(draw_posterior(epidemic, data, history.now + KNOTS, draws, random))
    present = summarised(epidemic, posterior, random)
    count = len(present.rt)
    reported, held_out = _divided(count, runs)
    projections = wandering(posterior, present, reported, days, random)
    for_tuning = partial(wandering, posterior, present, held_out, days, apart)
    steady = continued(posterior, present, np.arange(count), days, np.zeros((count, len(KNOTS))), random)
    return Projected(
        epidemic, data, history, present, projections, replace(steady, departure=None), for_tuning
    )


def _by_week_if_irregular(data: Observations) -> Observations:
    """Weekly totals say as much as reports that come in batches, and take in any corrections."""
    series = []
    for each in data.series:
        history = SeriesHistory(each, last_day(data))
        is_pooled = each.is_count and history.period == WEEK and np.any(each.ends - each.starts != WEEK)
        series.append(
            history.by_week() if is_pooled and len(history.by_week().ends) >= FEWEST_REPORTS else each
        )
    return replace(data, series=tuple(series))

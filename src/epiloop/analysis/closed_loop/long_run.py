"""How long a model is run under its policies, and what the run of a planning policy shows."""

import math
from collections.abc import Sequence

import numpy as np

from epiloop.analysis.closed_loop.feedback import Feedback, without_noise
from epiloop.analysis.closed_loop.limit_cycle import LateRun, LimitCycle, late_run, limit_cycle
from epiloop.analysis.closed_loop.result import ClosedLoop
from epiloop.analysis.outbreak import DAYS, Outbreak
from epiloop.analysis.vector_field import VectorField
from epiloop.errors import ComputationError, EpiloopError
from epiloop.model.expressions.tree import Floats

_LONGEST_RUN = 100 * DAYS
# A planner's solver is no more exact than this, so a run whose states change by less in a year is at rest.
_STILL_PLANS = 1e-3
_YEAR = 365


def rests(feedbacks: Sequence[Feedback], run: LateRun) -> bool:
    """Whether every switching rule has come to rest."""
    moves = np.ptp(run.efforts, axis=0) > 0
    return all(
        each.rule.linear_law or not (each.rule.decide and is_moving)
        for each, is_moving in zip(feedbacks, moves, strict=True)
    )


def last_change(vector_field: VectorField, feedbacks: Sequence[Feedback]) -> int:
    """The day by which every policy has begun, and every scheduled change has happened."""
    begun = math.ceil(max([0.0, *(each.first for each in feedbacks)]))
    if begun > _LONGEST_RUN:
        raise ComputationError("A020", f"the policy does not begin within {_LONGEST_RUN:,} days")
    changes = np.append(vector_field.switch_days(), vector_field.time)
    return math.ceil(float(changes[changes <= _LONGEST_RUN].max(initial=begun)))


def long_run(
    vector_field: VectorField, feedbacks: Sequence[Feedback], longest: float | None = None
) -> tuple[LateRun, LimitCycle | None]:
    """Only the run shows what a switching rule does, so it goes on until it is at rest or on a cycle.

    It has no noise, which would keep even a stable loop swinging.
    """
    vector_field = without_noise(vector_field, feedbacks)
    switches = any(each.rule.decide and not each.rule.linear_law for each in feedbacks)
    in_python = any(not each.rule.decide for each in feedbacks)
    longest = DAYS if in_python else longest or (_LONGEST_RUN if switches else DAYS)
    begun = last_change(vector_field, feedbacks)
    days: float = DAYS
    while True:
        try:
            run = late_run(vector_field, begun + days, days / 2)
            cycle = limit_cycle(vector_field, feedbacks, run)
        except EpiloopError:
            if not all(each.rule.linear_law for each in feedbacks):
                raise
            # The roots need only a first guess, and a wildly unstable loop may be beyond the solver.
            start = vector_field.start()
            return LateRun(np.zeros(1), start, np.zeros((1, len(feedbacks))), np.zeros(1), False), None
        if cycle or days >= longest or (run.is_still and not _may_return(vector_field, run)):
            return run, cycle
        # An epidemic that only uses up its susceptibles is near its end, and needs no much longer run.
        susceptible = run.states[:, vector_field.susceptible].sum(axis=(1, 2))
        is_ending = susceptible[-1] < susceptible[0] and (np.diff(susceptible) <= 1e-9 * susceptible[0]).all()
        days = min(days * (3 if is_ending else 10), longest)


def _may_return(vector_field: VectorField, run: LateRun) -> bool:
    """Whether the infection is only in a trough, while births or waning renew the susceptibles."""
    susceptible = run.states[[len(run.times) // 2, -1]][:, vector_field.susceptible].sum(axis=(1, 2))
    return run.is_gone and bool(susceptible[1] > 1.001 * susceptible[0])


def planned_run(
    vector_field: VectorField, feedbacks: Sequence[Feedback], outbreak: Outbreak | None
) -> ClosedLoop:
    """Where a run that was asked for ends: at rest, on a cycle, or neither. The model is not run again."""
    if outbreak is None or outbreak._states is None:
        return ClosedLoop()
    states: Floats = outbreak._states

    def ending(days: float) -> LateRun:
        times = np.arange(len(states), dtype=float)[-math.ceil(days) - 1 :]
        late = states[-len(times) :]
        prevalence = late[:, vector_field.carriers].sum(axis=(1, 2))
        return LateRun(times, late, np.zeros((len(times), len(feedbacks))), prevalence, outbreak.over)

    run = ending(outbreak.days / 2)
    year = ending(_YEAR)
    read = np.isin(vector_field.variables, vector_field.system.graph.reachable(vector_field.right_hand_side))
    still = np.ptp(year.states, axis=0) <= _STILL_PLANS * np.abs(year.states[-1])
    if outbreak.days > _YEAR and still[read].all() and year.prevalence[-1] > 0:
        note = "The equilibrium is where the run has rested for its last year, to 0.1%."
        return ClosedLoop(
            state=vector_field.by_compartment(np.where(still, states[-1], np.copysign(np.inf, states[-1]))),
            infected=float(year.prevalence[-1]),
            notes=(note,),
        )
    note = (
        f"From day {run.times[0]:,.0f} to the end of the run, the infected are from {run.prevalence.min():.4g} "
        f"to {run.prevalence.max():.4g}, and average {run.prevalence.mean():.4g}."
    )
    if any(each.is_noisy for each in feedbacks):
        doubt = "The reports are noisy, so this does not show whether the loop itself oscillates."
        return ClosedLoop(notes=(note, doubt))
    cycle = limit_cycle(vector_field, feedbacks, run, ending)
    return ClosedLoop(limit_cycle=cycle, notes=() if cycle else (note,))

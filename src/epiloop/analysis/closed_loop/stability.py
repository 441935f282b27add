"""The closed loop of a model and its policies: the equilibrium, its stability and margins, or else the limit cycle."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epiloop.analysis.closed_loop.boundaries.ascertainment import stable_ascertainment
from epiloop.analysis.closed_loop.boundaries.switching import moved_by_any_trend, switches
from epiloop.analysis.closed_loop.controllers.field import ControlledField
from epiloop.analysis.closed_loop.controllers.python_rule import SwitchingRuleError
from epiloop.analysis.closed_loop.controllers.recording import with_records
from epiloop.analysis.closed_loop.equilibrium import ClosedLoopField, LoopEquilibrium
from epiloop.analysis.closed_loop.feedback import Feedback, rates_change, read_feedback, without_noise
from epiloop.analysis.closed_loop.limit_cycle import LateRun, late_run
from epiloop.analysis.closed_loop.linear_loop import ROUNDING
from epiloop.analysis.closed_loop.long_run import last_change, long_run, planned_run, rests
from epiloop.analysis.closed_loop.margins import linearised_loop, period_of, with_margins
from epiloop.analysis.closed_loop.result import ClosedLoop
from epiloop.analysis.closed_loop.schedule import is_sampled
from epiloop.analysis.closed_loop.sliding import FASTEST_ROOT, with_short_reviews, with_sliding
from epiloop.analysis.closed_loop.state_space import Complexes
from epiloop.analysis.closed_loop.supplies import spent_notes
from epiloop.analysis.equilibria import real_imaginary
from epiloop.analysis.outbreak import DAYS, Outbreak, plans
from epiloop.analysis.vector_field import VectorField
from epiloop.engines.feedback.local_law import NotDifferentiableError
from epiloop.errors import ComputationError, EpiloopError
from epiloop.model.time_units import days_in_words

_MOST_ROOTS = 6
_LONGEST_TIME = 36_525


class _LoopFields(NamedTuple):
    """The model that is run, and the one with its equilibria. They differ if it has delays."""

    running: VectorField
    resting: VectorField


def closed_loop(
    vector_field: VectorField,
    ends: bool = False,
    outbreak: Outbreak | None = None,
    equivalent: VectorField | None = None,
) -> ClosedLoop | None:
    """None without a policy. What cannot be analysed is named in the result, and is no error.

    `ends` says that every epidemic is proved to end, which saves the search for an endemic equilibrium. `outbreak` is
    a run that has been made already. A model with delays needs its `equivalent` without them.
    """
    if not vector_field.model.policies:
        return None
    try:
        if plans(vector_field.model):
            return _planned(vector_field, ends, outbreak)
        return _analysed(_loop_fields(vector_field, equivalent), ends)
    except EpiloopError as error:
        return ClosedLoop(why_not_analysed=error.message)


def endemic_point(vector_field: VectorField, equivalent: VectorField | None = None) -> LoopEquilibrium | None:
    """An equilibrium with infection, under any policies: the one that the run is at or circles, if it has one.

    Its efforts are those that a `VectorField` takes.
    """
    if plans(vector_field.model):
        field, point = _planned_point(vector_field, None)
    else:
        fields = _loop_fields(vector_field, equivalent)
        feedbacks = with_sliding(fields.running, _checked(fields.running))
        run = _sliding_run(fields.running, feedbacks) or long_run(fields.running, feedbacks)[0]
        field = _field(fields, feedbacks, run)
        point = _endemic(field, run)
    if point and not plans(vector_field.model):
        with suppress(NotDifferentiableError):  # the plant has a derivative, though the rule has none
            field.check_laws(point)
    return point and replace(point, efforts=field.signals(point))


def _loop_fields(vector_field: VectorField, equivalent: VectorField | None) -> _LoopFields:
    running = with_records(vector_field)
    return _LoopFields(running, running if equivalent in (None, vector_field) else equivalent)


def _unanalysable(reason: str) -> ComputationError:
    return ComputationError("A020", reason)


def _checked(vector_field: VectorField) -> list[Feedback]:
    feedbacks = read_feedback(vector_field)
    for each in feedbacks:
        if max(each.delay, each.spread, each.average, each.review, each.lag) > _LONGEST_TIME:
            raise _unanalysable(f'a delay, an average or the review of "{each.name}" is over a century')
    return feedbacks


def _sliding_run(vector_field: VectorField, feedbacks: Sequence[Feedback]) -> LateRun | None:
    """None unless a relay can chatter."""
    if not any(each.slides for each in feedbacks):
        return None
    days = last_change(vector_field, feedbacks) + DAYS
    exact = without_noise(vector_field, feedbacks)
    return late_run(with_short_reviews(exact, feedbacks), days, DAYS / 2)


def _field(fields: _LoopFields, feedbacks: Sequence[Feedback], run: LateRun) -> ClosedLoopField:
    running, resting = fields
    if not rests(feedbacks, run):
        raise _unanalysable(f"the policy still switches on day {run.times[-1]:,.0f}")
    if any(each.rule.decide and not each.rule.linear_law for each in feedbacks) and rates_change(resting):
        raise _unanalysable(f"a switching rule rests under rates that are not those of day {resting.time:g}")
    kind = ClosedLoopField if all(each.rule.decide for each in feedbacks) else ControlledField
    return kind(resting, feedbacks, run.states[-1], None if running is resting else running)


def _endemic(field: ClosedLoopField, run: LateRun) -> LoopEquilibrium | None:
    guesses = field.guesses(run.states.mean(axis=0), run.efforts.mean(axis=0))
    if (
        not field.is_vectorised
    ):  # it tries the guesses together, and a second search would only repeat the first
        point = field.solve(guesses)
        if field.failure:
            raise field.failure
        return _lasting(field, point)
    near = None if run.is_gone else field.solve(guesses[:1])
    return _lasting(field, near or field.solve(guesses[1:]))


def _lasting(field: ClosedLoopField, point: LoopEquilibrium | None) -> LoopEquilibrium | None:
    if point and (names := field.supplies_in_use(point)):
        raise _unanalysable(
            f'the supply of "{names[0]}" is still being used when the run ends, so the loop is not at rest; '
            "without a supply, a measure is analysed as if it lasted"
        )
    return point


def _equilibrium(field: ClosedLoopField, run: LateRun, ends: bool) -> LoopEquilibrium:
    """The one that the run is at or circles, as far as that can be told."""

    def disease_free() -> LoopEquilibrium | None:
        last = np.r_[run.states[-1].ravel(), run.efforts[-1]]
        point = field.solve(last[None], endemic=False)
        return _lasting(field, point) if point and _is_disease_free(field, point) else None

    point = disease_free() if run.is_gone or ends else None
    if not (point or ends):
        point = _endemic(field, run) or disease_free()
    if point is None:
        raise _unanalysable(
            "no equilibrium with infection was found, and the run has not come to one without"
        )
    return point


def _is_disease_free(field: ClosedLoopField, point: LoopEquilibrium) -> bool:
    """Whether the infection stays away: none is imported, and a trace of it fades."""
    vector_field = replace(field.vector_field, efforts=field.signals(point).tolist())
    arriving = vector_field.balance(point.states[None])[0][0, vector_field.infected]
    return not arriving.any() and field.growth_rate(point, ()) < 0


def _planned_point(
    vector_field: VectorField, outbreak: Outbreak | None
) -> tuple[ClosedLoopField, LoopEquilibrium | None]:
    """Planning is slow, so the search starts from day 0, unless there is a run already."""
    (policy,) = vector_field.model.policies
    if policy.prefix + "until" in policy.paths:
        raise _unanalysable("every plan reaches one last day, so the planner's law changes as that day nears")
    states = vector_field.start() if outbreak is None or outbreak._states is None else outbreak._states[-1:]
    field = ControlledField(vector_field, _checked(vector_field), states[0])
    return field, _endemic(field, LateRun(np.zeros(1), states, np.zeros((1, 1)), np.zeros(1), False))


def _planned(vector_field: VectorField, ends: bool, outbreak: Outbreak | None) -> ClosedLoop:
    feedbacks = read_feedback(vector_field)
    run = planned_run(vector_field, feedbacks, outbreak)
    notes = _caveats(vector_field, feedbacks)
    try:
        if ends:
            raise _unanalysable("the infection dies out, and only a run of the planner shows in what state")
        field, point = _planned_point(vector_field, outbreak)
        if point is None:
            raise _unanalysable("no equilibrium with infection was found")
        found = _with_roots(field, point, notes)
    except EpiloopError as error:
        return replace(run, why_not_analysed=error.message)
    if found._loop:
        notes.append(
            "The margins and the range of ascertainment are for a planner that keeps its own assumptions while the "
            "true sensor or gain changes, as under --set."
        )
    return replace(found, limit_cycle=run.limit_cycle, notes=(*notes, *run.notes * (run.state is None)))


def _analysed(fields: _LoopFields, ends: bool) -> ClosedLoop:
    feedbacks = _checked(fields.running)
    try:
        sliding = _sliding_mode(fields, with_sliding(fields.running, feedbacks), ends)
    except EpiloopError:
        sliding = None
    if sliding and sliding.sliding and sliding.stable:
        return sliding
    try:
        found = _as_it_runs(fields, feedbacks, ends)
    except EpiloopError:
        if sliding is None:
            raise
        return sliding  # the relay chatters on its way there
    # A relay that rests at the stated ascertainment may slide at another.
    return (
        replace(found, stable_ascertainment=sliding.stable_ascertainment)
        if sliding and found.state
        else found
    )


def _sliding_mode(fields: _LoopFields, feedbacks: Sequence[Feedback], ends: bool) -> ClosedLoop | None:
    """The equilibrium of Filippov's solution. None unless a relay can chatter."""
    if not (run := _sliding_run(fields.running, feedbacks)):
        return None
    field = _field(fields, feedbacks, run)
    point = _equilibrium(field, run, ends)
    loop = field.linear_loop(point, field.feedbacks)
    notes = _caveats(fields.running, feedbacks)
    relays = [each for each in loop.feedbacks if each.slides]
    if not relays:
        return replace(_with_roots(field, point, notes), notes=tuple(notes))
    notes.append(
        "The relay chatters, so its report stays on the threshold, and its effort is the share of the time that it is "
        "on (a sliding mode). Any delay, hysteresis or review makes that a limit cycle, so there are no margins."
    )
    roots = linearised_loop(field, point, [], margins=False)[1]
    found = _classified(_at(field, point), loop.growth_rate, roots[np.abs(roots) < FASTEST_ROOT])
    if found.stable and (window := max(each.window for each in relays)):
        notes.append(
            f"The report is a mean over {days_in_words(f'{window:g}')}, which hides a ripple of that period in the "
            "effort. The roots leave it out."
        )
    ranges = _ascertainments(field, point, notes)
    return replace(found, sliding=True, critical_delay=0.0, stable_ascertainment=ranges, notes=tuple(notes))


def _as_it_runs(fields: _LoopFields, feedbacks: Sequence[Feedback], ends: bool) -> ClosedLoop:
    run, cycle = long_run(fields.running, feedbacks)
    notes = _caveats(fields.running, feedbacks)
    if cycle and not rests(feedbacks, run):
        return ClosedLoop(stable=False, period=cycle.period, limit_cycle=cycle, notes=tuple(notes))
    try:
        field = _field(fields, feedbacks, run)
        found = _with_roots(field, _equilibrium(field, run, ends), notes)
    except ComputationError as error:
        if not cycle:
            raise
        if isinstance(error, SwitchingRuleError):
            notes.append(f"T{error.message[1:]}.")
            return ClosedLoop(stable=False, period=cycle.period, limit_cycle=cycle, notes=tuple(notes))
        # Seasons or yearly ageing may drive a cycle in a model that has no equilibrium.
        return ClosedLoop(
            period=cycle.period, limit_cycle=cycle, why_not_analysed=error.message, notes=tuple(notes)
        )
    growth_rate = found.eigenvalues[0][0] if found.eigenvalues else -math.inf
    if found.stable is False and not cycle:
        cycle = long_run(fields.running, feedbacks, 10 * DAYS)[1]
    elif cycle and -1 < growth_rate * np.ptp(run.times) < 0:  # waves that die down too slowly to see
        cycle = None
    return replace(found, limit_cycle=cycle, notes=tuple(notes))


def _at(field: ClosedLoopField, point: LoopEquilibrium) -> ClosedLoop:
    vector_field = field.vector_field
    efforts, reports = field.shown(point)
    return ClosedLoop(
        state=vector_field.by_compartment(field.limits(point)),
        infected=float(point.states[vector_field.carriers].sum()),
        effort=efforts,
        report=reports,
    )


def _classified(found: ClosedLoop, growth_rate: float, roots: Complexes) -> ClosedLoop:
    stable = growth_rate < 0 if abs(growth_rate) > ROUNDING else None
    shown = roots[: _MOST_ROOTS + (roots[_MOST_ROOTS - 1 : _MOST_ROOTS].imag > 0).sum()]
    return replace(
        found,
        stable=stable,
        eigenvalues=real_imaginary(shown),
        period=next((period_of(root.imag) for root in shown[:3] if root.imag > 1e-7), None),
        why_not_analysed="a characteristic root lies on the imaginary axis" if stable is None else None,
    )


def _with_roots(field: ClosedLoopField, point: LoopEquilibrium, notes: list[str]) -> ClosedLoop:
    """The equilibrium with its roots, its margins and its range of ascertainment."""
    try:
        notes += field.check_laws(point)
    except NotDifferentiableError as error:
        return replace(_at(field, point), why_not_analysed=error.message)
    if point.is_endemic and (moved := moved_by_any_trend(field, point)):
        notes.append(
            f'The index of "{moved[0]}" is so near an edge that the slightest rise or fall of the reports changes '
            "the level. So the equilibrium is unstable, and has no roots."
        )
        return replace(
            _at(field, point), stable=False, stable_ascertainment=_ascertainments(field, point, notes)
        )
    loop, roots, small = linearised_loop(field, point, notes)
    found = _classified(_at(field, point), loop.growth_rate, roots)
    notes += spent_notes(field.vector_field, point.states)
    acting = {each.name for each in loop.feedbacks}
    idle = [*dict.fromkeys(each.name for each in field.feedbacks if each.name not in acting)]
    if point.is_endemic and idle:
        names = ", ".join(f'"{name}"' for name in idle[:5]) + " and others" * (len(idle) > 5)
        notes.append(
            f"A small change in the reports does not change the effort of {names}, so that loop is open."
        )
    found = with_margins(found, loop, small, notes)
    return replace(found, stable_ascertainment=_ascertainments(field, point, notes))


def _ascertainments(
    field: ClosedLoopField, point: LoopEquilibrium, notes: list[str]
) -> tuple[tuple[float, float], ...] | None:
    if not point.is_endemic:
        return None
    if any(each.rule.decide and not (each.rule.linear_law or switches(each)) for each in field.feedbacks):
        notes.append(
            "A rule with no linear law may leave its rest at another ascertainment, so none was tried."
        )
        return None
    return stable_ascertainment(field, point, notes)


def _caveats(vector_field: VectorField, feedbacks: Sequence[Feedback]) -> list[str]:
    notes = []
    linear = [
        each for each in feedbacks if (each.rule.linear_law and not each.slides) or not each.rule.decide
    ]
    if any(each.is_noisy for each in feedbacks):
        notes.append("Noise and missing reports are left out. With them, even a stable loop keeps swinging.")
    if len({is_sampled(each) for each in linear}) > 1 and not vector_field.model.discrete:
        notes.append("Beside a sampled rule, a continuous one is taken to decide four times a day.")
    if len({each.delay for each in linear}) > 1:
        notes.append("The sensors' delays differ. The critical delay is one that all of them would share.")
    if any(change.when is not None for change in vector_field.model.changes):
        notes.append('The roots and margins leave out changes with "when".')
    return notes

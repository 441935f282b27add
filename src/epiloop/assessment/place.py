"""The assessment of one place."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epiloop.arguments import require
from epiloop.assessment.epidemic import DEFAULT_MODEL, Epidemic, prepare
from epiloop.assessment.estimation.natural_history import threshold
from epiloop.assessment.hindcast import hindcasts
from epiloop.assessment.policy.capacity import read_capacity
from epiloop.assessment.policy.offer import on_offer
from epiloop.assessment.policy.scenario import saved_plan
from epiloop.assessment.previous import PreviousResults, check_comparable
from epiloop.assessment.projection.pipeline import Projected, project
from epiloop.assessment.projection.projections import BEDS
from epiloop.assessment.recommendation import recommend
from epiloop.assessment.reports import not_cases
from epiloop.assessment.results import Assessment
from epiloop.assessment.scope import place_name, with_notes_on_rows_used
from epiloop.assessment.situation import situation
from epiloop.assessment.verdict import advice, caveats
from epiloop.assessment.verdict.changes import changes_since
from epiloop.assessment.verdict.situation import DEFAULT_DISEASE, assumed, described, is_slowing
from epiloop.assessment.verdict.two_sentences import two_sentences
from epiloop.errors import EpiloopError, InputError, warn
from epiloop.inference.extensions import with_selections
from epiloop.interval import Interval, interval_of
from epiloop.model.definition import Model
from epiloop.model.diseases.disease import Disease
from epiloop.model.diseases.suggestion import suggest_disease
from epiloop.model.labels import labels_of
from epiloop.model.measure_definition import Measure
from epiloop.observation.families import FamilyName
from epiloop.observation.model import ObservationModel
from epiloop.observation.series import Observations, read_observations
from epiloop.readers.formats.tables import load_table
from epiloop.readers.options import ReadOptions, Source, check_options

DRAWS = 500
PROJECTIONS_A_DRAW = 2


@dataclass(frozen=True, kw_only=True)
class AssessmentJob:
    """The arguments of `assess` that every place shares. `overrides` are the values that the disease took."""

    source: str
    model: Model
    disease: Disease | None
    overrides: Mapping[str, Any]
    parameters: Mapping[str, Any] | None
    immune: float | None
    observe: Mapping[str, str] | None
    column: str | None
    days: int
    delay: float
    most_restriction: float
    family: FamilyName
    seed: int
    place: str | None = None
    by: str | None = None
    previous: PreviousResults | None = None
    measures: Mapping[str, Measure] | None = None


def assess_place(
    job: AssessmentJob,
    table: Source,
    options: ReadOptions,
    population: float | None,
    capacity: Mapping[str, float | str] | None,
) -> Assessment:
    epidemic, given = prepare(job.model, population, job.parameters, job.family, job.disease)
    model = epidemic.model
    epidemic = _with_immunity(epidemic, job.immune)
    table = _loaded(job, table, options)
    whole = _read(job, model, table, options)
    place = place_name(job.place, options, job.by)
    default = DEFAULT_DISEASE if model.name == DEFAULT_MODEL else None
    disease = job.disease.name if job.disease else default
    previous = job.previous.of_place(place) if job.previous else None
    if previous:
        check_comparable(previous, disease, place, epidemic.population, whole)
    misread = []
    hints = [whole.series[0].column, str(options.get("target") or ""), job.source]
    if not job.observe and (other := not_cases(model, hints)):
        column = whole.series[0].column
        misread.append(
            f'"{column}" is read as cases, but seems to count {other}. If so, add --observe {other}={column}.'
        )
    limits = read_capacity(model, capacity, whole)
    # Capacities and triggers are in the model's own numbers, so an ascertainment belongs in the model.
    for name in ObservationModel(whole, epidemic.family, epidemic.settings).given:
        if name.endswith(".reported"):
            hint = "State the share in the model, as a factor of the output."
            raise InputError("E002", f'assess cannot model "{name}"', hint=hint)
    names = [*(each.name for each in whole.series), *limits.limits]
    epidemic = replace(epidemic, model=with_selections(model, names))

    measures, left_out = on_offer(epidemic, job.measures, limits)

    random = np.random.default_rng(job.seed)
    projected = project(epidemic, whole, job.days, DRAWS, PROJECTIONS_A_DRAW, random)
    present = projected.present
    found = situation(projected)
    used = with_notes_on_rows_used(
        whole,
        projected.data,
        epidemic.is_seasonal or found.intensity is not None,
        lambda since, count: _read(job, model, table, {**options, "since": since}, count < len(whole.series)),
    )
    notes = [
        *used.notes,
        *misread,
        *limits.notes,
        *left_out,
        *["The model's own policy is set aside."] * bool(job.model.policies),
    ]
    if job.model.priors:
        notes.append(
            f"Only fit reads [priors], so those of {', '.join(job.model.priors)} are not used."
            " State a parameter's uncertainty as its `plausible` range."
        )
    for note in notes:
        warn(note)
    advised = recommend(projected, limits, measures, job.delay, job.most_restriction, random.spawn(1)[0])
    checks = hindcasts(epidemic, whole, projected, list(limits.limits), random)

    rt = interval_of(present.rt)
    growth = interval_of(present.growth)
    is_growing = present.growth > 0
    probability = float(np.mean(is_growing if present.is_over is None else is_growing & ~present.is_over))
    generation_time = _generation_time(epidemic, projected)
    hints += [each.column for each in whole.series[1:]]
    hints += map(str, (options.get("where") or {}).values())
    hints.append(model.name)
    doubts = [
        *caveats.other_disease(epidemic, generation_time),
        *caveats.other_era(projected),
        *present.caveats,
        *projected.projections.doubts,
    ]
    result = Assessment(
        verdict=(
            assumed(epidemic, generation_time, suggest_disease(*hints)),
            *described(found, projected, rt, growth, probability),
            *advice.sentences(advised, whole),
            *caveats.unobserved(projected, limits, found),
            *doubts,
            *caveats.misses(checks),
        ),
        disease=disease,
        generation_time=generation_time,
        series=projected.history.series.name,
        period=projected.history.period,
        probability_of_growth=probability,
        nowcast=found.nowcast,
        outlook=found.outlook,
        peak_ahead=found.peak_ahead,
        peak_date=found.peak_date,
        peak_is_bounded=found.peak_is_bounded,
        beds_needed=found.beds_needed,
        intensity=found.intensity,
        outbreak=found.outbreak,
        rt=rt,
        growth_rate=growth,
        recommended=advised.chosen.name if advised.chosen else None,
        delay_margin=advised.chosen.delay_margin if advised.chosen else None,
        options=advised.options,
        optimal=advised.optimal,
        stress=advised.stress,
        advice=two_sentences(advised, projected, found.chart),
        advised=advised.best.name if advised.best else None,
        slack=advised.slack,
        after_horizon=advised.after_horizon,
        most_sensitive_to=advised.most_sensitive_to,
        _plan=saved_plan(projected.epidemic, advised.evaluator, advised.strategy, whole),
        hindsight=checks,
        source=job.source,
        model=model.name,
        as_of=whole.date(projected.history.now),
        population=epidemic.population,
        days=job.days,
        capacity=limits.limits,
        readings=whole.readings,
        estimates=present.estimates,
        assumptions=(
            *caveats.assumptions(projected, {**job.overrides, **given}),
            *advice.assumptions(advised, whole),
        ),
        notes=(*notes, *advised.notes),
        _fitted=present.fitted,
        _rt_path=present.rt_path,
        _chart=found.chart,
        _units=limits.units,
        place=place,
        day=projected.history.now,
        cautions=caveats.for_brief(
            projected, limits, found, doubts, checks, is_slowing(found, projected, growth, probability)
        ),
        _labels=labels_of(model),
        _disease=job.disease.label if job.disease else None,
    )
    if previous is None:
        return result
    changes = changes_since(previous, result, whole)
    return replace(result, changes=changes, verdict=(*result.verdict, *changes.sentences))


def _loaded(job: AssessmentJob, source: Source, options: ReadOptions) -> Source:
    """The file, read once for all that is asked of it."""
    check_options(options)
    columns = (*(job.observe or {}).values(), job.column, options.get("date_column"))
    return load_table(source, options, tuple(name for name in columns if name and isinstance(name, str)))


def _read(
    job: AssessmentJob, model: Model, table: Source, options: ReadOptions, only_first: bool = False
) -> Observations:
    observe = dict(list(job.observe.items())[:1]) if job.observe and only_first else job.observe
    return read_observations(model, table, observe, job.column, options, ("weekdays",), counts_for="assess")


def _with_immunity(epidemic: Epidemic, immune: float | None) -> Epidemic:
    """With the susceptible share that `immune` leaves, or that an initial value does in place of the disease's."""
    model = epidemic.model
    stated = [name for name in model.people if name in epidemic.fixed and name not in (*model.infected, BEDS)]
    if immune is not None:
        require("immune", immune, 0, 0.999)
        if stated:
            raise InputError(
                "U001", f'give either the immune share or the initial value of "{stated[0]}", not both'
            )
        return replace(epidemic, susceptible=(1 - immune, 1 - immune))
    if not (stated and epidemic.disease):
        return epidemic
    share = max(float(epidemic.start[model.people[0]].sum()) / epidemic.population, 0.001)
    return replace(epidemic, susceptible=(share, share))


def _generation_time(epidemic: Epidemic, projected: Projected) -> Interval | None:
    """None for a model in which it has no meaning, as where some of the infected never recover."""
    drawn = projected.present.values
    values = {name: each for name, each in drawn.items() if name in epidemic.model.parameters}
    try:
        times = threshold(epidemic, values)[1]
    except EpiloopError:
        return None
    return interval_of(times) if np.isfinite(times).all() else None

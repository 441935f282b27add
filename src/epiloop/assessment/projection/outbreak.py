"""A small outbreak, in which chance matters: the particle filter for today, and the binomial engine from then on.

The filter follows weekly totals. Cases may be imported up to the last one reported, so the probabilities that the
outbreak is over, or will die out, are those with no further importation. Superspreading is in the disease's model.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import MappingProxyType

import numpy as np

from epiloop.analysis.effective_r import reproduction_at
from epiloop.assessment.epidemic import Epidemic, infections_of_people
from epiloop.assessment.estimation.disease_priors import Informed
from epiloop.assessment.estimation.natural_history import Z, per_infection, prior_quantile, threshold
from epiloop.assessment.estimation.pool import still_susceptible
from epiloop.assessment.estimation.present import HARDLY_NARROWED, Present
from epiloop.assessment.estimation.priors import UncertainInput, uncertain_parameters
from epiloop.assessment.estimation.structure import at_state, susceptible_compartments
from epiloop.assessment.projection.conditioning import weekly_knots
from epiloop.assessment.projection.projections import Projections
from epiloop.assessment.projection.random_walks import Response
from epiloop.assessment.reports import WEEK, SeriesHistory
from epiloop.assessment.results import FittedSeries, ParameterEstimate
from epiloop.engines.base import Columns
from epiloop.engines.request import Request
from epiloop.errors import InputError
from epiloop.forecasting.seasons.curves import Normal
from epiloop.inference.extensions import TRANSMISSION, with_parameters, with_transmission
from epiloop.interval import Interval, interval_of
from epiloop.model.definition import Change, Flow, Model, Parameter
from epiloop.model.expressions.tree import Floats, Name, Number
from epiloop.model.loading.overrides import with_values
from epiloop.model.units import counts_flows
from epiloop.observation.model import ObservationModel
from epiloop.observation.noise import series_likelihood
from epiloop.observation.series import Observations, ObservedSeries

# An outbreak is small with fewer infections than this in the last four weeks.
_SMALL = 200
# The filter starts this many weeks back, or five before the last case.
_WEEKS = 10
_MOST_WEEKS = 52
_PARTICLES_A_RUN = 5
_FEWEST_AFTER_LEAP = 2
# Priors, as the standard deviation of a logarithm: on Rt around 1, on its daily change, and on the imports a day.
_RT_SD = 0.6
_START_SD = 0.5
_DAILY_SD = 0.04
_IMPORTS = Normal(math.log(0.02), 1.2)
_IMPORT = "importation_from_outside"
_IMPORT_RATE = "(imports)"
# Late reports move cases between weeks, the more so if they come in batches.
_LEAST_NOISE = 0.15
_LEAST_NOISE_IN_BATCHES = 0.3
_DEGENERATE = (
    "Take care: these reports are too abrupt for the model, as when cases come in a batch, so the intervals may be"
    " too narrow."
)


def is_small(informed: Informed, history: SeriesHistory) -> bool:
    """Whether chance matters, in a model of one population that can be started on any day."""
    epidemic = informed.epidemic
    model = epidemic.model
    if informed.season or not informed.ascertainment or epidemic.settings:
        return False
    sources = susceptible_compartments(model)
    has_immune = len(_passing(model)) + 1 < len(model.compartments)
    if model.strata or model.changes or model.discrete or sources != model.people[:1] or not has_immune:
        return False
    recent = history.weekly[-4:]
    recent = recent[~np.isnan(recent)]
    return bool(recent.size and 4 * recent.mean() / informed.ascertainment < _SMALL)


def _recent_weeks(history: SeriesHistory, data: Observations) -> ObservedSeries:
    weeks = history.by_week()
    weeks = weeks.subset(weeks.ends > history.now - WEEK * _MOST_WEEKS)
    if not weeks.values.any():
        message = f'"{weeks.column}" has no week with a case in the year to {data.when(history.now)}'
        raise InputError("E003", message, hint="If dates with no row had no case, add --absent zero.")
    with_cases = weeks.ends[weeks.values > 0]
    begin = min(history.now - WEEK * _WEEKS, with_cases[-1] - 5 * WEEK)
    return weeks.subset(weeks.ends >= with_cases[with_cases > begin][0])


def _passing(model: Model) -> list[str]:
    """The compartments that the infected pass through."""
    susceptible = model.people[0]
    sources = {flow.source for flow in model.flows.values() if flow.target != susceptible}
    return [name for name in model.compartments if name in sources and name != susceptible]


def _filtered_model(informed: Informed, weeks: ObservedSeries, unknowns: list[UncertainInput]) -> Model:
    """At the prior medians, with Rt at 1 and imports, in the steady state of the first weeks' reports."""
    epidemic = informed.epidemic
    model = with_values(epidemic.model, {each.name: Number(each.start) for each in unknowns})
    epidemic = replace(epidemic, model=model)
    infection = model.flows[infections_of_people(model)[0]]
    stays = per_infection(epidemic, _passing(model), {})
    daily = weeks.values[:2].mean() / WEEK / (informed.ascertainment or 1)
    state = {name: daily * stays.get(name, np.zeros(1)) for name in model.compartments}
    state[model.people[0]] = np.array([epidemic.population])
    numbers = {TRANSMISSION: float(threshold(epidemic, {})[0][0]), _IMPORT_RATE: math.exp(_IMPORTS.mean)}
    model = with_parameters(
        with_transmission(model), {name: Parameter(Number(x)) for name, x in numbers.items()}
    )
    importation = Flow({}, infection.gives, Name(_IMPORT_RATE), per_person=False)
    stop = Change(Number(float(weeks.ends[weeks.values > 0][-1])), scale={_IMPORT_RATE: Number(0.0)})
    flows = MappingProxyType({**model.flows, _IMPORT: importation})
    return at_state(replace(model, flows=flows, changes=(stop,)), state)


def small_outbreak(
    informed: Informed,
    data: Observations,
    history: SeriesHistory,
    runs: int,
    days: int,
    random: np.random.Generator,
    since: ObservedSeries | None = None,
) -> tuple[Present, Projections, Callable[[int, np.random.Generator], Projections]]:
    """The last result projects other particles. `since` holds the weeks to follow, in place of the recent ones."""
    from epiloop.inference.filters.kalman import KalmanFilter  # slow to import
    from epiloop.inference.filters.particle import particle_filter

    epidemic = informed.epidemic
    dated = since or _recent_weeks(history, data)
    begin = dated.starts[0]
    weeks = replace(dated, starts=dated.starts - begin, ends=dated.ends - begin)
    unknowns = uncertain_parameters(epidemic.model, epidemic.fixed)
    model = _filtered_model(informed, weeks, unknowns)

    prior_sds = {each.name: _prior_sd(each) for each in unknowns} | {_IMPORT_RATE: _IMPORTS.sd}
    drift = dict.fromkeys(prior_sds, 0.0) | {TRANSMISSION: _DAILY_SD}
    start = KalmanFilter(model, [weeks.name], drift=drift, drift_prior_sd=prior_sds | {TRANSMISSION: _RT_SD})
    # In a steady state each stage of a compartment has as many. The size of that state is uncertain as a whole.
    same = np.equal.outer(start.owners, start.owners)
    steady = same @ start.mean[: start.size] / same.sum(axis=1)
    start.restart(steady, (_START_SD * steady * (start.owners != model.people[0]))[:, None])
    observed = replace(data, series=(weeks,), origin=data.date(begin))
    likelihood = series_likelihood(ObservationModel(observed, epidemic.family), weeks, None, True, False)
    if epidemic.family.has_dispersion:
        least = _LEAST_NOISE_IN_BATCHES if history.comes_in_batches else _LEAST_NOISE
        likelihood = replace(likelihood, noise=max(likelihood.noise, least))
    times = np.union1d(np.r_[weeks.starts, weeks.ends], history.now - begin)
    found = particle_filter(
        start, [likelihood], observed, _PARTICLES_A_RUN * runs, int(random.integers(2**32)), times
    )
    leap = int(np.argmax(found.innovations[0][:, 2]))
    if found.is_degenerate and 0 < leap <= len(dated.values) - _FEWEST_AFTER_LEAP and dated.values[leap]:
        # Only particles with an extreme Rt survive a leap, which is more likely a chain that had gone unseen.
        later = dated.subset(dated.ends >= dated.ends[leap])
        return small_outbreak(informed, data, history, runs, days, random, later)

    assert found.particles is not None
    rows, spare = np.split(random.permutation(found.particles), [runs])
    states = rows[:, : start.size]
    values = start.values_at(rows)
    rt, growth = reproduction_at(start.model, values, states[..., None], times[-1])
    is_over = np.asarray(states[:, np.isin(start.owners, model.infected)].sum(axis=1) == 0)
    means, sds, _ = found.innovations[0].T
    earlier = history.weekly[: round((begin - history.now) / WEEK)]
    before = float(np.nansum(earlier)) / (informed.ascertainment or 1) / epidemic.population

    def pool(states: Floats, random: np.random.Generator) -> tuple[Floats, tuple[str, ...]]:
        infected = np.maximum(1 - states[:, 0] / epidemic.population, 0)
        return still_susceptible(replace(epidemic, infected_before=before), infected, random)

    susceptible, caveats = pool(states, random)
    present = Present(
        rt=rt,
        growth=growth,
        susceptible=susceptible,
        states=states,
        values=values,
        is_over=is_over,
        rt_path=(times + begin, found.filtered[:, :, -1].T),
        estimates=tuple(_estimate(each, values[each.name]) for each in unknowns),
        fitted=(FittedSeries(dated, np.maximum(means + np.array([[0], [-Z], [Z]]) * sds, 0)),),
        caveats=(*caveats, *[_DEGENERATE] * found.is_degenerate),
        method=(
            f"The outbreak is small, so a particle filter follows the weekly totals from {data.when(dated.ends[0])}"
            " on a stochastic model. Rt starts near 1, and follows a random walk of"
            f" {_DAILY_SD * math.sqrt(WEEK):.0%} a week.",
            "Cases may have been imported up to the last one reported. None is imported after it.",
        ),
    )
    projections = _projected(epidemic, present, start.owners, data, history, days, random)

    def further(count: int, random: np.random.Generator) -> Projections:
        states = spare[:count, : start.size]
        values = start.values_at(spare[:count])
        rt = reproduction_at(start.model, values, states[..., None], times[-1])[0]
        other = replace(present, rt=rt, susceptible=pool(states, random)[0], states=states, values=values)
        return replace(
            _projected(epidemic, other, start.owners, data, history, days, random), model=projections.model
        )

    return present, projections, further


def _prior_sd(unknown: UncertainInput) -> float:
    """On the scale of the filter's random walks: the logit for a share, and else the logarithm."""
    ends = np.array(unknown.prior)
    return float(np.ptp(np.log(ends / (1 - ends) if unknown.high == 1 else ends))) / (2 * Z)


def _estimate(unknown: UncertainInput, draws: Floats) -> ParameterEstimate:
    prior_sd = np.ptp(unknown.transform.forward(prior_quantile(unknown, np.array([0.0, 1.0]))))
    assumed = bool(unknown.transform.forward(draws).std() > HARDLY_NARROWED * prior_sd)
    before = Interval(unknown.start, *unknown.prior)
    return ParameterEstimate(unknown.name, unknown.about, before, interval_of(draws), assumed)


def _projected(
    epidemic: Epidemic,
    present: Present,
    owners: np.ndarray,
    data: Observations,
    history: SeriesHistory,
    days: int,
    random: np.random.Generator,
) -> Projections:
    """The filter took everyone as susceptible. Each run now keeps its own pool, at the same Rt."""
    assert epidemic.disease is not None
    model = with_transmission(epidemic.model)
    runs = len(present.rt)
    assert present.states is not None
    states = present.states.copy()
    left = np.clip(np.round(present.susceptible * epidemic.population), 1, np.maximum(states[:, 0], 1))
    # Those out of reach count as immune.
    immune = np.flatnonzero(~np.isin(owners, _passing(model)))[1]
    states[:, immune] += states[:, 0] - left
    level = present.values[TRANSMISSION] * states[:, 0] / left
    states[:, 0] = left

    response = Response.of(epidemic.disease, present.rt, random)
    values = {name: each for name, each in present.values.items() if name != _IMPORT_RATE} | {
        TRANSMISSION: level
    }
    logs = np.zeros(runs)
    changes = []
    for day in weekly_knots(days):
        logs = logs + response.step(logs)
        name = f"(transmission from {day:g})"
        values[name] = level * np.exp(logs)
        changes.append(Change(Number(WEEK + day), set={TRANSMISSION: Name(name)}))
    inputs = {name: Parameter(Number(1.0)) for name in values if name not in model.parameters}
    model = at_state(replace(with_parameters(model, inputs), changes=tuple(changes)), epidemic.start)

    observation = ObservationModel(replace(data, series=(history.series,)), epidemic.family)
    noise = series_likelihood(observation, history.series, None, True, False).noise
    return Projections(
        model=model,
        values=values,
        runs=runs,
        first=history.now - WEEK,
        now=history.now,
        days=days,
        observation=observation,
        noise=lambda _, means: epidemic.family.sample(means + 1e-12, noise**2, random).astype(float),
        method=response.method,
        origin=history.now - WEEK,
        is_stochastic=True,
        options={},
        run=partial(_run_from, states, int(random.integers(2**32))),
    )


def _run_from(states: Floats, seed: int, engine: str, request: Request) -> Columns:
    """Runs that are at `states` a week after their start. That week, run from the same states, fills the sensors."""
    from epiloop.engines.stochastic.binomial import BinomialEngine  # slow to import
    from epiloop.engines.stochastic.runs import StochasticRuns

    states = states[: request.runs]
    runs = StochasticRuns(BinomialEngine(), replace(request, seed=seed), rounds_start=True)
    runs.advance(np.zeros(1))
    # Measures add their counters after the model's own states.
    own = slice(states.shape[1])
    runs.states[:, own] = states
    before = runs.advance(request.times[request.times <= WEEK])
    runs.states[:, own] = states
    after = runs.advance(request.times[request.times >= WEEK])
    # Today's flows were counted in that week, and today's numbers present are those just set.
    flows = {name: counts_flows(request.model, name) for name in after}
    return {
        name: np.concatenate(
            [before[name], column[:, 1:]] if flows[name] else [before[name][:, :-1], column], axis=1
        )
        for name, column in after.items()
    }

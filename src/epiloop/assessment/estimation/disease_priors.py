"""Priors from a disease's values and the file's past: on the season, the ascertainment and the susceptible pool.

A season's reports are the population × the attack rate × the reports for each infection. The disease gives ranges for
the last two. Earlier seasons narrow the last, by a Kalman update on the log scale.
"""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from epiloop.assessment.epidemic import Epidemic
from epiloop.assessment.estimation.natural_history import Z, log_effects, prior_quantile
from epiloop.assessment.estimation.priors import UncertainInput, uncertain_parameters
from epiloop.assessment.numbers import count
from epiloop.assessment.reports import WEEK, WINDOW, SeriesHistory
from epiloop.errors import InputError
from epiloop.forecasting.seasons.curves import Normal, SeasonPrior, continue_season, week_of_year
from epiloop.forecasting.seasons.history import earlier_seasons
from epiloop.inference.extensions import with_parameters
from epiloop.model.diseases.disease import Disease
from epiloop.model.expressions.tree import Floats

# An assumption: where only a community is at risk, it has at least so many people, however small the place.
_LEAST_AT_RISK = (500, 20_000)
# In prior standard deviations.
_CONFLICT = 3.0
_FURTHEST = 15.0
# Reports that would need more of the population than this to have been infected show a higher ascertainment.
_MOST_INFECTED = 0.4
# The rest of a season is judged from so many season curves, over so many weeks.
_CURVES = 200
_WEEKS_AHEAD = 26
_NOTHING = math.log(1e-12)


@dataclass(frozen=True)
class Informed:
    """`season` is None for a disease without seasons, and `ascertainment`, the reports for each infection, where the
    first series is a number present.
    """

    epidemic: Epidemic
    season: SeasonPrior | None = None
    ascertainment: float | None = None
    caveats: tuple[str, ...] = ()


def informed(epidemic: Epidemic, history: SeriesHistory, date: datetime.date | None) -> Informed:
    """`date` is that of the last report."""
    disease = epidemic.disease
    if disease is None:
        return Informed(epidemic)
    season = SeasonPrior.of(disease) if disease.seasonal else None
    epidemic = replace(epidemic, susceptible=_pool(epidemic, disease))
    is_count = history.series.is_count
    if not (is_count or season):
        return Informed(epidemic)
    name = history.series.name
    unknowns = uncertain_parameters(epidemic.model, epidemic.fixed)
    ratio, effects = log_effects(epidemic, name, unknowns)
    # One day in a compartment adds a seventh to the sum of its weekly values.
    ratio -= 0 if is_count else math.log(WEEK)
    if ratio < _NOTHING:
        raise InputError("E010", f'"{name}" does not follow from infections in model "{epidemic.model.name}"')
    weeks = np.nan_to_num(history.weekly)
    # The log of the reports for each infection, less its prior median, as the file has it; and the error of that.
    evidence = None
    if season:
        from scipy.ndimage import uniform_filter1d  # slow to import

        attack = _log_normal(disease, "attack_rate")
        total = Normal(math.log(epidemic.population) + attack.mean + ratio, math.hypot(attack.sd, *effects))
        if is_count:
            season = replace(season, total=total.exponential_range)
        if is_count and (earlier := earlier_seasons(history.weekly)):
            gap = float(np.mean([math.log(each.values.sum()) for each in earlier[-3:]])) - total.mean
            evidence = Normal(gap, attack.sd)
        # Earlier seasons are in the disease's immunity already.
        weeks = weeks[-52:]
        weeks = weeks[np.argmin(uniform_filter1d(weeks, 5, mode="nearest")) :]
        # Projections that outgrew the population would force transmission up without end.
        gap = math.log(max(weeks.sum() + _rest_of_season(history, season, date), 1)) - total.mean
        if attack.mean + gap - (evidence.mean if evidence else 0) > math.log(_MOST_INFECTED):
            evidence = Normal(gap, attack.sd)
    least = math.log(max(weeks.sum(), 1) / (_MOST_INFECTED * epidemic.population)) - ratio
    if least > (evidence.mean if evidence else 0):
        evidence = Normal(least, 0.25)
    caveats = []
    if evidence:
        spread = max(math.hypot(evidence.sd, *effects), 1e-6)
        epidemic = _updated(epidemic, unknowns, effects / spread, evidence.mean / spread)
        ratio += float(effects @ effects) / spread**2 * evidence.mean
        if abs(evidence.mean) > _CONFLICT * spread:
            caveats.append(
                f"Take care: the file has about {count(math.exp(abs(evidence.mean)), 1)} times"
                f" {'more' if evidence.mean > 0 else 'fewer'} {name} than the disease's values give in this population,"
                " so beds and what a rule achieves may be far off. Check the population, and what the column counts."
            )
    if not is_count:
        return Informed(epidemic, season, None, tuple(caveats))
    before = float(weeks[: -WINDOW // WEEK].sum()) / math.exp(ratio) / epidemic.population
    return Informed(replace(epidemic, infected_before=before), season, math.exp(ratio), tuple(caveats))


def _rest_of_season(history: SeriesHistory, season: SeasonPrior, date: datetime.date | None) -> float:
    """The median sum of the weekly reports to come. Its own seed keeps the priors the same for any other."""
    random = np.random.default_rng(0)
    paths = continue_season(
        history.weekly, np.zeros((_CURVES, 0)), _WEEKS_AHEAD, random, season, week_of_year(date)
    )
    return float(np.median(paths.sum(axis=1)))


def _updated(
    epidemic: Epidemic, unknowns: Sequence[UncertainInput], shares: Floats, innovation: float
) -> Epidemic:
    """Each prior, given a standardised `innovation` with which it has the correlation in `shares`."""
    parameters = dict(epidemic.model.parameters)
    for each, share in zip(unknowns, shares, strict=True):
        ends = np.clip(share * innovation, -_FURTHEST, _FURTHEST) + np.array([-Z, Z]) * math.sqrt(
            max(1 - share**2, 1e-4)
        )
        low, high = prior_quantile(each, ends).tolist()
        parameters[each.name] = replace(parameters[each.name], plausible=(low, high))
    return replace(epidemic, model=with_parameters(epidemic.model, parameters))


def _log_normal(disease: Disease, name: str) -> Normal:
    return Normal.of_logarithm((disease.values[name].low, disease.values[name].high))


def _pool(epidemic: Epidemic, disease: Disease) -> tuple[float, float]:
    """The share who are at risk and not immune."""
    immune = disease.values["immune"]
    not_immune = Normal.of_logarithm(epidemic.susceptible or (1 - immune.high, 1 - immune.low))
    at_risk = _log_normal(disease, "at_risk")
    if at_risk.sd:
        ends = np.maximum(at_risk.exponential_range, np.array(_LEAST_AT_RISK) / epidemic.population)
        at_risk = Normal.of_logarithm((min(ends[0], 1.0), min(ends[1], 1.0)))
    pool = Normal(not_immune.mean + at_risk.mean, math.hypot(not_immune.sd, at_risk.sd))
    low, high = np.minimum(pool.exponential_range, 1.0).tolist()
    return low, high

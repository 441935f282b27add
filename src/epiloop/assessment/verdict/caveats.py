"""Why a verdict may be wrong, and all that it takes as given."""

from collections.abc import Mapping, Sequence

from epiloop.assessment.epidemic import DEFAULT_MODEL, Epidemic
from epiloop.assessment.numbers import people
from epiloop.assessment.policy.capacity import Capacity
from epiloop.assessment.policy.unobserved import assumed_for
from epiloop.assessment.projection.pipeline import Projected
from epiloop.assessment.projection.projections import BEDS
from epiloop.assessment.results import Hindcast
from epiloop.assessment.situation import Situation
from epiloop.assessment.verdict.situation import DEFAULT_DISEASE
from epiloop.interval import Interval
from epiloop.model.labels import label, labels_of
from epiloop.readers.series.read import states_reading

# Hindcasts are poor if they score this much worse than repeating the last report, and are this far off.
_POOR = 1.5
_FAR_OFF = 0.2


def _unobserved_names(projected: Projected, capacity: Capacity, found: Situation) -> list[str]:
    observed = [each.name for each in projected.data.series]
    has_beds = found.beds_needed is not None and found.beds_needed.high >= 0.5
    return [name for name in capacity.limits or [BEDS] * has_beds if name not in observed]


def _in_words(projected: Projected, names: Sequence[str]) -> str:
    return " and ".join(label(labels_of(projected.epidemic.model), name) for name in names)


def for_brief(
    projected: Projected,
    capacity: Capacity,
    found: Situation,
    doubts: Sequence[str],
    checks: Sequence[Hindcast],
    is_slowing: bool,
) -> tuple[str, ...]:
    """The caveats that bear on a decision, with no symbols or options. `doubts` are those on the fit."""
    epidemic = projected.epidemic
    cautions = []
    if not epidemic.disease and epidemic.model.name == DEFAULT_MODEL:
        cautions.append(f"No disease was named, so it is taken to behave like {DEFAULT_DISEASE}.")
    if misses(checks):
        cautions.append("Forecasts made in this way would have done poorly in the last three weeks.")
    if doubts:
        cautions.append(
            "These reports do not suit the assumptions well, so have an analyst check before you act."
        )
    if projected.history.series.suspect:
        cautions.append("The latest reports look incomplete, and were left out.")
    if is_slowing:
        cautions.append(
            "The forecast expects growth to slow, as in past epidemics; if not, the peak will be far higher."
        )
    if not found.peak_is_bounded:
        cautions.append(
            "Beyond four weeks the forecast rests on assumptions, and could be far too low or too high."
        )
    if names := _unobserved_names(projected, capacity, found):
        cautions.append(
            f"The number of {_in_words(projected, names)} is not in the reports, so it rests on typical values."
        )
    return tuple(cautions)


def unobserved(projected: Projected, capacity: Capacity, found: Situation) -> list[str]:
    if not (names := _unobserved_names(projected, capacity, found)):
        return []
    assumed = [
        f"{each.name} {each.before.low:.2g} to {each.before.high:.2g}"
        for each in assumed_for(projected, names[:1])
    ]
    listed = f" ({', '.join(assumed)})" * bool(assumed)
    subject = " and ".join(names)
    words = _in_words(projected, names)
    size = "its size" if words == subject else f"the number of {words}"
    return [
        f"{subject} was not observed, so {size} rests on assumed values{listed}."
        f" Add --observe {names[0]}=COLUMN, or fix what you know with --set."
    ]


def other_disease(epidemic: Epidemic, generation_time: Interval | None) -> list[str]:
    """For a model of the user's own that does not resemble the disease named."""
    disease = epidemic.disease
    if not (disease and generation_time) or epidemic.model.document is disease.model.document:
        return []
    usual = disease.values["generation_time"]
    if usual.low <= generation_time.high and generation_time.low <= usual.high:
        return []
    return [
        f"Take care: the model's own rates are used, and they are not those of {disease.label}, whose generation time"
        f" is {usual.low:g} to {usual.high:g} days. To keep its values, extend the disease in the model file."
    ]


def other_era(projected: Projected) -> list[str]:
    """For reports from before the disease was as its values describe it."""
    disease = projected.epidemic.disease
    date = projected.data.date(projected.history.now)
    if not (disease and disease.since and date) or date >= disease.since:
        return []
    return [
        f"Take care: the values and measures of {disease.label} hold since {disease.since}, and these reports end on"
        f" {date}. Name no disease, or state your own values."
    ]


def misses(checks: Sequence[Hindcast]) -> list[str]:
    missed = sum(not check.held for check in checks)
    score = sum(check.score for check in checks)
    if missed >= max(2, len(checks) / 2):
        fault = f"would have missed {missed} of {len(checks)} later reports"
    elif score > max(_POOR * sum(check.flat_score for check in checks), _FAR_OFF * len(checks)):
        fault = "would have done clearly worse than repeating the last report"
    else:
        return []
    return [
        f"Take care: projections made in the last weeks {fault}."
        " Either something has changed, or the model does not suit these data."
    ]


def assumptions(projected: Projected, given: Mapping[str, object]) -> list[str]:
    epidemic = projected.epidemic
    model = epidemic.model
    pool = [people(share * epidemic.population) for share in dict.fromkeys(epidemic.susceptible or ())]
    projections = projected.projections
    fixed = ", ".join(
        f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in given.items()
    )
    return [
        f'The model is "{model.name}", in a population of {epidemic.population:,.0f}. {model.about}'.strip(
            ". "
        )
        + ".",
        *model.document.content.get("notes", ()),
        *["`epiloop diseases` lists the disease's values, with their sources."] * bool(epidemic.disease),
        *[f"Fixed by you: {fixed}."] * bool(given),
        *[f"At the start, {' to '.join(pool)} people are taken to be susceptible and within reach."]
        * bool(pool),
        *projected.data.readings,
        *filter(states_reading, projected.data.notes),
        *projected.present.method,
        projections.method,
        f"There are {projections.runs:,} projections, to {projected.data.when(projections.now + projections.days)}."
        " Intervals are 95%.",
    ]

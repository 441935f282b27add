"""The brief: what a reader who is no modeller needs, with no symbols or options. It fits one printed page."""

from dataclasses import dataclass

from epiloop.assessment.numbers import people, percent
from epiloop.assessment.reports import WEEK
from epiloop.assessment.results import Assessment
from epiloop.assessment.verdict.words import counted, direction, pace, when
from epiloop.interval import Interval
from epiloop.model.labels import label
from epiloop.views.assessment.chart import advised_option, capacity_text, chart_period

_FIGURES = 4
_MOST_CAUTIONS = 4


@dataclass(frozen=True)
class KeyFigure:
    label: str
    value: str
    detail: str


@dataclass(frozen=True)
class Brief:
    """`is_urgent` if something must be done, or if nothing is enough."""

    title: str
    source: str
    figures: tuple[KeyFigure, ...]
    advice: tuple[str, ...]
    is_urgent: bool
    changes: tuple[str, ...]
    cautions: tuple[str, ...]


def subject(found: Assessment, place: str | None) -> str:
    """The disease, and the place if it has a name."""
    disease = found._disease or "epidemic"
    name = disease[0].upper() + disease[1:]
    return f"{name} in {place}" if place else name


def title(found: Assessment) -> str:
    return f"{subject(found, found.place)}, {when(found, with_year=True)}"


def brief(found: Assessment) -> Brief:
    figures = [_latest(found), _trend(found), *_ahead(found)][: _FIGURES - bool(found.capacity)]
    return Brief(
        title=title(found),
        source=f"From {found.source}, for {found.population:,.0f} people. It looks {found.days} days ahead.",
        figures=(*figures, *([_risk(found)] if found.capacity else [])),
        advice=found.advice,
        is_urgent=bool(found.capacity) and found.recommended != found.options[0].name,
        changes=found.changes.sentences if found.changes else (),
        cautions=found.cautions[:_MOST_CAUTIONS],
    )


def _range(interval: Interval) -> str:
    if people(interval.low) == people(interval.high):
        return "almost certainly"
    return f"could be {people(interval.low)} to {people(interval.high)}"


def _latest(found: Assessment) -> KeyFigure:
    past = found._chart.past
    period = chart_period(found)
    words = label(found._labels, found.series)
    date = when(found, past.ends[-1] - found.day)
    value = past.values[-1] * (period / WEEK if past.is_count else 1)
    is_nowcast = any(abs(each.estimate - each.reported) > 0.02 * each.estimate for each in found.nowcast[-1:])
    observed = found._fitted[0].observed
    is_reported = period >= WEEK and (observed.starts[-1], observed.ends[-1]) == (
        found.day - period,
        found.day,
    )
    value = observed.eventual[-1] if is_reported else value
    if value == 1 and words.endswith(("cases", "admissions", "deaths")):
        words = words.removesuffix("s")
    if not past.is_count:
        detail = f"{words} on {date}"
    elif period == 1:
        detail = f"{words} a day, on average, in the week to {date}"
    else:
        detail = f"{words} in the {'week' if period == WEEK else f'{period:g} days'} to {date}"
    detail += ", allowing for late reports" * is_nowcast
    if (intensity := found.intensity) and intensity.seasons > 1:
        level = (
            "at the level between seasons"
            if intensity.level == "baseline"
            else f"{intensity.level} compared with earlier seasons"
        )
        detail += f"; {level}"
    is_exact = not is_nowcast and (is_reported or period == WEEK or not past.is_count)
    return KeyFigure("Latest", f"{value:,.0f}" if is_exact else _amount(value), detail)


def _amount(value: float) -> str:
    return f"{value:.1f}" if 0 < value < 3 else people(value)


def _trend(found: Assessment) -> KeyFigure:
    outbreak = found.outbreak
    if outbreak and outbreak.probability_over >= 0.5:
        value = "Probably over" if outbreak.probability_over >= 0.9 else "May be over"
        return KeyFigure(
            "Trend",
            value,
            f"the probability is {percent(outbreak.probability_over)}, if no new case is brought in",
        )
    state = direction(found.growth_rate, found.probability_of_growth)
    if state == "unclear":
        detail = f"the probability that infections are rising is {percent(found.probability_of_growth)}"
    else:
        verb = "double" if found.growth_rate.estimate > 0 else "halve"
        detail = f"at this pace, infections {verb} in {pace(found.growth_rate)}"
    if outbreak:
        detail += (
            f"; that it is over, {percent(outbreak.probability_over)}"
            if state == "unclear"
            else f"; the probability that it is over is {percent(outbreak.probability_over)}"
        )
    return KeyFigure("Trend", state.capitalize(), detail)


def _ahead(found: Assessment) -> list[KeyFigure]:
    """Two or more, the most telling first. A peak that the data cannot bound, or that has passed, gets no number."""
    if not found.peak_is_bounded:
        return [
            _in_four_weeks(found),
            KeyFigure("Peak", "Not yet known", "the reports do not show how high it may go"),
        ]
    beds = []
    if (most := found.beds_needed) and most.high >= 0.5 and most != found.peak_ahead:
        beds = [KeyFigure("Most beds needed", people(most.estimate), f"at one time; {_range(most)}")]
    if found.outbreak and found._chart.past.is_count:
        further = found.outbreak.further_reports
        detail = f"more {label(found._labels, found.series)}; {_range(further)}"
        return [KeyFigure("Still to come", people(further.estimate), detail), *beds, _in_four_weeks(found)]
    day = found.peak_date.days.estimate
    step = max(found.period, WEEK)
    if day <= step and found.probability_of_growth < 0.5:
        detail = (
            f"the highest still to come should be about {people(found.peak_ahead.estimate)} {counted(found)}"
        )
        return [_in_four_weeks(found), *beds, KeyFigure("Peak", "Now or past", detail)]
    timing = f"around {when(found, day)}"
    if day > found.days - step:
        timing = f"by {when(found, day)}, and perhaps still rising"
    detail = f"{counted(found)}, {timing}; {_range(found.peak_ahead)}"
    past = found._chart.past
    latest = past.values[-1] * (found.period / WEEK if past.is_count else 1)
    heading = "Highest still to come" if found.peak_ahead.estimate < latest else "Peak, if nothing changes"
    peak = KeyFigure(heading, people(found.peak_ahead.estimate), detail)
    return [peak, *beds, _in_four_weeks(found)]


def _in_four_weeks(found: Assessment) -> KeyFigure:
    """A single day has its weekday's effect, so daily counts are given as the fourth week's mean."""
    chart = found._chart
    last = found.outlook[-1]
    period = found.period
    value = Interval(last.estimate, last.low, last.high)
    if period < WEEK and len(chart.ahead) >= 4 and chart.past.is_count:
        period = chart_period(found)
        low, _, middle, _, high = (chart.bands[:, 3] * period / WEEK).tolist()
        value = Interval(middle, low, high)
    detail = f"{counted(found, period)}, if nothing changes; {_range(value)}"
    return KeyFigure(f"By {when(found, last.day)}", people(value.estimate), detail)


def _risk(found: Assessment) -> KeyFigure:
    unchanged = found.options[0]
    limits = " and ".join(capacity_text(found, name) for name in found.capacity)
    detail = "if nothing changes"
    day = float(unchanged._over[1])
    if day == 0:
        detail += ", and probably already"
    elif day <= found.days:
        detail += f", most likely by {when(found, day)}"
    advised = advised_option(found)
    if advised and advised.chance_over_capacity is not None:
        detail += f"; {percent(advised.chance_over_capacity)} with the advice"
    return KeyFigure(
        "Risk of passing capacity",
        percent(unchanged.chance_over_capacity or 0),
        f"{detail}. Capacity is {limits}",
    )

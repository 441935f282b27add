"""Assessments of many groups: a table ranked by concern, and small multiples."""

import math
from typing import TYPE_CHECKING

import pandas as pd

from epiloop.assessment.numbers import percent, with_range
from epiloop.assessment.policy.evaluation import ACCEPTED_RISK
from epiloop.assessment.results import Assessment, AssessmentByGroup
from epiloop.assessment.verdict.words import counted, direction, option_words, when
from epiloop.experiments.groups import merged_notes
from epiloop.files import write_text
from epiloop.interval import Interval
from epiloop.readers.parsing.cells import abridged
from epiloop.views import terminal
from epiloop.views.assessment.brief import Brief, KeyFigure, brief, subject
from epiloop.views.assessment.chart import brief_chart
from epiloop.views.assessment.report import analysis, page, save_json, show_brief
from epiloop.views.base import View
from epiloop.views.export import svg

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 60
_MOST_LEADING = 9
_MOST_CHARTS = 12
_MOST_NAMED = 4


def _ranked(result: AssessmentByGroup) -> dict[str, Assessment]:
    assessed = result.succeeded
    return {label: assessed[label] for label in result.ranking}


def _totals(result: AssessmentByGroup) -> dict[str, Assessment]:
    assessed = result.succeeded
    return {label: assessed[label] for label in result.totals}


def listed(result: AssessmentByGroup) -> dict[str, Assessment]:
    return _totals(result) | _ranked(result)


def _name(result: AssessmentByGroup, label: str) -> str:
    return f"{label} (total)" if label in result.totals else label


def _probability(found: Assessment) -> float | None:
    """Of passing capacity with no change."""
    return found.options[0].chance_over_capacity if found.options else None


def _in_four_weeks(found: Assessment) -> Interval:
    last = found.outlook[-1]
    return Interval(last.estimate, last.low, last.high)


def _as_of(found: Assessment) -> str:
    return str(found.as_of or f"day {found.day:g}")


def _cautions(found: Assessment) -> list[str]:
    return [sentence for sentence in found.verdict if sentence.startswith("Take care")]


def _cells(found: Assessment) -> dict[str, str]:
    past = found._chart.past
    probability = _probability(found)
    beds = found.beds_needed if found.peak_is_bounded else None
    return {
        "as of": _as_of(found),
        "last week": f"{past.values[-1]:,.0f}" if past.values.size else "",
        "intensity": found.intensity.level if found.intensity else "",
        "P(growing)": percent(found.probability_of_growth),
        "in four weeks": with_range(_in_four_weeks(found)),
        "peak ahead": with_range(found.peak_ahead) if found.peak_is_bounded else "not bounded",
        "beds needed": with_range(beds) if beds else "",
        "P(outbreak over)": percent(found.outbreak.probability_over) if found.outbreak else "",
        "P(over capacity)": "" if probability is None else percent(probability),
        "advice": option_words(found._labels, found.recommended or "none is enough")
        if found.capacity
        else "",
        "caveats": str(len(_cautions(found)) or ""),
    }


def ranked_table(result: AssessmentByGroup) -> tuple[list[str], list[list[str]]]:
    cells = {_name(result, label): _cells(each) for label, each in listed(result).items()}
    headings = [name for name in next(iter(cells.values())) if any(row[name] for row in cells.values())]
    if len({row["as of"] for row in cells.values()}) == 1:
        headings.remove("as of")
    return [result.by, *headings], [
        [label, *(row[name] or "–" for name in headings)] for label, row in cells.items()
    ]


def overview(result: AssessmentByGroup) -> Brief:
    """The brief of all groups. Its figures leave out any total."""
    ranked = _ranked(result)
    first = next(iter(ranked.values()))
    latest = max(ranked.values(), key=lambda each: each.as_of or each.day)
    trends = [direction(each.growth_rate, each.probability_of_growth) for each in ranked.values()]
    growing = [label for label, trend in zip(ranked, trends, strict=True) if trend.endswith("growing")]
    shrinking = [label for label, trend in zip(ranked, trends, strict=True) if trend.endswith("shrinking")]
    at_risk = [label for label, each in ranked.items() if (_probability(each) or 0) > ACCEPTED_RISK]
    high = [label for label, each in ranked.items() if each.intensity and "high" in each.intensity.level]

    def share(heading: str, labels: list[str]) -> KeyFigure:
        return KeyFigure(heading, f"{len(labels)} of {len(ranked)}", abridged(labels, _MOST_NAMED))

    figures = [
        KeyFigure(
            "Of most concern",
            result.ranking[0],
            f"then {abridged(result.ranking[1:], _MOST_NAMED)}" * (len(ranked) > 1),
        ),
        share("Probably growing", growing),
        share("Probably shrinking", shrinking),
    ]
    if first.capacity:
        figures.append(share(f"Over {ACCEPTED_RISK:.0%} risk of passing capacity", at_risk))
    elif any(each.intensity for each in ranked.values()):
        figures.append(share("Of high intensity", high))
    else:
        figures.append(
            share("Trend unclear", [label for label in ranked if label not in (*growing, *shrinking)])
        )
    changed = [label for label, each in ranked.items() if each.changes and each.changes.advice_changed]
    checks = [check.held for each in ranked.values() if each.changes for check in each.changes.outlook]
    changes = []
    if any(each.changes for each in ranked.values()):
        changes.append(
            f"The advice has changed for {abridged(changed, _MOST_NAMED)}."
            if changed
            else "No advice has changed."
        )
    if checks:
        changes.append(
            f"{sum(checks)} of the {len(checks)} new reports lay within the range that was forecast."
        )
    failed = list(result.failed)
    cautions = [note for note in first.cautions if all(note in each.cautions for each in ranked.values())]
    cautions += [f"There is no result for {abridged(failed, _MOST_NAMED)}."] * bool(failed)
    return Brief(
        title=f"{subject(first, result._place)} by {result.by.replace('_', ' ')}, {when(latest, with_year=True)}",
        source=f"From {first.source}. It looks {first.days} days ahead.",
        figures=tuple(figures),
        advice=tuple(f"{result.ranking[0]}: " * (at == 0) + each for at, each in enumerate(first.advice)),
        is_urgent=bool(at_risk),
        changes=tuple(changes),
        cautions=tuple(cautions),
    )


def _method(result: AssessmentByGroup) -> list[str]:
    ranked = _ranked(result)
    first = next(iter(ranked.values()))
    units = " or ".join(sorted({counted(each) for each in ranked.values()}))
    totals = abridged(result.totals)
    return [
        first.verdict[0],
        f"Those of most concern come first. The outlook and the peak are of {units}. Intervals are 95%.",
        *[f"{totals} seems to be the total of the others, so it is not ranked."] * bool(totals),
    ]


def remarks(result: AssessmentByGroup) -> list[str]:
    cautions = merged_notes({label: _cautions(each) for label, each in listed(result).items()})
    ranked = listed(result)
    latest = max(each.as_of.toordinal() if each.as_of else each.day for each in ranked.values())
    for label, each in ranked.items():
        if (each.as_of.toordinal() if each.as_of else each.day) < latest:
            cautions.append(
                f"{label}: Take care: its reports end on {_as_of(each)}, before those of the others."
            )
    return [*cautions, *(f"{label} has no result: {each}" for label, each in result.failed.items())]


def show(result: AssessmentByGroup) -> None:
    show_brief(overview(result))
    terminal.say("\nFor the analyst", "bold")
    for sentence in _method(result):
        terminal.say(sentence)
    terminal.say()
    terminal.table(*ranked_table(result), numbers_from=1)
    for remark in remarks(result):
        terminal.say(remark)
    for label, found in listed(result).items():
        if found.changes:
            terminal.say(f"{label}: {' '.join(found.changes.sentences)}")


def table(result: AssessmentByGroup) -> pd.DataFrame:
    """A row for each group, those of most concern first; then any total, and those without a result."""
    rows: list[dict[str, object]] = []
    for label, found in (_ranked(result) | _totals(result)).items():
        probability = _probability(found)
        row: dict[str, object] = {"group": label, "as_of": found.as_of}
        row["probability_of_growth"] = found.probability_of_growth
        row["intensity"] = found.intensity and found.intensity.level
        row["chance_over_capacity"] = math.nan if probability is None else probability
        row["peak_is_bounded"] = found.peak_is_bounded
        intervals = {
            "rt": found.rt,
            "in_four_weeks": _in_four_weeks(found),
            "peak_ahead": found.peak_ahead,
            "beds_needed": found.beds_needed,
        }
        for name, each in intervals.items():
            row |= {name: each.estimate, f"{name}_low": each.low, f"{name}_high": each.high} if each else {}
        rows.append(row | {"is_total": label in result.totals, "error": None})
    rows += [{"group": label, "error": str(each)} for label, each in result.failed.items()]
    return pd.DataFrame(rows).rename(columns={"group": "group" if result.by in rows[0] else result.by})


def figure(result: AssessmentByGroup, most: int = _MOST_PANELS) -> "Figure":
    from epiloop.views.assessment.chart_figure import add_legend, draw_panel
    from epiloop.views.style import wrapped_panels

    shown = listed(result)
    charts = {label: brief_chart(found) for label, found in list(shown.items())[:most]}
    columns = min(math.ceil(math.sqrt(len(charts))), 4)
    width = 12 if columns > 3 else 9.5
    drawing, axes = wrapped_panels(len(charts), columns, width, height=2.3 if len(charts) > 2 else 3.6)
    units = {chart.panels[0].title for chart in charts.values()}
    for panel, (label, chart) in zip(axes, charts.items(), strict=True):
        draw_panel(panel, chart, chart.panels[0], is_small=True)
        panel.set_title(terminal.printable(_name(result, label)))
        panel.set_ylabel(chart.panels[0].title if len(units) > 1 else "", fontsize=8)
        panel.tick_params(labelsize=8)
    some = f", the first {len(charts)} of {len(shown)}" * (len(charts) < len(shown))
    drawing.suptitle(f"{units.pop() if len(units) == 1 else 'Reports'}, in order of concern{some}")
    add_legend(drawing, axes, 5)
    return drawing


def report(result: AssessmentByGroup) -> str:
    """A summary, the table and small multiples; then a brief for each group, the first few with their charts."""
    from markupsafe import Markup

    from epiloop.views.assessment.chart_figure import chart_figure
    from epiloop.views.style import styled

    headings, rows = ranked_table(result)
    with styled():
        leading = Markup(svg(figure(result, _MOST_LEADING), is_last_use=True))
    groups = []
    for at, found in enumerate(listed(result).values()):
        chart = brief_chart(found)
        with styled():
            drawn = Markup(svg(chart_figure(chart), is_last_use=True)) if at < _MOST_CHARTS else None
        groups.append(
            {
                "brief": brief(found),
                "chart": chart,
                "figure": drawn,
                "analysis": analysis(found),
                "notes": found.notes,
            }
        )
    return page(
        "assessments.html",
        brief=overview(result),
        chart=groups[0]["chart"],
        leading=leading,
        method=_method(result),
        headings=headings,
        rows=rows,
        remarks=remarks(result),
        groups=groups,
        figure=Markup(svg(result.plot(), is_last_use=True)) if len(groups) > _MOST_LEADING else None,
    )


VIEW = View(
    show,
    table,
    figure,
    writers={".html": lambda result, path: write_text(path, report(result)), ".json": save_json},
)

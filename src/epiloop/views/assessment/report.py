"""An assessment in the terminal and in files."""

from typing import TYPE_CHECKING

import pandas as pd

from epiloop.assessment.options import ACCEPTED_RISK
from epiloop.assessment.results import Assessment
from epiloop.assessment.wording import count, percent
from epiloop.files import write_text
from epiloop.views import terminal
from epiloop.views.base import View
from epiloop.views.export import svg

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def option_table(assessment: Assessment) -> tuple[list[str], list[list[str]]]:
    name = next(iter(assessment.capacity))
    headings = ["option", f"peak {name} (95%)", "P(over capacity)", "restriction days", "delay margin"]
    return headings, [
        [
            option.name,
            f"{count(option.peak.estimate)} ({count(option.peak.low)} to {count(option.peak.high)})",
            percent(option.chance_over_capacity),
            f"{option.restriction_days:.1f}",
            "–" if option.delay_margin is None else f"{option.delay_margin:g} days",
        ]
        for option in assessment.options
    ]


def show(assessment: Assessment) -> None:
    terminal.say(
        f"Assessment of {assessment.source} as of {assessment.as_of or f'day {assessment._now:g}'}", "bold"
    )
    terminal.say(" ".join(assessment.readings), "dim")
    terminal.say()
    for sentence in assessment.verdict:
        terminal.say(sentence)
    terminal.say()
    terminal.table(*option_table(assessment))


def figure(assessment: Assessment) -> "Figure":
    from epiloop.views.assessment.figures import outlook

    return outlook(assessment)


def report(assessment: Assessment) -> str:
    """One page that needs no other file."""
    from jinja2 import Environment, PackageLoader, StrictUndefined
    from markupsafe import Markup

    from epiloop.views.assessment import figures
    from epiloop.views.style import styled

    with styled():
        drawn = {
            "fit": figures.fit(assessment),
            "outlook": figures.outlook(assessment),
            "rules": figures.rules(assessment),
        }
    pages = Environment(loader=PackageLoader("epiloop.views"), autoescape=True, undefined=StrictUndefined)
    pages.filters |= {"count": count, "percent": percent}
    headings, rows = option_table(assessment)
    return pages.get_template("assessment.html").render(
        a=assessment,
        as_of=assessment.as_of or f"day {assessment._now:g}",
        accepted=ACCEPTED_RISK,
        headings=headings,
        options=list(zip(assessment.options, rows, strict=True)),
        figures={name: Markup(svg(drawing)) for name, drawing in drawn.items()},
    )


def table(assessment: Assessment) -> pd.DataFrame:
    """Each option's projection, by day."""
    return pd.DataFrame(
        [{"option": option.name, **vars(point)} for option in assessment.options for point in option.path]
    )


VIEW = View(show, table, figure, writers={".html": lambda result, path: write_text(path, report(result))})

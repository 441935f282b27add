"""An analysis for a terminal, a page and a file."""

import html
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from epiloop.analysis.results import Analysis, with_short_run
from epiloop.errors import ComputationError
from epiloop.files import PathLike, write_text
from epiloop.model.time_units import days_in_words
from epiloop.views import markup, terminal
from epiloop.views.analysis import proofs
from epiloop.views.analysis.closed_loop import closed_loop_section, periodic_section
from epiloop.views.base import View
from epiloop.views.export import svg
from epiloop.views.terminal import TextLine, TextTable, number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


_STABILITY = {True: "stable", False: "unstable", None: "undecided"}
_MOST_LISTED = 8
_PAGE_STYLE = (
    "body{font:16px/1.5 system-ui,sans-serif;max-width:60rem;margin:2rem auto;padding:0 1rem;color:#222}"
    "svg{max-width:100%;height:auto}table{border-collapse:collapse}h2{font-size:1.1rem;margin-bottom:0}"
    "td,th{padding:.2rem .8rem;border-bottom:1px solid #ddd;}"
)


_Parts = Iterator[str | TextTable]


def _sections(result: Analysis) -> list[tuple[str, list[str | TextTable]]]:
    at_rest = ", with the policy at rest" * bool(result.closed_loop)
    sections = {
        "Keep in mind": iter(result.notes),
        "Closed loop": closed_loop_section(result.closed_loop),
        "Periodic threshold": periodic_section(result.periodic),
        "Threshold": _threshold(result),
        "Next-generation matrix": proofs.formulas(result),
        "Equilibria" + at_rest: _equilibria(result),
        "Your Lyapunov function": proofs.own_function(result),
        "Certificate of extinction (Lyapunov function)": proofs.extinction(result),
        "Global stability of the endemic state": proofs.endemic(result),
        "Regions of attraction": proofs.regions(result),
        "The model's run": _outbreak(result),
        "Parameters": _parameters(result),
        "Bifurcations" + at_rest: proofs.bifurcations(result),
        "Observability": _observability(result),
        "Structure": _structure(result),
    }
    return [(title, listed) for title, parts in sections.items() if (listed := list(parts))]


def _some(items: Sequence[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def _threshold(result: Analysis) -> _Parts:
    if formula := result.formula:
        yield f"R0 = {formula.text}"
        for name, meaning in formula.meanings.items():
            yield f"  {name} = {number(formula.values[name])} is {meaning}"
    elif np.isfinite(result.R0):
        yield "R0 is the spectral radius of the next-generation matrix; no closed form was found."
    for stratum, numbers in result.R0_by_strain.items():
        yield f"R0 by {stratum}: {_some([f'{label} {number(value)}' for label, value in numbers.items()])}."
    yield f"Growth rate {number(result.growth_rate)} a day, a growth factor of {number(result.growth_factor)}."
    if result.herd_immunity:
        where = " and ".join(result.herd_immunity_alone) or "the susceptible"
        yield f"Herd immunity needs {result.herd_immunity:.1%} of {where} immune, spread evenly."
        for name, share in result.herd_immunity_alone.items():
            yield f"  In {name} alone, {'no share is enough' if share is None else f'it needs {share:.1%}'}."
    elif result.herd_immunity is None and np.isfinite(result.R0):
        yield "There is no herd immunity: the infection grows even if no susceptible catches it."
    shares = {name: share for name, value in result.perron_vector.items() if (share := np.sum(value))}
    if len(shares) > 1:
        yield f"New infections fall in {_some([f'{name} ({share:.0%})' for name, share in shares.items()])}."
    if result.phases:
        yield f"R0 as the rates change: {_some([f'{number(p.R0, 3)} from day {p.day:g}' for p in result.phases])}."


def _equilibria(result: Analysis) -> _Parts:
    found = [result.disease_free, *result.endemic]
    rows: list[list[str | float]] = [
        [name, *(float(np.sum(each.state[name])) for each in found)] for name in found[0].state
    ]
    rows.append(["locally", *(_STABILITY[each.stable] for each in found)])
    if any(each.period for each in found):
        rows.append(["period in days", *(number(each.period) if each.period else "" for each in found)])
    yield TextTable(["", "disease-free", *["endemic"] * len(result.endemic)], rows)
    yield result.search


def _outbreak(result: Analysis) -> _Parts:
    if result._deferred or (run := result.outbreak) is None:
        return
    if run.over and run.final_size is None:
        yield f"Final size: {number(run.infections)} infections."
    elif run.final_size is None:
        yield f"{number(run.infections)} infections by day {run.days:g}, and the epidemic is not over."
    else:
        yield f"Final size: {number(run.infections)} infections, {number(100 * run.final_size)}% of the population."
    if run.peaks:
        peaks = _some([f"{number(peak.infected)} on day {peak.day:.1f}" for peak in run.peaks])
        yield f"The infected peak at {peaks}."
    if run.period:
        yield f"Waves come about every {days_in_words(number(run.period))}."


def _parameters(result: Analysis) -> _Parts:
    if result.elasticities:
        listed = _some([f"{name} {value:+.3g}" for name, value in result.elasticities.items()])
        yield f"Elasticities of R0 (percent change for 1% more): {listed}."
    if result.loci:
        rows = [
            (
                name,
                *locus.values[[0, -1]],
                *locus.R0[[0, -1]],
                ", ".join(map(number, locus.critical)) or "not in this range",
            )
            for name, locus in result.loci.items()
        ]
        yield TextTable(("", "from", "to", "R0 from", "to", "R0 crosses 1 at"), rows)
    if sobol := result.sobol:
        span = f" over {days_in_words(str(sobol.days))}" if sobol.days else ""
        yield f"Sobol indices (shares of variance) of {sobol.outcome}{span}, from {sobol.runs:,} runs:"
        shares = [
            (
                name,
                *each.range,
                f"{each.first:.3f} ± {each.first_error:.3f}",
                f"{each.total:.3f} ± {each.total_error:.3f}",
            )
            for name, each in sobol.indices.items()
        ]
        yield TextTable(("", "from", "to", "first-order", "total"), shares)


def _observability(result: Analysis) -> _Parts:
    if (found := result.observability) is None:
        return
    yield f"From perfect measurements of {', '.join(found.outputs)}, with the initial state unknown:"
    lists = {
        "Observable states": found.observable,
        "Unobservable states": found.unobservable,
        "Identifiable parameters (locally at least)": found.identifiable,
        "Of those, only locally, as other values give the same output": found.only_locally,
        "Not identifiable": found.unidentifiable,
        **{f"Cannot be told apart from {names[0]}": names[1:] for names in found.confounded},
        "Identifiable combinations": found.combinations,
    }
    yield from (f"  {title}: {', '.join(names)}" for title, names in lists.items() if names)
    if found.linear:
        ranks = ", ".join(f"{each.rank} on day {each.day:g}" for each in found.linear)
        yield f"With every parameter known, the observability matrix's rank out of {found.states} is {ranks}."


def _structure(result: Analysis) -> _Parts:
    form = result.structure
    kind = f"{'Closed' if form.closed else 'Open'} and {'linear' if form.linear else 'nonlinear'}."
    kept = f"Conserved: {'; '.join(form.conserved)}." if form.conserved else "No sum is conserved."
    signs = "Proved: no" if form.non_negative else "Not proved: that no"
    yield f"{kind} {kept} {signs} compartment goes below zero."


def show(result: Analysis) -> None:
    terminal.say(f"{result.model}: {' '.join(result.verdict)}", "bold")
    terminal.key(result._labels)
    for title, parts in _sections(result):
        terminal.say()
        terminal.say(title, "bold")
        for part in parts:
            if isinstance(part, str):
                terminal.say(part)
            else:
                terminal.table(*part)


def figure(result: Analysis) -> "Figure":
    from epiloop.views.analysis import figures

    return figures.figure(with_short_run(result))


def table(result: Analysis) -> "pd.DataFrame":
    """The model's own run."""
    import pandas as pd

    if result.outbreak is None:
        raise ComputationError("A012", "there is no run to save", hint="Give --days.")
    return pd.DataFrame(dict(result.outbreak.series))


def _save_page(result: Analysis, path: PathLike) -> None:
    title = html.escape(result.model)
    page = [f'<!doctype html>\n<meta charset="utf-8"><title>{title}</title><style>{_PAGE_STYLE}</style>']
    page += [
        f"<h1>{title}</h1>",
        markup.element(TextLine(" ".join(result.verdict), "bold")),
        svg(result.plot(), is_last_use=True),
    ]
    for heading, parts in _sections(result):
        page.append(f"<h2>{html.escape(heading)}</h2>")
        page += [markup.element(TextLine(part) if isinstance(part, str) else part) for part in parts]
    write_text(path, "\n".join(page))


VIEW = View(
    show, table, figure, with_short_run, writers={".html": _save_page, ".json": proofs.save_certificate}
)

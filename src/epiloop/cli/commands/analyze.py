"""`epiloop analyze` and `epiloop verify`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

import epiloop
from epiloop.cli.options import ModelName, Set
from epiloop.cli.shell import Json, check_out, pairs, present, print_json, quantity
from epiloop.errors import ComputationError, InputError

Infected = Annotated[
    str | None, typer.Option(metavar="A,B", help="The infected compartments, in place of the model's list.")
]


def _names(text: str | None) -> list[str] | None:
    return [name.strip() for name in text.split(",")] if text else None


def _ranges(texts: list[str] | None) -> dict[str, tuple[float, float] | None]:
    found: dict[str, tuple[float, float] | None] = {}
    for name, span in pairs("--vary", [text if "=" in text else f"{text}=:" for text in texts or []]).items():
        if len(ends := span.split(":")) != 2:
            raise InputError("U001", f'--vary takes NAME or NAME=LOW:HIGH here, not "{name}={span}"')
        found[name] = (quantity("--vary", ends[0]), quantity("--vary", ends[1])) if any(ends) else None
    return found


def analyze(
    model: ModelName,
    settings: Set = None,
    infected: Infected = None,
    day: Annotated[float, typer.Option(help="Use the rates of this day, and prove from it on.")] = 0,
    days: Annotated[
        int | None, typer.Option(help="Days to run, for peaks, the final size and --sobol.")
    ] = None,
    period: Annotated[
        float | None,
        typer.Option(
            metavar="DAYS", help="The period of the rates, for the periodic R0. A plain one is found."
        ),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=LOW:HIGH]",
            help="Trace R0, the equilibria and their bifurcations against a parameter, or all. Repeatable.",
        ),
    ] = None,
    sobol: Annotated[
        str | None,
        typer.Option(metavar="OUTCOME", help='Sobol indices of R0, "peak(I)", "final(D)" and the like.'),
    ] = None,
    samples: Annotated[int, typer.Option(help="Sobol samples for each parameter.")] = 1024,
    seed: Annotated[int, typer.Option(help="Fixes the Sobol samples.")] = 0,
    observe: Annotated[
        list[str] | None,
        typer.Option(
            metavar="X",
            help="A measured name or expression, for observability and identifiability. Repeatable.",
        ),
    ] = None,
    known: Annotated[str | None, typer.Option(metavar="A,B", help="Parameters known to --observe.")] = None,
    lyapunov: Annotated[
        str | None,
        typer.Option(
            metavar="EXPRESSION",
            help="Certify or refute your own Lyapunov function. X_star is X at the equilibrium.",
        ),
    ] = None,
    certificate: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="Which one --out saves as .json: extinction, endemic or local."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="A figure, a report (.html), the run (.csv) or the certificate (.json)."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Find R0, the equilibria, their stability, and a Lyapunov function that proves die-out."""
    check_out(epiloop.Analysis, out)
    result = epiloop.analyze(
        model,
        parameters=pairs("--set", settings),
        infected=_names(infected),
        day=day,
        days=days,
        period=period,
        vary=_ranges(vary),
        sobol=sobol,
        samples=samples,
        seed=seed,
        observe=observe,
        known=_names(known),
        lyapunov=lyapunov,
        certificate=certificate,  # type: ignore[arg-type]
    )
    present(result, out, as_json)


def verify(
    model: ModelName,
    certificate: Annotated[Path, typer.Argument(metavar="CERTIFICATE", help="JSON that analyze wrote.")],
    settings: Set = None,
    infected: Infected = None,
    as_json: Json = False,
) -> None:
    """Check a saved Lyapunov certificate against a model, in exact arithmetic."""
    from epiloop.views import terminal

    result = epiloop.verify(
        model, certificate, parameters=pairs("--set", settings), infected=_names(infected)
    )
    if as_json:
        print_json(result)
    elif result.holds:
        terminal.say(f"The certificate holds. {result.statement}")
        if re.search(r"\bV\b", result.statement):
            terminal.say("V is the certificate's Lyapunov function, which measures the distance from rest.")
        if "the set" in result.statement:
            terminal.say(
                'The set is its "invariant_set": all states within its limits, the initial state among them.'
            )
    if not result.holds:
        raise ComputationError("A009", result.statement, hint="Give the same --set as analyze had.")


def linearize(
    model: ModelName,
    inputs: Annotated[
        list[str] | None,
        typer.Option(
            "--input", "--inputs", metavar="NAME", help="A parameter that is an input u. Repeatable."
        ),
    ] = None,
    outputs: Annotated[
        list[str] | None,
        typer.Option(
            "--output", "--outputs", metavar="X", help="A name or expression that is an output y. Repeatable."
        ),
    ] = None,
    equilibrium: Annotated[
        str | None,
        typer.Option(
            metavar="endemic|disease-free",
            help="Where to linearise. The default is endemic, if there is one.",
        ),
    ] = None,
    day: Annotated[float | None, typer.Option(help="Linearise on this day of the run instead.")] = None,
    settings: Set = None,
    infected: Infected = None,
    out: Annotated[
        Path | None,
        typer.Option(help="The matrices (.json, .mat, .csv), or a figure of poles and Bode plots."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Give the state-space matrices A, B, C, D, with controllability and observability."""
    check_out(epiloop.Linearization, out)
    kind: Any = equilibrium  # the function checks it
    result = epiloop.linearize(
        model,
        inputs=inputs and _names(",".join(inputs)),
        outputs=outputs,
        equilibrium=kind,
        day=day,
        parameters=pairs("--set", settings),
        infected=_names(infected),
    )
    present(result, out, as_json)

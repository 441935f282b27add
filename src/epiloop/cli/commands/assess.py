"""`epiloop assess`."""

from typing import Annotated

import typer

import epiloop
from epiloop.cli.options import Observe, Set
from epiloop.cli.reading import Column, File, with_reading_options
from epiloop.cli.shell import Json, Out, check_out, pairs, present, quantity
from epiloop.readers.options import ReadOptions


@with_reading_options
def assess(
    file: File,
    capacity: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LIMIT", help="A limit that must not be exceeded, as in H=30000. Repeatable."
        ),
    ] = None,
    population: Annotated[
        str | None, typer.Option(metavar="PEOPLE", help="The population that the reports cover.")
    ] = None,
    observe: Observe = None,
    column: Column = None,
    model: Annotated[str, typer.Option(metavar="NAME", help="A catalog name or a model file.")] = "seihrd",
    settings: Set = None,
    days: Annotated[int, typer.Option(help="The horizon of the projections, in days.")] = 180,
    delay: Annotated[float, typer.Option(help="The reporting delay, in days.")] = 3,
    most_restriction: Annotated[
        float, typer.Option(help="The largest share of contacts that can be cut.")
    ] = 0.8,
    family: Annotated[
        str, typer.Option(help="The observation family: negative-binomial or poisson.")
    ] = "negative-binomial",
    seed: Annotated[int, typer.Option(help="Fixes the random draws.")] = 0,
    *,
    reading: ReadOptions,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Reports in, policy verdict out: the trend, the outlook, and the mildest rule that keeps under capacity."""
    check_out(epiloop.Assessment, out)
    result = epiloop.assess(
        file,
        capacity={name: quantity("--capacity", text) for name, text in pairs("--capacity", capacity).items()},
        population=None if population is None else quantity("--population", population),
        observe=pairs("--observe", observe),
        column=column,
        model=model,
        parameters=pairs("--set", settings),
        days=days,
        delay=delay,
        most_restriction=most_restriction,
        family=family,
        seed=seed,
        **reading,
    )
    present(result, out, as_json)

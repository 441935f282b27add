"""`epiloop fit`."""

from typing import Annotated

import typer

import epiloop
from epiloop.cli.options import ModelName, Observe, Set
from epiloop.cli.reading import Column, File, with_reading_options
from epiloop.cli.shell import Json, Out, pairs, print_json
from epiloop.files import check_target
from epiloop.readers.options import ReadOptions


@with_reading_options
def fit(
    model: ModelName,
    file: File,
    observe: Observe = None,
    column: Column = None,
    free: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Parameters and initial values to fit; by default, all parameters."),
    ] = None,
    loss: Annotated[str, typer.Option(help="least-squares, poisson or negative-binomial.")] = "least-squares",
    settings: Set = None,
    starts: Annotated[int, typer.Option(help="How many starting points to try.")] = 5,
    seed: Annotated[int, typer.Option(help="Fixes the starting points.")] = 0,
    *,
    reading: ReadOptions,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Estimate a model's values from reported series."""
    from epiloop.views import fit as view

    if out:
        check_target(out, view.FORMATS)
    result = epiloop.fit(
        model,
        file,
        observe=pairs("--observe", observe),
        column=column,
        free=free,
        loss=loss,
        parameters=pairs("--set", settings),
        starts=starts,
        seed=seed,
        **reading,
    )
    if out:
        view.save(result, out)
    if as_json:
        print_json(result)
    else:
        view.show(result)

"""`epiloop follow`."""

from typing import Annotated

import typer

import epiloop
from epiloop.cli.options import Days, ModelName, Network, Seed, Set
from epiloop.cli.shell import Json, Out, pairs, print_json
from epiloop.files import check_target


def follow(
    model: ModelName,
    days: Days = 365,
    settings: Set = None,
    network: Network = None,
    seed: Seed = None,
    run: Annotated[int, typer.Option(help="Which run of the ensemble with this seed.")] = 0,
    step: Annotated[float | None, typer.Option(help="Move in synchronous steps of this many days.")] = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Follow each person through one run: who infected whom, as a table, a figure or a .gif."""
    from epiloop.views.simulation import transmission_tree as outbreak

    if out:
        check_target(out, outbreak.FORMATS)
    parameters = pairs("--set", settings)
    result = epiloop.follow(
        model, days, parameters=parameters, network=network, seed=seed, run=run, step=step
    )
    if out:
        outbreak.save(result, out)
    if as_json:
        print_json(outbreak.summary(result))
    else:
        outbreak.show(result)

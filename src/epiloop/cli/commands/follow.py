"""`epiloop follow`."""

from typing import Annotated

import typer

import epiloop
from epiloop.cli.options import Days, ModelName, Network, Seed, Set
from epiloop.cli.shell import Json, Out, check_out, pairs, present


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
    """Record one agent-based run: who infected whom, as a table, a figure or a .gif."""
    check_out(epiloop.TransmissionHistory, out)
    parameters = pairs("--set", settings)
    result = epiloop.follow(
        model, days, parameters=parameters, network=network, seed=seed, run=run, step=step
    )
    present(result, out, as_json)

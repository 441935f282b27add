"""`epiloop simulate`."""

from typing import Annotated

import typer

import epiloop
from epiloop.cli.options import Days, Engine, ModelName, Network, Runs, Seed, Set, Workers
from epiloop.cli.shell import Json, Out, pairs, print_json
from epiloop.files import check_target


def simulate(
    model: ModelName,
    days: Days = 365,
    settings: Set = None,
    engine: Engine = None,
    runs: Runs = None,
    seed: Seed = None,
    workers: Workers = None,
    every: Annotated[float, typer.Option(help="Days between reports.")] = 1,
    step: Annotated[
        float | None,
        typer.Option(
            help="Days in a step: 1 for discrete, 0.1 for binomial and hybrid, none for single people."
        ),
    ] = None,
    overdispersion: Annotated[
        float | None,
        typer.Option(help="Binomial engine: the variance of a daily random factor on transmission."),
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(help="Hybrid engine: the count from which it is deterministic, by default 1000."),
    ] = None,
    network: Network = None,
    tolerance: Annotated[float, typer.Option(help="The ODE engine's relative error in a step.")] = 1e-8,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Run a model or a scenario."""
    from epiloop.views import trajectories

    if out:
        check_target(out, trajectories.FORMATS)
    result = epiloop.simulate(
        model,
        days,
        parameters=pairs("--set", settings),
        engine=engine,
        runs=runs,
        seed=seed,
        workers=workers,
        every=every,
        step=step,
        overdispersion=overdispersion,
        threshold=threshold,
        network=network,
        tolerance=tolerance,
    )
    if out:
        trajectories.save(result, out)
    if as_json:
        print_json(trajectories.summary(result))
    else:
        trajectories.print_summary(result)

"""`epiloop compare` and `epiloop sweep`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import epiloop
from epiloop.cli.options import (
    Days,
    Engine,
    Every,
    ModelName,
    Network,
    Overdispersion,
    Runs,
    Scheduler,
    Seed,
    Set,
    Step,
    Threshold,
    Tolerance,
    Workers,
    run_options,
)
from epiloop.cli.shell import Json, Out, pairs, print_json
from epiloop.files import check_target

Watch = Annotated[
    str | None, typer.Option(help="The expression whose peak is measured. The default is all the infected.")
]


def compare(
    models: Annotated[list[str], typer.Argument(metavar="MODEL...", help="Catalog names or model files.")],
    days: Days = 365,
    settings: Set = None,
    watch: Watch = None,
    engine: Engine = None,
    runs: Runs = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    every: Every = 1,
    step: Step = None,
    overdispersion: Overdispersion = None,
    threshold: Threshold = None,
    network: Network = None,
    tolerance: Tolerance = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Run scenarios side by side."""
    options = run_options(locals())
    _present(lambda: epiloop.compare(models, days, watch=watch, scheduler=scheduler, **options), out, as_json)


def sweep(
    model: ModelName,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=FIRST:LAST:STEP", help="Values to try; NAME=A,B,C lists them. Repeatable."
        ),
    ] = None,
    days: Days = 365,
    settings: Set = None,
    watch: Watch = None,
    engine: Engine = None,
    runs: Runs = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    every: Every = 1,
    step: Step = None,
    overdispersion: Overdispersion = None,
    threshold: Threshold = None,
    network: Network = None,
    tolerance: Tolerance = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Run a model over a grid of values."""
    options = run_options(locals())
    varied = pairs("--vary", vary)
    _present(
        lambda: epiloop.sweep(model, varied, days, watch=watch, scheduler=scheduler, **options), out, as_json
    )


def _present(work: Callable[[], Any], out: Path | None, as_json: bool) -> None:
    from epiloop.views.simulation import scenarios

    if out:
        check_target(out, scenarios.FORMATS)
    result = work()
    if out:
        scenarios.save(result, out)
    if as_json:
        print_json(scenarios.as_json(result))
    else:
        scenarios.print_table(result)

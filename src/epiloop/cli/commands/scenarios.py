"""`epiloop compare` and `epiloop sweep`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import epiloop
from epiloop.cli.options import Days, ModelName, Scheduler, with_run_options
from epiloop.cli.shell import Json, Out, pairs, print_json
from epiloop.experiments.options import RunOptions
from epiloop.files import check_target

Watch = Annotated[
    str | None, typer.Option(help="The expression whose peak is measured. The default is all the infected.")
]


@with_run_options
def compare(
    models: Annotated[list[str], typer.Argument(metavar="MODEL...", help="Catalog names or model files.")],
    days: Days = 365,
    watch: Watch = None,
    *,
    options: RunOptions,
    scheduler: Scheduler = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Run scenarios side by side."""
    _present(lambda: epiloop.compare(models, days, watch=watch, scheduler=scheduler, **options), out, as_json)


@with_run_options
def sweep(
    model: ModelName,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=FIRST:LAST:STEP", help="Values to try; NAME=A,B,C lists them. Repeatable."
        ),
    ] = None,
    days: Days = 365,
    watch: Watch = None,
    *,
    options: RunOptions,
    scheduler: Scheduler = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Run a model over a grid of values."""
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

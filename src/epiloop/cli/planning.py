"""`epiloop optimize` and `epiloop stabilize`."""

from typing import Annotated

import typer

import epiloop
from epiloop.cli.options import ModelName, Set
from epiloop.cli.shell import Json, Out, pairs, print_json
from epiloop.files import check_target


def optimize(
    model: ModelName,
    days: Annotated[int, typer.Option(help="Days to plan.")] = 365,
    step: Annotated[
        int | None, typer.Option(help="Days between changes of the controls; 7 is weekly. The default is 1.")
    ] = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Prefer gradual changes, at some cost.")] = False,
    once: Annotated[
        float | None, typer.Option(metavar="DAYS", help="Plan one intervention of this length.")
    ] = None,
    tradeoff: Annotated[
        int, typer.Option(metavar="POINTS", help="Also find the cost at other values of the first limit.")
    ] = 0,
    settings: Set = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Find the schedule of controls that meets the goal at the least cost."""
    from epiloop.views import schedule as view

    if out:
        check_target(out, view.FORMATS)
    result = epiloop.optimize(
        model,
        days,
        step=step,
        smooth=smooth,
        once=once,
        tradeoff=tradeoff,
        parameters=pairs("--set", settings),
    )
    if out:
        view.save(result, out)
    if as_json:
        print_json(view.as_json(result))
    else:
        view.show(result)

"""Arguments and options that the commands on models share."""

from typing import Annotated, Any

import typer

from epiloop.cli.shell import pairs

ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A catalog name or a model file.")]
Days = Annotated[float, typer.Option(help="Days to run.")]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Set a parameter, an initial value, the population or a policy's setting. Repeatable.",
    ),
]
Engine = Annotated[
    str | None,
    typer.Option(
        help="ode, discrete, exact, binomial, hybrid, network or agents. The default suits the model."
    ),
]
Runs = Annotated[int | None, typer.Option(help="How many runs.")]
Seed = Annotated[int | None, typer.Option(help="Fixes the random numbers.")]
Workers = Annotated[int | None, typer.Option(help="Threads to use. The default is one for each core.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on, in place of local threads.")
]
Observe = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=COLUMN", help="Pair a compartment, output or flow with a column. Repeatable."),
]
Network = Annotated[
    str | None, typer.Option(metavar="FILE", help="Who meets whom: edges, a matrix or timed contacts.")
]
Every = Annotated[float, typer.Option(help="Days between reports.")]
Step = Annotated[
    float | None,
    typer.Option(help="Days in a step: 1 for discrete, 0.1 for binomial and hybrid, none for single people."),
]
Overdispersion = Annotated[
    float | None, typer.Option(help="Binomial engine: the variance of a daily random factor on transmission.")
]
Threshold = Annotated[
    float | None,
    typer.Option(help="Hybrid engine: the count from which it is deterministic, by default 1000."),
]
Tolerance = Annotated[float | None, typer.Option(help="The ODE engine's relative error in a step.")]


def run_options(given: dict[str, Any]) -> Any:
    """Those of a command's arguments that `simulate` takes."""
    from epiloop.experiments.simulate import RunOptions

    passed = {name: value for name, value in given.items() if name in RunOptions.__optional_keys__}
    return passed | {"parameters": pairs("--set", given["settings"])}

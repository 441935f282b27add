"""Arguments and options that the commands on models share."""

from typing import Annotated

import typer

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
Overdispersion = Annotated[
    float | None, typer.Option(help="Binomial engine: the variance of a daily random factor on transmission.")
]
Threshold = Annotated[
    float | None,
    typer.Option(help="Hybrid engine: the count from which it is deterministic, by default 1000."),
]

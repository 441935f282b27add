"""The command line: thin shells around the public functions."""

import gc
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from epiloop.cli.commands import (
    analyze,
    assess,
    catalog,
    convert,
    data,
    fit,
    follow,
    forecasts,
    nowcast,
    planning,
    policies,
    rt,
    scenarios,
    serve,
    simulate,
    track,
)
from epiloop.cli.process import run
from epiloop.cli.shell import Commands, guarded

app = typer.Typer(
    cls=Commands,
    help="Model and control epidemics: from late, incomplete reports to a policy verdict.",
    epilog="For a command's options, run: epiloop COMMAND --help",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

# Each command under its task, with the line that `epiloop --help` gives it.
_TASKS: dict[str, dict[Callable[..., None], str]] = {
    "The weekly job": {
        assess.assess: "Turn reports into the trend, the weeks ahead and what to do.",
        serve.serve: "Do the same in a browser, and explore models and policies.",
        data.data: "Check how a data file is read, and see its anomalies.",
        catalog.diseases: "List the diseases, or show one's values and sources.",
    },
    "Estimate from reports": {
        rt.rt: "Estimate the reproduction number over time.",
        nowcast.nowcast: "Correct the latest counts for late reports.",
        fit.fit: "Fit a model's parameters, with their uncertainty.",
        track.track: "Estimate hidden states and parameters that drift.",
        policies.pes: "Compute the Czech PES risk index.",
    },
    "Make and score forecasts": {
        forecasts.forecast: "Forecast the coming reports of each location.",
        forecasts.backtest: "Forecast from past dates, and score the results.",
        forecasts.score: "Score forecasts against what was then reported.",
    },
    "Build a model": {
        catalog.models: "List the ready-made models.",
        catalog.new: "Start a model file, or a file of measures.",
        catalog.show: "Show a model's equations, parameters and flow diagram.",
        convert.convert: "Write a model as SBML, or as one complete TOML file.",
    },
    "Run a model": {
        simulate.simulate: "Run a model: deterministic, stochastic or agent-based.",
        scenarios.compare: "Run scenarios or measures side by side.",
        scenarios.sweep: "Run a model over a grid of values.",
        simulate.summarize: "Run a large ensemble, and keep a summary of each run.",
        follow.follow: "Record who infected whom in one agent-based run.",
    },
    "Analyse a model": {
        analyze.analyze: "Find R0, equilibria, stability and sensitivity.",
        analyze.verify: "Check a saved proof of stability.",
        analyze.linearize: "Give the linear state-space model at an operating point.",
    },
    "Design a policy": {
        planning.optimize: "Find the schedule that meets a goal at least cost.",
        planning.stabilize: "Find the cheapest constant controls that end the spread.",
        policies.tune: "Find the mildest settings of a rule that meet the goal.",
        policies.stress: "Test a policy against late, partial and noisy reports.",
    },
    "Get help": {
        catalog.explain: "Explain an error code.",
    },
}

for _task, _lines in _TASKS.items():
    for _command, _line in _lines.items():
        app.command(short_help=_line, rich_help_panel=_task)(guarded(_command))


def _show_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version  # slow to import

        print(f"epiloop {version('epiloop')}")
        raise typer.Exit


@app.callback()
def _commands(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    pass


# The garbage collector first runs after this many new objects, and then after each so many.
_OBJECTS_OF_IMPORTS = 700_000
_OBJECTS_A_COLLECTION = 100_000


def main() -> None:
    # Imports make many objects and little garbage, so collecting less often takes a tenth off a short command.
    gc.set_threshold(_OBJECTS_OF_IMPORTS)
    gc.callbacks.append(lambda *_: gc.set_threshold(_OBJECTS_A_COLLECTION))
    if not any(word.startswith("--scheduler") for word in sys.argv):
        # Xarray would load Dask, if it is installed, only to learn that an array is not Dask's.
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]
    try:
        run(lambda: app(prog_name="epiloop"))
    finally:
        gc.freeze()

"""`epiloop serve`."""

import sys
from typing import Annotated

import typer

import epiloop


def serve(
    port: Annotated[int, typer.Option(help="The port to listen on; 0 takes any free one.")] = 8000,
    host: Annotated[
        str, typer.Option(help="The address to listen on. The default serves this machine alone.")
    ] = "127.0.0.1",
    browser: Annotated[
        bool, typer.Option(help="Open the page in a browser, when run from a terminal.")
    ] = True,
) -> None:
    """Explore models, policies and your own data in a browser. Works offline."""
    epiloop.serve(port, host=host, browser=browser and sys.stdout.isatty())

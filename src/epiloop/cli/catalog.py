"""Commands that describe things."""

from typing import Annotated

import typer

import epiloop
from epiloop.cli.shell import Json, print_json


def explain(code: Annotated[str, typer.Argument(help="Such as M012.")], as_json: Json = False) -> None:
    """Explain an error code."""
    explanation = epiloop.explain(code)
    if as_json:
        print_json(explanation)
    else:
        print(explanation)

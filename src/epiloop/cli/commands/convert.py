"""The command that writes a model in another format."""

from pathlib import Path
from typing import Annotated

import typer

import epiloop
from epiloop.cli.options import ModelName, Set
from epiloop.cli.shell import Json, pairs, print_json


def convert(
    model: ModelName,
    out: Annotated[Path, typer.Option(help="The file to write: .toml, or .xml or .sbml for SBML.")],
    settings: Set = None,
    as_json: Json = False,
) -> None:
    """Write a model as SBML, or as one TOML file that needs no other."""
    from epiloop.views.terminal import printable

    path = epiloop.convert(model, out, parameters=pairs("--set", settings))
    if as_json:
        print_json({"file": str(path), "format": "toml" if path.suffix.lower() == ".toml" else "sbml"})
    else:
        print(printable(f"Wrote {path}"))

"""A model written out as TOML or as SBML."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epiloop.files import PathLike, check_target, write_text, writing
from epiloop.model.loading.build import ModelLike, load
from epiloop.model.loading.overrides import with_given
from epiloop.model.toml.document import SBML_SUFFIXES
from epiloop.model.writing import to_toml


def convert(model: ModelLike, out: PathLike, *, parameters: Mapping[str, Any] | None = None) -> Path:
    """Write a model to `out`: a `.toml` file that needs no other file, or SBML (`.xml`, `.sbml`).

    `parameters` replaces values first, as in `simulate`. Returns the path.
    """
    suffix = check_target(out, (".toml", *SBML_SUFFIXES))
    with writing(out):
        changed = with_given(load(model), parameters)
        if suffix == ".toml":
            write_text(out, to_toml(changed))
        else:
            from epiloop.sbml.exporting.document import to_sbml

            write_text(out, to_sbml(changed))
    return Path(out)

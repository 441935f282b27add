"""The model that a question is about."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from epiloop.errors import InputError, suggest
from epiloop.model.build import ModelLike, load
from epiloop.model.definition import Model
from epiloop.model.expression import Floats
from epiloop.model.settings import apply


def prepared(
    source: ModelLike, parameters: Mapping[str, Any] | None, infected: Sequence[str] | None
) -> tuple[Model, dict[str, Floats]]:
    """The model with its settings, each of which is one value."""
    model = load(source)
    if infected:
        names = listed(infected)
        for name in names:
            if name not in model.compartments:
                raise InputError("M012", f'"{name}" is not a compartment', hint=suggest(name, model.compartments))
        model = dataclasses.replace(model, infected=names)
    model, values = apply(model, parameters)
    for name, value in values.items():
        if value.ndim:
            raise InputError("U001", f'"{name}" needs one value here', hint="Use vary for a range of values.")
    return model, values


def listed(names: Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))

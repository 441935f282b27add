"""A disease: its model, and its uncertain values with their sources."""

import dataclasses
import datetime
import functools
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import overload

from epiloop.errors import InputError, suggest
from epiloop.files import supplied
from epiloop.model.definition import Model
from epiloop.model.diseases.schema import QUANTITIES, REQUIRED_IF_SEASONAL, DiseaseTable
from epiloop.model.diseases.suggestion import suggest_disease
from epiloop.model.expressions.tree import Number
from epiloop.model.loading.build import build, load
from epiloop.model.measure_definition import Measure
from epiloop.model.measure_definition import Value as Value
from epiloop.model.sections.sourced_values import layer_of, sourced_value
from epiloop.model.toml.document import DISEASES, Document, Table, disease_names, merged, normalized_layer
from epiloop.model.toml.schema import unknown_key, validated


@dataclass(frozen=True, eq=False, repr=False)
class Disease:
    """A disease of the library, or one from a file.

    Attributes
    ----------
    name, label : str
        Its name as `disease=` takes it, and as it stands in a sentence.
    about : str
        A line on what it describes.
    seasonal : bool
        Whether it returns each year, rather than in outbreaks.
    values : mapping of str to Value
        Each has a `value`, a 95% range from `low` to `high`, a line `about` it, and its `source` or None.
    notes : tuple of str
        Its limits.
    model : Model
        Its compartmental model, whose parameters have the ranges as their priors.
    measures : mapping of str to Measure
        The interventions that suit it.
    since : datetime.date or None
        The date from which its values hold, if they have not always.
    """

    name: str
    label: str
    about: str
    seasonal: bool
    values: Mapping[str, Value]
    notes: tuple[str, ...]
    model: Model = field(repr=False)
    measures: Mapping[str, Measure] = field(default_factory=dict)
    since: datetime.date | None = None

    def with_values(self, overrides: Mapping[str, object] | None) -> tuple["Disease", dict[str, object]]:
        """The disease with other values, and the overrides that name none of its values.

        A number fixes a value. A pair, or the text "LOW:HIGH", gives it a new range.
        """
        given = dict(overrides or {})
        own = {name: _entry(name, given.pop(name)) for name in self.values if name in given}
        if not own:
            return self, given
        parameters = {name: entry for name, entry in own.items() if name in self.model.parameters}
        others = {name: entry for name, entry in own.items() if name not in parameters}
        content = {"parameters": parameters, "disease": {"values": others}}
        layers = (*self.model.document.layers, normalized_layer("the values given", Path.cwd(), content))
        return _disease_of(build(merged(layers))), given

    def __repr__(self) -> str:
        return f"<Disease {self.name!r}: generation time {self.values['generation_time'].value:g} days>"


DiseaseLike = Disease | str | os.PathLike[str] | Table


@overload
def diseases(name: None = None) -> list[Disease]: ...
@overload
def diseases(name: DiseaseLike) -> Disease: ...
def diseases(name: DiseaseLike | None = None) -> list[Disease] | Disease:
    """List the disease library, or read one disease.

    Parameters
    ----------
    name : str, path or dict, optional
        A disease of the library, a disease file, or a dictionary laid out like one.

    Returns
    -------
    Disease, or list of Disease
        The one that is named, or else the whole library.

    Examples
    --------
    >>> "measles" in [each.name for each in epiloop.diseases()]
    True
    >>> epiloop.diseases("measles").values["generation_time"].value
    11.7
    """
    return [_from_library(each) for each in disease_names()] if name is None else load_disease(name)


def load_disease(source: DiseaseLike) -> Disease:
    """A name of the library wins over a file of that name."""
    if isinstance(source, Disease):
        return source
    if not isinstance(source, str | os.PathLike | Mapping):
        raise InputError("M050", f"a disease is a name, a path or a dictionary, not {type(source).__name__}")
    if isinstance(source, str) and source.lower() in disease_names():
        return _from_library(source.lower())
    # Path.is_file raises on names that no file can have.
    if not isinstance(source, Mapping) and supplied(source) is None and not os.path.isfile(source):  # noqa: PTH113
        name = os.fspath(source)
        hint = "" if Path(name).suffix else suggest(suggest_disease(name) or name, disease_names())
        raise InputError("M050", f'"{name}" is neither a disease of the library nor a file', hint=hint)
    return _disease_of(load(source))


@functools.cache
def _from_library(name: str) -> Disease:
    return _disease_of(load(DISEASES / f"{name}.toml"))


def _disease_of(model: Model) -> Disease:
    document = model.document
    table = validated(DiseaseTable, document.content.get("disease", {}), document, "disease")
    parameters = dict(model.parameters)
    values = {}
    for name, stated in document.content.get("parameters", {}).items():
        parameter = parameters[name]
        if isinstance(parameter.value, Number):
            path = ("parameters", name)
            values[name] = sourced_value(
                document, path, parameter.value.value, stated, parameter.about, "M050"
            )
            if values[name].low == values[name].high:
                parameters[name] = dataclasses.replace(parameter, plausible=None)
    if "generation_time" not in values:
        message = f'"{model.name}" is no disease: it needs the parameter generation_time, as a number of days'
        hint = "Start from one with: epiloop new mine --disease new-pathogen"
        raise InputError("M050", message, document.place("parameters", "generation_time"), hint)
    values |= _other_values(document, table, frozenset(values))
    # A file that extends a disease under a new name is not that disease.
    is_renamed = layer_of(document, "name") > layer_of(document, "disease", "label")
    return Disease(
        name=model.name,
        label=model.name if is_renamed or not table.label else table.label,
        about=model.about,
        seasonal=table.seasonal,
        values=MappingProxyType(values),
        notes=tuple(document.content.get("notes", ())),
        model=dataclasses.replace(model, parameters=MappingProxyType(parameters)),
        measures=model.measures,
        since=table.since,
    )


def _other_values(document: Document, table: DiseaseTable, parameters: frozenset[str]) -> dict[str, Value]:
    """Those of `[disease.values]`, and the default of each that it leaves out."""
    for name in table.values.keys() - QUANTITIES.keys():
        raise unknown_key(document, ("disease", "values", name), QUANTITIES)
    if lacking := [name for name in REQUIRED_IF_SEASONAL if table.seasonal and name not in table.values]:
        message = f"a seasonal disease needs {', '.join(lacking)} in [disease.values]"
        raise InputError("M050", message, document.place("disease", "seasonal"))
    values = {}
    for name, quantity in QUANTITIES.items():
        path = ("disease", "values", name)
        if name in table.values and name in parameters:
            raise InputError("M050", f"{name} is given as a parameter too", document.place(*path))
        if entry := table.values.get(name):
            found = values[name] = sourced_value(
                document, path, entry.value, entry.model_dump(), quantity.about, "M050"
            )
            if not quantity.least <= found.low <= found.high <= quantity.most:
                message = f"{name} must lie from {quantity.least:g} to {quantity.most:g}"
                raise InputError("M050", message, document.place(*path, "value"))
        elif quantity.default and name not in parameters and not (table.seasonal and name == "response_time"):
            values[name] = Value(*quantity.default, quantity.about, None)
    return values


def _entry(name: str, given: object) -> Table:
    """An override as a file would state it."""
    parts = given.split(":") if isinstance(given, str) else given
    try:
        numbers = [float(part) for part in (parts if isinstance(parts, list | tuple) else [parts])]  # type: ignore[arg-type]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) not in (1, 2) or not all(map(math.isfinite, numbers)) or numbers[0] > numbers[-1]:
        raise InputError("U001", f"{name} takes a number or a range LOW:HIGH, not {given!r}")
    low = numbers[0]
    high = numbers[-1]
    if low == high:
        return {"value": low}
    return {"value": math.sqrt(low * high) if low > 0 else (low + high) / 2, "plausible": [low, high]}

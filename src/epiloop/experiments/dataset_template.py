"""Many datasets with the same labels. Xarray takes longer to build or copy one than a single run takes to solve.

Every use of Xarray's private API is here. If a version lays out its objects in another way, its public copy is used.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from epiloop.model.expressions.tree import Floats


def _slots(kind: type) -> set[str]:
    return {slot for base in kind.__mro__ for slot in vars(base).get("__slots__", ())} - {"__weakref__"}


_VARIABLE_SLOTS = {"_dims", "_data", "_attrs", "_encoding"}
_DATASET_SLOTS = {
    "_variables",
    "_coord_names",
    "_dims",
    "_attrs",
    "_indexes",
    "_encoding",
    "_close",
    "_cache",
}
HAS_KNOWN_LAYOUT = (
    _slots(xr.Variable) == _slots(xr.IndexVariable) == _VARIABLE_SLOTS
    and _slots(xr.Dataset) == _DATASET_SLOTS
    and hasattr(xr.Dataset, "_construct_direct")
)


def add_coordinates(dataset: xr.Dataset, dim: str, columns: Mapping[str, NDArray[Any]]) -> None:
    """What `dataset.coords.update` does, for arrays that are known to fit a dimension that it has."""
    variables = {name: xr.Variable(dim, values) for name, values in columns.items()}
    if HAS_KNOWN_LAYOUT:
        dataset._variables.update(variables.items())
        dataset._coord_names.update(variables)
    else:
        dataset.coords.update(variables)


class DatasetTemplate:
    """Gives what `example.copy(data=...)` does. The datasets share only their indexes, which are immutable."""

    def __init__(self, example: xr.Dataset) -> None:
        self._example = example
        self._shapes = {str(name): example.variables[name].shape for name in example.data_vars}
        self._coordinates = frozenset(example.coords)
        self._indexes = dict(example.xindexes)
        self._sizes = dict(example.sizes)

    def filled(self, columns: Mapping[str, Floats]) -> xr.Dataset:
        """With these values, reshaped, for its data variables."""
        data: dict[Any, Any] = {name: columns[name].reshape(shape) for name, shape in self._shapes.items()}
        if not HAS_KNOWN_LAYOUT:
            return self._example.copy(deep=True, data=data)
        variables: dict[Hashable, xr.Variable] = {}
        for name, example in self._example._variables.items():
            variable = variables[name] = object.__new__(type(example))
            variable._dims = example._dims
            variable._attrs = dict(example._attrs) if example._attrs else None
            variable._encoding = None
            if name in self._indexes:
                variable._data = example._data
            else:
                variable._data = data[name] if name in data else example.values.copy()
        return xr.Dataset._construct_direct(
            variables,
            set(self._coordinates),
            self._sizes.copy(),
            self._example.attrs.copy(),
            self._indexes.copy(),
        )

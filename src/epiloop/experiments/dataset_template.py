"""Many datasets with the same labels. Xarray takes longer to build or copy one than a single run takes to solve."""

from collections.abc import Hashable, Mapping

import xarray as xr

from epiloop.model.expressions.tree import Floats


class DatasetTemplate:
    """Gives what `example.copy(data=...)` does. The datasets share only their indexes, which are immutable.

    This holds the one use of Xarray's private API: the constructor that skips alignment.
    """

    def __init__(self, example: xr.Dataset) -> None:
        self._variables = [
            (name, each, each.dims, each.shape, each.attrs) for name, each in example.variables.items()
        ]
        self._coordinates = frozenset(example.coords)
        self._sizes = dict(example.sizes)
        self._indexes = dict(example.xindexes)
        self._attributes = example.attrs

    def filled(self, columns: Mapping[str, Floats]) -> xr.Dataset:
        """With these values, reshaped, for its data variables."""
        variables: dict[Hashable, xr.Variable] = {}
        for name, variable, dims, shape, attributes in self._variables:
            if name in self._coordinates:
                variables[name] = variable.copy(deep=name not in self._indexes)
            else:
                variables[name] = xr.Variable(
                    dims, columns[str(name)].reshape(shape), attributes, fastpath=True
                )
        return xr.Dataset._construct_direct(
            variables,
            set(self._coordinates),
            self._sizes.copy(),
            self._attributes.copy(),
            self._indexes.copy(),
        )

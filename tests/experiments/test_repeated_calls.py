"""What one call of `simulate` keeps for the next changes no result, and no result can change it."""

import contextlib
import pickle

import numpy as np
import xarray as xr

import epiloop
from epiloop.experiments.dataset_template import DatasetTemplate


def test_a_template_gives_what_the_public_copy_gives():
    coordinates = {"day": [0, 2, 4], "date": ("day", np.arange(3).astype("M8[s]")), "age": ["young", "old"]}
    variables = {"I": (("day", "age"), np.zeros((3, 2)), {"role": "compartment"}), "N": ("day", np.zeros(3))}
    example = xr.Dataset(variables, coordinates, {"model": "sir"})
    values = {"I": np.arange(6.0).reshape(3, 2), "N": np.ones(3)}
    public = example.copy(data=values)
    found = DatasetTemplate(example).filled({name: each.ravel() for name, each in values.items()})
    xr.testing.assert_identical(found, public)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(found)), public)
    xr.testing.assert_identical(found.sel(day=2, age="old") * 2, public.sel(day=2, age="old") * 2)
    assert repr(found) == repr(public)


def test_changing_a_result_changes_no_later_one():
    ages = {"groups": ["young", "old"], "population": 500}
    model = epiloop.load(
        {"extends": "sir", "start": "2024-01-01", "initial": {"I": [1, 1]}, "strata": {"age": ages}}
    )
    first = epiloop.simulate(model, 5, runs=2)
    expected = pickle.loads(pickle.dumps(first))
    for variable in first.variables.values():
        variable.attrs["role"] = "changed"
        variable.encoding["dtype"] = "float32"
        with contextlib.suppress(ValueError):  # an index is read-only
            variable.values[0] = variable.values[-1]
    first.attrs["model"] = "changed"
    first.coords["day"] = first["day"] + 1
    first["extra"] = ("other", [1, 2])
    del first["S"], first["age"]
    second = epiloop.simulate(model, 5, runs=2)
    xr.testing.assert_identical(second, expected)
    assert not any(variable.encoding for variable in second.variables.values())

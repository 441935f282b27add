"""What one call of `simulate` keeps for the next changes no result, and no result can change it."""

import contextlib
import gc
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import epiloop
from epiloop.experiments import dataset_template


@pytest.mark.parametrize("is_direct", [dataset_template.HAS_KNOWN_LAYOUT, False])
def test_a_template_gives_what_the_public_copy_gives(is_direct, monkeypatch):
    monkeypatch.setattr(dataset_template, "HAS_KNOWN_LAYOUT", is_direct)
    coordinates = {"day": [0, 2, 4], "date": ("day", np.arange(3).astype("M8[s]")), "age": ["young", "old"]}
    variables = {"I": (("day", "age"), np.zeros((3, 2)), {"role": "compartment"}), "N": ("day", np.zeros(3))}
    example = xr.Dataset(variables, coordinates, {"model": "sir"})
    values = {"I": np.arange(6.0).reshape(3, 2), "N": np.ones(3)}
    public = example.copy(data=values)
    found = dataset_template.DatasetTemplate(example).filled(
        {name: each.ravel() for name, each in values.items()}
    )
    dataset_template.add_coordinates(found, "age", {"size": np.array([3, 4])})
    public.coords.update({"size": ("age", np.array([3, 4]))})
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


SMOOTH = {"kind": "smooth", "watch": "I", "ceiling": 50_000, "sensor": {"delay": 3, "average": 2}}
THRESHOLD = {"kind": "threshold", "watch": "I", "on": 20_000, "off": 5000, "level": 0.7}
MODELS = {
    "plain": {},
    "stiff": {"parameters": {"sigma": {"value": 1e4, "range": [0, 1e5]}}},
    "smooth rule": {"policy": SMOOTH},
    "threshold rule": {"policy": THRESHOLD},
    "changes": {
        "changes": [{"when": "I > 30000", "assign": {"S": "S / 2"}}, {"at": 20, "scale": {"gamma": 2}}]
    },
    "lag": {"outputs": {"earlier": "lag(I, 4)"}},
}


@pytest.mark.parametrize("name", MODELS)
def test_a_run_does_not_depend_on_the_calls_before_it(name):
    content = {"extends": "seirs", **MODELS[name]}
    calls = [
        (200, 0.9, 1e-7),
        (200, 0.3, 1e-7),
        (200, 0.0, 1e-7),
        (200, 0.5, 1e-7),
        (90, 0.5, 1e-7),
        (90, 0.5, 1e-4),
    ]

    def run(model, days, beta, tolerance):
        return epiloop.simulate(model, days, parameters={"beta": beta}, tolerance=tolerance)

    model = epiloop.load(content)
    results = [run(model, *call) for call in calls]
    for result, call in zip(results, calls, strict=True):
        xr.testing.assert_identical(result, run(epiloop.load(content), *call))


def test_threads_may_share_a_model():
    model = epiloop.load({"extends": "sir"})
    rates = np.linspace(0.1, 0.9, 200).tolist()

    def infected(beta):
        return epiloop.simulate(model, 2000, parameters={"beta": beta})["I"].values

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(infected, rates)), list(map(infected, rates)))


@pytest.mark.parametrize("is_enabled", [True, False])
def test_the_garbage_collector_is_left_as_it_was(is_enabled):
    if not is_enabled:
        gc.disable()
    try:
        epiloop.simulate({"extends": "sir"}, 1)
        with pytest.raises(epiloop.InputError):
            epiloop.load({"extends": "sir", "population": -1})
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()

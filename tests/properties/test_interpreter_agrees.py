"""The deterministic engines against an independent reading of the manual."""

import numpy as np
import xarray as xr
from hypothesis import given, reject
from properties.checking import assert_close, examples, simulate
from properties.reference.equations import Unspecified
from properties.reference.interpreter import interpret
from properties.strategies import DAYS, models
from scipy.stats import gamma


def test_the_interpreter_gives_an_erlang_stay():
    model = {
        "compartments": ["R", "I"],
        "population": 100,
        "parameters": {},
        "initial": {"I": 100},
        "flows": {"recovery": {"from": "I", "to": "R", "rate": 0.2, "stages": 3}},
    }
    assert_close(interpret(model, 10)["I"], 100 * gamma.sf(np.arange(11), 3, scale=5 / 3), "I")


@examples(12)
@given(model=models(without=["noisy sensors"]))
def test_every_column_is_what_the_manual_says(model):
    try:
        expected = interpret(model, DAYS)
    except Unspecified:
        reject()
    result = simulate(model)
    for name, values in expected.items():
        found, _ = xr.broadcast(result[name], result["S"])
        assert_close(found.transpose("day", *model.get("strata", ())), values, name)

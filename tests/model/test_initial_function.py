import numpy as np
import pytest

import epiloop


def test_initial_is_the_value_on_day_zero_and_follows_what_is_set():
    model = {
        "extends": "sir",
        "population": 1000,
        "parameters": {"beta": 0.3},
        "initial": {"I": 10},
        "outputs": {"first": "initial(S / N) + initial(beta + t)"},
        "changes": [{"at": 2, "set": {"beta": 0.1}}],
    }
    result = epiloop.simulate(model, 5, parameters={"I": [10, 200]})
    np.testing.assert_allclose(result["first"].sel(day=5), [0.99 + 0.3, 0.8 + 0.3])


def test_an_initial_value_cannot_rest_on_itself():
    model = {"extends": "sir", "parameters": {"seed": "initial(S) / 100"}, "initial": {"I": "seed"}}
    with pytest.raises(epiloop.InputError, match="rests on itself"):
        epiloop.simulate(model, 1)


@pytest.mark.parametrize(("key", "expected"), [("scale", 30), ("set", 3)])
def test_an_initial_value_reads_a_parameter_after_the_changes_of_day_0(key, expected):
    model = {"extends": "sir", "parameters": {"seed": 10}, "initial": {"I": "seed"}}
    run = epiloop.simulate(model | {"changes": [{"at": 0, key: {"seed": 3}}]}, 1)
    assert run["I"][0] == pytest.approx(expected)

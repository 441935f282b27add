"""With strata, a condition or a policy reads initial(X) as a total, as it does X."""

import pytest

import epiloop

MODEL = {
    "compartments": ["S", "I"],
    "parameters": {"u": 0},
    "initial": {"I": {"north": {"young": 10, "old": 30}, "south": {"young": 50, "old": 10}}},
    "flows": {"arrival": {"to": "I", "total": {"north": 4, "south": 6}}, "exit": {"from": "S", "rate": "u"}},
    "strata": {
        "region": {"groups": ["north", "south"], "population": [400, 600]},
        "age": {"groups": ["young", "old"]},
    },
}


def test_a_condition_compares_with_the_total_of_day_0():
    change = {"when": "I > 1.55 * initial(I)", "assign": {"S": 0}}
    run = epiloop.simulate(MODEL | {"changes": [change]}, 6)
    assert run["S"].sum(["region", "age"]).values == pytest.approx([900] * 6 + [0])


def test_a_policy_for_each_region_reads_that_regions_total_of_day_0():
    policy = {"kind": "smooth", "watch": "I - initial(I)", "each": "region", "ceiling": 100, "power": 0.5}
    run = epiloop.simulate(MODEL | {"policy": policy | {"drives": "u", "level": 1}}, 5)
    assert run["u"].sel(day=5, age="old").values == pytest.approx([0.2, 0.3])

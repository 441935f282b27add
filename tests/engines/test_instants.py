import pytest

import epiloop


@pytest.mark.parametrize("engine", ["ode", "discrete", "exact", "binomial", "hybrid", "agents"])
@pytest.mark.parametrize("when", ["t >= 5 and t <= 5", "first <= t <= last"])
def test_a_span_that_ends_where_it_begins_fires_once(engine, when):
    model = {
        "compartments": ["S", "V"],
        "population": 100,
        "parameters": {"first": 5, "last": 5},
        "flows": {"waning": {"from": "V", "to": "S", "rate": "last - first"}},
        "changes": [{"when": when, "move": {"from": "S", "to": "V", "people": 10}}],
    }
    moved = epiloop.simulate(model, 8, engine=engine)["V"].values.ravel()
    assert moved.tolist() == pytest.approx([0] * 5 + [10] * 4)

"""Empty compartments in a ring of totals pass on what they get, and no more."""

import pytest

import epiloop

AGE = {"age": {"population": {"young": 0.4, "old": 0.6}}}


def ring(start, arrivals, strata):
    flows = {
        "in": {"from": "S", "to": "A", "total": arrivals},
        "on": {"from": "A", "to": "B", "total": 5},
        "back": {"from": "B", "to": "A", "total": 5},
        "out": {"from": "B", "to": "X", "total": 1},
    }
    model = {"compartments": [*"SABX"], "population": 100, "flows": flows, "strata": strata}
    return model | {"initial": {"A": start}}


@pytest.mark.parametrize(
    ("start", "arrivals", "strata"),
    [(0, 0, {}), (3, 0, {}), (0, 0.25, {}), (3, 0.25, AGE), ({"old": 3}, 0, AGE)],
)
def test_a_ring_with_an_exit_gives_up_only_those_who_entered(start, arrivals, strata):
    run = epiloop.simulate(ring(start, arrivals, strata), 20)
    entered = 3 * bool(start) + 20 * arrivals
    found = [float(run[name][-1].sum()) for name in "SABX"]
    assert found == pytest.approx([100 - entered, 0, 0, entered], abs=1e-5)

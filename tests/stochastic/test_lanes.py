"""Small runs of the exact engine share vector lanes, which changes no result."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import epiloop
from epiloop.engines.stochastic import runs_in_lanes

RUNS = 150
SIR = {"extends": "sir", "population": 300, "initial": {"I": 3}}
TOWNS = {
    "groups": ["a", "b", "c"],
    "population": [100, 80, 120],
    "contacts": {"all": [[1, 0.08, 0], [0.1, 1, 0.12], [0, 0.08, 1]]},
}
TRAVEL = {"trips": {"matrix": [[0, 2, 1], [1, 0, 1], [0, 3, 0]], "rate": 0.02}}
STAGES = {"recovery": {"from": "I", "to": "R", "rate": "gamma", "stages": 3}}
DOSES = {"doses": {"from": "S", "to": "R", "total": "where(t >= 4.5, 20, 0)"}}
CHANGES = [
    {"at": 3.5, "until": 11, "scale": {"beta": 0.4}},
    {"at": "day", "move": {"from": "S", "to": "R", "share": 0.13}},
]
BY_RUN = np.linspace(0, 1, RUNS)
CASES = {
    "parameters by run": (SIR, {"parameters": {"beta": 0.1 + BY_RUN}}),
    "stages, a total and weekly counts": (
        SIR | {"flows": STAGES | DOSES, "outputs": {"cases": "0.37 * infection", "share": "I / N"}},
        {"every": 7},
    ),
    "strata with travel": (SIR | {"strata": {"town": TOWNS | {"movement": TRAVEL}}}, {}),
    "changes that leave fractions": (
        SIR | {"strata": {"town": TOWNS}, "parameters": {"day": 5}, "changes": CHANGES},
        {},
    ),
    "a change on each run's own day": (
        SIR | {"parameters": {"day": 5}, "changes": CHANGES},
        {"parameters": {"day": 20 * BY_RUN}},
    ),
}


@pytest.fixture
def in_lanes(monkeypatch):
    """The runs that were finished in lanes."""
    finished = []
    advance = runs_in_lanes._advance_lanes

    def noting(*arguments):
        reached = advance(*arguments)
        finished.extend(range(arguments[-2], reached))
        return reached

    monkeypatch.setattr(runs_in_lanes, "_advance_lanes", noting)
    return finished


def simulate(source, **options):
    return epiloop.simulate(
        source, 30, **{"engine": "exact", "runs": RUNS, "seed": 4, "workers": 1} | options
    )


def alone(source, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runs_in_lanes, "_LEAST_RUNS", np.inf)
        return simulate(source, **options)


@pytest.mark.parametrize("name", CASES)
def test_a_run_is_the_same_in_a_lane_as_alone_on_any_number_of_threads(name, in_lanes):
    source, options = CASES[name]
    model = epiloop.load(source)
    together = simulate(model, **options)
    assert in_lanes == list(range(RUNS))
    xr.testing.assert_identical(together, alone(model, **options))
    xr.testing.assert_identical(together, simulate(model, **options, workers=3))


def test_repeated_small_ensembles_of_one_model_come_to_use_lanes(in_lanes):
    model = epiloop.load(SIR)
    first = simulate(model, runs=50, workers=2)
    simulate(model, runs=50)
    assert not in_lanes
    xr.testing.assert_identical(simulate(model, runs=50, workers=2), first)
    # The last two runs are too few for a block.
    assert sorted(in_lanes) == list(range(48))


def test_a_population_that_grows_large_leaves_the_lanes(in_lanes):
    flows = {"birth": {"to": "X", "total": "r * X"}}
    source = {"compartments": ["X"], "parameters": {"r": 0.1}, "initial": {"X": 20}, "flows": flows}
    options = {"parameters": {"r": np.where(BY_RUN > 0.5, 0.25, 0.01)}}
    together = simulate(source, **options)
    assert 0 < len(in_lanes) < RUNS
    xr.testing.assert_identical(together, alone(source, **options))


def test_a_bad_rate_in_one_lane_names_its_run():
    flows = {"loss": {"from": "X", "total": "sqrt(X - least)"}}
    source = {"compartments": ["X"], "parameters": {"least": 0}, "initial": {"X": 20}, "flows": flows}
    with pytest.raises(epiloop.EpiloopError, match="in run 41"):
        simulate(source, parameters={"least": 10.5 * (np.arange(RUNS) == 41)})


def test_deaths_in_lanes_are_binomial(in_lanes):
    source = {"compartments": ["X"], "initial": {"X": 12}, "flows": {"death": {"from": "X", "rate": 0.02}}}
    left = simulate(source, runs=20_000, every=30)["X"][:, -1].to_numpy().astype(int)
    assert len(in_lanes) == len(left)
    expected = len(left) * stats.binom.pmf(np.arange(13), 12, np.exp(-0.02 * 30))
    counts = np.bincount(left, minlength=13)
    # The ends are pooled, so that every class expects at least 5.
    pooled = [np.add.reduceat(each, [0, *range(2, 12)]) for each in (counts, expected)]
    assert stats.chisquare(*pooled).pvalue > 0.001

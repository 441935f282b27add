"""The SBML discrete stochastic model test suite (Evans, Gillespie and Wilkinson 2008), by its own criterion."""

import numpy as np
import pandas as pd
import pytest

import epiloop

RUNS = 10_000


def misses(stem, seed):
    """The most days on which one variable is outside the accepted range of its mean, and of its variance."""
    expected, found = pd.read_csv(f"{stem}-results.csv"), []
    runs = epiloop.simulate(f"{stem}-sbml-l3v1.xml", 50, engine="exact", runs=RUNS, seed=seed)
    for name in (column.removesuffix("-mean") for column in expected if column.endswith("-mean")):
        mean, sd = expected[f"{name}-mean"].to_numpy(), expected[f"{name}-sd"].to_numpy()
        errors, varies = runs[name].to_numpy() - mean, sd > 0
        assert not errors[:, ~varies].any()
        scores = errors[:, varies] / sd[varies]
        z, y = scores.mean(axis=0) * RUNS**0.5, ((scores**2).mean(axis=0) - 1) * (RUNS / 2) ** 0.5
        found.append([(abs(z) > 3).sum(), (abs(y) > 5).sum()])
    return np.max(found, axis=0)


@pytest.mark.filterwarnings("ignore::epiloop.errors.EpiloopWarning")
@pytest.mark.parametrize("case", range(1, 40, 2))
def test_case(shared, case):
    stem = shared / "suites" / "dsmts" / f"{case:05}"
    # The suite expects a correct simulator to miss on the variance in case 3, which is very skewed.
    judged = slice(1 if case == 3 else 2)
    most = misses(stem, 1)[judged].max()
    # It counts one miss as chance, and asks for a second try after two or three.
    assert most <= 1 or (most <= 3 and misses(stem, 2)[judged].max() == 0)

"""A population that cannot be is refused."""

import pandas as pd
import pytest

import epiloop

REPORTS = pd.DataFrame({"date": pd.date_range("2021-03-01", periods=30), "new": 70, "old": 9, "tests": 900})
COUNTS = {"cases": "new", "senior_cases": "old", "tests": "tests"}


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"population": 0}, "at least 100"),
        ({"population": 0, "parameters": {"population": 1e6}}, "at least 100"),
        ({"parameters": {"population": 0}}, "population"),
        ({"population": 1e5, "parameters": {"population": 1e6}}, "given twice"),
        ({"population": 500}, "of 500 in all"),
    ],
)
def test_by_assess(options, complaint):
    with pytest.raises(epiloop.InputError, match=complaint):
        epiloop.assess(REPORTS, column="new", kind="incidence", capacity={"H": 50}, **options)


@pytest.mark.parametrize(
    ("scale", "population", "seniors", "complaint"),
    [
        (1, 10.7, 2.1, "population is 10.7, but .* 980 in 14 days"),
        (1, 979, 200, "population is 979"),
        (1, 10_700_000, 125, "seniors is 125, but .* 126 in 14 days"),
        (0, 10.7, 2.1, "not a number of people"),
    ],
)
def test_by_the_risk_index(scale, population, seniors, complaint):
    reports = REPORTS.assign(new=REPORTS["new"] * scale, old=REPORTS["old"] * scale)
    with pytest.raises(epiloop.InputError, match=complaint):
        epiloop.pes(reports, observe=COUNTS, population=population, seniors=seniors, kind="incidence")


@pytest.mark.parametrize(
    ("change", "doubt"),
    [({"tests": 60}, "more cases than tests"), ({"old": 80}, "senior_cases exceeds cases"), ({}, None)],
)
def test_parts_that_exceed_their_whole_are_warned_of(recwarn, change, doubt):
    epiloop.pes(REPORTS.assign(**change), observe=COUNTS, population=1e6, seniors=2e5, kind="incidence")
    assert [doubt in str(each.message) for each in recwarn] == [True] * bool(doubt)

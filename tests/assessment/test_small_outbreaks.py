import numpy as np
import pandas as pd
import pytest

import epiloop
from epiloop.assessment import hindcast
from epiloop.assessment.numbers import peak_with_range
from epiloop.assessment.projection import pipeline, random_walks
from epiloop.interval import Interval

pytestmark = pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")


@pytest.fixture(autouse=True)
def no_hindcasts(monkeypatch):
    monkeypatch.setattr(hindcast, "WEEKS_BACK", ())


def assess(weeks, disease="measles", **options):
    reports = pd.DataFrame(
        {"date": pd.date_range("2025-01-04", periods=len(weeks), freq="7D"), "cases": weeks}
    )
    return epiloop.assess(reports, disease=disease, population=1e6, kind="incidence", **options)


def test_an_outbreak_is_more_surely_over_with_each_quiet_week():
    found = [assess([1, 0, 3, 2, 4, 1, 1] + [0] * quiet, days=60) for quiet in (0, 2, 6)]
    over = [each.outbreak.probability_over for each in found]
    # Six weeks are two of the longest incubation periods of measles, after which an outbreak is declared over.
    assert over[0] < 0.5 and over[0] < over[1] < 0.95 < over[2]
    for each in found:
        assert each.outbreak.probability_over <= each.outbreak.probability_of_dying_out
        assert each.probability_of_growth <= 1 - each.outbreak.probability_over
    assert "The numbers are small" in found[0].verdict[1]
    assert found[2].outlook[-1].estimate == 0


def test_once_an_outbreak_has_ended_no_measure_is_efficient():
    found = assess([4, 17, 9, 1, 0, 0, 0], days=30, measures="measles")
    assert 0.9 < found.outbreak.probability_over < 1
    assert {each.averted.admissions.high for each in found.options} == {0}
    assert [each.name for each in found.options if each.efficient] == ["no change"]


@pytest.mark.parametrize("k", [0.1, 1.0])
def test_the_projections_die_out_as_a_branching_process_does(monkeypatch, k):
    """With Rt held, a share q of the infected have geometric offspring with the mean Rt / q."""
    monkeypatch.setattr(random_walks.Response, "step", lambda self, logs: 0 * logs)
    seen = []
    own = pipeline.small_outbreak
    monkeypatch.setattr(pipeline, "small_outbreak", lambda *args: seen.append(own(*args)) or seen[-1])
    known = {"dispersion": k, "at_risk": 1, "immune": 0, "generation_time": 8}
    found = assess([1, 1, 2, 3], parameters=known, days=40)
    present = seen[0][0]
    q = 2 * k / (1 + k)
    rt = present.rt

    # The backward equations for the probability that one person in each state leaves nobody by the horizon.
    stage = 8 * 0.8 / 4
    infectious = 8 * 0.2
    latent = np.zeros((4, len(rt)))
    spreading = np.zeros(len(rt))
    silent = 0.0
    step = 0.01
    for _ in range(round(40 / step)):
        onward = np.vstack([latent[1:], q * spreading + (1 - q) * silent])
        spreading = spreading + step / infectious * (1 - spreading + rt / q * spreading * (latent[0] - 1))
        latent = latent + step / stage * (onward - latent)
        silent += step / infectious * (1 - silent)
    each = np.vstack([latent, spreading, np.full(len(rt), silent)]).T
    expected = np.prod(each ** present.states[:, 1:7], axis=1)
    error = np.sqrt((expected * (1 - expected)).sum()) / len(rt)
    assert found.outbreak.probability_of_dying_out == pytest.approx(expected.mean(), abs=4 * error)


def test_rules_are_judged_on_the_stochastic_model(quick):
    found = assess([2, 3, 6, 9, 14], "ebola", capacity={"H": 60}, days=90)
    unchanged = found.options[0]
    assert unchanged.peak == found.beds_needed
    assert min(each.chance_over_capacity for each in found.options) < unchanged.chance_over_capacity
    assert found.optimal is None


def test_reports_in_batches_are_taken_by_the_week(quick):
    days = np.zeros(56)
    days[6::7] = 7
    found = epiloop.assess(
        pd.DataFrame({"day": range(1, 57), "cases": days}), disease="mpox", population=1e6, days=28
    )
    assert [each.day for each in found.outlook] == [7, 14, 21, 28]
    assert found.rt.low < 1 < found.rt.high
    assert found.outlook[0].low < 7 < found.outlook[0].high


def test_no_case_at_all_is_refused():
    with pytest.raises(epiloop.InputError):
        assess([0] * 8)


def test_a_leap_from_nothing_is_not_taken_for_a_huge_rt():
    """Since the leap the reports are level, so an unseen chain explains them, and growth does not."""
    found = assess([1, 0, 0, 25, 24, 26], "ebola", days=28)
    assert found.rt.low < 1 < found.rt.high


def test_zeros_before_a_large_outbreak_do_not_make_it_grow(quick):
    found = assess([0] * 5 + [80, 90, 75, 85, 80, 88, 78, 82], days=28)
    assert found.outbreak is None
    assert 0.8 < found.rt.estimate < 1.25


@pytest.mark.parametrize(("weeks", "acts"), [([1, 3, 2, 1] + [0] * 6, False), ([2, 4, 7, 11, 18], True)])
def test_with_no_capacity_the_verdict_agrees_with_the_advice(weeks, acts):
    found = assess(weeks, days=60)
    verdict = " ".join(found.verdict)
    assert found.advice[0].startswith("Consider" if acts else "Keep watching")
    assert ("Consider the fullest response: Introduce" in verdict) == acts
    assert ("Introduce" in verdict) == acts
    assert ("the advice is to keep watching" in verdict) != acts


def test_a_peak_is_given_in_whole_people_unless_the_limit_is_a_share():
    assert peak_with_range(Interval(6, 1.975, 23.05), 1, limit=10) == "6 (2 to 23)"
    assert peak_with_range(Interval(1, 0.3, 333), 7, limit=0.5) == "7 (2 to 2,330)"
    assert peak_with_range(Interval(0.02, 0.0125, 0.04), 1, limit=0.05) == "0.02 (0.0125 to 0.04)"

"""The family and the settings of reports in `track`."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiloop

pytestmark = pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")

SIR = {"extends": "sir", "outputs": {"cases": "infection"}}
CONSTANT = {"compartments": ["A"], "initial": {"A": 80}, "flows": {"leave": {"from": "A", "rate": 0}}}
LEVELS = pd.DataFrame({"day": range(1, 9), "A": [17, 25, 21, 14, 19, 23, 26, 18]})
KNOWN = {"observe": {"A": "A"}, "drift": [], "doubt": 0, "family": "poisson"}


@pytest.mark.parametrize(
    ("kind", "log_density"),
    [("kalman", stats.norm(20, np.sqrt(20)).logpdf), ("particle", stats.poisson(20).logpmf)],
)
def test_poisson_reports_of_a_quarter_of_a_known_number(kind, log_density):
    found = epiloop.track(CONSTANT, LEVELS, filter=kind, parameters={"A.reported": 0.25}, **KNOWN)
    assert found.log_likelihood == pytest.approx(log_density(LEVELS["A"]).sum())
    assert found.states["A"].estimate == pytest.approx(80)
    assert not found.monitor["A"].weekdays


@pytest.mark.parametrize("observed", ["cases", "I"])
@pytest.mark.parametrize("first_day", [0, 1])
def test_a_start_that_is_far_off_is_moved_to_the_reports_over_their_ascertainment(observed, first_day):
    truth = epiloop.simulate(SIR, 30, parameters={"I": 20_000}).to_dataframe()
    data = (0.25 * truth[[observed]][max(first_day, int(observed == "cases")) :]).round()
    found = epiloop.track(SIR, data, observe={observed: observed}, parameters={f"{observed}.reported": 0.25})
    assert any("starts from" in note for note in found.notes)
    assert found.states["I"].low < truth["I"].iloc[-1] < found.states["I"].high
    assert found.states["I"].estimate == pytest.approx(truth["I"].iloc[-1], rel=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"parameters": {"A.delay": 3}}, 'track cannot model "A.delay"'),
        ({"parameters": {"A.weekdays": 1}}, '"A.weekdays" takes no value'),
        ({"parameters": {"B.reported": 0.5}}, "not observed"),
        ({"parameters": {"A.reported": 0}}, "share of A that is reported"),
        ({"parameters": {"A.reported": 2}}, "A.reported"),
        ({"noise": {"A": 0.1}}, "takes none"),
        ({"family": "poison"}, 'Did you mean "poisson"'),
        ({"parameters": {"A": 0.8}}, "needs a model in people"),
    ],
)
def test_what_it_cannot_model_is_refused_by_name(options, words):
    with pytest.raises(epiloop.InputError, match=words):
        epiloop.track(CONSTANT, LEVELS, **KNOWN | options)


def test_the_command_takes_a_family_and_an_ascertainment(cli, tmp_path):
    epiloop.simulate("sir", 10).to_dataframe()[["I"]].div(2).round().to_csv(path := tmp_path / "ill.csv")
    flags = ["--observe", "I=I", "--family", "poisson", "--set", "I.reported=0.5", "--json"]
    found = json.loads(cli("track", "sir", path, *flags).stdout)
    assert found["monitor"]["I"]["noise"] == 0
    assert (
        found["states"]["I"]["low"] < epiloop.simulate("sir", 10).I.values[-1] < found["states"]["I"]["high"]
    )

import numpy as np
import pandas as pd
import pytest

import epiloop

INDICATORS = {
    "incidence": "incidence14_100",
    "senior_incidence": "incidence_65_14_100",
    "growth": "simple_r",
    "positivity": "pozit_perc_test",
}


def test_the_official_index_on_every_row(shared):
    rows = 0
    for name in ("pes_CR.csv", "pes_CR_2020-11-23.csv", "pes_kraje.csv"):
        path = shared / "data" / "czechia" / name
        official = pd.read_csv(path, sep=";")
        for region, part in official.groupby("kraj") if "kraj" in official else [(None, official)]:
            found = epiloop.pes(path, where=region and {"kraj": region}).table
            assert found["index"].tolist() == part["body"].tolist()
            rows += len(found)
    assert rows == 1661


def test_rises_are_worked_out_where_a_file_has_no_flags(shared):
    """Until 7 December 2020 the ministry judged the rise among seniors by single weeks, which its files lack."""
    path = shared / "data" / "czechia" / "pes_kraje.csv"
    for region, part in pd.read_csv(path, sep=";").groupby("kraj"):
        found = epiloop.pes(path, observe=INDICATORS, date_column="datum", where={"kraj": region}).table
        assert found["index"]["2020-12-08":].tolist() == part["body"][part["datum"] >= "2020-12-08"].tolist()


def test_regions_are_never_summed(shared):
    with pytest.raises(epiloop.InputError, match="Pick one region"):
        epiloop.pes(shared / "data" / "czechia" / "pes_kraje.csv")


def counts(cases, seniors=None, tests=1000):
    dates = pd.date_range("2020-10-01", periods=len(cases))
    return pd.DataFrame(
        {"date": dates, "new": cases, "old": cases if seniors is None else seniors, "tests": tests}
    )


def from_counts(frame, population=100_000, seniors=20_000):
    observe = {"cases": "new", "senior_cases": "old", "tests": "tests"}
    return epiloop.pes(frame, observe=observe, population=population, seniors=seniors, kind="incidence").table


@pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")
def test_values_on_an_edge_take_the_higher_score_and_a_gap_gives_no_index():
    """980 and 140 for each 100,000, no growth, and 7% positive: 20 + 10 + 10 + 7."""
    frame = counts([70.0] * 60, 2)
    assert from_counts(frame)["index"].tolist() == [47] * 40
    frame.loc[30, "tests"] = np.nan
    found = from_counts(frame)
    assert found["index"].isna().sum() == 14
    assert set(found["level"]) == {3}


@pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")
def test_a_simulation_scores_its_own_cases_as_a_file_would():
    school = [0, 0, 0.3, 0.7, 1]
    levels = {"restriction": [0, 0.1, 0.2, 0.4, 0.6], "restriction.school": school}
    policy = {"kind": "pes", "watch": "cases", "seniors": ["65+"], "tests": 300, "levels": levels}
    run = epiloop.simulate({"extends": "model-h", "policy": policy}, 300)
    people, seniors = 2_174_977 + 6_376_895 + 2_157_110, 2_157_110
    frame = counts(run["cases"].sum("age").values, run["cases"].sel(age="65+").values, people * 300 / 1e5)
    found = from_counts(frame, people, seniors)
    assert found["index"].tolist() == run["policy.index"].values[20:].tolist()
    assert found["level"].tolist()[30:] == run["policy.level"].values[50:].tolist()
    assert len(set(found["level"])) >= 3
    assert run["restriction.school"].values.tolist() == [
        school[int(at) - 1] for at in run["policy.level"].values
    ]


def test_the_command(cli, cli_json, tmp_path):
    counts([70] * 30, 2).to_csv(path := tmp_path / "cases.csv", index=False)
    words = ["pes", path, "--observe", "cases=new", "--observe", "tests=tests", "--kind", "incidence"]
    last = cli_json(*words, "--population", "100_000", "--out", tmp_path / "index.png")["days"][-1]
    assert (last["date"], last["index"], last["level"]) == ("2020-10-30", 57, 3)
    assert "need the population" in cli(*words).stderr
    assert "not one of the ministry's" in cli("pes", path).stderr

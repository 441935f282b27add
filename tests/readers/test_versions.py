"""Versions and targets are alternatives: one is taken, and they are never summed."""

import pandas as pd
import pytest

import epiloop

pytestmark = pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")

REVISED = "date,as_of,admissions\n2025-10-04,2025-10-08,5\n2025-10-04,2025-10-15,7\n2025-10-11,2025-10-15,3\n"


@pytest.mark.parametrize("name", ["as_of", "As of date", "vintage", "issue_date", "Datenstand"])
def test_each_date_has_its_latest_version(write, read, notes, name):
    path = write(REVISED.replace("as_of", name))
    assert read(path) == {"2025-10-04": 7, "2025-10-11": 3}
    assert name not in notes(path)
    assert "up to that of 2025-10-15" in notes(path)


def test_until_leaves_out_the_versions_published_later(write, read, refusal):
    path = write(REVISED)
    assert read(path, until="2025-10-14") == {"2025-10-04": 5}
    assert "2025-10-08" in refusal("D007", path, until="2025-10-07")


def test_a_wide_table_has_no_dates_from_the_versions_published_later(write, read):
    path = write("as_of,2025-10-04,2025-10-11\n2025-10-08,5,\n2025-10-15,7,3\n")
    assert read(path) == {"2025-10-04": 7, "2025-10-11": 3}
    assert read(path, until="2025-10-14") == {"2025-10-04": 5}


def test_a_single_version_can_be_cut_short(write, read, notes):
    chosen = {"where": {"as_of": "2025-10-15"}, "until": "2025-10-05"}
    assert read(write(REVISED), **chosen) == {"2025-10-04": 7}
    assert "revisions" not in notes(write(REVISED), **chosen)
    only = write(REVISED.replace("2025-10-04,2025-10-08,5\n", ""))
    assert read(only, until="2025-10-05") == {"2025-10-04": 7}
    assert "revisions made after --until" in notes(only, until="2025-10-05")


@pytest.mark.parametrize(
    ("dates", "versions"),
    [
        (["2025-10-04"] * 2, ["2025-10-08 17:00", "2025-10-08 09:30"]),
        (["2025-10-04"] * 2, [20251015, 20251008]),
        ([3, 3], [12, 5]),
    ],
)
def test_versions_by_time_of_day_packed_date_or_day_number(dates, versions):
    table = pd.DataFrame({"day": dates, "as_of": versions, "new": [7, 5]})
    assert epiloop.data(table, "new").values.tolist() == [7]


def test_a_part_that_is_not_revised_keeps_its_value(write, read, notes):
    path = write(
        "date,as_of,site,status,new\n2025-10-04,2025-10-05,A,provisional,1\n2025-10-04,2025-10-05,B,final,10\n"
        "2025-10-04,2025-10-06,A,final,2\n"
    )
    assert read(path) == {"2025-10-04": 12}
    assert "taken from an earlier one" in notes(path)


def test_versions_without_dates_must_be_chosen(write, read, refusal):
    path = write("date,version,new\n2025-10-04,v1,5\n2025-10-04,v2,7\n2025-10-05,v2,3\n")
    assert "--where version=" in refusal("D016", path)
    assert read(path, where={"version": "v2"}) == {"2025-10-04": 7, "2025-10-05": 3}
    parts = write("date,region,version,new\n2025-10-04,A,v1,5\n2025-10-04,B,v2,7\n")
    assert read(parts) == {"2025-10-04": 12}


def test_a_line_list_is_counted_once_whether_versions_repeat_it_or_add_to_it(write, read):
    header = "onset,as_of,age\n"
    first = "2025-10-01,2025-10-03,30\n2025-10-02,2025-10-03,41\n"
    late = "2025-10-01,2025-10-09,8\n"
    for rows in (first + late, first + first.replace("10-03", "10-09") + late):
        assert read(write(header + rows), "rows") == {"2025-10-01": 2, "2025-10-02": 1}
        assert read(write(header + rows), "rows", until="2025-10-05") == {"2025-10-01": 1, "2025-10-02": 1}


def flat_reports():
    """700 a week of one target and 70 of another, in three versions."""
    weeks = pd.date_range("2025-01-04", periods=10, freq="7D")
    rows = [
        (week, last + pd.Timedelta(days=4), target, count)
        for last in weeks[-3:]
        for week in weeks[weeks <= last]
        for target, count in (("flu", 700), ("covid", 70))
    ]
    return pd.DataFrame(rows, columns=["date", "as_of", "target", "admissions"])


def test_rt_of_a_flat_series_is_one_whatever_its_versions():
    found = epiloop.rt(flat_reports(), target="flu", si_mean=5, si_sd=3)
    assert found.rt[-1].estimate == pytest.approx(1, abs=0.002)


def test_a_forecast_until_a_date_uses_the_version_of_that_date():
    table = flat_reports()
    table.loc[table["as_of"] == table["as_of"].max(), "admissions"] *= 9
    options = {"target": "flu", "horizons": 1}
    cut = epiloop.forecast(table, until="2025-03-10", **options)
    then = epiloop.forecast(table[table["as_of"] <= "2025-03-10"], **options)
    pd.testing.assert_frame_equal(cut.to_frame(), then.to_frame())


@pytest.mark.parametrize(
    "words",
    [
        "data",
        "rt",
        "fit sir --observe infection=admissions",
        "track sir --observe infection=admissions",
        "assess --column admissions --population 5000000 --capacity H=100",
        "pes --observe cases=admissions --observe tests=admissions --population 5000000",
    ],
)
def test_no_command_sums_targets(cli, tmp_path, words):
    flat_reports().to_csv(tmp_path / "reports.csv", index=False)
    result = cli(*words.split(), tmp_path / "reports.csv")
    assert result.exit_code == 2
    assert all(word in result.stderr for word in ("F009", '"covid"', "--target"))
    result = cli(*words.split(), tmp_path / "reports.csv", "--target", "rsv")
    assert "has target = " in result.stderr


def test_targets_in_a_wide_table(write, read, refusal):
    path = write("target,2025-10-04,2025-10-05\nflu,5,4\ncovid,1,2\n")
    refusal("F009", path)
    assert read(path, "flu") == read(path, target="flu") == {"2025-10-04": 5, "2025-10-05": 4}


def test_a_numeric_target_is_only_a_column(write, read):
    assert read(write("day,doses,target\n1,5,100\n2,4,200\n"), "doses") == {1: 5, 2: 4}

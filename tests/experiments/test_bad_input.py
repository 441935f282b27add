import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epiloop


def scenario(tmp_path, rate):
    path = tmp_path / "model.toml"
    path.write_text(f'extends = "sir"\n[flows]\nrecovery = {{ rate = "{rate}" }}\n')
    return path


@pytest.mark.parametrize(
    ("rate", "status", "words"),
    [
        ("gama", 2, ["M012", "model.toml:3", '"gamma"']),
        ("-gamma", 2, ["S001", 'flow "recovery" is -0.1', "model.toml:3"]),
        ("gamma - t / 100", 2, ["S001", 'flow "recovery" is -', "on day 1"]),
        ("where(t > 7, -1e-9, gamma)", 2, ["S001", "on day 7,"]),
        ("gamma * sqrt(1 - t / 30)", 1, ["S002", 'flow "recovery"', "day 30", "sqrt(-"]),
        ("where(log(20 - t) > 0, gamma, 0)", 1, ["S002", "day 20", "log("]),
        ("gamma * I / R", 1, ["S002", "day 0", "/ 0"]),
        ("where(I > 2000, 1, gamma)", 1, ["S003", "no progress", 'flow "recovery"']),
    ],
)
def test_a_failure_names_its_cause_and_writes_nothing(cli, tmp_path, rate, status, words):
    out = tmp_path / "out.csv"
    out.write_text("earlier")
    result = cli("simulate", scenario(tmp_path, rate), "--days", 50, "--out", out, "--json")
    assert (result.exit_code, result.stdout) == (status, "")
    for word in words:
        assert word in result.stderr
    assert out.read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.toml", "out.csv"]


def test_a_stall_names_the_flow_that_switches_and_not_one_that_only_could():
    flows = {
        "infection": {"rate": "where(I > 1e9, 0, beta) * I / N"},
        "care": {"from": "I", "to": "R", "total": "where(I > 2000, 5000, 0)"},
    }
    with pytest.raises(epiloop.ComputationError, match='flow "care" jumps'):
        epiloop.simulate({"extends": "sir", "flows": flows}, 50)


def test_growth_without_bound():
    model = {"compartments": ["X"], "initial": {"X": 1}, "flows": {"up": {"to": "X", "total": "X^2"}}}
    with pytest.raises(epiloop.ComputationError, match=r'"X" grows .* on day 1\b'):
        epiloop.simulate(model, 2)


def test_the_failing_run_is_named():
    rates = np.full(40, 0.1)
    rates[37] = -0.2
    model = {"extends": "sir", "parameters": {"k": 0.1}, "flows": {"recovery": {"rate": "k"}}}
    with pytest.raises(epiloop.InputError, match=r"is -0\.2 in run 37"):
        epiloop.simulate(model, parameters={"k": rates})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"parameters": {"betta": 1}}, 'Did you mean "beta"'),
        ({"parameters": {"beta": -1}}, "from 0 to 20"),
        ({"parameters": {"beta": np.nan}}, "finite"),
        ({"parameters": {"beta": "2 * gama"}}, 'Did you mean "gamma"'),
        ({"parameters": {"beta": [1, 2], "gamma": [1, 2, 3]}}, "lengths must agree"),
        ({"parameters": {"beta": [1, 2]}, "runs": 3}, "runs is 3"),
        ({"parameters": {"I": 2e6}}, "cannot exceed"),
        ({"parameters": {"S": 5}}, "whoever is left"),
        ({"parameters": {"restriction": "t / 100"}}, "from 0 to 1"),
        ({"days": -1}, "days"),
        ({"days": 1e12}, "S007"),
        ({"runs": 10**9}, "S007"),
        ({"engine": "odes"}, 'Did you mean "ode"'),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(epiloop.InputError, match=words):
        epiloop.simulate("sir", **options)


def test_an_output_that_is_not_a_number_is_flagged():
    with pytest.warns(epiloop.EpiloopWarning, match='"ratio" is not a finite number on day 0$'):
        epiloop.simulate({"extends": "sir", "outputs": {"ratio": "recovery / infection"}}, 5)


def test_a_failure_while_writing_leaves_no_file(cli, tmp_path, monkeypatch):
    def half_write(_, path, **__):
        path.write_text("day,S\n0,")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(pd.DataFrame, "to_csv", half_write)
    result = cli("simulate", "sir", "--out", tmp_path / "out.csv")
    assert result.exit_code == 2
    assert "No space left" in result.stderr
    assert not list(tmp_path.iterdir())


def test_output_files(cli, tmp_path):
    model = tmp_path / "m.toml"
    model.write_text(
        'extends = "sir"\nstart = 2020-02-28\n[outputs]\ncases = "infection"\n'
        '[policy]\nkind = "smooth"\nwatch = "I"\nceiling = 5e4\n'
    )
    starts = {"png": b"\x89PNG", "svg": b"<?xml", "pdf": b"%PDF", "html": b"<!doctype"}
    for suffix in ("csv", "parquet", "nc", *starts):
        result = cli(
            "simulate", model, "--days", 3, "--runs", 2, "--set", "I=7", "--out", tmp_path / f"out.{suffix}"
        )
        assert result.exit_code == 0, result.stderr
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table) == ["run", "day", "date", "S", "I", "R", "cases", "restriction"]
    assert table["date"].tolist() == ["2020-02-28", "2020-02-29", "2020-03-01", "2020-03-02"] * 2
    assert table["I"][0] == 7
    assert pd.read_parquet(tmp_path / "out.parquet")["I"].values == pytest.approx(table["I"])
    assert xr.load_dataset(tmp_path / "out.nc")["I"].values.ravel() == pytest.approx(table["I"])
    for suffix, start in starts.items():
        assert (tmp_path / f"out.{suffix}").read_bytes().startswith(start)

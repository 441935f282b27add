"""An output never replaces an input, and one that cannot be written loses nothing."""

import os
import stat
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import epiloop
from epiloop import cli as commands
from epiloop.views.export import save_dataset

posix = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux devices and limits")

CASES = "date,cases\n" + "".join(f"2021-03-{day:02},{20 + day % 5}\n" for day in range(1, 29))
FILES = {
    "cases.csv": CASES,
    "other.csv": CASES,
    "si.csv": "day,chance\n1,0.5\n2,0.5\n",
    "forecasts.csv": "reference_date,horizon,target_end_date,output_type,output_type_id,value\n"
    "2021-03-20,0,2021-03-20,quantile,0.5,20\n",
    "base.toml": 'extends = "sir"\n',
    "child.toml": 'extends = "base.toml"\n',
    "mixing.csv": "1,2\n2,1\n",
    "people.csv": "age,people\na,100\nb,200\n",
    "ages.toml": 'extends = "sir"\n[strata.age]\ngroups = ["a", "b"]\ncontacts = { all = "mixing.csv" }\n'
    'population = { file = "people.csv", key = "age", column = "people" }\n[initial]\nI = 1\n',
    "beta.csv": "day,beta\n0,0.3\n9,0.2\n",
    "series.toml": 'extends = "sir"\nparameters.beta = { series = "beta.csv" }\n',
    "ties.csv": "from,to\na,b\nb,c\n",
    "ties.toml": 'extends = "sir"\nnetwork = { file = "ties.csv" }\n',
}
FILES["baseline.csv"] = FILES["forecasts.csv"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)
    yield tmp_path
    assert {name: Path(name).read_text() for name in FILES} == FILES
    assert not list(tmp_path.glob(".epiloop*"))


def shell(line):
    """Run a line of bash in which `epiloop` is a process of its own."""
    line = line.replace("epiloop", f'"{sys.executable}" -m epiloop')
    return subprocess.run(["bash", "-c", line], capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    "line",
    [
        *(f"{name} cases.csv --out cases.csv" for name in ("data", "forecast", "backtest", "pes")),
        "rt cases.csv --si-mean 4 --si-sd 2 --out cases.csv",
        "rt cases.csv --si si.csv --out si.csv",
        "backtest cases.csv --truth other.csv --out other.csv",
        "score forecasts.csv cases.csv --out forecasts.csv",
        "score forecasts.csv cases.csv --out cases.csv",
        "score forecasts.csv cases.csv --baseline baseline.csv --out baseline.csv",
        "assess cases.csv --population 100000 --capacity H=50 --out cases.csv",
        *(f"{name} sir cases.csv --observe I=cases --out cases.csv" for name in ("fit", "track")),
        "fit child.toml cases.csv --observe I=cases --out base.toml",
        *(f"{name} child.toml --out base.toml" for name in ("convert", "stabilize", "tune")),
        "convert child.toml --out child.toml",
        *(f"{name} ages.toml --out mixing.csv" for name in ("simulate", "summarize", "analyze", "stress")),
        "optimize ages.toml --out people.csv",
        "compare sir series.toml --out beta.csv",
        "sweep series.toml --vary gamma=0.1,0.2 --out beta.csv",
        "follow ties.toml --out ties.csv",
        "simulate ties.toml --engine ode --out ties.csv",
        "simulate sir --network ties.csv --out ties.csv",
    ],
)
def test_no_command_replaces_a_file_that_it_reads(cli, line):
    result = cli(*line.split())
    assert result.exit_code == 2
    assert "U004" in result.stderr


@posix
def test_however_the_path_is_spelt(cli, folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder))
    Path("soft.csv").symlink_to("cases.csv")
    Path("hard.csv").hardlink_to("cases.csv")
    Path("here").symlink_to(".")
    spellings = [
        folder / "cases.csv",
        f"../{folder.name}/cases.csv",
        "soft.csv",
        "hard.csv",
        "here/cases.csv",
    ]
    for other in spellings:
        assert "U004" in cli("data", "cases.csv", "--out", other).stderr
        assert "U004" in cli("data", other, "--out", "cases.csv").stderr
    assert "U004" in cli("data", "~/cases.csv", "--out", "cases.csv").stderr


@posix
def test_nor_through_standard_input(cli):
    assert "U004" in shell("epiloop data - --out cases.csv < cases.csv").stderr
    assert "U004" in cli("data", "-", "--out", "cases.csv", input=CASES).stderr


def test_nor_from_python():
    pd.read_csv("beta.csv").to_parquet("beta.parquet")
    model = {"extends": "sir", "parameters": {"beta": {"series": "beta.parquet"}}}
    with pytest.raises(epiloop.InputError, match="U004"):
        epiloop.stream(model, "beta.parquet", 5, runs=2)
    with pytest.raises(epiloop.InputError, match="U004"):
        epiloop.convert("child.toml", "base.toml")
    assert epiloop.load("base.toml").compartments == ("S", "I", "R")


@posix
def test_another_file_is_replaced_and_stays_private(cli):
    copy = Path("copy.csv")
    copy.write_text(CASES)
    copy.chmod(0o600)
    assert cli("data", "cases.csv", "--out", copy).exit_code == 0
    assert copy.read_text().startswith("date,value")
    assert stat.S_IMODE(copy.stat().st_mode) == 0o600


@posix
def test_what_cannot_be_written_is_refused_before_the_work(cli):
    os.mkfifo("pipe.csv")
    Path("loop.csv").symlink_to("loop.csv")
    Path("lost.csv").symlink_to("absent/file.csv")
    for out in ("pipe.csv", "loop.csv", "lost.csv", "x" * 300 + ".csv", "cases.csv/in.csv"):
        assert "U002" in cli("simulate", "no-such-model", "--out", out).stderr, out
    assert Path("pipe.csv").is_fifo()


def test_a_dataset_is_written_as_xarray_writes_it():
    run = epiloop.simulate({"extends": "ages.toml", "start": "2021-03-01"}, 5, runs=2)
    save_dataset(run, "ours.nc")
    run.to_netcdf("theirs.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_dataset("ours.nc"), xr.load_dataset("theirs.nc"))


@posix
@pytest.mark.parametrize("out", ["run.nc", "run.pdf"])
def test_a_full_disk_is_a_coded_error_and_the_earlier_file_stays(out):
    Path(out).write_text("earlier")
    epiloop.simulate("sir")  # so that the compile cache is not written under the limit
    result = shell(f"trap '' XFSZ; ulimit -f 4; epiloop simulate sir --out {out}")
    assert result.returncode == 2
    assert result.stderr.splitlines()[0] == f'error U002: cannot write "{out}": File too large'
    assert len(result.stderr.splitlines()) == 2
    assert Path(out).read_text() == "earlier"


@posix
@pytest.mark.parametrize("words", ["explain U002", "--help"])
def test_a_full_standard_output_is_a_coded_error(words):
    result = shell(f"epiloop {words} >/dev/full")
    assert result.returncode == 2
    assert result.stderr.startswith('error U002: cannot write "standard output": No space left')


@posix
def test_closed_streams_are_quiet():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "epiloop", "explain", "U002"]
    result = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, check=False)
    os.close(writing)
    assert (result.returncode, result.stderr) == (1, b"")
    assert shell("epiloop explain nothing >&- 2>/dev/full").returncode == 2


@pytest.mark.parametrize(
    "shortage", [MemoryError(), OSError(24, "Too many open files"), RuntimeError("can't start new thread")]
)
def test_a_shortage_is_a_coded_error(cli, monkeypatch, shortage):
    def fail():
        raise shortage

    monkeypatch.setattr(epiloop, "models", fail)
    result = cli("models")
    assert result.exit_code == 1
    assert result.stderr.startswith("error U005")


def test_an_unforeseen_exception_is_coded_for_users_and_raised_in_tests(cli, monkeypatch, capsys):
    monkeypatch.setattr(epiloop, "models", lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cli("models")
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, getattr(sys, name))
    monkeypatch.delenv("EPILOOP_TRACEBACK", raising=False)
    with pytest.raises(SystemExit, match="1"):
        commands.run(lambda: commands.app(["models"]))
    assert "error U006" in capsys.readouterr().err
    monkeypatch.setenv("EPILOOP_TRACEBACK", "1")
    with pytest.raises(ZeroDivisionError):
        commands.run(lambda: commands.app(["models"]))

"""Programs written against a release keep working, and the files that it stored keep opening."""

import json
import shutil
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from compatibility import calls, description

import epiloop
from epiloop.web.messages import Limits
from epiloop.web.server import Explorer

RELEASE = Path(__file__).parent / "c611474"

pytestmark = pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")


def pinned(name):
    return json.loads((RELEASE / f"{name}.json").read_text(encoding="utf-8"))


def missing(paths, found):
    return [path for path in paths if path not in found]


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "release") / "inputs")


@pytest.fixture(scope="module")
def url():
    with Explorer("127.0.0.1", 0, Limits()) as explorer:
        yield explorer.url


@pytest.mark.parametrize("name", pinned("functions"))
def test_a_function_takes_the_arguments_that_it_took(name):
    assert name in epiloop.__all__
    released = pinned("functions")[name]
    now = description.signature(getattr(epiloop, name))
    for argument, about in released.items():
        assert argument in now
        # A required argument may become optional.
        assert {key: now[argument].get(key) for key in about if key != "required"} == {
            key: value for key, value in about.items() if key != "required"
        }, argument
    assert [
        key for key in now if now[key].get("required") and not released.get(key, {}).get("required")
    ] == []


@pytest.mark.parametrize("name", pinned("classes"))
def test_a_class_keeps_its_bases_and_attributes(name):
    now = description.classes()[name]
    for part, released in pinned("classes")[name].items():
        assert missing(released, now[part]) == []


def test_the_commands_take_the_flags_that_they_took():
    commands = description.commands()
    for name, released in pinned("commands").items():
        now = commands[name]
        assert missing(released, now) == [], name
        for flag, about in released.items():
            assert now[flag]["switch"] == about["switch"], (name, flag)
            assert now[flag]["repeatable"] >= about["repeatable"], (name, flag)
            assert "default" not in about or now[flag].get("default") == about["default"], (name, flag)
        required = [flag for flag in now if now[flag]["required"]]
        assert [flag for flag in required if not released.get(flag, {}).get("required")] == [], name


@pytest.mark.parametrize("line", pinned("keys"))
def test_a_command_prints_the_keys_that_it_printed(line):
    printed = json.loads(calls.run(f"{line} --json"))
    assert missing(pinned("keys")[line], description.keys(printed)) == []


@pytest.mark.parametrize("name", pinned("attributes"))
def test_a_result_keeps_its_attributes(name):
    assert missing(pinned("attributes")[name], description.attributes(calls.FUNCTIONS[name]())) == []


@pytest.mark.parametrize("route", pinned("routes"))
def test_a_route_answers_with_the_keys_that_it_had(url, route):
    assert missing(pinned("routes")[route], description.keys(calls.ask(url, route))) == []


@pytest.mark.parametrize("route", ["", "plotly.js", "static/style.css"])
def test_the_page_is_served_where_it_was(url, route):
    assert httpx.get(url + route, trust_env=False, verify=False).status_code == 200


@pytest.mark.parametrize("name", pinned("numbers")["models"])
def test_a_stored_model_gives_the_numbers_that_it_gave(name):
    assert calls.totals(f"../stored/{name}") == pytest.approx(pinned("numbers")["models"][name], rel=1e-6)


@pytest.mark.parametrize("name", pinned("numbers")["catalog"])
def test_a_catalog_model_that_files_extend_gives_the_numbers_that_it_gave(name):
    released = pinned("numbers")["catalog"][name]
    now = calls.totals(name)
    assert {column: now[column] for column in released} == pytest.approx(released, rel=1e-6)


def test_a_stored_certificate_holds_for_its_model_and_no_other():
    assert epiloop.verify("town.toml", "../stored/certificate.json", parameters={"beta": 0.05}).holds
    assert not epiloop.verify("town.toml", "../stored/certificate.json").holds


def test_a_stored_result_opens_and_is_what_is_written_now():
    for suffix, read in (("csv", pd.read_csv), ("parquet", pd.read_parquet)):
        calls.run(f"simulate town.toml --days 20 --out now.{suffix}")
        stored = read(f"../stored/result.{suffix}")
        pd.testing.assert_frame_equal(
            read(f"now.{suffix}")[stored.columns], stored, rtol=1e-6, check_dtype=False
        )
        read_back = epiloop.data(f"../stored/result.{suffix}", "I", kind="prevalence", date_column="date")
        assert read_back.values == pytest.approx(stored["I"].to_numpy())
    stored = xr.load_dataset("../stored/result.nc", engine="h5netcdf")
    now = epiloop.simulate("town.toml", 20)
    xr.testing.assert_allclose(now[list(stored.data_vars)], stored, rtol=1e-6)
    peaks = [
        max(np.max(line.get_ydata()) for line in epiloop.plot(each).axes[0].lines) for each in (stored, now)
    ]
    assert peaks[0] == pytest.approx(peaks[1])


def test_a_stored_forecast_scores_what_it_scored():
    released = pinned("numbers")["score"]
    now = json.loads(calls.run("score ../stored/forecast.csv weekly.csv --json"))
    scores = {key: value for key, value in released.items() if isinstance(value, float)}
    assert {key: now[key] for key in scores} == pytest.approx(scores)


def test_unfinished_chunks_are_taken_up_with_their_seed():
    written = epiloop.stream("town.toml", "../stored/runs.parquet", **calls.CHUNKED)
    assert (written.resumed, written.seed) == (2, 7)
    final = pd.read_parquet(written.file).query("day == 10")["S"].tolist()
    assert final == pinned("numbers")["chunked"]


def test_unfinished_chunks_on_a_network_are_taken_up_by_that_job_alone():
    out = "../stored/network.parquet"
    edges = Path("contacts.csv").read_bytes()
    Path("contacts.csv").write_bytes(edges + b"p0,p6\n")
    with pytest.raises(epiloop.InputError, match="another job"):
        epiloop.stream("sir", out, **calls.ON_A_NETWORK)
    Path("contacts.csv").write_bytes(edges)
    written = epiloop.stream("sir", out, **calls.ON_A_NETWORK)
    assert (written.resumed, written.seed) == (2, 7)
    assert pd.read_parquet(out).query("day == 10")["S"].tolist() == pinned("network")["chunked"]

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import epiloop
from epiloop import progress
from epiloop.cli.commands import simulate as command
from epiloop.experiments import stream as streaming

SMALL = {"population": 200, "I": 5}


def interrupted(after, *arguments, **options):
    def stop(task, done, total):
        if task == "simulating in chunks" and done == after:
            raise KeyboardInterrupt

    with progress.listening(stop), pytest.raises(KeyboardInterrupt):
        epiloop.stream(*arguments, **options)


def test_a_stream_holds_what_simulate_gives(tmp_path):
    options = {"parameters": {"alpha": np.linspace(0.4, 0.7, 275)}}
    written = epiloop.stream("sidarthe", tmp_path / "a.parquet", 50, **options)
    table = pd.read_parquet(written.file).set_index(["run", "day"])
    pd.testing.assert_frame_equal(
        table, epiloop.simulate("sidarthe", 50, **options).to_dataframe(), check_exact=True
    )
    assert (written.rows, written.chunks, written.seed) == (275 * 51, 17, None)
    assert [path.name for path in tmp_path.iterdir()] == ["a.parquet"]


def test_an_interrupted_job_resumes_with_its_seed_and_redoes_no_finished_chunk(tmp_path, monkeypatch):
    out, options = tmp_path / "a.parquet", {"engine": "exact", "runs": 32, "parameters": SMALL}
    interrupted(6, "sir", out, 30, **options)
    assert not out.exists()
    (tmp_path / "a.parquet.chunks/runs-from-000000002.parquet").write_bytes(b"cut short")
    made, make = [], streaming._chunk
    monkeypatch.setattr(
        streaming, "_chunk", lambda job, piece: made.append(piece.first_run) or make(job, piece)
    )
    written = epiloop.stream("sir", out, 30, **options)
    assert (made, written.resumed) == ([2, *range(12, 32, 2)], 5)
    whole = epiloop.simulate("sir", 30, seed=written.seed, **options)
    assert (pd.read_parquet(out)["I"].values == whole["I"].values.ravel()).all()


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 2},
        {"runs": 33},
        {"days": 31},
        {"parameters": SMALL | {"beta": 0.31}},
        {"model": {"extends": "sir", "flows": {"recovery": {"rate": "2 * gamma"}}}},
        {"network": nx.path_graph(200)},
    ],
)
def test_the_chunks_of_another_job_are_neither_used_nor_lost(tmp_path, change):
    job = {
        "model": "sir",
        "out": tmp_path / "a.parquet",
        "days": 30,
        "runs": 32,
        "seed": 1,
        "parameters": SMALL,
    }
    interrupted(3, **job, network=nx.cycle_graph(200))
    with pytest.raises(epiloop.InputError, match="another job"):
        epiloop.stream(**job | {"network": nx.cycle_graph(200)} | change)
    assert epiloop.stream(**job, network=nx.cycle_graph(200)).resumed == 3


def test_a_network_is_known_by_its_content_and_not_by_its_file(tmp_path):
    def job(file, ages):
        (tmp_path / file).write_text("source,target\na,b\nb,c\n", encoding="utf-8")
        nodes = pd.DataFrame({"id": ["a", "b", "c"], "age": ages})
        return {
            "days": 5,
            "runs": 32,
            "network": {"file": tmp_path / file, "nodes": nodes},
            "parameters": {"I": 1},
        }

    out = tmp_path / "a.parquet"
    interrupted(3, "sir", out, **job("edges.csv", [20, 30, 40]))
    with pytest.raises(epiloop.InputError, match="another job"):
        epiloop.stream("sir", out, **job("edges.csv", [20, 30, 41]))
    assert epiloop.stream("sir", out, **job("moved.csv", [20, 30, 40])).resumed == 3


def test_the_command_streams_a_large_result_with_the_usual_columns(cli_json, tmp_path, monkeypatch):
    words = ["simulate", "age-vaccination", "--runs", 40, "--days", 20, "--out"]
    assert "columns" in cli_json(*words, tmp_path / "small.parquet")
    monkeypatch.setattr(command, "_STREAMED_VALUES", 1000)
    assert cli_json(*words, tmp_path / "large.parquet")["rows"] == 40 * 21 * 3
    pd.testing.assert_frame_equal(
        *(pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("small", "large"))
    )

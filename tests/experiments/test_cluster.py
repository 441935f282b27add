"""A real scheduler and two worker processes, on loopback."""

import json
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import epiloop
from epiloop import progress
from epiloop.experiments import dask as remote

pytestmark = pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")

BETAS = {"beta": np.linspace(0.15, 0.6, 1091)}
FEEDBACK = {
    "extends": "sir",
    "policy": {"kind": "smooth", "watch": "I / N", "ceiling": 0.05, "sensor": {"noise": 0.2}},
    "goal": {"always": ["I / N <= 0.05"]},
}


class Cluster:
    def __init__(self, folder):
        self.processes, file = [], folder / "scheduler.json"
        self.start("scheduler", "--port", "0", "--scheduler-file", file)
        for _ in range(600):
            if file.exists() and file.read_text().endswith("}"):
                break
            time.sleep(0.1)
        self.address = json.loads(file.read_text())["address"]
        self.folder, self.client = folder, Client(self.address, set_as_default=False)

    def start(self, role, *words):
        command = [
            sys.executable,
            "-m",
            f"distributed.cli.dask_{role}",
            "--host",
            "127.0.0.1",
            "--no-dashboard",
        ]
        command += ["--dashboard-address", "127.0.0.1:0", *map(str, words)]
        self.processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))

    def staff(self, count):
        for _ in range(count - len(self.client.nthreads())):
            self.start(
                "worker", self.address, "--nthreads", "1", "--no-nanny", "--local-directory", self.folder
            )
        self.client.wait_for_workers(count, timeout=120)

    def close(self):
        self.client.close()
        for process in self.processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    started = Cluster(tmp_path_factory.mktemp("dask"))
    yield started
    started.close()


@pytest.fixture
def client(cluster):
    cluster.staff(2)
    with cluster.client.as_current():
        before = tasks_done(cluster.client)
        yield cluster.client
        assert tasks_done(cluster.client) != before, "nothing ran on the workers"


def tasks_done(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def test_a_scheduler_without_workers_is_reported(cluster, monkeypatch):
    monkeypatch.setattr(remote, "_SECONDS_WITHOUT_WORKERS", 0.5)
    with pytest.raises(epiloop.ComputationError, match="no workers"):
        epiloop.simulate("sir", scheduler=cluster.address)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("sir", {"parameters": BETAS}),
        (FEEDBACK, {"runs": 130}),
        ("age-vaccination", {"engine": "binomial", "runs": 21}),
        ("sir", {"engine": "agents", "runs": 5, "parameters": {"population": 500, "I": 5}}),
    ],
)
def test_ensembles_are_equal_bit_for_bit(client, model, options):
    local = epiloop.simulate(model, 80, seed=4, **options)
    xr.testing.assert_identical(epiloop.simulate(model, 80, seed=4, scheduler=client, **options), local)


def test_summaries_streams_sweeps_and_stress_tests_are_equal(client, tmp_path):
    def everything(**where):
        summary = epiloop.summarize("sir", 80, parameters=BETAS, **where)
        written = epiloop.stream("sir", tmp_path / "a.parquet", 20, parameters=BETAS, **where)
        swept = epiloop.sweep("sir", {"beta": "0.2:0.5:0.1"}, 30, engine="binomial", runs=3, seed=1, **where)
        stressed = epiloop.stress(FEEDBACK, 90, vary={"delay": "0:14:7"}, runs=40, margins=False, **where)
        tables = (summary.runs, summary.days, stressed.map)
        return [*(each.to_dataframe() for each in tables), pd.read_parquet(written.file), swept.table]

    for local, spread in zip(everything(), everything(scheduler=client), strict=True):
        pd.testing.assert_frame_equal(local, spread, check_exact=True)


def test_a_backtest_is_equal_from_the_command_line(client, cli_json, tmp_path):
    counts = np.random.default_rng(0).poisson(200 + 150 * np.sin(np.arange(40) / 5))
    pd.DataFrame({"date": pd.date_range("2024-01-06", periods=40, freq="7D"), "cases": counts}).to_csv(
        tmp_path / "weekly.csv", index=False
    )
    words = ["backtest", tmp_path / "weekly.csv", "--column", "cases", "--first", "2024-08-01"]
    assert cli_json(*words, "--scheduler", client.scheduler.address) == cli_json(*words)


def test_a_fault_on_a_worker_comes_back_as_the_same_error(client):
    model = {"extends": "sir", "flows": {"recovery": {"rate": "0.5 - beta"}}}
    with pytest.raises(epiloop.InputError, match=r'"recovery" .* in run 848'):
        epiloop.simulate(model, 10, parameters=BETAS, scheduler=client)


@pytest.mark.parametrize("kind", [FileNotFoundError, TimeoutError, ModuleNotFoundError, CancelledError])
def test_what_a_python_rule_raises_on_a_worker_reaches_the_caller(client, kind):
    def rule(_):
        raise kind("the rule's own")

    with pytest.raises(kind, match="the rule's own") as caught:
        epiloop.simulate({"extends": "sir", "policy": {"rule": rule, "watch": "I"}}, 9, scheduler=client)
    assert "in rule" in caught.value.__notes__[0]


def test_what_cannot_be_pickled_is_named(client):
    def ruled(rule):
        epiloop.simulate({"extends": "sir", "policy": {"rule": rule, "watch": "I"}}, 9, scheduler=client)

    def fail(_):
        raise LookupError("no key", threading.Lock())

    with pytest.raises(LookupError, match="no key"):
        ruled(fail)
    lock = threading.Lock()
    with pytest.raises(epiloop.InputError, match="cannot be sent"):
        ruled(lambda _: float(lock.locked()))


def test_a_worker_killed_midway_changes_nothing(cluster, client):
    victim = cluster.processes[-1]

    def kill(task, done, total):
        if done > total / 8 and victim.poll() is None:
            victim.kill()

    options = {"engine": "exact", "runs": 600, "seed": 2, "parameters": {"population": 20_000}}
    with progress.listening(kill):
        spread = epiloop.summarize("sir", 100, scheduler=client, **options)
    local = epiloop.summarize("sir", 100, **options)
    xr.testing.assert_identical(spread.runs, local.runs)
    xr.testing.assert_identical(spread.days, local.days)
    assert len(client.nthreads()) == 1


def test_an_unreachable_scheduler_is_a_clear_error(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and not listening
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        result = cli("simulate", "sir", "--scheduler", address, "--out", tmp_path / "a.csv")
    assert result.exit_code == 2
    assert f'no Dask scheduler answers at "{address}"' in result.stderr
    assert not list(tmp_path.iterdir())

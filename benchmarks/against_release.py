"""This checkout against another, on the work of each benchmark: python benchmarks/against_release.py OTHER [PATTERN]

OTHER is a folder with the other version, such as `git worktree add ../release c611474` makes. Each version has one
process, and they take turns. A ratio is this checkout's processor time over the other's, after a first, warming call.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import SHARED, hardware, report

ROOT = Path(__file__).parents[1]
ROUNDS, SLOW_ROUNDS, SLOW_SECONDS = 9, 3, 1.0
ITALY = SHARED / "data/italy/dpc-covid19-ita-andamento-nazionale.csv"


def workloads(folder):
    """Through the released interface alone, so that either version can run them."""
    import epiloop
    from epiloop import simulate

    one = {"seed": 1, "workers": 1}
    sidarthe = epiloop.load("sidarthe")
    alpha = {"alpha": np.linspace(0.45, 0.7, 6400)}
    small = epiloop.load({"extends": "sir", "population": 1000, "initial": {"I": 10}})
    large = epiloop.load({"extends": "sir", "population": 1_000_000, "initial": {"I": 1000}})
    ages = {"groups": 16, "population": 500_000, "contacts": {"all": np.ones((16, 16)) / 16}}
    by_age = epiloop.load({"extends": "seir", "initial": {"I": [100] * 16}, "strata": {"age": ages}})
    people = {"extends": "sir", "population": 100_000, "initial": {"I": 500}, "parameters": {"beta": 0.03}}
    layers = {"household": {}, "school": {}, "work": {}, "community": {}}
    town = epiloop.load(people | {"agents": {"layers": layers}})
    edges = pd.DataFrame(np.random.default_rng(0).integers(50_000, size=(250_000, 2)), columns=["from", "to"])
    edges["from"] = np.arange(len(edges)) % 50_000
    graph = epiloop.load(people | {"population": 50_000, "network": {"graph": edges}})
    noisy = {"kind": "threshold", "watch": "cases", "on": 200, "off": 100, "level": 0.7, "review": 7}
    noisy["sensor"] = {"noise": 0.2, "average": 7}
    hospital = {"extends": "seihrd", "policy": noisy, "goal": {"always": ["H <= 800"]}}
    coarse = {"vary": {"delay": "0:24:4"}, "uncertain": {"beta": "20%"}, "runs": 200, "workers": 1}
    capped = {
        "extends": "sidarthe",
        "goal": {"controls": {"restriction": [0, 1]}, "always": ["T / N <= 0.002"]},
    }
    days = pd.date_range("2020-01-01", periods=1000).strftime("%Y-%m-%d")
    table = pd.MultiIndex.from_product([range(400), days], names=["district", "date"]).to_frame(index=False)
    table.assign(cases=np.random.default_rng(0).poisson(9, len(table))).to_csv(
        folder / "long.csv", index=False
    )
    three = {"cases": "nuovi_positivi", "H": "totale_ospedalizzati", "deaths": "deceduti"}
    active = {"I": "totale_positivi", "R": "dimessi_guariti", "P": "deceduti"}
    in_italy = {"parameters": {"population": 59.6e6}, "until": "2023-02-24"}
    autumn = {"since": "2020-08-15", "until": "2020-10-15", "capacity": {"H": 30_000}, "population": 59.6e6}
    school = SHARED / "data/classic/influenza_england_1978_school.csv"
    boys = {"observe": {"I": "in_bed"}, "parameters": {"population": 763, "I": 3}, "workers": 1}
    versions = SHARED / "data/flusight/all-locations/versions.parquet"

    def command(*words):
        return lambda: subprocess.run(
            [sys.executable, "-m", "epiloop", *words], check=True, capture_output=True
        )

    return {
        "command: --help": command("--help"),
        "command: simulate sir": command("simulate", "sir"),
        "command: analyze sidarthe": command("analyze", "sidarthe"),
        "command: data": command("data", ITALY, "--column", "nuovi_positivi"),
        "200 warm calls of simulate": lambda: [simulate(sidarthe) for _ in range(200)],
        "ODE ensemble": lambda: simulate(sidarthe, parameters=alpha, workers=1),
        "summarize": lambda: epiloop.summarize(
            "sir", parameters={"beta": np.linspace(0.2, 0.4, 50_000)}, **one
        ),
        "network ODE": lambda: [simulate("network-sairs", 200) for _ in range(10)],
        "exact, 1,000 people": lambda: simulate(small, engine="exact", runs=1000, **one),
        "exact, 1,000,000 people": lambda: simulate(large, engine="exact", runs=30, **one),
        "binomial, 16 ages": lambda: simulate(by_age, engine="binomial", step=1, runs=100, **one),
        "hybrid": lambda: simulate(large, engine="hybrid", runs=200, **one),
        "network": lambda: simulate(graph, 100, runs=3, **one),
        "agents": lambda: simulate(town, 100, runs=2, **one),
        "reading a long table": lambda: epiloop.data(folder / "long.csv", "cases"),
        "5 boarding-school fits": lambda: [epiloop.fit("sir", school, **boys) for _ in range(5)],
        "track, seirp": lambda: epiloop.track("seirp", ITALY, observe=active, **in_italy),
        "track, seihrd": lambda: epiloop.track("seihrd", ITALY, observe=three, **in_italy),
        "stress, smooth rule": lambda: epiloop.stress(ROOT / "examples/smooth-rule.toml", **coarse),
        "stress, noisy reports": lambda: epiloop.stress(hospital, **coarse),
        "optimize": lambda: epiloop.optimize(capped, 365),
        "mpc": lambda: simulate(ROOT / "examples/mpc.toml", 105, seed=1),
        "forecast, 53 locations": lambda: epiloop.forecast(versions, as_of="2025-01-11"),
        "backtest": lambda: epiloop.backtest(versions, first="2025-01-11", last="2025-02-01"),
        "assess": lambda: epiloop.assess(
            ITALY, observe={name: three[name] for name in ("cases", "H")}, **autumn
        ),
    }


def processor_time():
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def answer_requests():
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        work = workloads(Path(folder))
        print(*work, sep=";", flush=True)
        for line in sys.stdin:
            began = processor_time()
            work[line.strip()]()
            print(processor_time() - began, flush=True)


def compare(other, pattern=""):
    def start(checkout):
        environment = os.environ | {"PYTHONPATH": str(Path(checkout, "src")), "OMP_NUM_THREADS": "1"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, __file__, "--worker"], env=environment, **pipes)

    def timed(worker, name):
        print(name, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    print(hardware())
    with start(ROOT) as ours, start(other) as theirs:
        names = ours.stdout.readline().strip().split(";")
        theirs.stdout.readline()
        for name in filter(re.compile(pattern).search, names):
            timed(ours, name)
            timed(theirs, name)
            times = [(timed(ours, name), timed(theirs, name))]
            rounds = SLOW_ROUNDS if times[0][1] > SLOW_SECONDS else ROUNDS
            times += [(timed(ours, name), timed(theirs, name)) for _ in range(rounds - 1)]
            now, then = np.transpose(times)
            report(f"{name} ({np.median(now):.2f} s)", now / then, "×", at_most=1.1)


if __name__ == "__main__":
    if sys.argv[1:] == ["--worker"]:
        answer_requests()
    else:
        compare(*sys.argv[1:])

"""Calls that a program could make against a release. They run in a copy of the release's `inputs` folder."""

import json
import shlex
from pathlib import Path

import httpx
from typer.testing import CliRunner

import epiloop
from epiloop.cli import app

FIT = "fit town.toml reports.csv --observe cases=new_cases --free beta --loss poisson --starts 2"
ASSESS = (
    "assess reports.csv --observe cases=new_cases --until 2025-10-05 --population 100000 --capacity H=150"
)
COMMANDS = [
    f"{ASSESS} --days 42",
    FIT,
    f"{FIT} --method posterior --workers 1",
    "track town.toml reports.csv --observe cases=new_cases",
    "simulate town.toml --days 30",
    "simulate town.toml --days 30 --engine binomial --runs 8 --seed 1",
    "summarize town.toml --days 30 --engine binomial --runs 8 --seed 1 --column I --cap I=100",
    "compare town.toml rule.toml --days 60",
    "sweep town.toml --vary beta=0.2,0.3 --days 60",
    "follow village.toml --days 30 --seed 1",
    "models",
    "show rule.toml",
    "new mine",
    "analyze sirs",
    "analyze town.toml --set beta=0.05 --vary beta=0.01:0.5 --observe I --sobol R0 --samples 64",
    "verify town.toml ../stored/certificate.json --set beta=0.05",
    "optimize rule.toml --days 84 --step 14",
    "stabilize town.toml",
    "stress rule.toml --days 120 --vary delay=0,7",
    "tune rule.toml --days 120 --rounds 3",
    "pes reports.csv --observe cases=new_cases --observe senior_cases=new_seniors --observe tests=new_tests"
    " --population 100000 --seniors 20000",
    "explain M012",
    "data reports.csv --column new_cases",
    "rt reports.csv --column new_cases --si-mean 5 --si-sd 2",
    "forecast weekly.csv --as-of 2025-05-31",
    "backtest weekly.csv --first 2025-05-17 --last 2025-05-31",
    "score ../stored/forecast.csv weekly.csv",
    "convert town.toml --out town.xml",
]

CASES = {"observe": {"cases": "new_cases"}}
FITTING = CASES | {"free": ["beta"], "loss": "poisson", "starts": 2}
FUNCTIONS = {
    "analyze": lambda: epiloop.analyze("sirs"),
    "analyze, with a certificate": lambda: epiloop.analyze(
        "town.toml",
        parameters={"beta": 0.05},
        vary={"beta": (0.01, 0.5)},
        observe=["I"],
        sobol="R0",
        samples=64,
    ),
    "assess": lambda: epiloop.assess(
        "reports.csv", **CASES, until="2025-10-05", population=100_000, capacity={"H": 150}, days=42
    ),
    "backtest": lambda: epiloop.backtest("weekly.csv", first="2025-05-17", last="2025-05-31"),
    "compare": lambda: epiloop.compare(["town.toml", "rule.toml"], 60),
    "data": lambda: epiloop.data("reports.csv", "new_cases"),
    "explain": lambda: epiloop.explain("M012"),
    "fit": lambda: epiloop.fit("town.toml", "reports.csv", **FITTING),
    "follow": lambda: epiloop.follow("village.toml", 30, seed=1),
    "forecast": lambda: epiloop.forecast("weekly.csv", as_of="2025-05-31"),
    "load": lambda: epiloop.load("../stored/everything.toml"),
    "models": lambda: epiloop.models(),
    "optimize": lambda: epiloop.optimize("rule.toml", 84, step=14),
    "pes": lambda: epiloop.pes(
        "reports.csv",
        observe={"cases": "new_cases", "senior_cases": "new_seniors", "tests": "new_tests"},
        population=100_000,
        seniors=20_000,
    ),
    "rt": lambda: epiloop.rt("reports.csv", "new_cases", si_mean=5, si_sd=2),
    "score": lambda: epiloop.score("../stored/forecast.csv", "weekly.csv"),
    "show": lambda: epiloop.show("rule.toml"),
    "simulate": lambda: epiloop.simulate("../stored/everything.toml", 30, engine="binomial", runs=2, seed=1),
    "stabilize": lambda: epiloop.stabilize("town.toml"),
    "stream": lambda: epiloop.stream("town.toml", "runs.parquet", 10, engine="binomial", runs=2, seed=1),
    "stress": lambda: epiloop.stress("rule.toml", 120, vary={"delay": [0, 7]}),
    "summarize": lambda: epiloop.summarize(
        "town.toml", 30, engine="binomial", runs=8, seed=1, caps={"I": 100}
    ),
    "sweep": lambda: epiloop.sweep("town.toml", {"beta": [0.2, 0.3]}, 60),
    "track": lambda: epiloop.track("town.toml", "reports.csv", **CASES),
    "tune": lambda: epiloop.tune("rule.toml", 120, rounds=3),
    "verify": lambda: epiloop.verify("town.toml", "../stored/certificate.json", parameters={"beta": 0.05}),
}

SCENARIO = {"text": 'extends = "sir"', "days": 120, "rule": {"kind": "smooth", "watch": ["I"], "limit": 0.05}}
READING = {"file": "reports.csv", "series": [{"name": "cases", "column": "new_cases", "kind": "incidence"}]}
READING["options"] = {"until": "2025-10-05"}
ROUTES = {
    "start": None,
    "example": {},
    **dict.fromkeys(("describe", "run", "stability", "analyze", "stress", "scenario", "numbers"), SCENARIO),
    "read": READING,
    "assess": READING | {"text": 'extends = "seihrd"', "population": 1e5, "capacity": {"H": 150}, "days": 42},
}

# The jobs whose chunks were left unfinished.
CHUNKED = {"days": 10, "engine": "binomial", "runs": 32}
ON_A_NETWORK = {"days": 10, "runs": 32, "parameters": {"I": 2}, "network": "contacts.csv"}


def run(line):
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == 0, f"{line}\n{result.output}"
    return result.stdout


def ask(url, route):
    with httpx.Client(base_url=url, timeout=600, trust_env=False, verify=False) as client:
        if (question := ROUTES[route]) is None:
            return client.get(f"api/{route}").json()
        upload = Path(question["file"]).read_bytes() if "file" in question else b""
        answer = client.post(f"api/{route}", content=json.dumps(question).encode() + b"\n" + upload)
    return json.loads(answer.text.splitlines()[-1])


def totals(model):
    """What a stored model gives: each column, summed over days and groups."""
    result = epiloop.simulate(model, 60, every=10)
    return {name: float(result[name].sum()) for name in result.data_vars}

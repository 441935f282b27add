"""Sound calls of every command and function, and the ways to spoil them. None names a host."""

import copy
import datetime
import gzip
import inspect
import io
import math
import re
import sys
import typing
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
import typer

import epiloop
from epiloop.cli import app
from epiloop.readers.options import ReadOptions

DATES = pd.date_range("2021-03-01", periods=42)
NEW = np.round(40 * np.exp(0.03 * np.arange(42)) + 6 * np.sin(np.arange(42) * 2.3))
REPORTS = pd.DataFrame({"date": DATES, "new": NEW, "tests": 900.0})
RULED = {
    "extends": "sir",
    "policy": {"kind": "smooth", "watch": "I / N", "ceiling": 0.05},
    "goal": {"controls": {"restriction": [0, 1]}, "minimize": "restriction", "always": ["I / N <= 0.05"]},
}
TOWN = {"extends": "sir", "population": 60, "initial": {"I": 3}, "network": {"generate": "random"}}

COMMANDS = {
    "assess": "cases.csv --column new --population 1e6 --capacity H=500 --days 7",
    "fit": "sir cases.csv --observe I=new --free beta --starts 1",
    "track": "sir cases.csv --observe I=new",
    "simulate": "sir --days 9",
    "summarize": "sir --days 9 --runs 3",
    "compare": "sir seir --days 9",
    "sweep": "sir --vary beta=0.2,0.3 --days 9",
    "follow": "town.toml --days 9",
    "show": "sir",
    "new": "fresh",
    "analyze": "sir",
    "verify": "sir proof.json --set beta=0.05",
    "optimize": "ruled.toml --days 9",
    "stabilize": "sir",
    "stress": "ruled.toml --days 9 --no-margins",
    "tune": "ruled.toml --days 9 --rounds 1",
    "pes": "cases.csv --observe cases=new --observe tests=tests --population 1e6",
    "explain": "U001",
    "data": "cases.csv --column new",
    "rt": "cases.csv --column new --si-mean 4 --si-sd 2",
    "forecast": "cases.csv --column new --horizons 2",
    "backtest": "cases.csv --column new --horizons 2 --first 2021-04-05",
    "score": "forecast.csv cases.csv --column new",
    "convert": "sir --out out.xml",
}
# Options that act only beside another.
COMPANIONS = {
    "--step": ["--engine discrete", "--engine binomial"],
    "--overdispersion": ["--engine binomial"],
    "--threshold": ["--engine hybrid"],
    "--particles": ["--filter particle"],
    "--samples": ["--sobol R0 --vary beta=0.1:0.5"],
    "--sobol": ["--samples 8 --vary beta=0.1:0.5"],
    "--known": ["--observe I"],
    "--knots": ["--smooth beta"],
    "--by-phase": ["--phases 20"],
    "--latent": ["--method regression"],
    "--ill": ["--method regression"],
}
# The names that an option of the form NAME=VALUE takes.
NAMES = {
    "--set": ["beta", "I", "population"],
    "--vary": ["beta"],
    "--uncertain": ["beta"],
    "--bounds": ["beta"],
    "--prior": ["beta"],
    "--control": ["gamma"],
    "--drift": ["beta"],
    "--free": ["ceiling"],
    "--cap": ["I"],
    "--noise": ["I"],
    "--weight": ["I"],
    "--observe": ["I"],
    "--capacity": ["H"],
    "--where": ["tests", "date"],
    "--kind": ["new"],
}
WHOLES = ["0", "-1", str(10**12), str(10**30)]
NUMBERS = ["0", "-1", "nan", "inf", "1e300", "1e-300"]
TEXTS = [
    "",
    " ",
    "nothing",
    "0",
    "-1",
    "nan",
    "1e300",
    ",",
    "=",
    "(",
    "%",
    "\udcff",
    "2021-02-30",
    "9999-12-31",
]
SETTINGS = [*NUMBERS, "x", "1/0", "[]", "{}"]
RANGES = [
    ":",
    "1:0",
    "0:0",
    "-1:1",
    "0:inf",
    "nan:1",
    "0:1e300",
    "0:1:0",
    "0:1:-1",
    "0:1:1e-300",
    "1,,2",
    "1,1",
]
RANGES += ["-5%", "500%", "nan%"]
EXTENSIONS = ["csv", "parquet", "nc", "html", "png", "svg", "pdf", "json", "toml", "xml", "gif", "CSV", "xyz"]
OBJECTS = [None, True, -1, 0.5, math.nan, 10**400, "", "x", b"x", [], [None], ["x"], {"x": None}, {1: 2}]
OBJECTS += [object(), np.ones((2, 2)), pd.DataFrame(), pd.Series([], dtype=float)]
TOML_VALUES = [
    True,
    0,
    -1,
    0.5,
    math.nan,
    math.inf,
    1e300,
    2**63 - 1,
    "",
    "x",
    "1/0",
    [],
    [[]],
    ["x"],
    [1, -1],
]
TOML_VALUES += ["0/0", "-gamma", {}, {"x": 1}, datetime.date(1, 1, 1), datetime.time(1)]

FUNCTIONS = {
    "assess": {"data": REPORTS, "column": "new", "population": 1e6, "capacity": {"H": 500}, "days": 7},
    "fit": {"model": "sir", "data": REPORTS, "observe": {"I": "new"}, "free": ["beta"], "starts": 1},
    "track": {"model": "sir", "data": REPORTS, "observe": {"I": "new"}},
    "simulate": {"model": "sir", "days": 9, "parameters": {"beta": 0.3}},
    "summarize": {"model": "sir", "days": 9, "runs": 3, "caps": {"I": 5}},
    "stream": {"model": "sir", "out": "out.parquet", "days": 9, "runs": 2},
    "compare": {"models": ["sir", "seir"], "days": 9},
    "sweep": {"model": "sir", "vary": {"beta": [0.2, 0.3]}, "days": 9},
    "follow": {"model": TOWN, "days": 9},
    "load": {"source": "sir"},
    "show": {"model": "sir"},
    "new": {"name": "fresh"},
    "analyze": {"model": "sir"},
    "verify": {"model": "sir", "certificate": "proof.json", "parameters": {"beta": 0.05}},
    "optimize": {"model": RULED, "days": 9},
    "stabilize": {"model": "sir"},
    "stress": {"model": RULED, "days": 9, "margins": False},
    "tune": {"model": RULED, "days": 9, "rounds": 1},
    "pes": {"file": REPORTS, "observe": {"cases": "new", "tests": "tests"}, "population": 1e6},
    "explain": {"code": "U001"},
    "data": {"source": REPORTS, "column": "new"},
    "rt": {"source": REPORTS, "column": "new", "si_mean": 4, "si_sd": 2},
    "forecast": {"source": REPORTS, "column": "new", "horizons": 2},
    "backtest": {"source": REPORTS, "column": "new", "horizons": 2, "first": "2021-04-05"},
    "score": {"forecasts": "forecast.csv", "truth": REPORTS, "column": "new"},
    "convert": {"model": "sir", "out": "out.xml"},
    "plot": {"result": None},
}
# Arguments that map names to values, with a name that each takes.
KEYS = {"parameters": "beta", "vary": "beta", "uncertain": "beta", "bounds": "beta", "priors": "beta"}
KEYS |= {"controls": "gamma", "drift": "beta", "caps": "I", "noise": "I", "weights": "I", "observe": "I"}
KEYS |= {"capacity": "H", "where": "tests", "kind": "new", "free": "ceiling"}

SENSOR = {"delay": 1, "spread": 1, "seen": 0.5, "average": 2, "noise": 0.1, "missing": 0.1}
SENSOR |= {"false_negative": 0.1, "false_positive": 0.01, "among": "1"}
SMALL = {"population": 60, "initial": {"I": 3}}
# Between them these state every key of the model file, on top of `sir`.
MODELS = {
    "top": {
        "format": 1,
        "name": "a",
        "about": "a",
        "source": "a",
        "notes": ["a"],
        "time": "continuous",
        "signed": False,
        "population": 900,
        "start": datetime.date(2021, 3, 1),
        "extends": "sir",
        "compartments": ["S", "I", "R"],
        "infected": ["I"],
        "initial": {"I": 1},
        "outputs": {"o": "I"},
        "parameters": {"beta": {"value": 0.3, "range": [0, 5], "plausible": [0.1, 1], "about": "a"}},
        "flows": {
            "waning": {"from": "R", "to": "S", "rate": 0.1, "stages": 2, "about": "a"},
            "births": {"to": "S", "total": 1},
        },
    },
    "changes": {
        "changes": [
            {"at": 1, "until": 3, "set": {"beta": 0.1}, "scale": {"gamma": 2}, "about": "a"},
            {"when": "I > 5", "at_start": True, "move": {"from": "S", "to": "R", "people": 1}},
            {"at": 2, "move": [{"from": "S", "to": "R", "share": 0.1}]},
            {"at": 4, "assign": {"R": 0}},
        ]
    },
    "series": {"parameters": {"beta": {"series": "beta.csv", "column": "beta"}}},
    "strata": {
        "strata": {
            "age": {
                "groups": ["0-9", "10+"],
                "population": [9000, 9000],
                "contacts": {
                    "a": [[1, 2], [2, 1]],
                    "b": {"links": [["0-9", "10+", 1]], "scale": 1, "symmetric": True},
                },
                "movement": {"m": {"matrix": {"ageing": True}, "rate": 1, "compartments": ["S"]}},
            },
            "place": {"groups": 2, "contacts": {"near": {"grid": [1, 2]}}, "transmission": [[1, 1], [1, 1]]},
        },
        "parameters": {"gamma": {"0-9": 0.1, "10+": 0.2}},
    },
    "files": {
        "strata": {
            "age": {
                "population": {"file": "people.csv", "key": "age", "column": "people"},
                "contacts": {"a": {"file": "ties.csv", "symmetric": True, "normalize": True}},
            }
        }
    },
    "smooth": {
        "policy": RULED["policy"]
        | {"power": 1, "drives": "restriction", "at": 0, "review": 1, "lag": 1, "sensor": SENSOR}
    },
    "threshold": {"policy": {"kind": "threshold", "watch": "I", "on": 9, "off": 5, "level": 0.5, "hold": 2}},
    "pid": {"policies": {"a": {"kind": "pid", "watch": "I", "target": 9, "kp": 1, "ki": 0.1, "kd": 0.1}}},
    "levels": {
        "policy": {"kind": "levels", "watch": "I", "edges": [9], "levels": {"restriction": [0, 0.5]}}
        | {"up": 1, "down": 2}
    },
    "goal": {
        "goal": {
            "controls": {"restriction": {"range": [0, 1]}},
            "minimize": "restriction",
            "budgets": {"restriction": 5},
            "always": ["I <= 1e5"],
            "finally": ["I <= 1e5"],
        }
    },
    "mpc": {
        "goal": RULED["goal"],
        "policy": {"kind": "mpc", "watch": "I", "review": 7, "horizon": 14, "caution": 1}
        | {"doubt": 0.1, "assumes": {"beta": 0.3}},
    },
    "generated": SMALL
    | {"network": {"generate": "small-world", "degree": 4, "rewire": 0.1, "normalize": True}}
    | {"flows": {"recovery": {"dwell": {"distribution": "gamma", "cv": 0.5}}}},
    "network": {
        "network": {"file": "ties.csv", "directed": False, "nodes": ["a", "b"], "initial": {"I": ["a"]}}
    },
    "agents": SMALL
    | {
        "agents": {
            "attributes": {
                "a": {"distribution": "gamma", "mean": 1, "cv": 0.5},
                "b": {"distribution": "uniform", "low": 0, "high": 1},
                "c": {"values": [0, 1], "shares": [0.5, 0.5]},
                "d": {"chance": 0.5},
            },
            "layers": {
                "club": {"contacts": 2, "weekend": 1, "size": 3, "who": "d", "alike": "a", "home": True}
            },
            "testing": {"rate": {"I": 0.1}, "sensitivity": 1, "specificity": 1, "delay": 1, "isolation": 5},
            "tracing": {"reach": {"club": 0.5}, "delay": 1, "quarantine": 5},
        }
    },
    "space": SMALL | {"agents": {"space": {"side": 9, "radius": 1, "speed": 1, "tick": 0.5, "still": ["R"]}}},
}


def write_sound_files():
    REPORTS.to_csv("cases.csv", index=False)
    Path("ruled.toml").write_text(tomli_w.dumps(RULED))
    Path("town.toml").write_text(tomli_w.dumps(TOWN))
    Path("beta.csv").write_text("day,beta\n0,0.3\n9,0.2\n")
    Path("ties.csv").write_text("from,to\na,b\n")
    Path("people.csv").write_text("age,people\na,9000\nb,9000\n")
    Path("forecast.csv").write_text(
        "reference_date,horizon,target_end_date,output_type,output_type_id,value\n"
        + "".join(f"2021-04-05,0,2021-04-05,quantile,{q},{100 + 9 * q}\n" for q in (0.25, 0.5, 0.75))
    )
    Path("proof.json").write_text(epiloop.analyze("sir", parameters={"beta": 0.05}).certificate.to_json())
    epiloop.convert("sir", "sir.xml")


def write_bad_files():
    """Returns their names."""

    def table(values, dates=DATES):
        frame = pd.DataFrame({"date": dates, "new": values, "tests": values})
        return frame.to_csv(index=False).encode()

    parquet = io.BytesIO()
    REPORTS.to_parquet(parquet)
    whole = parquet.getvalue()
    contents = {
        "empty.csv": b"",
        "blank.csv": b"\n \n,\n",
        "binary.csv": bytes(range(256)) * 9,
        "header.csv": b"date,new,tests\n",
        "row.csv": table(5, DATES[:1]),
        "rows.csv": table(5, DATES[:2]),
        "zeros.csv": table(0),
        "missing.csv": table(np.nan),
        "lonely.csv": table([5] + [np.nan] * 41),
        "negative.csv": table(-NEW),
        "huge.csv": table(NEW * 1e305),
        "tiny.csv": table(NEW * 1e-305),
        "infinite.csv": table([*NEW[1:], np.inf]),
        "spike.csv": table([0] * 41 + [1e15]),
        "words.csv": table("many"),
        "one-date.csv": table(NEW, DATES[0]),
        "last-dates.csv": table(NEW, [datetime.date.max - datetime.timedelta(n) for n in range(42)]),
        "first-dates.csv": table(NEW, [datetime.date.min + datetime.timedelta(n) for n in range(42)]),
        "far-days.csv": b"day,new,tests\n0,5,5\n1,5,5\n2,6,6\n1e15,5,5\n",
        "quote.csv": b'date,new\n"2021-03-01,5\n',
        "cut.csv.gz": gzip.compress(table(NEW))[:-20],
        "cut.parquet": whole[:-20],
        "holed.parquet": whole[:30] + bytes(300) + whole[330:],
        "cut.nc": b"\x89HDF\r\n\x1a\n" + bytes(99),
        "cut.xlsx": b"PK\x03\x04" + bytes(99),
        "cut.json": Path("proof.json").read_bytes()[:-40],
        "null.json": b'{"certificate": null}',
        "deep.json": b"[" * 9999,
        "cut.toml": b'extends = "sir',
        "empty.toml": b"",
        "deep.toml": b"a = " + b"[" * 9999,
        "cut.xml": Path("sir.xml").read_bytes()[:-200],
        "bare.xml": b"<sbml/>",
    }
    for name, content in contents.items():
        Path(name).write_bytes(content)
    Path("folder.csv").mkdir(exist_ok=True)
    return [*contents, "folder.csv", "absent.csv", "x" * 300, ""]


def _without(words, flag):
    """The words less the first use of an option."""
    if flag not in words:
        return words
    at = words.index(flag)
    return words[:at] + words[at + 2 :]


def _values(flag, kind):
    if kind in (int, int | None):
        return WHOLES
    if kind in (float, float | None):
        return NUMBERS
    values = SETTINGS + RANGES * (
        flag in ("--vary", "--uncertain", "--bounds", "--prior", "--control", "--free")
    )
    return TEXTS + [f"{name}={value}" for name in NAMES.get(flag, ()) for value in values]


def bad_options():
    """Each option of each command with each bad value, as the words of a command line."""
    commands = typer.main.get_command(app).commands
    for name, line in COMMANDS.items():
        for parameter in commands[name].params:
            flag = parameter.opts[0]
            kind = typing.get_type_hints(commands[name].callback)[parameter.name]
            if not flag.startswith("--") or kind is bool or flag == "--scheduler":
                continue
            offered = {option for each in commands[name].params for option in each.opts}
            companions = [each for each in COMPANIONS.get(flag, ()) if each.split()[0] in offered]
            for companion in companions or [""]:
                for value in _values(flag, kind):
                    yield [name, *_without(line.split(), flag), *companion.split(), f"{flag}={value}"]


def outputs():
    for name, line in COMMANDS.items():
        yield [name, *line.split(), "--json"]
        for extension in EXTENSIONS:
            yield [name, *_without(line.split(), "--out"), f"--out=out.{extension}"]


def bad_files(files):
    """Each file in each place that takes one."""
    lines = [f"{name} {line}" for name, line in COMMANDS.items()]
    places = [line.replace("cases.csv", "@") for line in lines if "cases.csv" in line]
    places += [
        "simulate @",
        "verify sir @",
        "simulate sir --days 2 --network @",
        "score @ cases.csv --column new",
    ]
    places += ["rt cases.csv --column new --si @", "score forecast.csv cases.csv --column new --baseline @"]
    places += [f"backtest {COMMANDS['backtest']} --truth @"]
    for place in places:
        for file in files:
            yield [file if word == "@" else word for word in place.split()]


def bad_arguments():
    """Each argument of each function with each bad object, as its name and the arguments that are spoilt."""
    shared = {"data": [*ReadOptions.__annotations__], "summarize": ["runs", "engine"]}
    for name in FUNCTIONS:
        parameters = inspect.signature(getattr(epiloop, name)).parameters.values()
        keys = [
            each.name for each in parameters if each.kind != each.VAR_KEYWORD and each.name != "scheduler"
        ]
        if any(each.kind == each.VAR_KEYWORD for each in parameters):
            yield name, {"nothing": 1}
        for key in keys + shared.get(name, []):
            for value in OBJECTS:
                yield name, {key: value}
                if key in KEYS:
                    yield name, {key: {KEYS[key]: value}}


def _paths(item, path=()):
    entries = item.items() if isinstance(item, dict) else enumerate(item) if isinstance(item, list) else ()
    for key, entry in entries:
        yield (*path, key)
        yield from _paths(entry, (*path, key))


def bad_models():
    """Each key of the model file with each bad value, as the model's name, the key's path and the value."""
    for name, model in MODELS.items():
        for path in _paths(model):
            for value in TOML_VALUES:
                # Agents take each contact and test in turn, so at such rates a run is valid and endless.
                is_rate = name == "agents" and bool({"contacts", "rate"} & set(path))
                if not (is_rate and value in (1e300, 2**63 - 1)):
                    yield name, path, value


def write_model(name, path=(), value=None):
    """Write a model with one value replaced, and return the words of a command that uses it."""
    model = copy.deepcopy({"extends": "sir"} | MODELS[name])
    if path:
        table = model
        for key in path[:-1]:
            table = table[key]
        table[path[-1]] = value
    Path("spoilt.toml").write_text(tomli_w.dumps(model))
    return ["optimize" if name == "goal" else "simulate", "spoilt.toml", "--days", "5"]


# Valid, but at an edge, or named as something else is.
ODD_MODELS = {
    "markup": {"name": "$\\x{ <b>[/] \x01", "strata": {"age": {"groups": ["$\\y^$", "a/b", "_"]}}},
    "last-year": {"start": datetime.date(9999, 12, 30)},
    "first-year": {"start": datetime.date(1, 1, 1)},
    "uninfected": {"infected": []},
    "unseeded": {"initial": {"I": 0}},
    "still": {"parameters": {"beta": 0, "gamma": 0}},
    "vast": {"population": 1e300, "initial": {"I": 1e299}},
    "undefined": {"outputs": {"o": "log(-I)", "p": "1 / R"}},
    "empty-group": {"strata": {"age": {"groups": ["a", "b"], "population": [0, 9000]}}},
    "flowless": {"extends": None, "compartments": ["I"], "infected": ["I"], "population": 9},
    **{
        f"stratum-{name}": {"strata": {name: {"groups": ["a", "b"]}}}
        for name in ("column", "quantile", "peak")
    },
    "names": {"outputs": dict.fromkeys(("column", "peak", "scenario", "index", "quantile", "values"), "I")},
}
ODD_USES = [
    *(f"simulate @ --days 5 --out out.{extension}" for extension in ("csv", "nc", "svg")),
    "simulate @ --days 5 --engine binomial --runs 2 --json --out out.parquet",
    "summarize @ --days 5 --runs 2 --out out.nc",
    "compare @ sir --days 5 --out out.svg",
    "sweep @ --days 5 --vary I=1,2 --out out.csv",
    "show @ --out out.svg",
    "analyze @ --out out.html",
    "stabilize @ --out out.toml",
    "convert @ --out out.xml",
    "fit @ cases.csv --observe I=new --starts 1 --out out.toml",
    "track @ cases.csv --observe I=new --out out.nc",
]


def odd_uses():
    """Write the odd models, and give the words of each command on each. Short runs are odd too."""
    for name, model in ODD_MODELS.items():
        stated = {key: value for key, value in ({"extends": "sir"} | model).items() if value is not None}
        Path(f"{name}.toml").write_text(tomli_w.dumps(stated))
        for use in ODD_USES:
            if name == "first-year" and "cases.csv" in use:
                continue  # it would run through two thousand years before the data
            yield use.replace("@", f"{name}.toml").split()
    for name in ("simulate", "summarize", "compare", "sweep", "follow"):
        for extension in ("csv", "nc", "svg", "gif"):
            yield [name, *COMMANDS[name].split(), "--days=0", f"--out=out.{extension}"]
    if sys.platform == "linux":  # other systems allow no such names
        yield from _undecodable_uses()


def _undecodable_uses():
    REPORTS.to_csv("\udcfe.csv", index=False)
    Path("\udcfe.toml").write_text('compartments = ["I"]\npopulation = 9')
    for extension in ("csv", "parquet", "svg", "html", "nc"):
        yield ["data", "\udcfe.csv", "--column=new", f"--out=out.{extension}"]
        yield ["simulate", "\udcfe.toml", "--days=2", f"--out=out.{extension}"]
        yield ["compare", "\udcfe.toml", "sir", "--days=2", f"--out=out.{extension}"]
        yield ["forecast", *COMMANDS["forecast"].split(), "--target=\udcff", f"--out=out.{extension}"]
        yield ["simulate", "sir", "--days=2", f"--out=\udcff.{extension}"]


def spoilt_texts():
    """Each value of an SBML file, a certificate and a forecast, replaced: the file, its text and a command."""
    for source, pattern, command in (
        ("sir.xml", r'(?<==")[^"]*(?=")|(?<=>)[^<>\s][^<>]*(?=<)', "simulate @ --days 2"),
        ("proof.json", r"(?<=: )[^\[{\n]*[^\[{\n,]|(?<=  )[-\d.e]+(?=,?\n)", "verify sir @ --set beta=0.05"),
        ("forecast.csv", r"(?<=[,\n])[^,\n]+", "score @ cases.csv --column new"),
    ):
        text = Path(source).read_text()
        for found in re.finditer(pattern, text):
            for value in ("", "x", "-1", "0", "NaN", "1e308", "1e999", "null", "[]", "9999-12-31"):
                spoilt = text[: found.start()] + value + text[found.end() :]
                yield f"spoilt-{source}", spoilt, command.replace("@", f"spoilt-{source}").split()

"""Pin a release. With that release installed, and its `inputs` folder in place, run this once:

    python tests/compatibility/record.py COMMIT

Pins are never edited afterwards.
"""

import contextlib
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

sys.path.insert(0, str(Path(__file__).parents[1]))

import pandas as pd
from compatibility import calls, description

import epiloop

MODELS = ("everything.toml", "converted.toml", "converted.xml", "fit.toml", "phases.toml", "new.toml")
MODELS += ("stabilized.toml", "tuned.toml")


def store_files():
    phases = "--phases 2025-10-06"
    for line in (
        "convert ../stored/everything.toml --out ../stored/converted.toml",
        "convert town.toml --out ../stored/converted.xml",
        f"{calls.FIT} --out ../stored/fit.toml",
        f"{calls.FIT} {phases} --out ../stored/phases.toml",
        "new ../stored/new --model seir",
        "stabilize town.toml --out ../stored/stabilized.toml",
        "tune rule.toml --days 120 --rounds 3 --out ../stored/tuned.toml",
        "analyze town.toml --set beta=0.05 --out ../stored/certificate.json",
        "forecast weekly.csv --as-of 2025-05-31 --horizons 2 --out ../stored/forecast.csv",
        *(f"simulate town.toml --days 20 --out ../stored/result.{end}" for end in ("csv", "parquet", "nc")),
    ):
        calls.run(line)

    # Interrupt a job after its second chunk.
    def interrupt(task, done, total):
        if task == "simulating in chunks" and done == 2:
            raise KeyboardInterrupt

    with mock.patch("epiloop.progress.report", interrupt), contextlib.suppress(KeyboardInterrupt):
        epiloop.stream("town.toml", "../stored/runs.parquet", **calls.CHUNKED, seed=7)
    with mock.patch("epiloop.progress.report", interrupt), contextlib.suppress(KeyboardInterrupt):
        epiloop.stream("sir", "../stored/network.parquet", **calls.ON_A_NETWORK, seed=7)


def network_numbers():
    epiloop.stream("sir", "whole.parquet", **calls.ON_A_NETWORK, seed=7)
    return {"chunked": pd.read_parquet("whole.parquet").query("day == 10")["S"].tolist()}


def numbers():
    epiloop.stream("town.toml", "whole.parquet", **calls.CHUNKED, seed=7)
    return {
        "models": {name: calls.totals(f"../stored/{name}") for name in MODELS},
        "catalog": {each.name: calls.totals(each.name) for each in epiloop.models()},
        "score": json.loads(calls.run("score ../stored/forecast.csv weekly.csv --json")),
        "chunked": pd.read_parquet("whole.parquet").query("day == 10")["S"].tolist(),
    }


def routes():
    command = [sys.executable, "-m", "epiloop", "serve", "--port", "0", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = next(word for word in server.stdout.readline().split() if word.startswith("http"))
            return {name: description.leaves(description.keys(calls.ask(url, name))) for name in calls.ROUTES}
        finally:
            server.terminate()


def main(release):
    def write(name, content):
        (release / name).write_text(
            json.dumps(content, indent=1, ensure_ascii=False) + "\n", encoding="utf-8"
        )

    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(release, Path(scratch) / "release")
        with contextlib.chdir(copy / "inputs"):
            store_files()
            shutil.copytree(copy / "stored", release / "stored", dirs_exist_ok=True)
            write("functions.json", description.functions())
            write("classes.json", description.classes())
            write("commands.json", description.commands())
            write("numbers.json", numbers())
            write("network.json", network_numbers())
            printed = {line: json.loads(calls.run(f"{line} --json")) for line in calls.COMMANDS}
            write(
                "keys.json", {line: description.leaves(description.keys(printed[line])) for line in printed}
            )
            results = {name: description.attributes(call()) for name, call in calls.FUNCTIONS.items()}
            write("attributes.json", {name: description.leaves(paths) for name, paths in results.items()})
            write("routes.json", routes())


if __name__ == "__main__":
    main(Path(__file__).resolve().parent / sys.argv[1])

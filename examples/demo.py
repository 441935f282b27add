"""The main job on a synthetic outbreak: generate reports with epiloop, then assess them.

Run: python examples/demo.py [FOLDER]
"""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import epiloop

POPULATION = 2_000_000
# Transmission rises by a third when the holidays end.
OUTBREAK = {
    "extends": "seihrd",
    "population": POPULATION,
    "start": "2025-08-01",
    "parameters": {"beta": 0.3},
    "initial": {"E": 150, "I": 180, "H": 10},
    "changes": [{"at": "2025-09-08", "scale": {"beta": 1.33}}],
}
FROM_MONDAY = np.array([0.8, 1.05, 1.1, 1.1, 1.15, 1.0, 0.8])


def synthetic_reports() -> pd.DataFrame:
    truth = epiloop.simulate(OUTBREAK, days=60).isel(day=slice(1, None)).to_dataframe()
    random = np.random.default_rng(1)
    expected = truth["cases"] * FROM_MONDAY[truth["date"].dt.day_of_week]
    return pd.DataFrame(
        {
            "date": truth["date"],
            "new_cases": random.poisson(expected * random.gamma(100, 1 / 100, len(truth))),
            "in_hospital": random.poisson(truth["H"]),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", nargs="?", type=Path, default="build/demo")
    parser.add_argument("--reports-only", action="store_true", help="write the reports, and stop")
    arguments = parser.parse_args()
    folder = arguments.folder
    folder.mkdir(parents=True, exist_ok=True)
    reports, report = folder / "synthetic-outbreak.csv", folder / "report.html"
    print(
        f"Writing a synthetic outbreak, not real data, to {reports}. The first run also compiles the solver."
    )
    synthetic_reports().to_csv(reports, index=False)
    if arguments.reports_only:
        sys.exit()
    words = ["assess", str(reports), "--population", str(POPULATION), "--capacity", "H=1000"]
    words += ["--observe", "cases=new_cases", "--observe", "H=in_hospital", "--out", str(report)]
    print(f"\n$ epiloop {shlex.join(words)}\n", flush=True)
    subprocess.run([sys.executable, "-m", "epiloop", *words], check=True)
    print(f"\nOpen {report} for the full report.")

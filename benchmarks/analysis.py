"""Time `analyze` against its targets: python benchmarks/analysis.py

Each command is a fresh process, so times include start-up. Exits 1 if a target is missed. Needs Linux or macOS.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import epiloop

NODES, DEGREE = 100_000, 10
# No one recovers in these, so the answer is the message that V is singular.
WITHOUT_R0 = ("si", "network-si")


def analyze(model: object, status: int = 0) -> tuple[float, float, float, str]:
    """Seconds, processor seconds, peak gigabytes and the output."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "epiloop", "analyze", str(model), "--json"]
    child = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
    output = child.stdout.read()
    _, outcome, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(outcome)
    if child.returncode != status:
        raise SystemExit(f"{command} exited {child.returncode}")
    gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, gigabytes, output


def write_network(folder: Path) -> tuple[Path, float]:
    """An SIS model on a random graph, and its R0 from the largest eigenvalue of the weights."""
    ends = np.random.default_rng(0).integers(NODES, size=(NODES * DEGREE // 2, 2))
    ends[:NODES, 0] = np.arange(NODES)
    ends = np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]], axis=1), axis=0)
    np.savetxt(folder / "edges.csv", ends, "%d", ",", header="source,target", comments="")
    model = folder / "network.toml"
    model.write_text(
        'extends = "network-sis"\n[strata.node]\ncontacts.links = { file = "edges.csv", symmetric = true }\n'
    )
    weights = sparse.csr_array((np.ones(len(ends)), ends.T), shape=(NODES, NODES))
    return model, 0.15 / 0.1 * linalg.eigsh(weights + weights.T, 1, which="LA")[0][0]


def main() -> None:
    analyze("sir")  # compiles the solver, once for an installation
    missed = False

    def line(name: str, seconds: float, busy: float, gigabytes: float, target: str, met: bool) -> None:
        nonlocal missed
        missed |= not met
        verdict = "met" if met else "MISSED"
        print(
            f"{name:20} {seconds:6.2f} s ({busy:5.2f} s busy) {gigabytes:5.2f} GB   {target}: {verdict}",
            flush=True,
        )

    for entry in epiloop.models():
        *figures, _ = analyze(entry.name, 2 if entry.name in WITHOUT_R0 else 0)
        line(entry.name, *figures, "under 5 s", figures[0] < 5)
    with tempfile.TemporaryDirectory() as folder:
        model, expected = write_network(Path(folder))
        *figures, output = analyze(model)
    error = abs(json.loads(output)["R0"] / expected - 1)
    met = figures[0] < 10 and figures[2] < 1 and error < 1e-8
    line(f"{NODES:,} nodes", *figures, f"R0 (error {error:.0e}) under 10 s and 1 GB", met)
    sys.exit(missed)


if __name__ == "__main__":
    main()

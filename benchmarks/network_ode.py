"""Time `network-sairs` on a large random graph: python benchmarks/network_ode.py [rounds]

Each case is a fresh process, and its time includes start-up, loading, compiling and 200 daily reports.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measuring import hardware, in_new_process, report
from scipy import sparse

NODES, EDGES_A_NODE, DAYS = 100_000, 10, 200


def edges(nodes):
    """Distinct undirected pairs. A ring among them gives every node a link."""
    random, count = np.random.default_rng(1), EDGES_A_NODE * nodes
    first = np.concatenate([np.arange(nodes), random.integers(nodes, size=count)])
    second = (first + np.concatenate([np.ones(nodes, int), random.integers(1, nodes, size=count)])) % nodes
    pairs = np.sort([first, second], axis=0)
    _, distinct = np.unique(pairs[0] * nodes + pairs[1], return_index=True)
    return pairs[:, np.sort(distinct)[:count]]


def written(folder, nodes, form):
    pairs, file = edges(nodes), Path(folder, f"{nodes}-{form}")
    if file.suffix == ".csv":
        np.savetxt(file, pairs.T, "%d", ",", header="source,target", comments="")
    else:
        count = pairs.shape[1]
        weights = np.random.default_rng(2).uniform(0.5, 1.5, count) if "weighted" in form else np.ones(count)
        sparse.save_npz(file, sparse.csr_array((weights, tuple(pairs)), (nodes, nodes)), compressed=False)
    return nodes, file


def run(nodes, file):
    import epiloop
    from epiloop.compiler.backends.llvm.kernels import compile_system, target_machine
    from epiloop.compiler.lowering.system import lower

    source = {"file": file} if file.endswith(".csv") else {"values": sparse.load_npz(file)}
    links = source | {"symmetric": True, "scale": 1 / (2 * EDGES_A_NODE)}
    model = epiloop.load({"extends": "network-sairs", "strata": {"node": {"contacts": {"links": links}}}})
    target_machine()
    began = time.process_time()
    compile_system(lower(model), 1)
    compiling = time.process_time() - began
    result = epiloop.simulate(model, DAYS)
    assert result["S"].shape == (DAYS + 1, nodes)
    assert result["R"][-1].mean() > 1500
    print(json.dumps({"compiling": compiling, "processor": time.process_time()}))


def measured(rounds, *arguments):
    seconds, megabytes, printed = zip(
        *(in_new_process(__file__, "--run", *arguments) for _ in range(rounds)), strict=True
    )
    inner = [json.loads(text) for text in printed]
    found = {key: np.array([each[key] for each in inner]) for key in inner[0]}
    return found | {"seconds": np.array(seconds), "gigabytes": np.array(megabytes) / 1000}


def main(rounds):
    print(hardware())
    print(f"{NODES:,} nodes, {NODES * EDGES_A_NODE:,} undirected edges, {DAYS} days")
    with tempfile.TemporaryDirectory() as folder:
        measured(1, *written(folder, 100, "plain.npz"))  # fills the solver's cache
        small = measured(rounds, *written(folder, NODES // 10, "plain.npz"))
        large, weighted, read = (
            measured(rounds, *written(folder, NODES, form))
            for form in ("plain.npz", "weighted.npz", "list.csv")
        )
    for source, found in (
        ("a sparse matrix", large),
        ("one with weights", weighted),
        ("a CSV edge list", read),
    ):
        report(f"from {source}", found["seconds"], " s", at_most=10)
        report("  processor time", found["processor"], " s")
        report("  peak memory", found["gigabytes"], " GB", at_most=2)
    report("time, against a tenth of the size", large["seconds"] / small["seconds"], "x", at_most=10)
    report("memory, against a tenth of the size", large["gigabytes"] / small["gigabytes"], "x", at_most=10)
    report("compiling, at a tenth of the size", 1000 * small["compiling"], " ms")
    report("compiling, at full size", 1000 * large["compiling"], " ms")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        run(int(sys.argv[2]), sys.argv[3])
    else:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 3)

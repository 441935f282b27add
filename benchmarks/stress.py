"""Stress maps of 100,000 one-year closed-loop runs, each in a fresh process, with the solver already compiled.

Run: python benchmarks/stress.py
"""

import sys
import time
import warnings

from measuring import hardware, in_new_process, report

import epiloop

SMOOTH = {"kind": "smooth", "watch": "I / N", "ceiling": 0.05}
SIR = {"extends": "sir", "goal": {"always": ["I / N <= 0.05"]}}
NOISY = {"review": 7, "sensor": {"noise": 0.2, "average": 7}}
HOSPITAL = {
    "extends": "seihrd",
    "policy": {"kind": "threshold", "watch": "cases", "on": 200, "off": 100, "level": 0.7, **NOISY},
    "goal": {"always": ["H <= 800"]},
}
COARSE = {"vary": {"delay": "0:24:1", "seen": "0.05:1:0.05"}, "uncertain": {"beta": "20%"}, "runs": 200}
MAPS = {
    "SIR, 100,000 points": (
        SIR | {"policy": SMOOTH},
        {"vary": {"delay": "0:24.9:0.1", "seen": "0.0025:1:0.0025"}},
    ),
    "SIR, 500 points by 200 draws": (SIR | {"policy": SMOOTH}, COARSE),
    "SEIHRD, noisy daily reports": (HOSPITAL, COARSE),
}


def one_map(name):
    model, options = MAPS[name]
    warnings.simplefilter("ignore", epiloop.EpiloopWarning)
    epiloop.stress(model, 1, vary={}, margins=False)  # imports and cached code
    began, used = time.perf_counter(), time.process_time()
    found = epiloop.stress(model, 365, workers=2, **options)
    assert found.map["holds"].size * found.runs == 100_000
    print(time.perf_counter() - began, time.process_time() - used)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        one_map(sys.argv[1])
        raise SystemExit
    print(hardware())
    for name in MAPS:
        _, megabytes, printed = in_new_process(__file__, name)
        seconds, used = map(float, printed.split())
        report(f"{name}: map and margins", [seconds], " s", at_most=10)
        report(f"{name}: processor time", [used], " s")
        report(f"{name}: peak memory", [megabytes], " MB", at_most=1000)

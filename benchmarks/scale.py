"""Start-up, a single call, two cores, a million runs, and growth at ten times the size."""

import functools
import hashlib
import sys
import tempfile
import timeit
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from ensemble import PUBLISHED
from measuring import hardware, in_new_process, in_turns, report, seconds

import epiloop


def draws(runs):
    random = np.random.default_rng(0)
    return {name: value * random.uniform(0.8, 1.2, runs) for name, value in PUBLISHED.items()}


def towns(count):
    strata = {"town": {"groups": [f"t{at}" for at in range(count)], "population": [10_000] * count}}
    return epiloop.load({"extends": "sir", "population": 10_000 * count, "strata": strata})


def agents(people):
    options = {"engine": "agents", "parameters": {"population": people, "I": people // 1000}, "seed": 1}
    return lambda: epiloop.simulate("sir", 100, **options)


def bound(function, *arguments, **options):
    return lambda: function(*arguments, **options)


# Keeps SIDARTHE within 1e-6 of the population, as in ensemble.py.
ACCURATE = 5e-6
# Each takes a size, and gives the work at that size.
WORK = {
    "runs": lambda n: bound(epiloop.simulate, "sidarthe", parameters=draws(n), workers=1),
    "days": lambda n: bound(epiloop.simulate, "sirs", n, runs=2000, workers=1),
    "groups": lambda n: bound(epiloop.simulate, towns(n)),
    "agents": agents,
    "sir": lambda n: bound(epiloop.summarize, "sir", parameters={"beta": np.linspace(0.15, 0.5, n)}),
    "sidarthe": lambda n: bound(
        epiloop.summarize,
        "sidarthe",
        parameters=draws(n),
        tolerance=ACCURATE,
        columns=["T", "E"],
        caps={"T": 1e6},
    ),
    "sidarthe, all columns": lambda n: bound(
        epiloop.summarize, "sidarthe", parameters=draws(n), tolerance=ACCURATE
    ),
}
USUAL = {"runs": 5000, "days": 365, "groups": 2000, "agents": 200_000}


def measured(name, size):
    """Seconds of the work itself, and the peak megabytes of its whole process."""
    _, megabytes, printed = in_new_process(__file__, name, size)
    return float(printed), megabytes


def commands():
    words = ("-m", "epiloop", "simulate", "sir")
    report("--help", [in_new_process("-m", "epiloop", "--help")[0] for _ in range(7)], " s", at_most=0.3)
    first = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as empty:
            first.append(in_new_process(*words, EPILOOP_CACHE=empty)[0])
    report("the first simulate command", first, " s", at_most=15)
    report("a repeated simulate command", [in_new_process(*words)[0] for _ in range(7)], " s", at_most=2)


def calls():
    for name in ("sir", "sidarthe"):
        for given, model in (("a loaded model", epiloop.load(name)), ("its name", name)):
            times = timeit.repeat(bound(epiloop.simulate, model), number=200, repeat=7)
            report(f"one warm call on {name}, from {given}", np.array(times) * 5, " ms", at_most=1)
    works = {
        "simulate": functools.partial(epiloop.simulate, "sidarthe", parameters=draws(20_000)),
        "summarize": functools.partial(
            epiloop.summarize, "sidarthe", parameters=draws(60_000), columns=["T"]
        ),
        "plain hashing, as a control": hashing,
    }
    times = in_turns({(name, n): bound(work, workers=n) for name, work in works.items() for n in (1, 2)}, 15)
    for name in works:
        report(f"two cores: {name}", np.divide(times[name, 1], times[name, 2]), "×", at_least=1.8)


def hashing(workers):
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(hashlib.sha512, [bytes(2**20)] * 300))


def millions():
    for name in ("sir", "sidarthe", "sidarthe, all columns"):
        times, megabytes = zip(*(measured(name, 1_000_000) for _ in range(3)), strict=True)
        report(f"1,000,000 runs summarised: {name}", times, " s", at_most=10)
        report("  memory", megabytes, " MB", at_most=500)


def growth():
    for name, size in USUAL.items():
        pairs = np.array([[measured(name, size), measured(name, 10 * size)] for _ in range(3)])
        ratios = pairs[:, 1] / pairs[:, 0]
        report(f"ten times {size:,} {name}: time", ratios[:, 0], "×", at_most=10)
        report("  memory", ratios[:, 1], "×", at_most=10)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        WORK[sys.argv[1]](1000 if sys.argv[1] != "days" else 10)()
        print(seconds(WORK[sys.argv[1]](int(sys.argv[2]))))
    else:
        print(hardware())
        # A child's peak memory counts its parent's, so the work in this process comes last.
        for part in (commands, millions, growth, calls):
            part()

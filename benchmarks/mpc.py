"""MPC against the best tuned threshold rule and the optimum with perfect foresight, on examples/mpc.toml.

Transmission is drawn uniformly within 20% of what the planner assumes. All three meet the same draws and noise.
Run: python benchmarks/mpc.py [RUNS]
"""

import sys
import tomllib
from pathlib import Path

import numpy as np

import epiloop

DAYS, CAP, BETA = 210, 1000, 0.4
RUNS = int(sys.argv[1]) if len(sys.argv) > 1 else 100
PLANNED = tomllib.loads((Path(__file__).parents[1] / "examples" / "mpc.toml").read_text())
BETAS = BETA * (0.8 + 0.4 * (np.arange(RUNS) + 0.5) / RUNS)


def outcomes(model):
    runs = epiloop.simulate(model, DAYS, parameters={"beta": BETAS}, seed=1, every=0.25, workers=1)
    return runs["H"].max("day").values, runs["restriction"][:, :-1].sum("day").values / 4


def tuned_threshold(review):
    """The same reports, with the rule's levels and its moving average all free."""
    sensor = PLANNED["policy"]["sensor"] | {"average": 3}
    rule = {"kind": "threshold", "watch": "onset", "on": 500, "off": 500, "level": 0.5, "review": review}
    free = {"on": (50, 4000), "off": (50, 4000), "level": (0.2, 0.8), "average": (1, 14)}
    model = PLANNED | {"policy": rule | {"sensor": sensor}}
    return epiloop.tune(model, DAYS, free=free, uncertain={"beta": "20%"}, runs=100, workers=1)


def line(name, peaks, costs):
    print(f"{name:<34}cap kept in {(peaks <= CAP).sum():>3} of {RUNS}, highest {peaks.max():,.0f}, ", end="")
    print(f"mean restriction {costs.mean():.1f} days", flush=True)


peaks, costs = outcomes(PLANNED)
line("MPC", peaks, costs)
tuned = tuned_threshold(PLANNED["policy"]["review"])
rule_peaks, rule_costs = outcomes(tuned.model)
line("Tuned threshold rule", rule_peaks, rule_costs)
print(f"  with {dict(tuned.settings)}")
known = np.linspace(BETAS[0], BETAS[-1], 9)
least = [epiloop.optimize(PLANNED, DAYS, step=7, parameters={"beta": beta}).cost for beta in known]
optimum = np.interp(BETAS, known, least).mean()
print(f"{'Full knowledge, weekly steps':<34}mean restriction {optimum:.1f} days, from 9 values of beta")
print(
    f"MPC is {costs.mean() / optimum - 1:.0%} above the optimum, and the rule {rule_costs.mean() / optimum - 1:.0%}."
)
met = (peaks <= CAP).mean() >= 0.95 and costs.mean() < rule_costs.mean()
print(f"Target, the cap in 95% of runs with less restriction than the rule: {'met' if met else 'MISSED'}")

"""Births refill the susceptible, so that epidemics recur and settle at an endemic level.

Run: python examples/studies/births.py [FOLDER]
"""

from pathlib import Path

from _output import save

import epiloop

run = epiloop.simulate(Path(__file__).parents[1] / "births.toml", 150 * 365, every=10)
print(f"Susceptible after 150 years: {run['S'][-1].item() / 1e6:.3f} of the population; 1 / R0 is 0.1.")
save(run, "births")

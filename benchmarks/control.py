"""The time that `optimize` takes for a year of SIDARTHE, and that one review of an mpc policy takes."""

from pathlib import Path

from measuring import report, seconds

import epiloop
from epiloop.control.mpc import controller as mpc

CUT = {"restriction": [0, 1]}
SIDARTHE = {"extends": "sidarthe", "goal": {"controls": CUT, "always": ["T / N <= 0.002"]}}
SEIHRD = {"extends": "seihrd", "goal": {"controls": CUT, "always": ["H <= 1000"]}}

epiloop.optimize(SEIHRD, 14)  # loads the solvers
year = [seconds(lambda: epiloop.optimize(SIDARTHE, 365)) for _ in range(3)]
report("optimize: sidarthe, 365 daily steps", year, " s", at_most=10)
half = [seconds(lambda: epiloop.optimize(SEIHRD, 180, step=7)) for _ in range(3)]
report("optimize: seihrd, 180 days in weekly steps", half, " s")

reviews, decide = [], mpc.decide


def timed(*arguments, **settings):
    decision = {}
    reviews.append(seconds(lambda: decision.update(decide(*arguments, **settings))))
    return decision


mpc.decide = timed
epiloop.simulate(Path(__file__).parents[1] / "examples" / "mpc.toml", 210, seed=1)
report("mpc: the first review, which builds the program", reviews[:1], " s")
report("mpc: each later review, filter and plan", reviews[1:], " s", at_most=0.3)

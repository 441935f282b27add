"""Two million vaccinations, given to one age group or spread over all.

Run: python examples/studies/age_vaccination.py [FOLDER]
"""

import numpy as np
from _output import save

import epiloop

PEOPLE, DOSES = np.array([2_174_977, 6_376_895, 2_157_110]), 2_000_000
PLANS = {
    "no one": [0, 0, 0],
    "children": [1, 0, 0],
    "adults": [0, 1, 0],
    "seniors": [0, 0, 1],
    "all alike": PEOPLE / PEOPLE.sum(),
}
scenarios = {
    name: {"extends": "age-vaccination", "parameters": {"coverage": DOSES * np.array(shares) / PEOPLE}}
    for name, shares in PLANS.items()
}
save(epiloop.compare(scenarios, 200), "age_vaccination")

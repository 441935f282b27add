"""Bi's studies: isolating those with symptoms, distancing for all, and immunity that wanes.

Run: python examples/studies/sairs.py [FOLDER]
"""

from _output import save

import epiloop

RATES = [(0.25, 0.25), (0.25, 0.11), (0.25, 0.06), (0.11, 0.11), (0.0125, 0.0125)]
scenarios = {
    f"beta_A {a}, beta_I {i}": {"extends": "sairs", "parameters": {"beta_A": a, "beta_I": i}}
    for a, i in RATES
}
save(epiloop.compare(scenarios, 200), "sairs")

waning = {
    f"delta {delta}": {"extends": "sairs", "parameters": {"delta": delta}} for delta in (0.0001, 0.01, 0.1)
}
save(epiloop.compare(waning, 600), "sairs-waning")

"""Which does more: a quarantine that lets nothing through, or such an isolation?

Run: python examples/studies/seqijr.py [FOLDER]
"""

from _output import save

import epiloop

LEAKS = {
    "both leak": {},
    "perfect quarantine": {"epsilon_Q": 0},
    "perfect isolation": {"epsilon_J": 0},
    "both perfect": {"epsilon_Q": 0, "epsilon_J": 0},
}
scenarios = {name: {"extends": "seqijr", "parameters": values} for name, values in LEAKS.items()}
save(epiloop.compare(scenarios, 500), "seqijr")

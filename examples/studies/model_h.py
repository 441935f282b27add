"""Model H with no control, and with one contact layer closed from day 30 to day 120.

Run: python examples/studies/model_h.py [FOLDER]
"""

from _output import save

import epiloop

scenarios = {"no control": "model-h"}
for layer in ("school", "work", "other"):
    closure = {"at": 30, "until": 120, "set": {f"restriction.{layer}": 1}}
    scenarios[f"{layer} closed"] = {"extends": "model-h", "changes": [closure]}
save(epiloop.compare(scenarios, 300), "model_h")

"""Coverage against the size of the epidemic, and a second strain that evades the vaccine.

Run: python examples/studies/vaccination.py [FOLDER]
"""

from _output import save

import epiloop

save(epiloop.sweep("vaccination", {"coverage": "0:1:0.1"}, 700), "vaccination")

one_strain = {"extends": "two-strain", "changes": False}
save(
    epiloop.compare({"one strain": one_strain, "a second on day 180": "two-strain"}, 450),
    "vaccination-strains",
)

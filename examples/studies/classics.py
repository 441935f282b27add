"""The classic models side by side, and what the shape of the infectious period changes.

Run: python examples/studies/classics.py [FOLDER]
"""

from _output import save

import epiloop

save(epiloop.compare(["si", "sis", "sir", "sirs", "sird", "seir", "seis", "seirs"], 300), "classics")

# Each stay lasts 10 days on average. More stages make its length more alike between people.
staged = {
    f"stages = {count}": {"extends": "sir", "flows": {"recovery": {"stages": count}}}
    for count in (1, 2, 5, 20)
}
save(epiloop.compare(staged, 120), "classics-stages")

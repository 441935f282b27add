"""Paliura's studies: the pace of vaccination, and one parameter at a time.

Run: python examples/studies/sijrd.py [FOLDER]
"""

import numpy as np
from _output import panels, save

import epiloop

doses = {
    f"u = {count} / N": {"extends": "sijrd", "parameters": {"u": count / 506_335}} for count in (0, 500, 5000)
}
save(epiloop.compare(doses, 150, watch="I"), "sijrd")

RANGES = {
    "population": np.geomspace(1e4, 1e7, 4),
    "r": [0.2, 0.4, 0.6237, 1],
    "c": [0.3, 0.5, 0.8044, 0.95],
    "alpha": [0.04, 0.0864, 0.15, 0.3],
    "beta": [0.005, 0.0237, 0.05, 0.1],
    "a": [0.04, 0.0994, 0.15, 0.3],
    "b": [0.005, 0.0203, 0.05, 0.1],
    "testing_start": [0, 10, 20, 40],
}
figure, axes = panels(2, 4)
for panel, (name, values) in zip(axes, RANGES.items(), strict=True):
    runs = epiloop.simulate("sijrd", 120, parameters={name: values})
    dead = runs["D"] / (runs["S"] + runs["I"]).isel(day=0)
    panel.plot(runs["day"], 100 * dead.T, label=[f"{value:,.10g}" for value in values])
    panel.set(title=name, xlabel="day", ylabel="dead, % of the population")
    panel.legend()
save(figure, "sijrd-sweeps")

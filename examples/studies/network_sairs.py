"""Bi's networks: five towns, all linked and then sparsely, and 50 nodes with 20 links each.

Run: python examples/studies/network_sairs.py [FOLDER]
"""

import numpy as np
from _output import panels, save

import epiloop

TOWNS = np.array([2000, 2500, 1500, 3500, 500])
PER_THOUSAND = {"A": [6, 4, 12, 4, 4], "I": [5, 2, 8, 3, 2], "R": [7, 3, 10, 8, 5]}
SPARSE = [[1, 1, 1, 0, 0], [1, 1, 0, 0, 1], [1, 0, 1, 1, 0], [0, 0, 1, 1, 0], [0, 1, 0, 0, 1]]


def network(links, sizes, initial):
    node = {
        "population": sizes,
        "contacts": {"links": {"values": links, "normalize": True, "transpose": False}},
    }
    return {"extends": "network-sairs", "strata": {"node": node}, "initial": initial}


random = np.random.default_rng(1)
seeds = {name: TOWNS * shares / 1000 for name, shares in PER_THOUSAND.items()}
fifty = random.permuted(np.tile(np.arange(50) < 20, (50, 1)), axis=1)
found = epiloop.compare(
    {
        "five towns, all linked": network(np.ones((5, 5)), TOWNS, seeds),
        "five towns, sparse": network(SPARSE, TOWNS, seeds),
        # The source gives no sizes or seeds for this one.
        "50 nodes": network(fifty, 200, {"A": random.uniform(0, 3, 50)}),
    },
    120,
)
print(found)
figure, axes = panels(1, 3)
for panel, (name, run) in zip(axes, found.trajectories.items(), strict=True):
    panel.plot(run["day"], (run["A"] + run["I"]) / (run["S"] + run["A"] + run["I"] + run["R"]), linewidth=1)
    panel.set(title=name, xlabel="day", ylabel="share infected in each node")
save(figure, "network_sairs")

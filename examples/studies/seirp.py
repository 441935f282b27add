"""Sameni's studies: lifelong immunity, a short lockdown, full hospitals, and repeated waves.

Run: python examples/studies/seirp.py [FOLDER]
"""

import numpy as np
from _output import panels, save
from scipy.signal import find_peaks

import epiloop

LOCKDOWN = [{"at": 30, "set": {"alpha_e": 0.1, "alpha_i": 0.001}}, {"at": 90, "set": {"alpha_e": 0.4}}]
scenarios = {
    "lifelong immunity": {"extends": "seirp", "parameters": {"alpha_e": 0.65, "gamma": 0}},
    "defaults": "seirp",
    "short lockdown": {"extends": "seirp", "changes": LOCKDOWN},
    "saturated": "seirp-saturated",
}
save(epiloop.compare(scenarios, 150), "seirp")

ill = epiloop.simulate("seirp", 4000)["I"].to_numpy()
waves, _ = find_peaks(ill)
print(f"Waves peak on days {', '.join(map(str, waves))}; the last two are {np.diff(waves)[-1]} days apart.")
figure, (panel,) = panels(1, 1)
panel.semilogy(ill, marker="o", markevery=list(waves), markersize=4)
panel.set(title="Waning immunity brings waves", xlabel="day", ylabel="people ill", ylim=(1, None))
save(figure, "seirp-waves")

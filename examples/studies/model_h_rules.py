"""Model H with no control, under the smooth rule, and under PES, which lowers and delays the peak.

The cuts at each level of PES, and the number of tests, are assumptions.

Run: python examples/studies/model_h_rules.py [FOLDER]
"""

from _output import panels, save

import epiloop

PES = {
    "kind": "pes",
    "watch": "cases",
    "seniors": ["65+"],
    "tests": 300,
    "levels": {
        "restriction.school": [0, 0.1, 0.4, 0.7, 0.9],
        "restriction.work": [0, 0.1, 0.2, 0.35, 0.5],
        "restriction.other": [0, 0.2, 0.4, 0.6, 0.8],
    },
}
POLICIES = {
    "no control": {},
    "smooth rule": {"policy": {"kind": "smooth", "watch": "I_s / N", "ceiling": 0.01}},
    "PES": {"policy": PES},
}

figure, (cases, index) = panels(1, 2)
for label, policy in POLICIES.items():
    run = epiloop.simulate({"extends": "model-h"} | policy, 365)
    daily = run["cases"].sum("age")
    print(f"{label}: a peak of {daily.max():,.0f} cases on day {daily.idxmax('day').item():g}")
    cases.plot(run["day"], daily, label=label)
cases.set(xlabel="day", ylabel="cases a day")
cases.legend()
index.plot(run["day"], run["policy.index"], color="C2", label="PES index")
index.step(run["day"], 20 * run["policy.level"], where="post", color="grey", label="level, times 20")
index.set(xlabel="day", ylim=(0, 105))
index.legend()
save(figure, "model_h_rules")

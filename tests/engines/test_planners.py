"""MPC's planner is registered by the package's root, and loaded only by models that use it."""

import subprocess
import sys
from pathlib import Path

MPC = Path(__file__).parents[2] / "examples/mpc.toml"
SCRIPT = """
import sys

# As a worker does when it unpickles a job, this imports a module and no public name.
from epiloop.experiments.simulate import simulate

policy = {"kind": "pid", "watch": "I", "target": 1000, "kp": 1}
simulate({"extends": "sir", "policy": policy}, 5)
print("casadi" in sys.modules)
simulate(sys.argv[1], 1, seed=1)
print("casadi" in sys.modules)
"""


def test_only_a_model_that_plans_loads_the_planner():
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT, MPC], text=True)
    assert printed.split() == ["False", "True"]

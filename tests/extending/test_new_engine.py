"""The recipe for an engine in docs/architecture.md: one module, and one line that registers it."""

import subprocess
import sys
from typing import get_args

import numpy as np
import pytest

import epiloop
from epiloop.engines.registry import ENGINES, EngineName

# With no transmission dI/dt = -gamma I, so n steps of Euler's method leave I(0) (1 - gamma h)^n.
MODEL = {
    "extends": "sir",
    "population": 1000,
    "parameters": {"beta": 0, "gamma": 0.4},
    "initial": {"I": 100},
    "outputs": {"recoveries": "recovery"},
}
EULER = {"engine": "euler", "step": 0.5}


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(ENGINES, "euler", "extending.toy_engine:EulerEngine")


def infected(gamma, day, step=0.5):
    return 100 * (1 - np.asarray(gamma) * step) ** (day / step)


def test_simulate_gives_the_closed_form_for_each_run():
    runs = epiloop.simulate(MODEL, 10, every=2, parameters={"gamma": [0.1, 0.4]}, **EULER)
    expected = infected([[0.1], [0.4]], np.arange(0, 11, 2))
    assert runs["I"].values == pytest.approx(expected)
    assert runs["recoveries"].values[:, 1:] == pytest.approx(-np.diff(expected))
    assert runs.attrs["engine"] == "euler"


def test_compare_and_sweep_measure_it():
    slower = MODEL | {"parameters": {"beta": 0, "gamma": 0.1}}
    compared = epiloop.compare([slower, MODEL], 10, watch="R", every=5, **EULER)
    swept = epiloop.sweep(MODEL, {"gamma": [0.1, 0.4]}, 10, watch="R", **EULER)
    for result in (compared, swept):
        assert result.table["peak"].to_numpy() == pytest.approx(100 - infected([0.1, 0.4], 10))


def test_summarize_reduces_it_in_chunks():
    gammas = np.linspace(0.1, 0.4, 600)
    summary = epiloop.summarize(MODEL, 4, columns=["I"], parameters={"gamma": gammas}, **EULER)
    assert summary.runs["final"].values[:, 0] == pytest.approx(infected(gammas, 4))


def test_the_command_line_runs_it_with_its_own_default_step(cli_json):
    settings = ["--set", "beta=0", "--set", "gamma=0.4", "--set", "I=100"]
    printed = cli_json("simulate", "sir", "--days", 10, "--engine", "euler", *settings)
    assert printed["columns"]["I"]["final"] == pytest.approx(infected(0.4, 10, step=0.25))


def test_what_it_does_not_declare_is_refused():
    with pytest.raises(epiloop.InputError, match="the euler engine takes no overdispersion"):
        epiloop.simulate(MODEL, overdispersion=1, **EULER)
    with pytest.raises(epiloop.InputError, match="the euler engine would misread"):
        epiloop.simulate(MODEL | {"time": "discrete"}, engine="euler")


def test_every_name_in_the_type_is_registered():
    assert set(get_args(EngineName)) <= set(ENGINES)


def test_an_ode_run_imports_no_other_engine():
    script = "import sys, epiloop; epiloop.simulate('sir', 1); print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert "epiloop.engines.ode" in modules
    assert "epiloop.engines.stochastic" not in modules
    assert "epiloop.engines.agents" not in modules

"""Each command follows a delay, or refuses it by name."""

import warnings

import numpy as np
import pandas as pd
import pytest
from delays.method_of_steps import delayed_seir

import epiloop

LAG = {"extends": "seir-delay"}
DWELL = {"extends": "seir", "flows": {"onset": {"dwell": "fixed"}}}
GOAL = {"goal": {"controls": {"restriction": [0, 1]}, "minimize": "restriction", "always": ["I / N <= 0.05"]}}
RULE = {"policy": {"kind": "smooth", "watch": "I / N", "ceiling": 0.04}}
MPC = {"policy": {"kind": "mpc", "watch": "I"}}
REPORTS = pd.DataFrame({"day": np.arange(61), "sick": delayed_seir(60, beta=0.4, latent=3.5)[2]})
FIT = {"data": REPORTS, "observe": {"I": "sick"}, "kind": "prevalence"}

REFUSING = {
    "track": lambda model: epiloop.track(model, **FIT),
    "optimize": lambda model: epiloop.optimize(model | GOAL, days=30),
    "stabilize": lambda model: epiloop.stabilize(model),
    "mpc": lambda model: epiloop.simulate(model | GOAL | MPC, 30, engine="ode"),
    "an mpc policy": lambda model: epiloop.analyze(model | GOAL | MPC),
    "assess": lambda model: epiloop.assess(
        REPORTS, model=model, observe={"I": "sick"}, population=1e6, capacity={"I": 1e5}
    ),
    "regression": lambda model: epiloop.fit(model, **FIT, method="regression"),
    "certificate": lambda model: epiloop.verify(model, "proof.json"),
    "identifiability": lambda model: epiloop.analyze(model, observe=["I"]),
    "period": lambda model: epiloop.analyze(model, period=365),
    "lyapunov": lambda model: epiloop.analyze(model, lyapunov="I"),
    "vary": lambda model: epiloop.analyze(model, vary=["beta"]),
    "sobol": lambda model: epiloop.analyze(model, sobol="R0"),
}


@pytest.mark.parametrize("command", REFUSING)
@pytest.mark.parametrize(
    ("model", "named"), [(LAG, "lag(infection, latent)"), (DWELL, 'dwell time of "onset"')]
)
def test_what_works_from_the_present_state_refuses_a_delay(command, model, named):
    with pytest.raises(epiloop.InputError) as caught:
        REFUSING[command](model)
    assert command in caught.value.message
    assert named in caught.value.message


@pytest.mark.parametrize("engine", ["exact", "binomial", "hybrid", "network", "agents"])
def test_a_stochastic_engine_refuses_a_lag(engine, cli):
    result = cli("simulate", "seir-delay", "--engine", engine)
    assert result.exit_code == 2
    assert f"the {engine} engine" in result.stderr
    assert "lag(infection, latent)" in result.stderr


@pytest.mark.parametrize("engine", ["discrete", "exact", "binomial", "hybrid"])
def test_an_engine_that_counts_people_refuses_a_fixed_dwell(engine):
    with pytest.raises(epiloop.InputError, match='dwell time of "onset" is fixed'):
        epiloop.simulate(DWELL, 5, engine=engine)


@pytest.mark.parametrize(("model", "name", "value"), [(LAG, "latent", 3.5), (DWELL, "sigma", 1 / 3.5)])
def test_a_fit_finds_the_delay(model, name, value):
    found = epiloop.fit(model, **FIT, free=["beta", name], starts=1).parameters
    assert found["beta"].estimate == pytest.approx(0.4, rel=1e-4)
    assert found[name].estimate == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("model", [LAG, DWELL])
def test_stress_and_tune_run_the_delay_equation(model):
    ruled = model | GOAL | {"policy": RULE["policy"] | {"ceiling": 0.06}}
    peak = epiloop.simulate(ruled, 200, engine="ode", every=0.05)["I"].max().item()
    for factor in (0.999, 1.001):
        judged = ruled | {"goal": GOAL["goal"] | {"always": [f"I <= {factor * peak}"]}}
        found = epiloop.stress(judged, 200, engine="ode", vary={"delay": [0]}, margins=False)
        assert found.holds == (factor > 1)
    tuned = epiloop.tune(judged, 200, engine="ode", free={"ceiling": (0.03, 0.09)}, rounds=3)
    assert 0.05 < tuned.settings["ceiling"] < 0.0602


def test_show_explains_a_lag():
    shown = epiloop.show("seir-delay")
    assert "dI/dt = lag(infection, latent) - gamma * I" in shown.equations
    assert any(remark.startswith("lag(X, d) is") for remark in shown.remarks)


def test_sbml_holds_a_lag_as_its_delay_symbol(tmp_path):
    model = {
        "extends": "sir",
        "strata": {"age": {"groups": ["young", "old"]}},
        "parameters": {"d": [2, 4]},
        "flows": {"infection": {"rate": "lag(beta, 6) * contact(lag(I, d))"}},
        "changes": [{"at": 3, "scale": {"beta": 1.5}}, {"at": -2, "scale": {"beta": 0.8}}],
    }
    with warnings.catch_warnings(action="error"):
        path = epiloop.convert(model, tmp_path / "model.xml")
    assert "http://www.sbml.org/sbml/symbols/delay" in path.read_text(encoding="utf-8")
    expected = epiloop.simulate(model, 60)["I"].sel(age="old")
    np.testing.assert_allclose(epiloop.simulate(path, 60)["I_old"], expected, rtol=1e-5)
    with pytest.raises(epiloop.InputError, match='"dwell" of flow "onset"'):
        epiloop.convert(DWELL, tmp_path / "dwell.xml")

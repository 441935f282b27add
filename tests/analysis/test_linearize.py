"""`linearize`, against Jacobians by hand and python-control."""

import json

import control
import numpy as np
import pytest
from scipy import io

import epiloop

SIRS = {
    "compartments": ["S", "I", "R"],
    "infected": ["I"],
    "population": 1000,
    "parameters": {"beta": 0.3, "gamma": 0.1, "unused": 1},
    "initial": {"I": 1},
    "flows": {
        "infection": {"from": "S", "to": "I", "rate": "beta * contact(I)"},
        "recovery": {"from": "I", "to": "R", "rate": "gamma"},
        "waning": {"from": "R", "to": "S", "rate": 0.01},
    },
}
SMOOTH = {"kind": "smooth", "watch": "I / N", "ceiling": 0.02}


def jacobian(susceptible, infected, beta=0.3):
    by_s = beta * infected / 1000
    by_i = beta * susceptible / 1000
    return np.array([[-by_s, -by_i, 0.01], [by_s, by_i - 0.1, 0], [0, 0.1, -0.01]])


def test_the_matrices_at_the_endemic_equilibrium():
    found = epiloop.linearize(SIRS, inputs=["beta", "gamma"], outputs=["infection", "I / N"])
    susceptible = 1000 / 3
    infected = 2000 / 3 / 11
    meeting = susceptible * infected / 1000
    assert found.x0 == pytest.approx([susceptible, infected, 10 * infected])
    np.testing.assert_allclose(found.A, jacobian(susceptible, infected), atol=1e-12)
    np.testing.assert_allclose(found.B, [[-meeting, 0], [meeting, -infected], [0, infected]])
    np.testing.assert_allclose(found.C, [[0.3 * infected / 1000, 0.1, 0], [0, 1e-3, 0]])
    np.testing.assert_allclose(found.D, [[meeting, 0], [0, 0]])
    assert found.drift == pytest.approx(0, abs=1e-10)
    assert (found.inputs, found.u0.tolist()) == (("beta", "gamma"), [0.3, 0.1])


def test_the_ranks_are_those_of_python_control_and_the_total_is_the_hidden_mode():
    found = epiloop.linearize(SIRS)
    assert found.controllability_rank == np.linalg.matrix_rank(control.ctrb(found.A, found.B)) == 2
    assert found.observability_rank == np.linalg.matrix_rank(control.obsv(found.A, found.C)) == 3
    assert (found.controllable, found.observable, found.uncontrollable_modes) == (False, True, ((0, 0),))


def test_python_control_finds_the_critical_delay_that_analyze_does():
    model = SIRS | {"policy": SMOOTH}
    found = epiloop.linearize(model)
    plant = found.to_control()
    assert (plant.input_labels, plant.output_labels) == (["restriction"], ["I / N"])
    slope = 2 * (1 - found.y0[0] / 0.02) / 0.02
    _, phase, _, frequency = control.margin(control.tf(-slope * plant).minreal())
    assert epiloop.analyze(model, days=10).closed_loop.critical_delay == pytest.approx(
        np.radians(phase) / frequency
    )


@pytest.mark.parametrize("policy", [SMOOTH, {"rule": lambda review: 0.3, "watch": "I / N"}])
def test_on_a_day_it_takes_the_state_the_changes_and_the_effort_of_the_run(policy):
    model = SIRS | {"policy": policy, "changes": [{"at": 5, "set": {"beta": 0.4}}]}
    run = epiloop.simulate(model, days=12).isel(day=-1)
    found = epiloop.linearize(model, day=12, inputs=["beta"])
    allowed = 1 - run["restriction"].item()
    np.testing.assert_allclose(found.A, jacobian(run["S"].item(), run["I"].item(), 0.4 * allowed), rtol=1e-6)
    assert found.B[1, 0] == pytest.approx(allowed * run["S"].item() * run["I"].item() / 1000, rel=1e-6)


def test_an_epidemic_that_ends_is_linearised_where_no_one_is_infected():
    found = epiloop.linearize("sir")
    assert "disease-free" in found.point
    assert (found.eigenvalues[0][0], found.controllability_rank) == (pytest.approx(0.2), 0)


def test_discrete_time_gives_the_map_of_one_day():
    found = epiloop.linearize(SIRS | {"time": "discrete"})
    assert found.dt == 1
    np.testing.assert_allclose(found.A, np.eye(3) + jacobian(*found.x0[:2]), atol=1e-12)


def test_groups_and_stages_are_labelled_and_identical_groups_cannot_be_told_apart():
    model = SIRS | {"strata": {"age": {"groups": ["young", "old"]}}}
    model["flows"] = SIRS["flows"] | {"recovery": SIRS["flows"]["recovery"] | {"stages": 2}}
    found = epiloop.linearize(model, outputs=["sum(I)", "R"])
    assert found.states[1:4] == ("S[old]", "I stage 1[young]", "I stage 1[old]")
    assert found.outputs == ("sum(I)", "R[young]", "R[old]")
    assert found.controllability_rank == 3


def test_the_command_writes_json_and_matlab_files(cli, cli_json, tmp_path):
    words = ("linearize", "sirs", "--input", "beta,gamma", "--output", "I")
    found = cli_json(*words, "--out", tmp_path / "plant.json")
    assert control.ss(*(found[key] for key in ("A", "B", "C", "D", "dt"))).ninputs == 2
    assert json.loads((tmp_path / "plant.json").read_text()) == found
    assert "controllability rank" in cli(*words, "--out", tmp_path / "plant.mat").stdout
    np.testing.assert_array_equal(io.loadmat(tmp_path / "plant.mat")["B"], found["B"])


def test_an_input_that_acts_on_nothing_is_named():
    with pytest.warns(epiloop.EpiloopWarning, match='"unused"'):
        epiloop.linearize(SIRS, inputs=["unused"])


@pytest.mark.parametrize(
    ("model", "arguments", "code"),
    [
        ("sir", {"equilibrium": "endemic"}, "A022"),
        (
            {"extends": "sis", "policy": {"kind": "threshold", "watch": "I / N", "on": 0.2, "off": 0.1}},
            {},
            "A022",
        ),
        ("sir", {"equilibrium": "endemic", "day": 3}, "U001"),
        ("sir", {"inputs": ["I"]}, "M012"),
        ("sir", {"outputs": ["J"]}, "M012"),
    ],
)
def test_what_has_no_linearisation_is_refused(model, arguments, code):
    with pytest.raises(epiloop.InputError) as error:
        epiloop.linearize(model, **arguments)
    assert error.value.code == code


def test_a_policy_that_begins_later_makes_no_rate_vary():
    later = {"extends": "sis", "policy": {"kind": "smooth", "watch": "I / N", "ceiling": 0.1, "at": 30}}
    assert epiloop.linearize(later).point == "at the closed-loop equilibrium"
    assert not epiloop.analyze(later, days=10).structure.varies_with_time
    changed = later | {"changes": [{"at": 50, "set": {"beta": 0.4}}]}
    assert epiloop.linearize(changed).point.endswith("at the rates of day 0")
    assert epiloop.analyze(changed, days=10).structure.varies_with_time


def test_the_command_refuses_the_options_of_proofs(cli):
    assert cli("linearize", "sirs", "--lyapunov", "I").exit_code == 2
    assert cli("linearize", "sirs", "--certificate", "local").exit_code == 2

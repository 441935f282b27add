import math

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import epiloop
from epiloop.compiler.backends.llvm.kernels import compile_system
from epiloop.compiler.lowering.system import lower
from epiloop.engines.runtime.block import Output, Span
from epiloop.engines.stepping.block_builder import new_block
from epiloop.engines.stepping.solver import run_blocks


def decay(rate, **extra):
    flows = {"loss": {"from": "X", "to": "Y", "rate": rate}}
    return {"population": 1, "compartments": ["X", "Y"], "flows": flows, **extra}


def with_fixed_steps(model, step, times):
    """With an endless tolerance, every step is as long as allowed."""
    system = lower(epiloop.load(model), ["I"])
    span = Span(0.0, times[-1], 1e300)
    block = new_block(system, compile_system(system, 1), span, np.empty(0), np.zeros(1, np.int64), 1)
    output = Output(
        times, np.ones(len(times), bool), np.empty(len(times)), np.zeros(1, np.int64), np.ones(1, np.int64)
    )
    assert run_blocks(block, output, np.array([[each.default] for each in system.inputs]), 0, step) == (1, 0)
    return output.values


def test_order_of_convergence():
    times = np.linspace(0, 40, 1777)
    exact = 1e6 / (1 + 999 * np.exp(-0.3 * times))
    steps = np.array([0.4, 0.2, 0.1, 0.05])
    errors = [np.abs(with_fixed_steps("si", step, times) - exact).max() for step in steps]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(5, abs=0.15)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-8, 1e-10, 1e-12])
def test_the_error_follows_the_tolerance(tolerance):
    run = epiloop.simulate("si", 60, tolerance=tolerance)
    assert run["I"].values == pytest.approx(
        1e6 / (1 + 999 * np.exp(-0.3 * np.arange(61))), rel=10 * tolerance
    )


PULSES = {
    "change": decay("k", parameters={"k": 0}, changes=[{"at": 50.3, "until": 50.31, "set": {"k": 70}}]),
    "where": decay("where(t > 50.3, where(t < 50.31, 70, 0), 0)"),
    "chain": decay("70 * (50.3 <= t < 50.31)"),
    "parameter": decay("k", parameters={"k": "where((t - s) / 7 > 0 and s + 0.01 > t, 70, 0)", "s": 50.3}),
    "abs": decay("where(abs(t - 50.305) < 0.005, 70, 0)"),
    "square": decay("where((t - 50.305)^2 < 0.005^2, 70, 0)"),
    "triangle": decay("140 * max(0, 1 - abs(t - 50.305) / 0.005)"),
    "mod": decay("where(mod(t + 0.3, 10) < 0.001, 70, 0)"),
    "cosine": decay("where(cos(2 * pi * (t - 5) / 10) > cos(pi / 10000), 70, 0)"),
    "series": decay("k", parameters={"k": {"days": [0, 50.3, 50.31], "values": [0, 70, 0]}}),
    "line": decay(
        "k", parameters={"k": {"days": [50.3, 50.302, 50.31], "values": [0, 140, 0], "between": "line"}}
    ),
    "moved": decay(
        "where(s < t < s + 0.01, 70, 0)", parameters={"s": 200}, changes=[{"at": 10, "set": {"s": 50.3}}]
    ),
}


@pytest.mark.parametrize("every", [100, 1, 0.37])
@pytest.mark.parametrize("name", PULSES)
def test_a_brief_pulse_is_never_stepped_over(name, every):
    assert epiloop.simulate(PULSES[name], 100, every=every)["X"][-1] == pytest.approx(
        math.exp(-0.7), abs=1e-7
    )


@pytest.mark.parametrize("test", ["s < t < s + w", "abs(t - s - w / 2)^3 < (w / 2)^3"])
def test_each_run_has_its_own_switches(test):
    starts, widths = np.linspace(3, 90, 37), np.linspace(0.001, 0.02, 37)
    model = decay(f"70 * ({test})", parameters={"s": 1, "w": 1})
    runs = epiloop.simulate(model, 100, parameters={"s": starts, "w": widths})
    assert runs["X"][:, -1].values == pytest.approx(np.exp(-70 * widths), abs=1e-7)


def test_a_switch_on_the_state():
    run = epiloop.simulate(decay("where(X > 0.5, 0.1, 0.3)"), 20)
    assert run["X"][-1] == pytest.approx(0.5 * math.exp(-0.3 * (20 - math.log(2) / 0.1)), rel=1e-6)


def test_recorded_flows_add_up_to_the_change_in_every_compartment():
    flows = {
        "treated": {"from": "I", "to": "R", "rate": 0.05},
        "births": {"to": "S", "total": 30},
        "deaths": {"from": "R", "rate": 0.001},
    }
    outputs = {f"n_{name}": name for name in ("infection", "recovery", *flows)}
    run = epiloop.simulate({"extends": "sir", "flows": flows, "outputs": outputs}, 100, every=7)
    new, cured, treated, born, dead = (run[name].values[1:] for name in outputs)
    assert born == pytest.approx([210] * 14 + [60])
    assert cured == pytest.approx(2 * treated)
    for name, change in {"S": born - new, "I": new - cured - treated, "R": cured + treated - dead}.items():
        assert np.diff(run[name]) == pytest.approx(change, abs=1e-7)


def test_one_case_in_84_million():
    def rates(_, y):
        return [-0.3 * y[0] * np.exp(y[1]), 0.3 * y[0] - 0.1]

    start = [1 - 1 / 84e6, -math.log(84e6)]
    expected = np.exp(
        solve_ivp(rates, (0, 400), start, "DOP853", np.arange(401), rtol=1e-12, atol=1e-14).y[1]
    )
    for size in (84e6, 1):
        run = epiloop.simulate("sir", 400, parameters={"population": size, "I": size / 84e6})
        assert run["I"].values / size == pytest.approx(expected, rel=1e-6, abs=0)


def test_a_seed_that_arrives_late_or_returns_from_a_deep_trough():
    model = {
        "extends": "sir",
        "population": 84e9,
        "initial": {"I": 0},
        "changes": [
            {"at": 10, "move": {"from": "S", "to": "I", "people": 1}},
            {"at": 10, "until": 810, "set": {"restriction": 1}},
        ],
    }
    assert epiloop.simulate(model, 1210)["I"][-1] == pytest.approx(1, rel=1e-5)


def test_a_stiff_model_falls_back_to_an_implicit_solver():
    model = decay("fast", parameters={"fast": 1e7}, compartments=["X", "Y", "Z"], outputs={"n": "leak"})
    model["flows"] |= {
        "back": {"from": "Y", "to": "X", "rate": "fast / 2"},
        "leak": {"from": "Y", "to": "Z", "rate": "k"},
    }
    model["parameters"]["k"] = 0.1
    model["changes"] = [{"at": 20.5, "set": {"k": 0.02}}]
    runs = epiloop.simulate(model, 50, parameters={"fast": [1e7, 1.0]})
    for fast, run in zip((1e7, 1.0), (runs.isel(run=0), runs.isel(run=1)), strict=True):
        first, second = (
            np.array([[-fast, fast / 2, 0], [fast, -fast / 2 - k, 0], [0, k, 0]]) for k in (0.1, 0.02)
        )
        exact = np.array(
            [expm(second * max(t - 20.5, 0)) @ expm(first * min(t, 20.5))[:, 0] for t in range(51)]
        )
        assert pytest.approx(exact, abs=1e-6) == run[["X", "Y", "Z"]].to_dataarray().values.T
        assert run["n"].values[1:] == pytest.approx(np.diff(exact[:, 2]), abs=1e-6)


def test_runs_do_not_depend_on_the_workers_and_match_single_runs():
    betas = np.random.default_rng(1).uniform(0.1, 0.6, 1003)
    one, three = (
        epiloop.simulate("seir", 200, parameters={"beta": betas}, workers=count) for count in (1, 3)
    )
    xr.testing.assert_identical(one, three)
    for run in (0, 517, 1002):
        alone = epiloop.simulate("seir", 200, parameters={"beta": betas[run]})
        assert one["I"][run].values == pytest.approx(alone["I"].values, rel=1e-6)


def test_new_values_compile_nothing():
    def code(beta, at, delay):
        policy = {"kind": "smooth", "watch": "I", "ceiling": 9 * at, "sensor": {"delay": delay}}
        model = {"extends": "sir", "parameters": {"beta": beta}, "policy": policy}
        model["changes"] = [{"at": at, "set": {"gamma": beta}}]
        return compile_system(lower(epiloop.load(model)), 1).addresses

    assert code(0.3, 10, 0) == code(1, 20, 7)


def test_a_change_when_a_condition_turns_true():
    reset = {"when": "X < 0.5", "assign": {"X": "X + Y", "Y": 0}}
    run = epiloop.simulate(decay(0.1, changes=[reset]), 30)
    assert run["X"].values == pytest.approx(np.exp(-0.1 * (np.arange(31) % (10 * math.log(2)))), rel=1e-6)


@pytest.mark.parametrize(("runs", "workers"), [(1003, 2), (1016, 1), (3, 1)])
def test_a_large_ensemble_has_each_value_in_its_place(runs, workers):
    """The first two are written with their runs side by side."""
    model = decay("k * pace", outputs={"lost": "loss", "left": "sum(X)"})
    model["strata"] = {"age": {"groups": ["young", "old"]}, "place": {"groups": ["a", "b", "c"]}}
    model["parameters"] = {"k": 0.01, "pace": [[1, 2, 3], [4, 5, 6]]}
    rates = np.linspace(0.001, 0.01, runs)
    result = epiloop.simulate(model, 130, parameters={"k": rates}, workers=workers)
    exact = (
        np.exp(-rates[:, None, None, None] * np.arange(131)[:, None, None] * np.array([[1, 2, 3], [4, 5, 6]]))
        / 6
    )
    np.testing.assert_allclose(result["X"], exact, rtol=1e-6)
    np.testing.assert_allclose(result["lost"][:, 1:], -np.diff(exact, axis=1), rtol=1e-5)
    np.testing.assert_allclose(result["left"], exact.sum(axis=(2, 3)), rtol=1e-6)
    assert result["X"].values.flags.c_contiguous == (runs == 3)

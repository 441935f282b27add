import numpy as np
import pytest

import epiloop
from epiloop.analysis.effective_r import reproduction_at
from epiloop.compiler.backends.numpy import evaluate
from epiloop.compiler.ir.derivatives import DenseJacobian, sparse_jacobians
from epiloop.compiler.lowering.system import effort_names, lower, state_names
from epiloop.engines.ode.ensemble import solve


def at(model, states, time=0.0, **values):
    return reproduction_at(epiloop.load(model), values, np.array(states, dtype=float)[..., None], time)


def test_each_run_has_its_own_values_and_changes_in_force_count():
    model = {"extends": "sir", "changes": [{"at": 10, "set": {"restriction": 0.5}}]}
    beta, states = np.array([0.3, 0.6]), [[8e5, 1e5, 1e5], [5e5, 0, 5e5]]
    for time, allowed in ((9.9, 1.0), (10.0, 0.5)):
        number, growth = at(model, states, time, beta=beta)
        np.testing.assert_allclose(number, allowed * beta * [0.8, 0.5] / 0.1, rtol=1e-12)
        np.testing.assert_allclose(growth, allowed * beta * [0.8, 0.5] - 0.1, rtol=1e-12)


def test_a_discrete_model_grows_by_the_logarithm_of_its_daily_factor():
    number, growth = at({"extends": "sir", "time": "discrete"}, [[1e6, 0, 0]])
    assert (number[0], growth[0]) == pytest.approx((3, np.log(1.2)))


def test_rates_that_depend_on_the_infected_keep_their_present_values():
    flows = {
        "infection": {"rate": "beta * contact(I) / (1 + I / 1e5)"},
        "recovery": {"rate": "gamma * S / N"},
    }
    number, _ = at({"extends": "sir", "flows": flows}, [[8e5, 1e5, 1e5]])
    assert number[0] == pytest.approx(0.3 * 0.8 / 2 / 0.08)


def test_failed_runs_and_endless_infections_give_nan():
    number, growth = at("sir", [[np.nan] * 3, [1e6, 0, 0], [1e6, 0, 0]], gamma=np.array([0.1, 0, 0.1]))
    np.testing.assert_allclose(number, [np.nan, np.nan, 3])
    np.testing.assert_allclose(growth, [np.nan, 0.3, 0.2])


def test_stages_and_efforts_are_reported_and_used():
    policy = {"kind": "smooth", "watch": "I / N", "ceiling": 0.05}
    model = epiloop.load({"extends": "sir", "flows": {"recovery": {"stages": 3}}, "policy": policy})
    names, times = state_names(model), np.arange(0.0, 40, 10)
    found = solve(lower(model, [*names, *effort_names(model), "I", "restriction"]), {}, times)
    states = np.stack([found[name][0] for name in names], axis=1)[..., None]
    np.testing.assert_allclose(states[:, 1:4, 0].sum(axis=1), found["I"][0])
    number, _ = reproduction_at(model, {}, states, times, [found[name][0] for name in effort_names(model)])
    np.testing.assert_allclose(number, 3 * (1 - found["restriction"][0]) * states[:, 0, 0] / 1e6)


def test_every_operation_has_the_derivative_that_finite_differences_give():
    text = (
        "exp(-x) + log(x) + sqrt(x) + sin(x) * cos(y) + tan(x) + asin(x) - acos(y) + atan(x) + sinh(x) / cosh(y)"
        " + tanh(y) + normal_cdf(x) + x ^ y + abs(x - y) + min(x, y) + 2 * max(x, y) + where(x < y, x, y ^ 3)"
        " + beta * contact(I) * sum(S * I) / 1e9"
    )
    outputs = {"x": "S / N", "y": "I / N", "z": text}
    age = {"groups": ["a", "b"], "population": [4e5, 6e5], "contacts": {"all": [[1, 2], [0.5, 3]]}}
    system = lower(epiloop.load({"extends": "sir", "strata": {"age": age}, "outputs": outputs}))
    graph, root = system.graph, system.report["z"]
    beta = next(each.node for each in system.inputs if each.name == "beta")
    leaves = [*system.variables[:2], beta]
    point = np.array([[1e5, 3e5, 2e5, 1e5, 0.3], [2e5, 1e5, 5e4, 4e5, 0.7]])

    def known(point):
        return system.leaves({}) | dict(zip(leaves, np.split(point, [2, 4], axis=1), strict=True))

    def value(point):
        return evaluate(graph, [root], known(point), 2)[root]

    steps = [point * 1e-6 * unit for unit in np.eye(5)]
    expected = np.stack([(value(point + h) - value(point - h)) / (2 * h.sum(1)[:, None]) for h in steps], -1)
    np.testing.assert_allclose(DenseJacobian(graph, [root], leaves, 2)(known(point)), expected, rtol=1e-6)
    (matrix,) = sparse_jacobians(graph, [root], leaves, known(point), 2)
    np.testing.assert_allclose(matrix.toarray().reshape(2, 2, 5), expected, rtol=1e-6)

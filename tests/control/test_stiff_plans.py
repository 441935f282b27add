"""Plans for stiff models, which are transcribed with the implicit method."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import epiloop
from epiloop.control.optimal.discretization import rosenbrock

GOAL = {"controls": {"restriction": [0, 0.9]}, "minimize": "restriction", "always": ["I <= 30_000"]}
FAST = {
    "extends": "seir",
    "population": 1_000_000,
    "initial": {"E": 0, "I": 5000},
    "parameters": {"beta": 0.3, "gamma": 0.1, "sigma": {"value": 1e6, "range": [0, 1e9]}},
    "goal": GOAL,
}


def stepper(rates, size):
    x, t, h = ca.SX.sym("x", size), ca.SX.sym("t"), ca.SX.sym("h")
    step = ca.Function("step", [x, t, h], [rosenbrock(rates, x, t, h)])
    return lambda *arguments: step(*arguments).full().ravel()


def test_the_implicit_step_has_order_five_where_rates_vary_with_time():
    mean_rate = stepper(lambda x, t: -ca.cos(t) * x**2, 1)
    errors = []
    for steps in (16, 32):
        x = 1.0
        for step in range(steps):
            x += mean_rate(x, 2 * step / steps, 2 / steps)[0] * 2 / steps
        errors.append(abs(x - 1 / (1 + np.sin(2))))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.5)


def test_a_step_far_longer_than_a_stay_counts_its_flow():
    matrix = np.array([[-1e6, 0.3, 0.0], [1e6, -0.1, 0.0], [1e6, 0.0, 0.0]])
    mean_rate = stepper(lambda x, _: ca.DM(matrix[:, :2]) @ x, 2)
    start = np.array([5.0, 10.0, 0.0])
    assert start + mean_rate(start[:2], 0, 1) == pytest.approx(expm(matrix) @ start, abs=1e-4)
    assert mean_rate(start[:2], 0, 0) == pytest.approx(matrix @ start)


def test_those_who_start_in_a_fast_stage_do_not_make_the_program_infeasible():
    model = FAST | {"initial": {"E": 5000, "I": 0}}
    best = epiloop.optimize(model, 15, parameters={"sigma": 5000})
    assert best.feasible
    assert peak_without_the_stage(best.run["restriction"].values[:-1], 0.3) == pytest.approx(30_000, rel=2e-3)


def peak_without_the_stage(schedule, beta):
    state, peak = [0.995, 0.005], 0.0
    for cut in schedule:
        rates = lambda _, y, b=beta * (1 - cut): [-b * y[0] * y[1], b * y[0] * y[1] - 0.1 * y[1]]  # noqa: E731
        path = solve_ivp(rates, (0, 1), state, rtol=1e-9, atol=1e-12, t_eval=np.linspace(0, 1, 5)).y
        state, peak = path[:, -1], max(peak, path[1].max())
    return 1e6 * peak


def test_a_schedule_for_two_draws_rides_on_the_cap_of_the_model_without_the_fast_stage():
    best = epiloop.optimize(FAST, 20, step=4, draws={"beta": [0.3, 0.33]}, risk=0)
    assert best.feasible
    peak = peak_without_the_stage(best.run["restriction"].values[:-1], 0.33)
    assert peak == pytest.approx(30_000, rel=2e-3)
    # Growth is all but exponential, and may add up to log(6), while S / N is between these two.
    needed = 20 - (np.log(6) + 2) / 0.33 / np.array([0.93, 0.995])
    assert needed[0] < best.cost < needed[1]

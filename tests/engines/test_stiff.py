"""The implicit method, and the changes to it and back."""

import numpy as np
import pytest
import xarray as xr
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import epiloop
from epiloop.compiler.lowering.system import lower
from epiloop.engines.ode import elimination, ensemble, jacobian, rosenbrock
from epiloop.engines.outputs import columns_of, new_output
from epiloop.engines.runtime.block import Span
from epiloop.engines.stepping.block_builder import input_rows
from epiloop.engines.stepping.solver import run_blocks

DAYS = np.arange(121.0)


@pytest.fixture
def clocks(monkeypatch):
    """The clock of each block that is made."""
    made = []
    original = ensemble.ode_block

    def recording(*arguments):
        block = original(*arguments)
        made.append(block.clock[0])
        return block

    monkeypatch.setattr(ensemble, "ode_block", recording)
    return made


def ran_implicitly(clocks, most_steps=3000):
    return clocks[-1]["implicit_steps"] > 0 and clocks[-1]["attempts"] < most_steps


def seirs(sigma=1e4, **extra):
    parameters = {"sigma": {"value": sigma, "range": [0, 1e20]}} | extra.pop("parameters", {})
    return {"extends": "seirs", "parameters": parameters, **extra}


def by_scipy(force, sigma=1e4, start=(999_000, 0, 1000, 0), extra=lambda t, y: []):
    """SEIRS with a given force of infection. The rows are S, E, I, R, the onsets so far, and any `extra`."""

    def rates(t, y):
        s, e, i, r = y[: 4 * size].reshape(4, -1)
        new = force(t, y) * s
        flows = [0.01 * r - new, new - sigma * e, sigma * e - 0.1 * i, 0.1 * i - 0.01 * r, sigma * e]
        return np.concatenate([*flows, extra(t, y)])

    size = np.size(start[0])
    y = np.concatenate([np.ravel(start), np.zeros(size + len(extra(0, np.zeros(5 * size))))])
    return solve_ivp(rates, (0, DAYS[-1]), y, "LSODA", DAYS, rtol=1e-11, atol=1e-16).y


def implicit_steps(model, step, times):
    """Column I by the implicit method alone. With an endless tolerance, every step is as long as allowed."""
    system = lower(epiloop.load(model) if isinstance(model, dict | str) else model, ["I"], delays=True)
    ensemble.note_stiffness(system)
    block = ensemble.ode_block(
        system, 1, Span(0.0, times[-1], 1e300), np.empty(0), np.zeros(1, np.int64), 256
    )
    block.clock["least_stiff_steps"] = block.clock["implicit_cost"] = 0
    output = new_output(system, times, 1)
    assert run_blocks(block, output, input_rows(system, {}, 1), 0, step) == (1, 0)
    assert block.clock["explicit_steps"] == 0
    return columns_of(system, output, 1)["I"][0]


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def trees(order):
    """The rooted trees with so many vertices, each a sorted tuple of its subtrees."""
    if order == 1:
        return {()}
    return {
        tuple(sorted((*rest, branch)))
        for size in range(1, order)
        for branch in trees(size)
        for rest in trees(order - size)
    }


def test_the_coefficients_meet_the_order_conditions():
    """Hairer and Wanner (1996), section IV.7, in the original form of the method."""
    gamma = np.linalg.inv(np.eye(8) / rosenbrock.GAMMA - rosenbrock.C)
    alpha = rosenbrock.A[:8] @ gamma
    assert alpha.sum(axis=1) == pytest.approx(rosenbrock.NODES, abs=1e-13)
    assert gamma.sum(axis=1) == pytest.approx(rosenbrock.D, abs=1e-13)

    def weight(tree):
        matrix = alpha + gamma * (len(tree) == 1)
        return np.prod([np.ones(8), *(matrix @ weight(branch) for branch in tree)], axis=0)

    def size(tree):
        return 1 + sum(map(size, tree))

    def density(tree):
        return size(tree) * np.prod([density(branch) for branch in tree])

    assert [len(trees(order)) for order in range(1, 6)] == [1, 1, 2, 4, 9]
    for order in range(1, 6):
        for tree in trees(order):
            stages = gamma @ weight(tree) * density(tree)
            assert rosenbrock.A[8] @ stages == pytest.approx(1, abs=1e-11)
            if order < 5:
                assert rosenbrock.A[7] @ stages == pytest.approx(1, abs=1e-11)
                assert rosenbrock.DENSE @ stages == pytest.approx(np.eye(4)[order - 1], abs=1e-11)


def test_order_of_convergence():
    times = np.linspace(0, 40, 1777)
    exact = 1e6 / (1 + 999 * np.exp(-0.3 * times))
    steps = [0.4, 0.2, 0.1]
    errors = [np.abs(implicit_steps("si", step, times) - exact).max() for step in steps]
    assert slope(steps, errors) == pytest.approx(5, abs=0.2)


def test_order_of_the_dense_output():
    """Within a single step, an interpolant of order 4 errs by h⁵."""
    model = epiloop.load({"extends": "si", "parameters": {"beta": 10}, "initial": {"I": 200_000}})
    steps = [0.008, 0.004, 0.002]
    errors = []
    for step in steps:
        times = np.linspace(0, step, 21)
        exact = 1e6 / (1 + 4 * np.exp(-10 * times))
        errors.append(np.abs(implicit_steps(model, step, times) - exact).max())
    assert slope(steps, errors) == pytest.approx(5, abs=0.2)


CONTACTS = {"groups": ["a", "b", "c"], "population": [2e5, 3e5, 5e5]}
CONTACTS["contacts"] = {"all": {"values": [[1, 0.3, 0], [0.2, 0.5, 0.5], [0, 0.3, 0.9]]}}
SMOOTH = {"kind": "smooth", "watch": "I / N", "ceiling": 0.4, "power": 1.5}
WIDE = [f"X{at}" for at in range(15)]
FEATURES = {
    "time": {"parameters": {"beta": "0.3 + 0.1 * sin(t / 3)"}},
    "contacts": {"population": None, "strata": {"age": CONTACTS}},
    "sum over groups": {
        "population": None,
        "strata": {"age": CONTACTS},
        "flows": {"recovery": {"from": "I", "to": "R", "rate": "0.2 - sum(I) / 5e6"}},
    },
    "policy": {"policy": SMOOTH},
    "policy on an average": {"policy": SMOOTH | {"sensor": {"average": 50}}},
    "wide rate": {
        "compartments": ["S", "I", "R", *WIDE],
        "flows": {
            f"to_{name}": {"from": "I", "to": name, "rate": 0.001 * at} for at, name in enumerate(WIDE, 1)
        }
        | {"return": {"from": "S", "to": "I", "rate": f"({' + '.join(WIDE)}) / 1e7"}},
    },
}


@pytest.mark.parametrize("feature", FEATURES)
def test_the_order_holds_with(feature):
    """Any error in the Jacobian, or in the derivative by time, would leave order 1."""
    changed = {key: value for key, value in FEATURES[feature].items() if value is not None}
    model = epiloop.load({"extends": "sir", "initial": {"I": 20_000}, **changed})
    exact = epiloop.simulate(model, 30, tolerance=1e-13)["I"].values
    steps = [0.5, 0.25]
    errors = [np.abs(implicit_steps(model, step, DAYS[:31]) - exact).max() for step in steps]
    assert slope(steps, errors) > 4.5


def test_robertson():
    """Problem ROBER of the Test Set for IVP Solvers (Mazzia and Magherini, University of Bari), at t = 1e11."""
    model = {
        "compartments": ["A", "B", "C"],
        "initial": {"A": 1, "B": 0, "C": 0},
        "flows": {
            "slow": {"from": "A", "to": "B", "rate": 0.04},
            "fast": {"from": "B", "to": "A", "rate": "1e4 * C"},
            "fastest": {"from": "B", "to": "C", "total": "3e7 * B^2"},
        },
    }
    found = ensemble.solve(lower(epiloop.load(model)), {}, np.array([1e11]), tolerance=1e-9)
    published = [0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050]
    assert [found[name].item() for name in "ABC"] == pytest.approx(published, rel=1e-8, abs=0)


@pytest.mark.parametrize("sigma", [100, 1e4, 1e9])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_a_fast_stage_is_solved_to_the_tolerance_in_few_steps(clocks, sigma, tolerance):
    run = epiloop.simulate(seirs(sigma, outputs={"cases": "onset"}), 120, tolerance=tolerance)
    assert ran_implicitly(clocks, 1500)
    expected = by_scipy(lambda _, y: 0.3e-6 * y[2], sigma)
    for name, values in zip("SEIR", expected, strict=False):
        assert run[name].values == pytest.approx(values, rel=10 * tolerance)
    assert run["cases"].values[1:] == pytest.approx(np.diff(expected[4]), rel=20 * tolerance)


def test_a_rate_too_fast_for_any_explicit_step():
    found = epiloop.simulate(seirs(1e16), 120)["I"].values
    assert found == pytest.approx(
        epiloop.simulate("sirs", 120, parameters={"delta": 0.01})["I"].values, rel=1e-5
    )


@pytest.mark.parametrize("total", ["X^2", "1e15 * X"])
def test_what_explodes_is_refused_and_not_damped(total):
    flows = {"growth": {"to": "X", "total": total}, "onset": {"from": "Y", "to": "Z", "rate": 1e6}}
    flows["back"] = {"from": "Z", "to": "Y", "rate": 1e6}
    model = {"compartments": ["X", "Y", "Z"], "initial": {"X": 0.1, "Y": 1, "Z": 1}, "flows": flows}
    with pytest.raises(epiloop.ComputationError, match=r"S003.*without bound"):
        epiloop.simulate(model, 20)


def test_transients_too_brief_for_the_clock_are_passed_again_and_again():
    closures = [
        {"at": 1000 + 20 * at, "until": 1005 + 20 * at, "set": {"restriction": 1}} for at in range(40)
    ]
    expected = epiloop.simulate({"extends": "sirs", "changes": closures}, 2000, parameters={"delta": 0.01})
    found = epiloop.simulate(seirs(2e8, changes=closures), 2000)
    assert found["I"].values == pytest.approx(expected["I"].values, rel=1e-5)


def test_stiffness_is_relative_to_the_pace_of_the_model(clocks):
    """The same model, a million times slower: its fastest rate is once in 100 days."""
    slow = {"beta": 0.3e-6, "gamma": 0.1e-6, "delta": 0.01e-6}
    found = ensemble.solve(lower(epiloop.load(seirs(1e-2, parameters=slow))), {}, DAYS * 1e6)
    assert ran_implicitly(clocks)
    assert found["I"][0] == pytest.approx(by_scipy(lambda _, y: 0.3e-6 * y[2])[2], rel=1e-6)


@pytest.mark.parametrize("name", ["sir", "seirs", "sidarthe", "school-measles", "tuberculosis"])
def test_a_model_that_is_not_stiff_never_prepares_the_implicit_method(clocks, name):
    epiloop.simulate(name, 3650)
    assert not any(clock["implicit"] for clock in clocks)


def test_the_explicit_method_resumes_when_the_stiffness_ends(clocks):
    run = epiloop.simulate(seirs(changes=[{"at": 20, "set": {"sigma": 0.2}}]), 120)
    assert ran_implicitly(clocks)
    assert not clocks[-1]["is_implicit"]
    start = by_scipy(lambda _, y: 0.3e-6 * y[2])[:4, 20]
    expected = by_scipy(lambda _, y: 0.3e-6 * y[2], 0.2, start)[2, :101]
    assert run["I"].values[20:] == pytest.approx(expected, rel=1e-6)


def test_a_fast_transient_is_reported_within_a_long_step():
    """After the move, the end of a step of a day would be right, and its dense output far off."""
    move = {"at": 50, "move": {"from": "S", "to": "E", "people": 1000}}
    run = epiloop.simulate(seirs(1e9, changes=[move]), 60, every=0.01, tolerance=1e-3)
    later = run.sel(day=slice(50.005, None))
    assert later["E"].values == pytest.approx((0.3e-15 * later["S"] * later["I"]).values, rel=1e-2)


def test_runs_do_not_depend_on_workers_or_on_what_ran_before():
    sigmas = {"sigma": np.r_[np.full(16, 0.2), np.geomspace(0.1, 1e6, 284)]}
    model = epiloop.load(seirs())
    first, again = (epiloop.simulate(model, 400, parameters=sigmas, workers=count) for count in (3, 1))
    xr.testing.assert_identical(first, again)
    for run in (0, 150, 299):
        expected = by_scipy(lambda _, y: 0.3e-6 * y[2], sigmas["sigma"][run])[2]
        assert first["I"].values[run, :121] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("runs", [1, 3, 16])
def test_strata_with_contacts(clocks, runs):
    model = seirs(strata={"age": CONTACTS}, initial={"I": 1000})
    run = epiloop.simulate(model, 120, parameters={"beta": np.linspace(0.3, 0.4, runs)}).isel(run=0)
    assert ran_implicitly(clocks)
    matrix = np.array(CONTACTS["contacts"]["all"]["values"]) / CONTACTS["population"]
    expected = by_scipy(lambda _, y: 0.3 * matrix @ y[6:9], start=[run[name].values[0] for name in "SEIR"])
    assert run["I"].values == pytest.approx(expected[6:9].T, rel=1e-6)


def test_fast_movement_among_many_places(clocks):
    count = 300
    ring = sparse.diags_array(
        [1.0, 1.0, 1.0, 1.0], offsets=[1, -1, count - 1, 1 - count], shape=(count, count)
    )
    wave = np.cos(2 * np.pi * np.arange(count) / count)
    places = {"groups": [f"p{at}" for at in range(count)], "population": (2 + wave).tolist()}
    places["mixing"] = "within"
    places["movement"] = {"travel": {"matrix": ring.toarray().tolist(), "rate": 100}}
    flows = {"loss": {"from": "X", "to": "Y", "rate": 0.01}}
    run = epiloop.simulate({"compartments": ["X", "Y"], "flows": flows, "strata": {"place": places}}, 120)
    assert ran_implicitly(clocks)
    fading = np.exp(-200 * (1 - wave[1]) * DAYS)
    assert run["X"].values == pytest.approx(
        np.exp(-0.01 * DAYS)[:, None] * (2 + np.outer(fading, wave)), rel=1e-6
    )


def test_a_jacobian_too_large_to_factor_leaves_the_run_explicit(clocks, monkeypatch):
    monkeypatch.setattr(elimination, "MOST_ENTRIES", 5)
    run = epiloop.simulate(epiloop.load(seirs(200, name="unfactored")), 120)
    assert not clocks[-1]["implicit"]
    assert run["I"].values == pytest.approx(by_scipy(lambda _, y: 0.3e-6 * y[2], 200)[2], rel=1e-6)


def test_the_factors_of_a_model_where_all_mix_stay_sparse():
    groups = {"groups": [f"g{at}" for at in range(300)], "population": [1e4] * 300}
    pattern = jacobian.jacobian_of(lower(epiloop.load(seirs(strata={"place": groups})))).pattern
    assert len(pattern.columns) < 50 * 300


def test_a_continuous_policy_on_an_average(clocks):
    policy = SMOOTH | {"ceiling": 0.05, "sensor": {"average": 200}}
    run = epiloop.simulate(seirs(policy=policy), 120)
    assert ran_implicitly(clocks)

    def force(t, y):
        return 0.3e-6 * y[2] * max(1 - (y[5] + 1e-3 * (200 - t)) / 200 / 0.05, 0) ** 3

    assert run["I"].values == pytest.approx(by_scipy(force, extra=lambda _, y: [y[2] / 1e6])[2], rel=1e-6)


def test_a_threshold_is_located_to_the_tolerance(clocks):
    flows = {"loss": {"from": "X", "to": "Y", "rate": 0.1}, "timer": {"to": "M", "total": "u"}}
    flows |= {"there": {"from": "Y", "to": "Z", "rate": 1e5}, "back": {"from": "Z", "to": "Y", "rate": 1e5}}
    policy = {"kind": "threshold", "watch": "-log(X)", "on": 1.234, "drives": "u", "level": 1}
    model = {"population": 1, "compartments": ["X", "Y", "Z", "M"], "parameters": {"u": 0}, "flows": flows}
    run = epiloop.simulate(model | {"policy": policy}, 20)
    assert ran_implicitly(clocks)
    assert run["M"].values[-1] == pytest.approx(20 - 12.34, abs=1e-6)


LOSS = {"from": "R", "to": "S", "rate": "0.01 * lag(I, 7) / N"}
LIMITS = {
    "threshold": {
        "policy": {"kind": "threshold", "watch": "I", "on": 2e4, "off": 1e4, "sensor": {"delay": 3}}
    },
    "delayed": {"policy": SMOOTH | {"ceiling": 0.05, "sensor": {"delay": 10}}},
    "sampled": {"policy": SMOOTH | {"ceiling": 0.05, "review": 7}},
    "when": {"changes": [{"when": "I > 50000", "move": {"from": "S", "to": "R", "people": 300_000}}]},
    "emptied": {"flows": {"doses": {"from": "S", "to": "R", "total": 30_000}}},
    "lag": {"flows": {"loss": LOSS}},
}


@pytest.mark.parametrize("feature", LIMITS)
def test_a_very_fast_stage_is_as_none(clocks, feature):
    expected = epiloop.simulate({"extends": "sirs", **LIMITS[feature]}, 120, parameters={"delta": 0.01})
    run = epiloop.simulate(seirs(1e8, **LIMITS[feature]), 120)
    assert ran_implicitly(clocks, 20_000)
    for name in "SIR":
        assert run[name].values == pytest.approx(expected[name].values, rel=1e-5)


def test_a_rate_that_flips_back_and_forth_is_refused_on_a_stiff_model_too():
    flows = {"infection": {"from": "S", "to": "E", "rate": "where(I > 5000, 0, beta) * contact(I)"}}
    with pytest.raises(epiloop.ComputationError, match=r"S003.*flipping"):
        epiloop.simulate(seirs(1e9, flows=flows), 120)


@pytest.mark.parametrize("fast", [1e3, 1e6])
def test_the_solver_of_the_filters_turns_implicit(clocks, fast):
    flows = {"there": {"from": "X", "to": "Y", "rate": "k"}, "back": {"from": "Y", "to": "X", "rate": fast}}
    flows["loss"] = {"from": "Y", "rate": 0.5}
    model = {"population": 1, "compartments": ["X", "Y"], "parameters": {"k": 1}, "flows": flows}
    rates = np.array([[fast], [3 * fast]])
    found = ensemble.RepeatedSolver(lower(epiloop.load(model)), ["k"], 2)(rates, {}, 0.0, 1.0)
    assert ran_implicitly(clocks)
    expected = [expm([[-k, fast], [k, -fast - 0.5]])[1, 0] for k in rates[:, 0]]
    assert found["Y"].ravel() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("term", ["sqrt(c * E)", "(c * E)^0.3"])
def test_an_infinite_derivative_does_not_hide_a_fast_rate_beside_it(clocks, term):
    model = seirs(parameters={"c": 0}, flows={"onset": {"rate": f"sigma + {term}"}})
    found = epiloop.simulate(model, 120)
    assert ran_implicitly(clocks)
    assert found["I"].values == pytest.approx(by_scipy(lambda t, y: 0.3 * y[2] / 1e6)[2], rel=1e-5)


def test_the_kalman_filter_follows_a_stiff_model_as_one_without_the_fast_stage(clocks):
    reports = epiloop.simulate("sirs", 28, every=7)["I"].to_pandas().round()
    fast = epiloop.track(seirs(), reports, observe={"I": "I"}, noise={"I": 0.1})
    assert max(clock["attempts"] for clock in clocks) < 1000
    plain = epiloop.track("sirs", reports, observe={"I": "I"}, noise={"I": 0.1})
    assert fast.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.01)


def test_differences_between_the_runs_of_a_block_give_the_gradient():
    run = epiloop.simulate(seirs(), 120, parameters={"beta": [0.3 - 1e-7, 0.3 + 1e-7]})
    low, high = (by_scipy(lambda _, y, beta=beta: beta * 1e-6 * y[2])[2] for beta in (0.3 - 1e-5, 0.3 + 1e-5))
    expected = (high - low) / 2e-5
    assert np.diff(run["I"].values, axis=0)[0] / 2e-7 == pytest.approx(expected, abs=1e-5 * expected.max())

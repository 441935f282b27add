"""The closed loop, against closed forms, python-control and the engine's own runs."""

import math

import control
import numpy as np
import pytest
from random_loops import PID, SEIRS, random_loop, settles
from scipy import optimize, special

import epiloop

SMOOTH = {"kind": "smooth", "watch": "I", "ceiling": 0.01}
RELAY = {"kind": "threshold", "watch": "I / N", "on": 0.2, "off": 0.1, "level": 1}


def closed(policy, model=SEIRS, **settings):
    return epiloop.analyze(model | {"policy": policy}, parameters=settings, days=10).closed_loop


def smooth_equilibrium(seen=1):
    """Prevalence, the effort, and the rule's slope by prevalence. S = 1 - 21.8 I."""
    infected = optimize.brentq(
        lambda i: 2.5 * (1 - seen * i / 0.01) ** 2 * (1 - 21.8 * i) - 1, 0, min(0.01 / seen, 0.04), xtol=1e-15
    )
    room = 1 - seen * infected / 0.01
    return infected, 1 - room**2, 2 * room * seen / 0.01


def plant(infected, effort):
    """From the effort to less prevalence, by hand, in E, I and R."""
    susceptible = 1 - 21.8 * infected
    force = 0.5 * (1 - effort) * infected
    A = [[-force - 0.25, 0.2 - force, -force], [0.25, -0.2, 0], [0, 0.2, -0.01]]
    return control.ss(A, [[0.5 * susceptible * infected], [0], [0]], [[0, 1, 0]], 0)


def delay_margin(loop):
    _, phase, _, frequency = control.margin(loop)
    return math.radians(phase) / frequency, math.tau / frequency


def test_the_equilibrium_and_the_critical_delay_agree_with_python_control(cli_json, tmp_path):
    infected, effort, slope = smooth_equilibrium()
    path = epiloop.convert(SEIRS | {"policy": SMOOTH}, tmp_path / "loop.toml")
    whole = cli_json("analyze", path, "--set", "delay=14")
    found = whole["closed_loop"]
    assert found["state"]["I"] == pytest.approx(infected, rel=1e-9)
    assert (found["critical_delay"], found["critical_period"]) == pytest.approx(
        delay_margin(slope * plant(infected, effort)), rel=1e-6
    )
    assert found["stable"] is False
    assert found["limit_cycle"]["high"] > 10 * found["limit_cycle"]["low"]
    assert "is unstable: it loses stability at a reporting delay of 11.78 days" in whole["verdict"][1]
    assert "stable endemic" not in " ".join(whole["verdict"])


@pytest.mark.filterwarnings("ignore:overflow")  # in python-control's polynomials
@pytest.mark.parametrize(("delay", "average"), [(5, 0), (14, 0), (3, 7)])
def test_margins_and_roots_agree_with_a_pade_approximation(delay, average):
    infected, effort, slope = smooth_equilibrium()
    sensor = control.tf(*control.pade(delay, 8))
    if average:
        numerator, denominator = control.pade(average, 8)
        sensor *= control.tf(np.polysub(denominator, numerator)[:-1] / average, denominator)
    loop = slope * plant(infected, effort) * control.ss(sensor)
    found = closed(SMOOTH, delay=delay, average=average)
    assert (found.gain_margin, found.phase_margin) == pytest.approx(control.margin(loop)[:2], rel=1e-5)
    rightmost = max(control.feedback(loop).poles(), key=lambda pole: (pole.real, pole.imag))
    assert complex(*found.eigenvalues[0]) == pytest.approx(rightmost, rel=1e-5)


@pytest.mark.filterwarnings("ignore:stability_margins")
@pytest.mark.parametrize(("review", "delay"), [(1, 4), (7, 7)])
def test_a_pid_rule_agrees_with_python_controls_zero_order_hold(review, delay):
    z = control.tf([1, 0], [1], review)
    rule = (0.3 + 0.004 * review * z / (z - 1) + 0.5 * (z - 1) / (z * review)) / 0.005
    effort = 1 - 0.4 / (1 - 21.8 * 0.005)
    loop = control.tf(control.c2d(plant(0.005, effort), review)) * rule / z ** (delay // review)
    found = closed(PID, review=review, delay=delay)
    assert found.effort["policy"] == pytest.approx(effort)
    response = control.frd(loop, np.geomspace(1e-3, 3.1 / review, 2000))
    assert (found.gain_margin, found.phase_margin) == pytest.approx(control.margin(response)[:2], rel=1e-4)
    assert found.eigenvalues[0][0] == pytest.approx(
        np.log(np.abs(control.feedback(loop).poles()).max()) / review, rel=1e-5
    )


def test_sis_has_the_roots_of_lamberts_function_and_hayess_critical_delay():
    """Near the equilibrium, x' = -a x - k x(t - delay)."""
    share = optimize.brentq(lambda i: 3 * (1 - i / 0.2) ** 2 * (1 - i) - 1, 0, 0.2, xtol=1e-15)
    a = 0.1 * share / (1 - share)
    k = 0.2 * share / (0.2 - share)
    found = closed({"kind": "smooth", "watch": "I / N", "ceiling": 0.2}, {"extends": "sis"}, delay=6)
    roots = [special.lambertw(-6 * k * math.exp(6 * a), branch) / 6 - a for branch in (0, 1)]
    assert [complex(*found.eigenvalues[at]) for at in (0, 2)] == pytest.approx(roots, rel=1e-7)
    assert found.critical_delay == pytest.approx(math.acos(-a / k) / math.sqrt(k**2 - a**2), rel=1e-7)


def test_the_stable_ascertainment_ends_where_the_critical_delay_is_the_stated_one():
    ((low, high),) = closed(SMOOTH, delay=14).stable_ascertainment
    infected, effort, slope = smooth_equilibrium(high)
    assert low == 0.01
    assert delay_margin(slope * plant(infected, effort))[0] == pytest.approx(14, rel=1e-4)


@pytest.mark.parametrize(
    "more",
    [
        {"policy": SMOOTH | {"review": 3.5, "at": 1.2, "lag": 0.3, "sensor": {"spread": 3, "average": 3.5}}},
        {"policy": SMOOTH | {"watch": "infection", "ceiling": 0.002}},
        {"policy": SMOOTH | {"watch": "onset", "ceiling": 0.002, "review": 3}, "time": "discrete"},
        {"policies": {"a": SMOOTH, "b": SMOOTH | {"review": 7, "drives": "g", "level": 0.3}}},
    ],
    ids=["gamma delay", "flow", "discrete", "two policies"],
)
def test_the_engine_decays_at_the_rate_of_the_rightmost_root(more):
    model = epiloop.load(SEIRS | more)
    names = [name for name in model.parameters if name.endswith(".delay")]
    delays = dict.fromkeys(names, 0.95 * epiloop.analyze(model, days=10).closed_loop.critical_delay)
    found = epiloop.analyze(model, parameters=delays, days=10).closed_loop
    rate = found.eigenvalues[0][0]
    days = round(-5 / rate)
    run = (
        epiloop.simulate(model, days=2 * days, parameters=delays, tolerance=1e-11)["I"].to_numpy()
        - found.state["I"]
    )
    width = round(3 * found.period)
    assert np.log(run[-width:].std() / run[days - width : days].std()) / days == pytest.approx(rate, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_random_loops_settle_just_short_of_the_critical_delay_and_not_beyond_it(seed):
    model = random_loop(seed)
    found = epiloop.analyze(model, days=10).closed_loop
    assert settles(model, found, 0.9)
    assert not settles(model, found, 1.1)


def test_identical_regions_have_the_margins_of_one():
    one = closed(SMOOTH | {"watch": "I / N"}, delay=5)
    regions = SEIRS | {"strata": {"region": {"groups": ["north", "south"]}}}
    two = closed(SMOOTH | {"watch": "I / N", "each": "region"}, regions, delay=5)
    for key in ("critical_delay", "gain_margin", "phase_margin"):
        assert getattr(two, key) == pytest.approx(getattr(one, key), rel=1e-6)
    assert list(two.effort) == ["policy[north]", "policy[south]"]


def test_a_model_in_weeks_has_its_margins_in_days():
    flows = {name: flow | {"rate": f"7 * {flow['rate']}"} for name, flow in SEIRS["flows"].items()}
    weekly = SEIRS | {"time_unit": "week", "flows": flows}
    in_weeks = closed(PID | {"ki": 7 * 0.004, "kd": 0.5 / 7, "review": 1, "sensor": {"delay": 1}}, weekly)
    in_days = closed(PID, review=7, delay=7)
    assert (in_weeks.critical_delay, in_weeks.gain_margin) == pytest.approx(
        (in_days.critical_delay, in_days.gain_margin)
    )


def test_a_count_of_cases_and_a_late_start_change_nothing():
    counted = SEIRS | {"compartments": [*"SEIR", "C"], "people": [*"SEIR"]}
    counted["flows"] = SEIRS["flows"] | {"counting": {"to": "C", "total": "0.25 * E"}}
    found = closed(SMOOTH | {"at": 300}, counted)
    assert found.state["C"] == math.inf
    assert found.critical_delay == pytest.approx(closed(SMOOTH).critical_delay)


def test_a_relay_has_the_cycle_of_its_two_phases():
    """Logistic growth from `off` to `on`, then exponential decay."""
    rise = math.log((2 / 3 / 0.1 - 1) / (2 / 3 / 0.2 - 1)) / 0.2
    fall = math.log(2) / 0.1
    found = closed(RELAY, {"extends": "sis"})
    cycle = found.limit_cycle
    assert (found.state, found.stable, cycle.regular) == (None, False, True)
    assert cycle.period == pytest.approx(rise + fall, rel=1e-3)
    assert (cycle.low, cycle.high) == pytest.approx((1e5, 2e5), rel=2e-3)
    assert cycle.effort["policy"] == pytest.approx(fall / (rise + fall), abs=0.01)


def test_a_switching_rule_that_rests_has_an_equilibrium():
    levels = {"kind": "levels", "watch": "I / N", "edges": [0.1, 0.9], "levels": {"restriction": [0, 0.5, 1]}}
    found = closed(levels, {"extends": "sis"})
    assert (found.stable, found.effort, found.critical_delay) == (True, {"policy": 2}, math.inf)
    assert found.state["I"] == pytest.approx(1e6 / 3)


def test_a_standing_level_that_ends_the_infection_gives_the_disease_free_state():
    found = closed(SMOOTH | {"standing": 0.7})
    assert (found.stable, found.state["S"], found.state["I"]) == (True, pytest.approx(1), 0)


@pytest.mark.parametrize(
    ("policy", "reason"),
    [
        ({"rule": lambda review: min(review.day / 1e4, 1), "watch": "I", "review": 30}, "depends on time"),
        (RELAY | {"off": 0.2, "at": 1e6}, "does not begin"),
        (SMOOTH | {"review": 1e300}, "over a century"),
    ],
)
def test_what_cannot_be_analysed_is_named_and_the_open_loop_is_not_the_headline(policy, reason):
    found = epiloop.analyze({"extends": "sis", "policy": policy}, days=10)
    assert found.closed_loop.stable is None
    assert reason in found.closed_loop.why_not_analysed
    assert found.verdict[1].startswith("The long run under the policy is not determined")


def test_a_low_season_on_day_0_is_not_taken_for_the_outcome():
    model = {"extends": "sis", "parameters": {"beta": "0.12 * (1 - 0.5 * cos(2 * pi * t / 365))"}}
    found = epiloop.analyze(model | {"policy": {"kind": "smooth", "watch": "I / N", "ceiling": 0.1}}, days=10)
    assert found.closed_loop.limit_cycle.period == pytest.approx(365, rel=1e-3)
    assert "But rates change, and in the model's own run the infected swing" in found.verdict[1]


def test_the_figure_has_nyquist_and_bode_plots_and_a_stability_chart():
    figure = epiloop.analyze(SEIRS | {"policy": SMOOTH}, days=10).plot()
    titles = {axes.get_title("left") for axes in figure.axes}
    assert {"Nyquist plot", "Bode plot: magnitude", "Bode plot: phase", "Stability chart"} <= titles


def test_without_a_policy_there_is_no_closed_loop():
    assert epiloop.analyze("sis", days=10).closed_loop is None


def test_a_cycle_that_repeated_changes_drive_is_given_where_there_is_no_equilibrium():
    """Immunity is lost only in pulses, so the equations between them have no endemic state."""
    pulses = {"at": 100, "every": 100, "move": {"from": "R", "to": "S", "share": 0.5}}
    model = {"extends": "sir", "changes": [pulses], "policy": SMOOTH | {"watch": "I / N", "ceiling": 0.02}}
    found = epiloop.analyze(model, days=10)
    assert found.closed_loop.limit_cycle.period == pytest.approx(100, rel=1e-3)
    assert "every 100 days" in found.verdict[1]


@pytest.mark.parametrize("fault", [{"noise": 0.2}, {"missing": 0.5}])
def test_swings_that_noise_drives_are_no_limit_cycle(fault):
    found = closed(SMOOTH | {"review": 7, "sensor": {"delay": 2} | fault})
    assert found.stable
    assert found.limit_cycle is None


def test_an_unstable_loop_has_the_same_limit_cycle_at_any_noise():
    slight, loud = (closed(SMOOTH | {"sensor": {"delay": 20, "noise": noise}}) for noise in (0.01, 0.3))
    assert loud.stable is False
    assert loud.limit_cycle.regular
    assert loud.limit_cycle.high == pytest.approx(slight.limit_cycle.high, rel=1e-6)


def test_a_policy_that_begins_later_changes_no_rate():
    later = SEIRS | {"policy": SMOOTH | {"at": 30}}
    found = epiloop.analyze(later, days=10)
    assert found.verdict[0].startswith("R0 is 2.5 with the policy at rest: a small outbreak grows")
    assert not any("Rates change" in note for note in found.notes)
    changed = epiloop.analyze(later | {"changes": [{"at": 50, "set": {"b": 0.4}}]}, days=10)
    assert "Rates change with time" in changed.verdict[0]


@pytest.mark.parametrize("first", [0.5, 0.4])
def test_a_later_first_level_changes_the_rates_only_if_it_differs(first):
    tiers = {"kind": "levels", "watch": "I", "edges": [0.01], "at": 30, "levels": {"b": [first, 0.1]}}
    headline = epiloop.analyze(SEIRS | {"policy": tiers}, days=10).verdict[0]
    assert ("Rates change with time" in headline) == (first != 0.5)

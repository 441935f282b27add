"""Sliding modes, reviews with no common period, large models and planners."""

import math
import pickle

import control
import numpy as np
import pytest
from random_loops import PID, SEIRS, settles
from scipy import optimize

import epiloop
from epiloop.views.plain import plain
from epiloop.views.registry import view_of

SMOOTH = {"kind": "smooth", "watch": "I / N", "ceiling": 0.01}
RELAY = {"kind": "threshold", "watch": "I / N", "on": 0.005, "level": 1}


def closed(model, **settings):
    return epiloop.analyze(model, parameters=settings, days=10).closed_loop


@pytest.mark.parametrize(
    ("watch", "infected", "roots"), [("E + I", 0.005 / 1.8, [-0.01, -0.45]), ("I", 0.005, [-0.01])]
)
def test_a_chattering_relay_rests_on_its_threshold_with_the_roots_of_the_sliding_motion(
    watch, infected, roots
):
    """With the watched value held still, R relaxes at the rate of waning, and I at that of onset and recovery."""
    result = epiloop.analyze(SEIRS | {"policy": RELAY | {"watch": watch}}, days=10)
    found = result.closed_loop
    assert (found.sliding, found.stable, found.critical_delay, found.limit_cycle) == (True, True, 0, None)
    assert found.state["I"] == pytest.approx(infected, rel=1e-8)
    assert found.effort["policy"] == pytest.approx(1 - 0.4 / (1 - 21.8 * infected), rel=1e-8)
    assert [real for real, _ in found.eigenvalues] == pytest.approx(roots, rel=1e-5)
    assert "sliding mode" in result.verdict[1]


def test_the_figure_of_a_sliding_mode_has_its_roots():
    drawing = epiloop.analyze(SEIRS | {"policy": RELAY}, days=10).plot()
    assert "sliding mode" in " ".join(drawing.get_suptitle().split())
    assert drawing.axes[1].lines[0].get_xdata() == pytest.approx([-0.01], rel=1e-5)


def test_the_effort_of_a_sliding_mode_is_the_share_of_the_time_that_the_relay_is_on():
    """It shortens a stay from 10 days to 2, so the mean rate, 0.24, is not the rate of the mean stay."""
    model = {"extends": "sis", "parameters": {"stay": 10, "gamma": "1 / stay"}}
    found = closed(model | {"policy": RELAY | {"on": 0.2, "drives": "stay", "level": 2}})
    assert found.effort["policy"] == pytest.approx((0.24 - 0.1) / (0.5 - 0.1))


def test_a_relay_three_steps_from_what_it_watches_has_a_limit_cycle():
    flows = SEIRS["flows"] | {"onset": SEIRS["flows"]["onset"] | {"stages": 2}}
    found = closed(SEIRS | {"flows": flows, "policy": RELAY})
    assert (found.sliding, found.stable) == (False, False)
    assert found.limit_cycle.low < 1.8 * 0.005 < found.limit_cycle.high


def test_a_relay_that_chatters_only_on_the_way_ends_with_no_infection():
    found = closed({"extends": "sir", "policy": RELAY | {"on": 0.05}})
    # The slide ends at the threshold of herd immunity, 1/3, with 5% infected.
    left = optimize.brentq(lambda s: 1 / 3 + 0.05 - s + math.log(3 * s) / 3, 0.01, 1 / 3)
    assert (found.sliding, found.stable, found.infected) == (False, True, 0)
    assert found.state["S"] == pytest.approx(1e6 * left, rel=0.02)


def test_a_sliding_mode_does_not_depend_on_the_unit_of_time():
    flows = {name: flow | {"rate": f"365.25 * {flow['rate']}"} for name, flow in SEIRS["flows"].items()}
    found = closed(SEIRS | {"time_unit": "year", "flows": flows, "policy": RELAY})
    assert (found.state["I"], found.eigenvalues[0][0]) == pytest.approx((0.005, -0.01), rel=1e-5)


def test_a_relay_that_cuts_the_flow_that_it_reads_holds_that_flow():
    """With incidence held still, each later compartment relaxes at its own rate."""
    found = closed(SEIRS | {"policy": RELAY | {"watch": "infection", "on": 0.001}})
    assert (found.sliding, found.stable) == (True, True)
    assert found.state["I"] == pytest.approx(0.001 / 0.2, rel=1e-8)
    assert [real for real, _ in found.eigenvalues] == pytest.approx([-0.01, -0.2, -0.25], rel=1e-5)


def test_a_relay_that_reads_the_average_of_a_state_cycles_in_twice_that_time():
    """The plant lags by 90°, and an average over 7 days by the other 90° at a period of 14."""
    found = closed(SEIRS | {"policy": RELAY | {"watch": "E + I", "sensor": {"average": 7}}})
    assert (found.sliding, found.stable) == (False, False)
    assert found.limit_cycle.period == pytest.approx(14, rel=0.02)


def test_a_weekly_rule_beside_a_chattering_relay_has_the_multiplier_of_its_own_loop():
    """With I held at 0.005, R' = 0.005 g - 0.01 R, and each week the rule sets g from R."""
    weekly = SMOOTH | {"watch": "R", "ceiling": 0.9, "review": 7, "drives": "g", "level": 0.3}
    found = closed(SEIRS | {"policies": {"a": RELAY, "b": weekly}})
    slope = 0.1 * 2 * (1 - found.state["R"] / 0.9) / 0.9
    multiplier = math.exp(-0.07) + (1 - math.exp(-0.07)) / 0.01 * 0.005 * slope
    assert (found.sliding, found.stable) == (True, True)
    assert found.eigenvalues[0][0] == pytest.approx(math.log(multiplier) / 7, rel=1e-4)


def test_alert_levels_rest_at_the_ascertainments_that_keep_a_level_in_its_own_band():
    tiers = {"kind": "levels", "watch": "I", "edges": [0.005, 0.01], "levels": {"restriction": [0, 0.2, 0.4]}}
    first, second, third = ((1 - 0.4 / (1 - cut)) / 21.8 for cut in (0, 0.2, 0.4))
    expected = [0.01, 0.005 / first, 0.005 / second, 0.01 / second, 0.01 / third, 1]
    assert np.ravel(closed(SEIRS | {"policy": tiers}).stable_ascertainment) == pytest.approx(
        expected, rel=3e-4
    )


@pytest.mark.parametrize(("seen", "stable"), [(1, True), (0.05, False)])
def test_a_level_of_pes_is_stable_only_if_it_holds_in_a_slight_rise_and_a_slight_fall(seen, stable):
    """With p points for incidence, the index is 2 p + 5 in a fall and 2 p + 14 in a rise. The edges are 21 and 41."""
    pes = {"kind": "pes", "watch": "infection", "tests": 1e6, "levels": {"restriction": [0] * 5}}
    incidence = 14 * 100_000 * 0.1 / 11
    # Cases only rise in this run, so it rests at either ascertainment.
    found = closed({"extends": "sis", "policy": pes}, beta=0.11, gamma=0.1, seen=seen)
    assert found.stable is stable
    expected = [0.01, 480 / incidence, 960 / incidence, 1]
    assert np.ravel(found.stable_ascertainment) == pytest.approx(expected, rel=3e-4)


def test_a_relay_that_is_off_cycles_once_its_reports_reach_the_threshold():
    found = closed(SEIRS | {"policy": RELAY | {"on": 0.02, "off": 0.01}}, seen=0.2)
    assert np.ravel(found.stable_ascertainment) == pytest.approx([0.01, 0.02 * 21.8 / 0.6], rel=3e-4)


@pytest.mark.parametrize("review", [45, 420])
def test_a_rare_review_with_no_gain_leaves_the_margins_of_a_daily_rule(review):
    daily = SMOOTH | {"review": 1, "sensor": {"delay": 9}}
    expected = closed(SEIRS | {"policy": daily})
    found = closed(SEIRS | {"policies": {"a": daily, "b": daily | {"review": review, "ceiling": 1e6}}})
    for name in ("gain_margin", "phase_margin", "critical_delay", "critical_period", "period"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-4)


def engines_growth_rate(more, found, delays, days=1500):
    """That of a small disturbance of the equilibrium."""
    initial = found.state | {"I": found.state["I"] * 1.001, "S": found.state["S"] - found.state["I"] / 1000}
    model = {key: value for key, value in SEIRS.items() if key != "population"} | more | {"initial": initial}
    run = (
        epiloop.simulate(model, 2 * days, parameters=delays, tolerance=1e-11)["I"].to_numpy()
        - found.state["I"]
    )
    width = round(4 * found.period)
    assert np.count_nonzero(np.diff(run[-width:] > 0)) in (7, 8, 9)
    return np.log(run[-width:].std() / run[days - width : days].std()) / days


@pytest.mark.parametrize(
    "more",
    [
        {"policy": SMOOTH | {"review": math.pi, "sensor": {"spread": 2}}},
        {"policy": SMOOTH | {"review": math.pi, "sensor": {"average": 3.5}}, "time": "discrete"},
        {"policies": {"a": SMOOTH | {"review": math.tau}, "b": SMOOTH | {"review": math.e, "ceiling": 0.02}}},
        {"policies": {"a": SMOOTH | {"review": 7}, "b": SMOOTH | {"review": 11, "ceiling": 0.05}}},
    ],
    ids=["daily reports", "discrete", "two reviews", "a long common period"],
)
def test_reviews_that_rarely_meet_have_the_waves_and_the_critical_delay_of_the_engine(more):
    names = [name for name in epiloop.load(SEIRS | more).parameters if name.endswith(".delay")]
    found = closed(SEIRS | more, **dict.fromkeys(names, 8))
    assert any("averaged over their phases" in note for note in found.notes)
    short, beyond = (dict.fromkeys(names, share * found.critical_delay) for share in (0.99, 1.01))
    assert engines_growth_rate(more, found, short) < 0 < engines_growth_rate(more, found, beyond)


def test_a_daily_rule_beside_a_quarterly_one_has_the_critical_delay_of_the_engine():
    more = {"policies": {"a": SMOOTH | {"review": 1}, "b": SMOOTH | {"review": 90, "ceiling": 0.1}}}
    names = [name for name in epiloop.load(SEIRS | more).parameters if name.endswith(".delay")]
    found = closed(SEIRS | more, **dict.fromkeys(names, 10))
    short, beyond = (dict.fromkeys(names, share * found.critical_delay) for share in (0.99, 1.01))
    assert engines_growth_rate(more, found, short) < 0 < engines_growth_rate(more, found, beyond)


def test_a_pid_rule_with_no_common_period_settles_short_of_its_critical_delay_and_not_beyond():
    model = SEIRS | {"policy": PID | {"review": math.pi, "lag": 0}}
    model["flows"] = SEIRS["flows"] | {
        "infection": {"from": "S", "to": "E", "rate": "0.5 * contact(I)"},
        "recovery": {"from": "I", "to": "R", "rate": 0.2},
    }
    found = closed(model)
    assert settles(model, found, 0.9)
    assert not settles(model, found, 1.1)


def test_in_discrete_time_the_critical_delay_is_the_last_whole_day_that_is_stable():
    more = {"policy": SMOOTH | {"review": 3}, "time": "discrete"}
    found = closed(SEIRS | more, delay=10)
    assert found.critical_delay == 10
    rates = [engines_growth_rate(more, found, {"delay": each}, days=600) for each in (10, 10.01)]
    assert rates[0] < 0 < rates[1]


def test_a_large_model_has_the_roots_and_the_margins_of_its_matrices(monkeypatch):
    # It would repeat the work at each of 13 ascertainments.
    monkeypatch.setattr("epiloop.analysis.closed_loop.stability.stable_ascertainment", lambda *_: None)
    count = 110
    rates = np.linspace(0.3, 0.7, count)
    ring = np.eye(count) * 0.8 + 0.1 * (np.roll(np.eye(count), 1, 0) + np.roll(np.eye(count), -1, 0))
    strata = {"place": {"groups": [f"p{at}" for at in range(count)], "contacts": {"all": ring.tolist()}}}
    model = SEIRS | {"strata": strata, "population": 1e6, "parameters": {"b": rates.tolist(), "g": 0.2}}
    found = closed(model | {"initial": {"I": 500}, "policy": SMOOTH})

    S, E, infected, R = (found.state[name] for name in "SEIR")
    people = S + E + infected + R
    room = 1 - infected.sum() / 1e4
    contacts = rates[:, None] * ring / people
    force = room**2 * contacts @ infected
    assert force * S == pytest.approx(0.2 * infected, rel=1e-7, abs=1e-9)
    lost = -np.diag(force)
    one = np.eye(count)
    A = np.block(
        [
            [lost - 0.25 * one, lost + room**2 * S[:, None] * contacts, lost],
            [0.25 * one, -0.2 * one, 0 * one],
            [0 * one, 0.2 * one, -0.01 * one],
        ]
    )
    B = np.r_[S * (contacts @ infected), np.zeros(2 * count)][:, None]
    C = 2 * room / 1e4 * np.repeat([0, 1, 0], count)[None]
    assert found.eigenvalues[0][0] == pytest.approx(np.linalg.eigvals(A - B @ C).real.max(), rel=1e-6)
    loop = control.ss(A, B, C, 0)
    frequency = optimize.brentq(lambda w: abs(loop(1j * w)) - 1, 0.04, 0.5, xtol=1e-10)
    assert found.critical_delay == pytest.approx(np.angle(-loop(1j * frequency)) / frequency, rel=1e-5)


PLANNED = {
    "extends": "sis",
    "policy": {"kind": "mpc", "watch": "I", "review": 14, "horizon": 42, "caution": 0},
    "goal": {"controls": {"restriction": [0, 0.8]}, "minimize": "restriction", "always": ["I <= 100000"]},
}


def test_a_planner_is_not_run_until_its_run_is_read(monkeypatch):
    def refuse(*_, **__):
        pytest.fail("it planned")

    monkeypatch.setattr("epiloop.control.mpc.controller.PredictiveController.decide", refuse)
    result = epiloop.analyze(PLANNED)
    # With no back-off the infected rest on their cap, where every day's limit is active.
    assert (result.closed_loop.state["I"], result.closed_loop.stable) == (pytest.approx(1e5, rel=1e-3), None)
    assert "no one linear law" in result.closed_loop.why_not_analysed
    assert "R0" in result._repr_html_()
    assert "Its stability is not known" in result.verdict[1]
    assert any("--days" in note for note in result.notes)


def test_the_run_of_a_planner_is_made_when_it_is_read(monkeypatch):
    monkeypatch.setattr("epiloop.analysis.closed_loop.deferred_run.DAYS", 210)
    result = pickle.loads(pickle.dumps(epiloop.analyze(PLANNED, parameters={"beta": 0.35})))
    expected = epiloop.simulate(PLANNED, 210, parameters={"beta": 0.35})["I"].values.ravel()
    assert result.outbreak is result.outbreak
    assert result.outbreak.days == 210
    infected = result.to_frame()["infected"].to_numpy()
    assert infected == pytest.approx(expected[: len(infected)], rel=1e-3)
    assert not hasattr(result, "outbreaks")


@pytest.mark.parametrize("policy", [PLANNED["policy"], {"rule": lambda _: 0.4, "watch": ["I", "S"]}])
def test_the_effective_r_follows_what_a_planner_or_a_python_rule_decides(policy):
    model = PLANNED | {"policy": policy, "parameters": {"beta": 0.3, "gamma": 0.1}}
    run = epiloop.simulate(model, 60).squeeze()
    expected = 3 * (1 - run["restriction"]) * run["S"] / (run["S"] + run["I"])
    assert run["restriction"].max() > 0.3
    found = epiloop.analyze(model, days=60).outbreak.series["effective_R"]
    assert found == pytest.approx(expected.values, rel=1e-3)


def test_the_json_of_a_planner_has_a_short_run():
    result = epiloop.analyze(PLANNED)
    shown = plain(view_of(epiloop.Analysis).as_json(result))
    assert shown["outbreak"]["days"] == 13 * 14
    assert (shown["outbreak"]["over"], shown["outbreak"]["final_size"]) == (False, None)
    assert any("stops on day 182" in note for note in shown["notes"])


def test_a_planner_that_is_run_shows_where_it_rests():
    """The least restriction holds an endemic infection at its cap."""
    found = epiloop.analyze(PLANNED, days=600).closed_loop
    assert found.stable is None
    assert found.state["I"] == pytest.approx(1e5, rel=0.01)

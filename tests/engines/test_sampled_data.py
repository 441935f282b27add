"""Daily reports and the rules that act on them, against closed forms and plain Python loops."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import epiloop


def probe(watch, sensor=None, **policy):
    """A policy that drives `u`, which only feeds the meter M. X decays at 0.1 a day whatever happens."""
    return {
        "compartments": ["X", "M"],
        "initial": {"X": 1},
        "parameters": {"u": {"value": 0, "range": [0, 1]}, "w": 0},
        "flows": {"loss": {"from": "X", "rate": 0.1}, "meter": {"to": "M", "total": "u"}},
        "policy": {"watch": watch, "sensor": sensor or {}, **policy},
    }


def reported(watch, days=30, sensor=None, options=None, **policy):
    """With a power of one half, the smooth rule's effort is the report over the ceiling."""
    model = probe(watch, sensor, kind="smooth", drives="u", level=1, ceiling=100, power=0.5, **policy)
    return 100 * epiloop.simulate(model, days, **options or {})["u"].values


def heard(watch, days=30, sensor=None, options=None, **policy):
    """Each review that a Python rule is given."""
    reviews = []
    epiloop.simulate(probe(watch, sensor, rule=reviews.append, drives="u", **policy), days, **options or {})
    return reviews


def x(days):
    return np.exp(-0.1 * np.maximum(days, 0))


@pytest.mark.parametrize(("delay", "spread"), [(5, 2), (3.5, 6), (10, 0.3)])
def test_a_distributed_delay(delay, spread):
    law = stats.gamma((delay / spread) ** 2, scale=spread**2 / delay)
    days = np.arange(41)

    def arrived(day):
        def part(late):
            return law.pdf(late) * np.interp(day - late, days, x(days))

        return law.sf(day) + sum(integrate.quad(part, at, at + 1)[0] for at in range(day))

    found = reported("X", 40, {"delay": delay, "spread": spread})
    assert found[[0, 1, 7, 40]] == pytest.approx([arrived(day) for day in (0, 1, 7, 40)], abs=1e-6)


def test_noise_has_the_stated_mean_and_spread_and_is_averaged():
    options = {"runs": 200, "seed": 1}
    single = reported("2", 99, {"noise": 0.3}, options)
    assert (single.mean(), single.std()) == pytest.approx((2, 0.6), rel=0.02)
    assert abs(np.corrcoef(single[:, 1:].ravel(), single[:, :-1].ravel())[0, 1]) < 0.03
    assert abs(np.corrcoef(single[1:].ravel(), single[:-1].ravel())[0, 1]) < 0.03
    averaged = reported("2", 99, {"noise": 0.3, "average": 7}, options)
    assert averaged[:, 20] == pytest.approx(single[:, 14:21].mean(axis=1))


def test_noise_rests_on_the_seed_the_run_and_the_day_alone():
    def noisy(days=20, **options):
        return reported("1", days, {"noise": 0.5, "missing": 0.2}, options)

    many = noisy(runs=40, seed=3)
    assert np.array_equal(noisy(runs=3, seed=3), many[:3])
    assert np.array_equal(noisy(seed=3), many[0])
    assert np.array_equal(noisy(10, runs=40, seed=3, workers=1), many[:, :11])
    assert noisy(runs=40, seed=3, engine="discrete") == pytest.approx(many)
    assert not np.array_equal(noisy(runs=40, seed=4), many)


def test_noise_can_be_set_for_each_run_and_zero_is_none():
    found = reported("X", options={"parameters": {"noise": [0, 0.2]}, "every": 0.5, "seed": 1})
    assert found[0] == pytest.approx(x(np.arange(61) / 2), abs=1e-6)
    assert np.log(found[1, ::2] / found[0, ::2]).std() == pytest.approx(0.2, abs=0.07)


def test_a_missing_day_is_a_gap_and_the_last_report_stands():
    sensor, options = {"missing": 0.3}, {"seed": 2}
    reports = heard("1 + t / 100", 999, sensor, options, review=999)[-1].reports["1 + t / 100"]
    assert np.isnan(reports).mean() == pytest.approx(0.3, abs=0.045)
    standing = np.maximum.accumulate(np.nan_to_num(reports))
    assert reported("1 + t / 100", 999, sensor, options) == pytest.approx(standing, abs=1e-6)


def test_false_results():
    sensor = {"false_negative": 0.2, "false_positive": 0.05, "seen": 0.5}
    policy = {"kind": "smooth", "watch": "I / N", "ceiling": 1, "power": 0.5, "sensor": sensor}
    run = epiloop.simulate({"extends": "sir", "policy": policy}, 50)
    share = run["I"].values / 1e6
    assert run["restriction"].values == pytest.approx(0.5 * (0.8 * share + 0.05 * (1 - share)))
    assert reported("3 * X", sensor=sensor | {"among": 3}) == pytest.approx(
        1.5 * (0.8 * x(np.arange(31)) + 0.05 * (1 - x(np.arange(31)))), abs=1e-6
    )
    with pytest.raises(epiloop.InputError, match='needs "among"'):
        reported("3 * X", sensor=sensor)


@pytest.mark.parametrize("sensor", [{}, {"noise": 1e-12}])
def test_a_decision_takes_effect_after_the_lag(sensor):
    days = np.arange(61) / 2
    decided = 2 + (days - 5.5) // 7 * 7
    found = reported("X", 30, sensor | {"delay": 1}, {"every": 0.5}, at=2, review=7, lag=3.5)
    assert found == pytest.approx(np.where(days < 5.5, 0, x(decided - 1)), abs=1e-6)


def test_a_threshold_on_daily_reports():
    model = probe("4 * X * (1 - X)", {"noise": 1e-12}, kind="threshold", on=0.9, off=0.5, drives="u", level=1)
    on = math.ceil(-10 * math.log((1 + math.sqrt(0.1)) / 2))
    off = math.ceil(-10 * math.log((1 - math.sqrt(0.5)) / 2))
    runs = epiloop.simulate(model, 40, parameters={"hold": [0, 25]})
    assert runs["M"][:, -1].values == pytest.approx([off - on, 25])


def test_a_standing_level():
    policy = {"kind": "smooth", "watch": "I / N", "ceiling": 0.05, "standing": 0.2, "level": 0.9, "at": 10}
    run = epiloop.simulate({"extends": "sir", "policy": policy}, 100)
    expected = 0.9 - 0.7 * (1 - run["I"].values / 50_000) ** 2
    assert run["restriction"].values == pytest.approx(np.where(run["day"] < 10, 0, expected))


def test_pid_settles_on_its_target():
    policy = {"kind": "pid", "watch": "I / N", "target": 0.01, "kp": 0.5, "ki": 0.03}
    end = epiloop.simulate({"extends": "sirs", "policy": policy}, 1500).isel(day=-1)
    assert end["I"] == pytest.approx(10_000, rel=1e-3)
    assert end["restriction"] == pytest.approx(1 - 1e6 / (3 * end["S"].item()), abs=1e-3)


def test_each_term_of_pid():
    model = probe("1 + t / 10", kind="pid", drives="u", level=1, target=1, kp=0.1, ki=0.01, kd=0.5, review=2)
    days = np.arange(2, 21, 2)
    expected = 0.1 * days / 10 + 0.01 * np.cumsum(2 * days / 10) + 0.5 / 10
    assert epiloop.simulate(model, 20)["u"].values[2::2] == pytest.approx(expected)


def test_pid_does_not_wind_up():
    """However long it was saturated, the effort falls at once when the error turns."""
    for days in (20, 200):
        model = probe(f"where(t < {days}, 2, 0.9)", kind="pid", drives="u", level=1, target=1, kp=0.4, ki=0.1)
        effort = epiloop.simulate(model, days + 1)["u"].values
        assert effort[days - 1 : days + 1] == pytest.approx([1, 0.6 - 0.01 - 0.04])


def test_levels_rise_and_fall_after_their_days():
    scores = [0, 0, 15, 15, 0, 25, 15, 25, 25, 25, 5, 15, 5, 5, 5, 5, 5, 5]
    levels = {"u": [0.1, 0.3, 0.9], "w": [5, 4, 3]}
    model = probe("score", kind="levels", edges=[10, 20], levels=levels, up=3, down=4)
    model["parameters"]["score"] = {"days": list(range(18)), "values": scores}
    run = epiloop.simulate(model, 17)
    expected = np.array([1, 1, 1, 1, 1, 1, 1, 2, 2, 3, 3, 3, 3, 2, 2, 1, 1, 1])
    assert run["policy.level"].values.tolist() == expected.tolist()
    for name, values in levels.items():
        assert run[name].values.tolist() == np.take(values, expected - 1).tolist()


def test_several_policies_act_together():
    policies = {
        "distance": {"kind": "smooth", "watch": "I / N", "ceiling": 0.1},
        "isolate": {"kind": "smooth", "watch": "R / N", "ceiling": 2, "drives": "gamma", "level": 0.3},
    }

    def derivatives(_, state):
        s, i, r = state
        gamma = 0.3 - 0.2 * (1 - r / 0.8) ** 2
        new = 0.3 * (1 - i / 0.1) ** 2 * s * i
        return [-new, new - gamma * i, gamma * i]

    expected = integrate.solve_ivp(derivatives, (0, 100), [0.999, 0.001, 0], rtol=1e-10, atol=1e-13).y[2, -1]
    run = epiloop.simulate({"extends": "sir", "policies": policies}, 100, parameters={"isolate.ceiling": 0.8})
    assert run["R"][-1] / 1e6 == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "rule",
    [
        {"kind": "threshold", "on": 0.02, "off": 0.01, "level": 0.8},
        {"kind": "levels", "edges": [0.005, 0.02], "levels": {"restriction": [0, 0.4, 0.8]}},
    ],
)
def test_each_region_has_its_own_loop(rule):
    """Regions that never meet behave as separate models, whatever the other strata."""
    strata = {"age": {"groups": ["young", "old"]}, "region": {"groups": ["a", "b", "c"], "mixing": "within"}}
    betas, delays = [0.2, 0.3, 0.4], [0, 3, 6]
    policy = rule | {"watch": "I / N"}
    model = {"extends": "sir", "strata": strata, "parameters": {"beta": betas}}
    together = epiloop.simulate(
        model | {"policy": policy | {"each": "region", "sensor": {"delay": delays}}}, 90
    )
    apart = epiloop.simulate(
        {"extends": "sir", "policy": policy}, 90, parameters={"beta": betas, "delay": delays}
    )
    assert pytest.approx(apart["I"].values, rel=1e-5) == 3 * together["I"].sum("age").values.T
    assert pytest.approx(apart["restriction"].values) == together["restriction"].sel(age="old").values.T


def test_a_python_rule_hears_only_what_was_reported_by_then():
    sensor = {"delay": {"level": 2, "lost": 0}, "seen": 0.5}
    reviews = heard({"level": "X", "lost": "loss"}, 20, sensor, review=7, at=3, lag=1.5)
    assert [review.day for review in reviews] == [3, 10, 17]
    for review in reviews:
        days = np.arange(review.day + 1)
        assert review.reports["level"] == pytest.approx(0.5 * x(days - 2), abs=1e-7)
        assert review.reports["lost"][1:] == pytest.approx(-0.5 * np.diff(x(days)), abs=1e-7)
        assert review.reports["level"].base is None
    assert set(vars(reviews[0])) == {"day", "reports", "memory", "region"}


@pytest.mark.parametrize("engine", ["ode", "discrete"])
def test_a_python_rule_matches_the_built_in_one(engine):
    def rule(review):
        on = review.memory["on"] = review.latest() >= (0.01 if review.memory.get("on") else 0.02)
        return 0.8 * on

    common = {"watch": "I / N", "review": 7, "sensor": {"delay": 3}}
    policies = [{"rule": rule}, {"kind": "threshold", "on": 0.02, "off": 0.01, "level": 0.8}]
    own, built_in = (
        epiloop.simulate(
            {"extends": "sir", "policy": policy | common},
            150,
            engine=engine,
            parameters={"beta": np.linspace(0.2, 0.4, 35)},
        )
        for policy in policies
    )
    assert own["restriction"].values.tolist() == built_in["restriction"].values.tolist()
    assert own["I"].values == pytest.approx(built_in["I"].values, rel=1e-6)


def test_a_python_rule_drives_several_parameters_or_keeps_its_decision():
    def rule(review):
        return {"u": review.day / 10, "w": -review.day} if review.day % 4 == 2 else None

    run = epiloop.simulate(probe("X", rule=rule, drives={"u": [0, 1], "w": [-20, 5]}), 7)
    assert run["u"].values == pytest.approx([0, 0, 0.2, 0.2, 0.2, 0.2, 0.6, 0.6])
    assert run["w"].values == pytest.approx([0, 0, -2, -2, -2, -2, -6, -6])


@pytest.mark.parametrize("runs", [None, 20])
def test_what_a_python_rule_raises_reaches_the_caller(runs):
    with pytest.raises(ZeroDivisionError):
        epiloop.simulate(probe("X", rule=lambda review: 0 / (review.day - 3), drives="u"), 9, runs=runs)


@pytest.mark.parametrize(
    ("policy", "complaint"),
    [
        ({"rule": lambda _: 2, "drives": "u"}, "returned 2 for u, which must be from 0 to 1"),
        ({"rule": lambda _: math.nan, "drives": "u"}, "returned nan"),
        ({"rule": lambda _: {"v": 1}, "drives": "u"}, "and not a number"),
        ({"rule": print, "drives": "w"}, 'needs bounds for "w"'),
        ({"rule": "os.system", "drives": "u"}, "should be a Python function"),
        ({"kind": "pdi"}, 'Did you mean "pid"'),
        ({}, 'needs "kind"'),
        ({"kind": "pid", "drives": "u", "target": 1, "level": 1}, 'needs "kp"'),
        ({"kind": "pid", "ceiling": 1}, "belongs to the smooth rule, not to pid"),
        ({"kind": "levels", "edges": [1], "levels": {"u": [0]}}, "make 2 levels"),
        ({"kind": "levels", "edges": [2, 1], "levels": {"u": [0, 0, 1]}}, "edges cannot fall"),
        ({"kind": "levels", "edges": [1], "levels": {"u": [0, 2]}}, "must be from 0 to 1"),
        ({"kind": "smooth", "drives": "u", "level": 1, "ceiling": 1, "each": "town"}, "not a stratum"),
        (
            {"kind": "smooth", "drives": "u", "level": 1, "ceiling": 1, "sensor": {"missing": 2}},
            "from 0 to 1",
        ),
    ],
)
def test_faulty_policies(policy, complaint):
    with pytest.raises(epiloop.InputError, match=complaint):
        epiloop.simulate(probe("X", **policy), 5)

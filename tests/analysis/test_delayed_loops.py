"""Closed loops of models with a lag or a fixed dwell time, against characteristic functions written by hand."""

import itertools
import math

import numpy as np
import pytest
from scipy import optimize

import epiloop

SMOOTH = {"kind": "smooth", "watch": "I / N", "ceiling": 0.01, "sensor": {"delay": 5}}
LATENT = 4


def seirs(onset, **flows):
    return {
        "compartments": ["S", "E", "I", "R"],
        "infected": ["E", "I"],
        "population": 1e6,
        "parameters": {"latent": LATENT},
        "initial": {"I": 500},
        "flows": {
            "infection": {"from": "S", "to": "E", "rate": "0.5 * contact(I)"},
            "onset": {"from": "E", "to": "I"} | onset,
            "recovery": {"from": "I", "to": "R", "rate": 0.2},
            "waning": {"from": "R", "to": "S", "rate": 0.01},
        }
        | flows,
    }


LAG = seirs({"total": "lag(infection, latent)"})
DWELL = seirs({"rate": "1 / latent", "dwell": "fixed"})
IMMUNITY = seirs(
    {"total": "lag(infection, latent)"}, waning={"from": "R", "to": "S", "rate": 0.01, "dwell": "fixed"}
)
CLEARED = seirs({"rate": "1 / latent", "dwell": "fixed"}, clearing={"from": "E", "to": "S", "rate": 0.05})


def by_hand(clearing=0.0, fixed_immunity=False):
    """Prevalence, the rule's slope, and the transfer function from the effort to less prevalence."""

    def stay(s, length):
        return (1 - np.exp(-s * length)) / s if np.any(s) else length

    completing = math.exp(-clearing * LATENT)
    others = 1 + 0.2 * 100 + 0.2 / completing * stay(clearing, LATENT)
    infected = optimize.brentq(
        lambda i: 2.5 * completing * (1 - i / 0.01) ** 2 * (1 - others * i) - 1, 0, 0.01, xtol=1e-16
    )
    room = 1 - infected / 0.01
    susceptible = 1 - others * infected

    def plant(s):
        # Each compartment, for one unit of incidence.
        infectious = completing * np.exp(-s * LATENT) / (s + 0.2)
        immune = 0.2 * infectious * (stay(s, 100) if fixed_immunity else 1 / (s + 0.01))
        left = stay(s + clearing, LATENT) + infectious + immune
        returned = 0.5 * room**2 * (susceptible * infectious - infected * left)
        return 0.5 * susceptible * infected * infectious / (1 - returned)

    return infected, 2 * room / 0.01, plant


def crossing(function):
    """The highest frequency at which it falls through zero."""
    grid = np.geomspace(0.01, 0.4, 2000)
    at = np.flatnonzero(np.diff((function(grid) > 0).astype(int)))[-1]
    return optimize.brentq(function, grid[at], grid[at + 1], xtol=1e-14)


def closed(model, policy=SMOOTH, **settings):
    return epiloop.analyze(model | {"policy": policy}, parameters=settings).closed_loop


@pytest.mark.parametrize(
    ("model", "form"),
    [
        (LAG, {}),
        (DWELL | {"strata": {"age": {"groups": ["young", "old"]}}}, {}),
        (CLEARED, {"clearing": 0.05}),
        (IMMUNITY, {"fixed_immunity": True}),
    ],
    ids=["lag", "dwell in groups", "competing exit", "two delays"],
)
def test_roots_and_margins_are_those_of_the_characteristic_function(model, form):
    infected, slope, plant = by_hand(**form)

    def loop(s):
        return slope * plant(s) * np.exp(-5 * s)

    found = closed(model)
    assert np.sum(found.state["I"]) == pytest.approx(1e6 * infected, rel=1e-7)
    assert found.stable
    frequency = crossing(lambda w: np.abs(loop(1j * w)) - 1)
    phase = np.angle(-loop(1j * frequency))
    assert found.phase_margin == pytest.approx(math.degrees(phase), rel=1e-6)
    assert found.critical_delay == pytest.approx(5 + phase / frequency, rel=1e-6)
    assert found.gain_margin == pytest.approx(
        1 / abs(loop(1j * crossing(lambda w: loop(1j * w).imag))), rel=1e-6
    )
    for root in found.eigenvalues[:3]:
        exact = optimize.newton(
            lambda s: 1 + loop(s), complex(*root) * (1 + 1e-5), x1=complex(*root), tol=1e-12
        )
        # Groups have further roots, at which they move against each other.
        assert complex(*root) == pytest.approx(exact, rel=1e-6) or ("strata" in model and not root[1])


def test_a_lag_in_the_watched_value_is_a_delay_of_the_sensor():
    plain = seirs({"rate": 0.25})
    lagged = closed(plain, SMOOTH | {"watch": "lag(I / N, 3)"})
    delayed = closed(plain, delay=8)
    assert lagged.critical_delay == pytest.approx(delayed.critical_delay - 3, rel=1e-6)
    assert np.array(lagged.eigenvalues[:3]) == pytest.approx(np.array(delayed.eigenvalues[:3]), rel=1e-6)


def test_a_sampled_rule_on_a_delayed_model_settles_short_of_its_critical_delay_and_not_beyond():
    model = CLEARED | {"policy": SMOOTH | {"watch": "onset", "ceiling": 2000, "review": 7}}
    found = epiloop.analyze(model).closed_loop
    delays = np.array([0.9, 1.1]) * found.critical_delay
    runs = [epiloop.simulate(model, 6000, engine="ode", parameters={"delay": each}) for each in delays]
    short, beyond = (np.ptp(run["I"].to_numpy()[-300:]) / found.state["I"] for run in runs)
    assert short < 0.01 < 0.3 < beyond


def test_a_relay_on_a_delayed_model_has_a_limit_cycle():
    relay = {"kind": "threshold", "watch": "I / N", "on": 0.006, "off": 0.003, "level": 0.8}
    cycle = closed(LAG, relay).limit_cycle
    run = epiloop.simulate(LAG | {"policy": relay}, 3000)
    infected = (run["E"] + run["I"]).to_numpy()[-1000:]
    assert (cycle.low, cycle.high) == pytest.approx((infected.min(), infected.max()), rel=0.01)


def test_an_epidemic_with_a_delay_that_ends_has_the_growth_rate_of_those_left():
    found = closed({"extends": "seir-delay"}, SMOOTH | {"ceiling": 0.2})
    rate = found.eigenvalues[0][0]
    assert (found.stable, found.infected) == (True, 0)
    assert rate + 0.1 == pytest.approx(0.3 * found.state["S"] / 1e6 * math.exp(-5 * rate), rel=1e-6)


@pytest.mark.parametrize(("model", "form"), [(LAG, {}), (CLEARED, {"clearing": 0.05})])
def test_the_linearised_plant_has_the_frequency_response_of_the_delay_equation(model, form):
    infected, _, plant = by_hand(**form)
    found = epiloop.linearize(model | {"policy": SMOOTH}, outputs=["I / N", "lag(I / N, 2)"])
    points = 1j * np.array([0.003, 0.05, 1.0])
    response = found.to_control()(points)[:, 0]
    assert response == pytest.approx(-plant(points) * np.array([np.ones(3), np.exp(-2 * points)]), rel=1e-6)
    assert found.y0 == pytest.approx([infected] * 2, rel=1e-7)
    assert len(set(found.states)) == len(found.A) == len(found.x0)
    assert np.abs(found.drift).max() < 1e-4


def by_the_day(days):
    """The model whose exposed pass through one compartment a day."""
    chain = ["E", *(f"E{at}" for at in range(1, days)), "I"]
    steps = {f"to_{b}": {"from": a, "to": b, "rate": 1} for a, b in itertools.pairwise(chain)}
    flows = {name: flow for name, flow in LAG["flows"].items() if name != "onset"} | steps
    return LAG | {"compartments": ["S", *chain, "R"], "infected": chain, "flows": flows, "time": "discrete"}


@pytest.mark.parametrize(("latent", "groups"), [(3.2, 2), (1, 1)])
def test_a_lag_in_discrete_time_is_a_chain_of_days(latent, groups):
    more = {"policy": SMOOTH, "time": "discrete", "parameters": {"latent": latent}}
    more |= {"strata": {"age": {"groups": ["young", "old"]}}} if groups > 1 else {}
    found = epiloop.analyze(LAG | more)
    expected = epiloop.analyze(by_the_day(math.ceil(latent)) | more, days=10)
    assert (found.R0, found.growth_rate) == pytest.approx((2.5, expected.growth_rate), rel=1e-8)
    assert found.endemic[0].period == pytest.approx(expected.endemic[0].period, rel=1e-6)
    loop = found.closed_loop
    for name in ("infected", "critical_delay", "gain_margin", "phase_margin"):
        assert getattr(loop, name) == pytest.approx(getattr(expected.closed_loop, name), rel=1e-6)
    assert np.array(loop.eigenvalues[:3]) == pytest.approx(np.array(expected.closed_loop.eigenvalues[:3]))


@pytest.mark.parametrize("day", [None, 2, 30])
def test_in_discrete_time_the_linearised_plant_is_that_of_a_chain_of_days(day):
    found, expected = (
        epiloop.linearize(model | {"policy": SMOOTH}, day=day)
        for model in (LAG | {"time": "discrete"}, by_the_day(LATENT))
    )
    points = np.exp(1j * np.array([0.01, 0.3, 3.0]))
    assert found.to_control()(points) == pytest.approx(expected.to_control()(points), rel=1e-7)
    assert found.x0[4:] == pytest.approx(expected.x0[1:5], rel=1e-7)
    assert found.drift[4:] == pytest.approx(expected.drift[1:5], abs=1e-6)


def test_on_a_day_a_lag_has_the_value_that_the_run_had():
    """The rate of infection is 0.5 S I exp(-40 L) / N, where L is the prevalence of 9 days before."""
    infection = {"from": "S", "to": "E", "rate": "0.5 * contact(I) * exp(-40 * lag(I / N, 9))"}
    model = seirs({"rate": 0.25}, infection=infection)
    run = epiloop.simulate(model, 40, tolerance=1e-10).squeeze()
    found = epiloop.linearize(model, day=40)
    earlier = run["I"][31].item() / 1e6
    incidence = 0.5 * run["S"][40].item() * run["I"][40].item() / 1e6 * math.exp(-40 * earlier)
    assert found.x0[-1] == pytest.approx(earlier, rel=1e-7)
    assert found.drift[-1] == pytest.approx((0.25 * run["E"][31] - 0.2 * run["I"][31]).item() / 1e6, rel=1e-4)
    assert (found.B[0, 0], found.A[0, -1]) == pytest.approx((incidence, 40 * incidence), rel=1e-7)


def test_on_a_day_a_fixed_dwell_time_holds_those_who_entered_and_have_not_left():
    run = epiloop.simulate(CLEARED, 60, engine="ode", tolerance=1e-10).squeeze()
    found = epiloop.linearize(CLEARED, day=60)
    completing = 0.5 * (run["S"] * run["I"])[60 - LATENT].item() / 1e6 * math.exp(-0.05 * LATENT)
    assert found.x0[-1] == pytest.approx(completing, rel=1e-6)
    assert found.drift[2] == pytest.approx(completing - 0.2 * run["I"][60].item(), rel=1e-6)


def test_on_a_day_groups_that_share_a_hazard_each_hold_their_part_of_a_fixed_dwell_time():
    whole = epiloop.linearize(CLEARED, day=60)
    found = epiloop.linearize(CLEARED | {"strata": {"age": {"population": {"a": 0.25, "b": 0.75}}}}, day=60)
    assert found.x0[-1] == pytest.approx(0.75 * whole.x0[-1], rel=1e-5)


def test_no_input_moves_the_total_of_a_group_beside_a_lag():
    infection = {"from": "S", "to": "E", "rate": "0.2 * contact(I) * exp(-20 * lag(I / N, 10))"}
    age = {"population": {"a": 0.2, "b": 0.8}, "contacts": {"all": [[2, 1], [0.25, 1.5]]}}
    model = seirs({"rate": 1 / 3, "stages": 2}, infection=infection) | {"strata": {"age": age}}
    found = epiloop.linearize(model, day=60)
    assert sum(math.hypot(*mode) < 1e-8 for mode in found.uncontrollable_modes) == 2


def test_people_who_entered_a_fixed_dwell_time_at_once_draw_a_warning():
    with pytest.warns(epiloop.EpiloopWarning, match='entries to "E" jumped'):
        epiloop.linearize(CLEARED | {"initial": {"E": 500}}, day=2)


def test_the_length_of_a_delay_is_no_input():
    with pytest.raises(epiloop.InputError, match='"latent" sets the length of a delay'):
        epiloop.linearize(LAG, inputs=["latent"])

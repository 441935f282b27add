"""What the filters say when their intervals cannot be trusted, and whose likelihood they give."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import odeint

import epiloop
from epiloop.inference.filters.genealogy import Genealogy

pytestmark = pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")

SCHOOL = {
    "compartments": ["S", "I", "B", "R"],
    "infected": ["I"],
    "population": 763,
    "initial": {"I": 1},
    "parameters": {"beta": 3.0, "to_bed": 1.0, "up": 0.5},
    "flows": {
        "infection": {"from": "S", "to": "I", "rate": "beta * contact(I)"},
        "bed": {"from": "I", "to": "B", "rate": "to_bed"},
        "recovery": {"from": "B", "to": "R", "rate": "up"},
    },
}
BEDS = pd.DataFrame({"day": range(1, 15), "B": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]})


def school(**options):
    return epiloop.track(SCHOOL, BEDS, observe={"B": "B"}, noise={"B": 0.1}, **options)


def says(found, words):
    return any(words in note for note in found.notes)


@pytest.mark.parametrize("process_sd", [0, 1e-4])
def test_particles_that_collapse_on_constants_say_so(process_sd):
    drift = dict.fromkeys(["beta", "to_bed", "up"], process_sd)
    for seed in range(3):
        assert says(
            school(filter="particle", drift=drift, particles=500, seed=seed), "beta, to_bed, up descend"
        )


def test_enough_particles_give_the_posterior_of_a_constant_with_no_warning():
    # So many are ill that the epidemic is deterministic, and the posterior of gamma is a plain integral.
    model = {"extends": "sir", "population": 1e8, "initial": {"I": 1e7}, "parameters": {"beta": 0}}
    model["parameters"]["k"] = 0.1
    model["flows"] = {"recovery": {"rate": "k"}}
    days = np.arange(1, 9)
    data = pd.DataFrame({"day": days, "I": np.round(1e7 * np.exp(-0.12 * days))})
    found = epiloop.track(
        model, data, observe={"I": "I"}, filter="particle", drift={"k": 0}, noise={"I": 0.2}, doubt=0.2
    )
    assert not found.notes

    rates = 0.1 * np.exp(np.linspace(-1, 1, 401))
    starts = np.linspace(0.2, 2, 200)
    means = 1e7 * starts[:, None, None] * np.exp(-rates[:, None] * days)
    logs = stats.nbinom.logpmf(data["I"].to_numpy(), 25, 25 / (25 + means)).sum(axis=2)
    logs += stats.norm(1, 0.2).logpdf(starts)[:, None] + stats.norm(np.log(0.1), 0.2).logpdf(np.log(rates))
    below = np.exp(logs - logs.max()).sum(axis=0).cumsum()
    k = found.parameters["k"]
    levels = np.array([0.5, 0.025, 0.975])
    # Four standard errors of a quantile's level, if a quarter of the 2,000 particles are effective.
    errors = np.interp([k.estimate, k.low, k.high], rates, below / below[-1]) - levels
    assert (np.abs(errors) < 4 * np.sqrt(levels * (1 - levels) / 500)).all()


def test_effective_ancestors():
    genealogy = Genealogy(4)
    for time, parents in enumerate([[0, 0, 1, 2], [0, 1, 2, 2], [0, 1, 2, 3]]):
        genealogy.begin_step(time)
        genealogy.resample(np.array(parents))
    found = [genealogy.effective_ancestors(np.full(4, 0.25), since) for since in (-np.inf, 1, 2)]
    assert found == pytest.approx([2, 8 / 3, 4])


@pytest.mark.parametrize("kind", ["kalman", "particle"])
@pytest.mark.parametrize("first_day", [0, 1])
def test_the_likelihood_is_continuous_as_the_doubt_vanishes(kind, first_day):
    model = SCHOOL | {"initial": {"I": 1, "B": 1}}
    data = BEDS.assign(day=BEDS["day"] - 1 + first_day)
    options = {"filter": kind, "drift": [], "noise": {"B": 0.3}, "parameters": {"beta": 4}}
    sure, nearly = (epiloop.track(model, data, observe={"B": "B"}, doubt=d, **options) for d in (0, 1e-9))
    assert nearly.log_likelihood == pytest.approx(sure.log_likelihood, abs=1e-5)
    assert not says(nearly, "starts from")


@pytest.mark.parametrize("kind", ["kalman", "particle"])
def test_the_likelihood_is_that_of_the_stated_start_when_the_estimates_begin_elsewhere(kind):
    ill = epiloop.simulate("sir", 12, parameters={"I": 20_000}).I.values.round()
    data = pd.DataFrame({"day": range(13), "I": ill})[1:]
    options = {"observe": {"I": "I"}, "filter": kind, "drift": [], "noise": {"I": 0.1}, "doubt": 0.2}
    wrong, right = (epiloop.track("sir", data, parameters={"I": each}, **options) for each in (200, 20_000))
    assert says(wrong, "starts from")
    assert wrong.states["I"].low < ill[-1] < wrong.states["I"].high
    # A start a hundredfold too low is hundreds of standard deviations away.
    assert wrong.log_likelihood < right.log_likelihood - 100


def seirp_reports(seed, every=1):
    def rates(y, t):
        s, e, i, r, _ = y
        new = ((0.5 if t < 35 else 0.22) * e + 0.005 * i) * s / 84e6
        return [
            0.001 * r - new,
            new - 0.13 * e,
            0.05 * e - 0.12 * i,
            0.08 * e + 0.1 * i - 0.001 * r,
            0.02 * i,
        ]

    path = odeint(rates, [84e6 - 20, 20, 0, 0, 0], np.arange(85), rtol=1e-9, hmax=0.5)[:, 2:]
    noisy = path * np.random.default_rng(seed).normal(1, 0.05, path.shape)
    return pd.DataFrame(noisy.round(), columns=[*"IRP"]).assign(day=range(85))[::every]


@pytest.mark.parametrize("every", [1, 7])
@pytest.mark.parametrize(
    ("drift", "is_open"),
    [
        # The reports show kappa * E and rho * E, so E is known only while one of the two rates is.
        ("alpha_e,alpha_i,kappa,rho,beta,mu,gamma", True),
        ("alpha_e,kappa,rho", True),
        ("alpha_e,alpha_i", False),
        ("alpha_e,beta,mu", False),
        ("alpha_e,rho", False),
    ],
)
def test_a_drifting_set_that_leaves_states_undetermined_says_so(drift, is_open, every):
    options = {"observe": {name: name for name in "IRP"}, "parameters": {"E": 20, "alpha_e": 0.5}}
    for seed in range(2):
        found = epiloop.track("seirp", seirp_reports(seed, every), drift=drift, **options)
        assert says(found, "leave S, E undetermined") == says(found, "undetermined") == is_open


@pytest.mark.parametrize("rate", [5, 100])
def test_the_particles_take_steps_that_suit_a_short_stay(rate):
    flows = {"enter": {"from": "A", "to": "I", "rate": 0.1}, "leave": {"from": "I", "rate": rate}}
    model = {"compartments": ["A", "I"], "initial": {"A": 1e9}, "flows": flows}
    days = np.arange(1, 7)
    exact = 1e9 * 0.1 / (rate - 0.1) * (np.exp(-0.1 * days) - np.exp(-rate * days))
    data = pd.DataFrame({"day": days, "I": exact.round()})
    options = {"filter": "particle", "particles": 20, "drift": [], "doubt": 0, "noise": {"I": 0.2}}
    found = epiloop.track(model, data, observe={"I": "I"}, **options)
    assert says(found, "too fast") == (rate == 100)
    # The manual's 7%, and four times the Poisson error of ten million people.
    assert rate == 100 or found.states["I"].estimate == pytest.approx(exact[-1], rel=0.072 + 4 * 3e-4)

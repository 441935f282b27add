"""The stochastic engines against closed forms and master equations. A 5% error in a rate fails each kind of test."""

import itertools

import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

import epiloop

ENGINES = ("exact", "binomial", "hybrid")


def run(model, days, engine, runs, **options):
    return epiloop.simulate(model, days, engine=engine, runs=runs, seed=1, **options)


def is_distributed_as(values, probabilities):
    """A chi-squared test of whole numbers against the probability of 0, 1, 2, ..., with rare values pooled."""
    expected = np.asarray(probabilities) * np.size(values)
    found = np.bincount(np.ravel(values).astype(int), minlength=len(expected))
    common = np.flatnonzero(expected > 8)
    rest = np.size(values) - expected[common].sum()
    misfit = ((found[common] - expected[common]) ** 2 / expected[common]).sum()
    misfit += (np.size(values) - found[common].sum() - rest) ** 2 / max(rest, 1)
    return stats.chi2.sf(misfit, len(common)) > 1e-3


def has_law(values, law):
    values = np.ravel(values)
    return abs(values.mean() - law.mean()) < 3.5 * law.std() / len(values) ** 0.5 and (
        abs(values.var() / law.var() - 1) < 4 * (2 / len(values)) ** 0.5
    )


def decay(rate, people, **more):
    flows = {"leave": {"from": "X", "to": "Y", "rate": rate}}
    return {"compartments": ["X", "Y"], "initial": {"X": people}, "flows": flows} | more


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("seeded", [1, 3])
def test_probability_of_early_extinction(engine, seeded):
    # Infection stops at 60 cases, from where extinction is out of the question, to keep the runs short.
    model = {"extends": "sir", "flows": {"recovery": {"rate": "gamma * (I < 60)"}}}
    model["flows"]["infection"] = {"rate": "beta * contact(I) * (I < 60)"}
    values = {"I": seeded, "beta": 0.2, "gamma": 0.1}
    options = {"step": 0.25} if engine == "binomial" else {"step": 50} if engine == "hybrid" else {}
    count = 6000 if engine == "binomial" else 30_000
    runs = run(model, 100, engine, count, every=100, parameters=values, **options)
    probability = 0.5
    if (
        engine == "binomial"
    ):  # in steps, a case infects a Poisson number in each of a geometric number of steps
        stays = np.exp(-0.1 * 0.25)
        probability = optimize.brentq(
            lambda q: (1 - stays) / (np.exp(0.2 * 0.25 * (1 - q)) - stays) - q, 0, 0.9
        )
    probability **= seeded
    assert (
        abs(runs["outbreak.extinct"].mean() - probability)
        < 3.2 * (probability * (1 - probability) / count) ** 0.5
    )


def final_sizes(susceptible, beta, gamma):
    """The probability of each number ever infected, from the chain of jumps that starts with one infective."""
    people = susceptible + 1
    visits, found = np.zeros((people, people + 2)), np.zeros(people + 1)
    visits[susceptible, 1] = 1
    for s, i in itertools.product(range(susceptible, -1, -1), range(people, 0, -1)):
        infects = beta * s / people / (beta * s / people + gamma)
        visits[s, i - 1] += visits[s, i] * (1 - infects)
        visits[max(s - 1, 0), i + 1] += visits[s, i] * infects
    found[people - np.arange(people)] = visits[:, 0]
    return found


@pytest.mark.parametrize("engine", ["exact", "hybrid"])
def test_final_size_of_a_small_population(engine):
    values = {"population": 20, "I": 1, "beta": 2, "gamma": 1}
    options = {"step": 100} if engine == "hybrid" else {}
    sizes = run("sir", 100, engine, 60_000, every=100, parameters=values, **options)["outbreak.size"]
    assert is_distributed_as(sizes, final_sizes(19, 2, 1))
    assert not is_distributed_as(sizes, final_sizes(19, 2.1, 1))


def test_binomial_steps_give_the_chain_binomial_of_reed_and_frost():
    values = {"population": 12, "I": 1, "beta": 1.8, "gamma": 20}
    sizes = run("sir", 12, "binomial", 60_000, step=1, every=12, parameters=values)["R"][:, -1]

    def law(beta):
        found, pending = np.zeros(13), [(11, 1, 1.0)]
        while pending:
            s, i, probability = pending.pop()
            new = stats.binom.pmf(np.arange(s + 1), s, 1 - np.exp(-beta * i / 12)) * probability
            found[12 - s] += new[0]
            pending += [(s - k, k, new[k]) for k in range(1, s + 1)]
        return found

    assert is_distributed_as(sizes, law(1.8))


def test_leaps_keep_the_whole_distribution_of_a_nonlinear_chain():
    """SIS among 4,000 is large enough to leap, and small enough for its master equation."""
    people, i = 4000, np.arange(4001.0)
    up, down = 0.6 * i * (people - i) / people, 0.2 * i

    def derivatives(_, p):
        return np.r_[0, (up * p)[:-1]] + np.r_[(down * p)[1:], 0] - (up + down) * p

    probabilities = integrate.solve_ivp(derivatives, (0, 2), 1.0 * (i == 1500), rtol=1e-7, atol=1e-12).y[
        :, -1
    ]
    values = {"population": people, "I": 1500, "beta": 0.6, "gamma": 0.2}
    assert is_distributed_as(
        run("sis", 2, "exact", 12_000, every=2, parameters=values)["I"][:, -1], probabilities
    )


def test_leaps_among_a_hundred_million():
    left = run(decay(0.3, 10**8), 2, "exact", 300)["X"]
    assert has_law(left[:, 1], stats.binom(10**8, np.exp(-0.3)))
    assert has_law(left[:, 2], stats.binom(10**8, np.exp(-0.6)))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("0.1 * (1 + sin(t))", 0.1 * (11 - np.cos(10))),
        ("0.02 * t", 1.0),
        ("where(t > 3.21 and t < 3.22, 70, 0)", 0.7),
        ("exp(-(t - 6)^2 / 0.08)", (0.08 * np.pi) ** 0.5),
    ],
)
@pytest.mark.parametrize("people", [3, 900])
@pytest.mark.filterwarnings("ignore:steps of")
def test_rates_that_vary_in_time(engine, rate, integral, people):
    left = run(decay(rate, people), 10, engine, 8000 if people == 3 else 400, every=10)["X"][:, -1]
    assert has_law(left, stats.binom(people, np.exp(-integral)))


@pytest.mark.parametrize("engine", ENGINES)
def test_erlang_stages_and_competing_exits(engine):
    model = decay(0.2, 500, compartments=["X", "Y", "Z"])
    model["flows"]["leave"]["stages"] = 3
    model["flows"]["die"] = {"from": "X", "to": "Z", "rate": 0.05}
    options = {"step": 0.004} if engine == "binomial" else {}
    end = run(model, 6, engine, 400, every=6, **options).isel(day=-1)
    stay = stats.gamma(3, scale=5 / 3)
    assert has_law(end["X"], stats.binom(500, stay.sf(6) * np.exp(-0.3)))
    assert has_law(end["Y"], stats.binom(500, stay.expect(lambda t: np.exp(-0.05 * t), ub=6)))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("people", [40, 40_000])
def test_travel_between_groups(engine, people):
    trips = np.array([[0, 0.1, 0.02, 0.2], [0.3, 0, 0, 0], [0, 0.1, 0, 0.05], [0, 0, 0, 0]])
    place = {"groups": list("abcd"), "mixing": "within", "movement": {"trips": {"matrix": trips}}}
    model = {"compartments": ["X"], "initial": {"X": {"a": people}}, "strata": {"place": place}}
    options = {"step": 0.005} if engine == "binomial" else {}
    end = run(model, 3, engine, 300, every=3, **options)["X"].isel(day=-1).to_numpy()
    assert (end.sum(axis=1) == people).all()
    for found, probability in zip(end.T, linalg.expm(3 * (trips - np.diag(trips.sum(1))))[0], strict=True):
        law = stats.binom(people, probability)
        if people > 1000 and engine != "exact":
            # Four standard errors, and the bias of a binomial step: its length times the largest exit rate.
            allowed = 4 * law.std() / np.sqrt(300) + 0.005 * 0.32 * law.mean()
            assert found.mean() == pytest.approx(law.mean(), abs=min(allowed, 0.008 * law.mean()))
        else:
            assert has_law(found, law)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ["sir", "seirs", "sijrd", "two-strain"])
def test_the_mean_approaches_the_ode(engine, name):
    values = {"I": 5000} if name in ("sir", "seirs", "sijrd") else {}
    expected = epiloop.simulate(name, 60, parameters=values)
    options = {"step": 0.01} if engine == "binomial" else {}
    found = run(name, 60, engine, 4 if name == "sijrd" else 40, parameters=values, **options).mean("run")
    for column in epiloop.load(name).compartments:
        allowed = 0.1 if name == "two-strain" else 0.012
        assert abs(found[column] - expected[column]).max() <= allowed * expected[column].max()


def test_binomial_error_halves_with_the_step():
    values = {"population": 10**12, "I": 10**9}
    expected = epiloop.simulate("sir", 30, parameters=values)["I"][-1]
    errors = [
        run("sir", 30, "binomial", 1, parameters=values, step=h)["I"][0, -1] - expected for h in (0.2, 0.1)
    ]
    assert float(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)


def test_hybrid_is_deterministic_when_large_and_dies_out_in_a_trough():
    values = {"population": 10**9, "I": 10**6, "R": 10**6}
    found = run("sir", 60, "hybrid", 3, parameters=values)
    assert (found["I"] == found["I"][0]).all()
    assert found["I"][0].values == pytest.approx(
        epiloop.simulate("sir", 60, parameters=values)["I"], rel=1e-5
    )
    # From a million, pure decay is over by day t with the probability (1 - exp(-t))^1,000,000.
    gone = run(decay(1, 10**6), 14, "hybrid", 3000, every=14)["X"][:, -1] == 0
    assert has_law(gone * 1.0, stats.bernoulli((1 - np.exp(-14)) ** 1e6))


def test_overdispersion_is_gamma_noise_on_infection_alone():
    values = {"population": 10**12, "I": 10**8, "beta": 0.01, "gamma": 0.01}
    runs = run("sir", 1, "binomial", 8000, parameters=values, overdispersion=0.2, step=0.5).isel(day=-1)
    factor = (10**12 - 10**8 - runs["S"]) / 10**6
    assert stats.kstest(factor, stats.gamma(5, scale=0.2).cdf).pvalue > 1e-3
    assert runs["R"].std() / runs["R"].mean() < 0.01


def test_a_discrete_model_takes_its_rates_as_probabilities():
    left = run(decay(0.4, 200, time="discrete"), 3, "binomial", 3000)["X"][:, -1]
    assert has_law(left, stats.binom(200, 0.6**3))

"""Many small outbreaks are run at once, as separate groups or as copies of one graph."""

import itertools
import math

import numpy as np
import pytest
from monte_carlo import assert_share, assert_within_error
from scipy import linalg, optimize, sparse, stats

import epiloop

# Row i holds the weights of those who can infect node i.
WEIGHTS = np.array([[0, 2, 0, 0.5], [1, 0, 1, 0], [3, 0.5, 0, 0], [0, 0, 1.5, 0]])


def towns(count, size, seeds, **parameters):
    return {
        "extends": "sir",
        "population": count * size,
        "parameters": parameters,
        "initial": {"I": count * seeds},
        "strata": {"town": {"groups": count, "mixing": "within"}},
    }


def copies(base, matrix, count, **more):
    """The first node of each copy is infected."""
    graph = sparse.kron(sparse.eye_array(count), matrix, format="csr")
    seeds = list(range(0, graph.shape[0], len(matrix)))
    return {"extends": base, "network": {"graph": graph, "initial": {"I": seeds}}, **more}


def fits(observed, probabilities):
    return (
        stats.chisquare(observed, np.divide(probabilities, sum(probabilities)) * sum(observed)).pvalue > 0.001
    )


@pytest.mark.parametrize(("engine", "seeds"), [("network", 1), ("agents", 2)])
def test_the_chance_of_early_extinction(engine, seeds):
    count, size = 12_000, 250

    def probability(r0):
        """Of ending before 30 cases, with the depletion of susceptibles."""
        reach = np.zeros((31, 32))
        reach[seeds, seeds] = 1
        for cases, infected in itertools.product(range(seeds, 30), range(30, 0, -1)):
            spread = 1 / (1 + size / (r0 * (size - cases)))
            reach[cases + 1, infected + 1] += reach[cases, infected] * spread
            reach[cases, infected - 1] += reach[cases, infected] * (1 - spread)
        return reach[:30, 0].sum()

    model = towns(count, size, seeds, beta=2.5, gamma=1)
    final = epiloop.simulate(model, 60, every=60, engine=engine, seed=1)["R"][-1]
    found, error = float((final < 30).mean()), 3 * math.sqrt(0.25 * 0.75 / count)
    assert probability(2.5) == pytest.approx(2.5**-seeds, abs=0.012)
    assert found == pytest.approx(probability(2.5), abs=error)
    assert found != pytest.approx(probability(2.5 * 1.05), abs=error)


def final_sizes(others, pair_rate, escape):
    """Ball's triangular equations. `escape` is the Laplace transform of the infectious period."""
    probabilities = []
    for k in range(others + 1):
        phi = escape(pair_rate * (others - k))
        earlier = sum(math.comb(others - j, k - j) * p / phi ** (j + 1) for j, p in enumerate(probabilities))
        probabilities.append((math.comb(others, k) - earlier) * phi ** (k + 1))
    return probabilities


def test_final_sizes_in_a_small_population_that_mixes_evenly():
    final = epiloop.simulate(towns(40_000, 6, 1, beta=2, gamma=1), 60, every=60, engine="agents", seed=2)[
        "R"
    ][-1]
    observed = np.bincount(final.astype(int))[1:]
    assert fits(observed, final_sizes(5, 2 / 6, lambda s: 1 / (1 + s)))
    assert not fits(observed, final_sizes(5, 2.1 / 6, lambda s: 1 / (1 + s)))


@pytest.mark.parametrize(
    ("dwell", "escape"),
    [
        ("fixed", lambda s: math.exp(-2 * s)),
        ({"distribution": "gamma", "cv": 0.5}, lambda s: (1 + s / 2) ** -4),
    ],
)
def test_final_sizes_on_a_complete_graph_with_a_dwell_time(dwell, escape):
    more = {"parameters": {"beta": 0.2, "gamma": 0.5}, "flows": {"recovery": {"dwell": dwell}}}
    people = epiloop.follow(copies("sir", 1 - np.eye(5), 25_000, **more), 40, seed=3).people
    observed = np.bincount((people["at_end"] == "R").to_numpy().reshape(-1, 5).sum(axis=1))[1:]
    assert fits(observed, final_sizes(4, 0.2, escape))
    assert not fits(observed, final_sizes(4, 0.21, escape))


def chain(beta, gamma, time):
    """The probability of each of the 2^n states of SIS, from node 0 alone. Bit i is node i."""
    rates = np.zeros((16, 16))
    for state, node in itertools.product(range(16), range(4)):
        infected = (state >> np.arange(4)) & 1
        rates[state, state ^ (1 << node)] = gamma if infected[node] else beta * WEIGHTS[node] @ infected
    return linalg.expm((rates - np.diag(rates.sum(axis=1))) * time)[1]


def test_a_weighted_directed_graph_follows_its_markov_chain():
    model = copies("sis", WEIGHTS, 40_000, parameters={"beta": 0.5, "gamma": 0.4})
    infected = (epiloop.follow(model, 3, seed=4).people["at_end"] == "I").to_numpy().reshape(-1, 4)
    observed = np.bincount(infected @ (1 << np.arange(4)), minlength=16)
    assert fits(observed, chain(0.5, 0.4, 3))
    assert not fits(observed, chain(0.525, 0.4, 3))
    assert not fits(observed, chain(0.5, 0.42, 3))


def test_the_mean_field_of_the_same_file_lies_above_the_chain():
    count = 20_000
    model = {
        "extends": "network-sis",
        "parameters": {"beta": 0.5, "gamma": 0.4},
        "initial": {"I": {"node": [count, 0, 0, 0]}},
        "strata": {
            "node": {"contacts": {"links": {"values": WEIGHTS.tolist(), "transpose": False}}},
            "copy": {"groups": count, "mixing": "within"},
        },
        "population": 4 * count,
    }
    found = epiloop.simulate(model, 3, every=3, engine="network", seed=5)["I"][-1].mean("copy").to_numpy()
    model["strata"]["copy"]["groups"], model["population"] = 1, 4
    model["initial"]["I"]["node"][0] = 1
    mean_field = epiloop.simulate(model, 3)["I"][-1, :, 0].to_numpy()
    exact = chain(0.5, 0.4, 3) @ ((np.arange(16)[:, None] >> np.arange(4)) & 1)
    assert_share(found, exact, count)
    assert (mean_field > found + 0.02).all()


def test_the_final_size_on_a_random_graph_is_that_of_percolation():
    model = {
        "extends": "sir",
        "population": 200_000,
        "parameters": {"beta": 0.025},
        "initial": {"I": 200},
        "network": {"generate": "random", "degree": 10},
    }
    passed = 0.025 / (0.025 + 0.1)
    expected = optimize.brentq(lambda z: 1 - z - 0.999 * math.exp(-10 * passed * z), 0.1, 1)
    # The final size is asymptotically normal. Its variance is that of even mixing, with the variance of the
    # probability that a case infects a given neighbour, which is 1 - exp(-beta T) for a stay T.
    spread = 1 - 2 * 0.1 / (0.1 + 0.025) + 0.1 / (0.1 + 2 * 0.025) - passed**2
    left = 1 - expected
    variance = expected * left * (1 + 10**2 * spread * left) / (1 - 10 * passed * left) ** 2
    found = epiloop.simulate(model, 400, seed=6)["R"][-1] / 200_000
    assert_within_error(found, expected, math.sqrt(variance / 200_000))


@pytest.mark.parametrize(
    ("name", "cv", "law"),
    [
        ("gamma", 0.5, stats.gamma(4, scale=10 / 4)),
        ("gamma", 2, stats.gamma(0.25, scale=40)),
        ("lognormal", math.sqrt(math.e - 1), stats.lognorm(1, scale=10 / math.sqrt(math.e))),
        ("weibull", math.sqrt(4 / math.pi - 1), stats.weibull_min(2, scale=20 / math.sqrt(math.pi))),
    ],
)
def test_dwell_times_have_their_distribution(name, cv, law):
    model = {
        "extends": "sir",
        "population": 100_000,
        "initial": {"I": 100_000},
        "flows": {"recovery": {"dwell": {"distribution": name, "cv": cv}}},
    }
    result = epiloop.simulate(model, 40, seed=7)
    # The 99.9% point of the Kolmogorov distribution bounds the gap on all days at once.
    allowed = stats.kstwobign.isf(0.001) / math.sqrt(100_000)
    assert result["R"].to_numpy() / 100_000 == pytest.approx(law.cdf(result["day"]), abs=allowed)


def test_a_stay_keeps_its_progress_when_its_rate_changes_and_splits_by_rates():
    model = {
        "extends": "sird",
        "population": 20_000,
        "initial": {"I": 20_000},
        "parameters": {"gamma": 0.075, "mu": 0.025},
        "flows": {"recovery": {"dwell": "fixed"}, "death": {"dwell": "fixed"}},
        "changes": [{"at": 4, "scale": {"gamma": 2, "mu": 2}}],
    }
    result = epiloop.simulate(model, 8, seed=8)
    assert list(result["I"]) == [20_000] * 7 + [0, 0]
    assert_share(result["D"][-1] / 20_000, 0.25, 20_000)


@pytest.mark.parametrize("step", [None, 1])
def test_timed_contacts_infect_only_while_they_last(tmp_path, step):
    count, rows = 15_000, ["time,end,from,to"]
    for pair in range(count):
        # Two spells overlap, so a pair spends 9 hours together.
        rows += [f"{start},{end},{2 * pair},{2 * pair + 1}" for start, end in ((6, 10), (8, 12), (30, 33))]
    (tmp_path / "met.csv").write_text("\n".join(rows))
    network = {"file": str(tmp_path / "met.csv"), "time_unit": "hours", "period": 3}
    network["initial"] = {"I": list(range(0, 2 * count, 2))}
    model = {"extends": "si", "parameters": {"beta": 1.5}, "network": network}
    left = epiloop.simulate(model, 4, seed=9, step=step)["S"].to_numpy() / count
    assert_share(left, np.exp(-1.5 * np.array([0, 6, 9, 9, 15]) / 24), count)
    assert left[2] == left[3]


def test_a_lattice_in_steps_is_a_cellular_automaton():
    """With certain infection and one day of illness, the infected form a growing diamond."""
    model = {
        "compartments": ["S", "I", "R"],
        "time": "discrete",
        "population": 21 * 21,
        "flows": {
            "infection": {"from": "S", "to": "I", "rate": "contact(I) >= 1"},
            "recovery": {"from": "I", "to": "R", "rate": 1},
        },
        "network": {"generate": "lattice", "initial": {"I": [220]}},
    }
    outbreak = epiloop.follow(model, 10, seed=0)
    assert list(outbreak.counts["I"]) == [1, *range(4, 44, 4)]
    for row in outbreak.infections.itertuples():
        assert abs(row.person // 21 - 10) + abs(row.person % 21 - 10) == row.day
        assert abs(row.by // 21 - 10) + abs(row.by % 21 - 10) == row.day - 1
        assert abs(row.person - row.by) in (1, 21)


def test_a_glider_crosses_a_wrapped_lattice():
    glider = [1, 10, 16, 17, 18]
    model = {
        "compartments": ["off", "on"],
        "time": "discrete",
        "population": 64,
        "flows": {
            "birth": {"from": "off", "to": "on", "rate": "contact(on) == 3"},
            "death": {"from": "on", "to": "off", "rate": "contact(on) < 2 or contact(on) > 3"},
        },
        "network": {"generate": "lattice", "degree": 8, "wrap": True, "initial": {"on": glider}},
    }
    ends = epiloop.follow(model, 36, seed=0).people["at_end"]
    assert list(ends.index[ends == "on"]) == [cell + 9 for cell in glider]

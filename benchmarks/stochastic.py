"""The exact engine against rebop, and the binomial engine against epydemix: python benchmarks/stochastic.py

Each uses one core, on the same model and the same reports. Times are processor time after a first, warming run.
"""

import time

import numpy as np
from measuring import hardware, installed, report

import epiloop

ROUNDS, DAYS, GROUPS = 5, 365, 16
BETA, SIGMA, GAMMA = 0.3, 0.25, 0.1


def contest(ours, theirs):
    """Seconds a run for each side in each round, once their final sizes and peaks are seen to agree."""
    seconds, results = ([], []), ([], [])
    for seed in range(ROUNDS + 1):
        for side, work in enumerate((ours, theirs)):
            began = time.process_time()
            results[side].append(work(seed))
            seconds[side].append((time.process_time() - began) / len(results[side][-1]))
    a, b = (np.concatenate(each) for each in results)
    scores = (a.mean(0) - b.mean(0)) / np.sqrt(a.var(0) / len(a) + b.var(0) / len(b))
    for name, mine, other, score in zip(("final size", "peak"), a.mean(0), b.mean(0), scores, strict=True):
        print(f"  mean {name}: {mine:,.0f} against {other:,.0f}, {abs(score):.1f} standard errors apart")
    if abs(scores).max() > 4:
        raise SystemExit("the results disagree")
    return np.array(seconds[0][1:]), np.array(seconds[1][1:]), a[:, 0].mean()


def exact(people, seeded, runs, target=None):
    import rebop

    model = epiloop.load({"extends": "sir", "population": people, "initial": {"I": seeded}})
    peer = rebop.Gillespie()
    peer.add_reaction(BETA / people, ["S", "I"], ["I", "I"])
    peer.add_reaction(GAMMA, ["I"], ["R"])

    def ours(seed):
        found = epiloop.simulate(model, DAYS, engine="exact", runs=runs, seed=seed, workers=1)
        return np.c_[found["R"][:, -1], found["I"].max("day")]

    def theirs(seed):
        # Its compiled core, since building a Dataset for each run would outweigh a small one.
        peer.gillespie.set_init({"S": people - seeded, "I": seeded})
        options = {"params": {}, "sparse": None, "var_names": None}
        found = [peer.gillespie.run(DAYS, DAYS, seed=seed * runs + at, **options)[1] for at in range(runs)]
        return np.array([(each["R"][-1], max(each["I"])) for each in found])

    print(f"exact SIR, {people:,} people, {runs:,} runs")
    mine, other, size = contest(ours, theirs)
    events = 2 * size - seeded
    report("  epiloop, an event", mine / events * 1e9, " ns")
    report("  rebop, an event", other / events * 1e9, " ns")
    report("  faster than rebop", other / mine, "×", at_least=target)


def binomial():
    from epydemix import EpiModel
    from epydemix.population import Population

    at = np.arange(GROUPS)
    sizes, seeded = 1_000_000 - 40_000 * at, np.full(GROUPS, 100)
    mixing = np.exp(-abs(at[:, None] - at) / 3) * sizes
    contacts, names = mixing / mixing.sum(axis=1).mean(), [f"g{each}" for each in at]
    model = epiloop.load(
        {
            "compartments": list("SEIR"),
            "initial": {"I": seeded.tolist()},
            "flows": {
                "infection": {"from": "S", "to": "E", "rate": f"{BETA} * contact(I)"},
                "onset": {"from": "E", "to": "I", "rate": SIGMA},
                "recovery": {"from": "I", "to": "R", "rate": GAMMA},
            },
            # The peer always reports each flow.
            "outputs": {"infected": "infection", "fell_ill": "onset", "recovered": "recovery"},
            "strata": {"age": {"groups": names, "population": sizes.tolist(), "contacts": {"all": contacts}}},
        }
    )
    population = Population()
    population.add_population(sizes, names)
    population.add_contact_matrix(contacts)
    peer = EpiModel(compartments=list("SEIR"))
    peer.set_population(population)
    peer.add_transition("S", "E", params=(BETA, "I"), kind="mediated")
    peer.add_transition("E", "I", params=SIGMA, kind="spontaneous")
    peer.add_transition("I", "R", params=GAMMA, kind="spontaneous")
    start = {"S": sizes - seeded, "E": 0 * seeded, "I": seeded, "R": 0 * seeded}

    def ours(seed):
        found = epiloop.simulate(model, DAYS, engine="binomial", step=1, runs=100, seed=seed, workers=1)
        return np.c_[found["R"].values[:, -1].sum(axis=1), found["I"].values.sum(axis=2).max(axis=1)]

    def theirs(seed):
        found = peer.run_simulations("2021-01-01", "2021-12-31", start, Nsim=10, dt=1.0, rng=seed)
        stacked = found.get_stacked_compartments()
        return np.c_[stacked["R_total"][:, -1], stacked["I_total"].max(axis=1)]

    print(f"binomial SEIR, {GROUPS} age groups, {DAYS} steps of a day")
    mine, other, _ = contest(ours, theirs)
    report("  epiloop, a run", mine * 1e3, " ms")
    report("  epydemix, a run", other * 1e3, " ms")
    report("  faster than epydemix", other / mine, "×", at_least=50)


if __name__ == "__main__":
    print(hardware())
    if installed("rebop"):
        exact(1_000_000, 100, 10, target=1.5)
        exact(10_000, 20, 300)
        exact(1000, 10, 1000, target=1.5)
        for runs in (127, 64, 16):
            exact(1000, 10, runs)
    if installed("epydemix"):
        binomial()

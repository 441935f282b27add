"""Single people on one core: a graph against EoN, agents against epiworldpy and Starsim, and ten million agents.

Every time among agents includes making the people. On the graph, both tools start from one that they have loaded.
The peers among agents move in daily steps, so epiloop runs twice: event by event, and in the same daily steps.
"""

import math
import sys

import numpy as np
from measuring import hardware, in_new_process, in_turns, installed, report, seconds

import epiloop

NODES, PEOPLE, DAYS = 100_000, 200_000, 100
CONTACTS, TRANSMISSION, RECOVERY, SEEDED = 10, 0.03, 0.1, 0.005
COUNTRY = {
    "extends": "seir",
    "population": 10_000_000,
    "initial": {"I": 50_000},
    "parameters": {"beta": 0.025},
    "agents": {"layers": {"household": {}, "school": {}, "work": {}, "community": {}}},
}


def race(contenders, people):
    """Each contender takes a seed, and gives the susceptible and the infected by day. The first run warms up."""
    found = {name: [] for name in contenders}
    turns = {
        name: lambda name=name: found[name].append(contenders[name](len(found[name]))) for name in contenders
    }
    in_turns(turns, 1)
    times = in_turns(turns, 5)
    outcomes = {}
    for name, runs in found.items():
        outcomes[name] = np.mean([(1 - left[-1] / people, max(ill) / people) for left, ill in runs], axis=0)
        report("  {}: {:.1%} infected, peak {:.1%}".format(name, *outcomes[name]), times[name], " s")
    return times, outcomes


def judge(times, outcomes, own, peer, target, peak_within=0.01):
    if (np.abs(outcomes[own] - outcomes[peer]) > (0.01, peak_within)).any():
        raise SystemExit(f"{own} and {peer} disagree")
    report(f"  {peer} over {own}", np.divide(times[peer], times[own]), "x", at_least=target)


def with_epiloop(model, engine):
    def run(seed):
        result = epiloop.simulate(model, DAYS, engine=engine, seed=seed, workers=1)
        return result["S"].to_numpy(), result["I"].to_numpy()

    return run


def on_a_graph():
    import networkx as nx

    print(f"SIR on a random graph of {NODES:,} nodes, with a mean degree of {CONTACTS}")
    graph = nx.fast_gnp_random_graph(NODES, CONTACTS / (NODES - 1), seed=0)
    model = {"extends": "sir", "parameters": {"beta": TRANSMISSION}, "initial": {"I": NODES * SEEDED}}
    model = epiloop.load(model | {"network": {"graph": graph}})
    epiloop.simulate("sir", 1, engine="network")
    report(
        "  epiloop's loading of the NetworkX graph, once", [seconds(lambda: epiloop.simulate(model, 0))], " s"
    )

    def with_eon(seed):
        import EoN

        _, left, ill, _ = EoN.fast_SIR(graph, TRANSMISSION, RECOVERY, rho=SEEDED, tmax=DAYS)
        return left, ill

    contenders = {"epiloop": with_epiloop(model, "network")} | ({"EoN": with_eon} if installed("EoN") else {})
    found = race(contenders, NODES)
    if "EoN" in contenders:
        judge(*found, "epiloop", "EoN", 50)


def with_epiworldpy(seed):
    from epiworldpy.epimodels import ModelSIRCONN

    model = ModelSIRCONN("SIR", PEOPLE, SEEDED, CONTACTS, TRANSMISSION, RECOVERY)
    model.verbose_off()
    model.run(DAYS, seed + 1)
    return np.reshape(model.get_db().get_hist_total()["counts"], (-1, 3)).T[:2]


def with_starsim(seed):
    import starsim as ss

    # No one transmits on the day of their infection, so that day is added to the stay, and left out of the count.
    stay = ss.expon(loc=1, scale=-1 / math.log(1 - RECOVERY))
    disease = ss.SIR(beta=ss.probperday(TRANSMISSION), init_prev=SEEDED, dur_inf=stay, p_death=0)
    network = ss.RandomNet(n_contacts=CONTACTS)
    clock = {"start": ss.days(0), "stop": ss.days(DAYS), "dt": ss.days(1)}
    run = ss.Sim(
        n_agents=PEOPLE, diseases=disease, networks=network, rand_seed=seed, verbose=0, **clock
    ).run()
    left = np.array(run.results.sir.n_susceptible)
    return left, np.array(run.results.sir.n_infected) + np.diff(left, prepend=left[0])


def among_agents():
    print(f"SIR among {PEOPLE:,} agents with {CONTACTS} contacts a day, for {DAYS} days")
    model = {
        "extends": "sir",
        "population": PEOPLE,
        "initial": {"I": PEOPLE * SEEDED},
        "parameters": {"beta": TRANSMISSION},
        "agents": {"layers": {"community": {"contacts": CONTACTS, "weekend": 1}}},
    }
    daily = model | {"time": "discrete", "flows": {"infection": {"rate": "1 - exp(-beta * contact(I))"}}}
    contenders = {
        "epiloop by events": with_epiloop(epiloop.load(model), "agents"),
        "epiloop in steps": with_epiloop(epiloop.load(daily), "agents"),
    }
    peers = {"epiworldpy": (with_epiworldpy, 10), "starsim": (with_starsim, 20)}
    peers = {name: entry for name, entry in peers.items() if installed(name)}
    found = race(contenders | {name: run for name, (run, _) in peers.items()}, PEOPLE)
    for name, (_, target) in peers.items():
        judge(*found, "epiloop by events", name, target, peak_within=0.03)
        judge(*found, "epiloop in steps", name, target)


def ten_million():
    print(
        f"SEIR among ten million agents in households, schools, workplaces and the community, for {DAYS} days"
    )
    taken, megabytes, left = in_new_process(__file__, "country")
    report(f"  a new process: {1 - float(left) / 1e7:.0%} infected", [taken], " s", at_most=60)
    report("  its peak memory", [megabytes / 1000], " GB", at_most=4)


if __name__ == "__main__":
    if sys.argv[1:] == ["country"]:
        print(float(epiloop.simulate(COUNTRY, DAYS, seed=0)["S"][-1]))
    else:
        print(hardware())
        on_a_graph()
        among_agents()
        ten_million()

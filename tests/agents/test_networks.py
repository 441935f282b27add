"""Where graphs come from, and what is refused."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from monte_carlo import assert_mean, assert_share, assert_within_error

import epiloop
from epiloop.engines.agents.contacts.random_graphs import generate
from epiloop.model.toml.agent_schema import NetworkTable

CERTAIN = {"extends": "si", "parameters": {"beta": 20}}
PATH = [("a", "b"), ("b", "c"), ("c", "d")]


def reached(seed_node="b", **network):
    model = CERTAIN | {"network": network | {"initial": {"I": [seed_node]}}}
    return {(row.by, row.person) for row in epiloop.follow(model, 5, seed=0).infections.itertuples()}


def graph(count, **keys):
    return nx.from_scipy_sparse_array(
        generate(NetworkTable(**keys), count, np.random.default_rng(0), None).outward
    )


def test_every_source_gives_the_same_edges(tmp_path):
    (tmp_path / "edges.csv").write_text("from,to,weight\na,b,1\nb,c,2\nc,d,1\n")
    (tmp_path / "matrix.csv").write_text(",a,b,c,d\na,0,0,0,0\nb,1,0,0,0\nc,0,1,0,0\nd,0,0,1,0\n")
    forward = {("b", "c"), ("c", "d")}
    nx.write_edgelist(nx.DiGraph([("a", "b"), ("b", "c", {"weight": 2.5}), ("c", "d")]), tmp_path / "nx.txt")
    assert reached(file=str(tmp_path / "nx.txt"), directed=True) == forward
    frame = pd.DataFrame(PATH, columns=["source", "target"])
    for source in ({"file": str(tmp_path / "edges.csv")}, {"graph": frame}):
        assert reached(**source) == forward | {("b", "a")}
        assert reached(**source, directed=True) == forward
    assert reached(graph=nx.Graph(PATH)) == forward | {("b", "a")}
    assert reached(graph=nx.DiGraph(PATH)) == reached(file=str(tmp_path / "matrix.csv")) == forward
    assert reached(1, graph=np.eye(4, k=-1)) == {(1, 2), (2, 3)}


@pytest.mark.parametrize(
    "text",
    [
        "hour,from,to\n9,a,b\n10,b,c\n8,c,d\n",
        "Contacts in the ward;;\n;;\nHour;From;To\n9;a;b\n10;b;c\n8;c;d\n",
        "sep=;\nhours;i;j;duration\n9;a;b;1\n10;b;c;1\n8;c;d;1\n",
        "time,from,to\n2020-02-24 09:00,a,b\n2020-02-24 10:00,b,c\n2020-02-24 08:00,c,d\n",
    ],
)
@pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")
def test_times_keep_their_order_however_they_are_written(tmp_path, text):
    (tmp_path / "met.csv").write_text(text)
    network = {"file": str(tmp_path / "met.csv"), "period": 0, "initial": {"I": ["a"]}}
    model = CERTAIN | {"network": network, "flows": {"infection": {"rate": "500 * contact(I)"}}}
    infections = epiloop.follow(model, 3, seed=0).infections
    assert list(zip(infections["person"], infections["day"] * 24 // 1, strict=True)) == [("b", 9), ("c", 10)]


def test_generators_match_their_theory():
    degrees = np.array([degree for _, degree in graph(20_000, generate="random", degree=6).degree])
    # Each edge counts at both its ends, which doubles the variance of the mean.
    assert_within_error([degrees.mean(), degrees.var()], 6, np.sqrt(np.array([12, 12 + 2 * 6**2]) / 20_000))
    degrees = np.array([degree for _, degree in graph(20_000, generate="scale-free", degree=6).degree])
    for least in (4, 10, 20):
        assert_share((degrees >= least).mean(), 12 / (least * (least + 1)), 20_000)
    ring = graph(8000, generate="small-world", degree=6, rewire=0.2)
    # Each node has 3 triangles, which last if no edge is moved; the degree's variance is 3p(2 - p).
    triples = (30 + 3 * 0.2 * 1.8) / 2
    # For each node, 20 ordered pairs of triangles share an edge, and so have a covariance.
    variance = 3 * 0.8**3 * (1 - 0.8**3) + 20 * (0.8**5 - 0.8**6)
    error = 3 * np.sqrt(variance / 8000) / triples
    assert_within_error(nx.transitivity(ring), 3 * 3 * 0.8**3 / triples, error)
    for wrap in (False, True):
        grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 5, periodic=wrap), ordering="sorted")
        assert nx.utils.edges_equal(graph(15, generate="lattice", columns=5, wrap=wrap).edges, grid.edges)


def test_a_catalog_model_takes_its_people_from_the_network(cli_json, tmp_path):
    (tmp_path / "ring.txt").write_text("".join(f"{at} {(at + 1) % 3000}\n" for at in range(3000)))
    for model, seeds in (("sir", 3), ("network-sir", 30)):
        found = cli_json(
            "simulate", model, "--engine", "network", "--network", tmp_path / "ring.txt", "--days", 2
        )
        assert (found["columns"]["S"]["start"], found["columns"]["I"]["start"]) == (3000 - seeds, seeds)


def test_groups_given_as_shares_divide_the_nodes():
    ages = {"groups": ["young", "old"], "population": [0.25, 0.75]}
    model = {"extends": "sir", "initial": {"I": 0}, "strata": {"age": ages}}
    assert list(epiloop.simulate(model, 0, network=nx.path_graph(20))["S"][0]) == [5, 15]


def test_a_table_of_nodes_gives_groups_and_attributes(tmp_path):
    (tmp_path / "nodes.csv").write_text("id,ward,masked\na,east,0\nb,east,0\nc,west,1\nd,west,0\ne,west,0\n")
    model = CERTAIN | {
        "strata": {"ward": {"groups": ["east", "west"]}},
        "network": {"graph": nx.Graph(PATH), "nodes": str(tmp_path / "nodes.csv"), "initial": {"I": ["a"]}},
        "agents": {"attributes": {"masked": {"column": "masked"}}},
        "flows": {"infection": {"rate": "beta * (1 - masked) * contact(I)"}},
    }
    last = epiloop.simulate(model, 5, seed=0).isel(day=-1)
    assert (list(last["I"]), list(last["S"])) == ([2, 0], [0, 3])


def test_the_school_contacts_infect_only_in_school_hours(shared):
    file = shared / "data/networks/primaryschool.csv.gz"
    with pytest.warns(epiloop.EpiloopWarning, match="in seconds, and that a contact lasts 20 seconds"):
        outbreak = epiloop.follow("si", 4, network=file, parameters={"beta": 20, "I": 3}, seed=0)
    assert len(outbreak.people) == 242 and len(outbreak.infections) > 100
    listed = pd.read_csv(file, sep="\t")
    met = {(time, *sorted(pair)) for time, *pair in listed.iloc[:, :3].itertuples(index=False)}
    for row in outbreak.infections.itertuples():
        assert (row.day % 2 * 86_400 // 20 * 20, *sorted([int(row.by), int(row.person)])) in met


def test_normalized_weights_make_a_complete_graph_mix_evenly():
    model = {
        "extends": "si",
        "initial": {"I": 100},
        "network": {"graph": 7 - 7 * np.eye(500), "normalize": True},
    }
    found = epiloop.simulate(model, 5, parameters={"beta": 0.3}, runs=100, seed=0)["I"][:, -1]
    assert_mean(found.values, 500 / (1 + 4 * np.exp(-1.5)))


SMALL = {"extends": "sir", "population": 4, "initial": {"I": 1}}
ON_PATH = SMALL | {"network": {"graph": nx.Graph(PATH)}}
REFUSED = [
    (SMALL | {"initial": {"I": 0.5}}, "S047", "whole people.*--set I=1"),
    (SMALL | {"population": 1, "initial": {"I": 0.001}}, "S047", "population=10000"),
    (SMALL | {"population": 10.5}, "S047", "10.5"),
    (SMALL | {"population": 8e9}, "S047", "binomial"),
    (SMALL | {"network": {"graph": nx.Graph([(0, 1), (1, 9)])}}, "S042", 'edge to "9".*population = 3'),
    (SMALL | {"network": {"graph": nx.Graph(PATH), "nodes": [*"abcx"]}}, "S042", 'edge to "d".*add the node'),
    (SMALL | {"network": {"graph": np.eye(3)}}, "S042", "3 nodes, and the model 4"),
    (SMALL | {"network": {"graph": nx.Graph(PATH), "initial": {"I": ["z"]}}}, "S042", '"z", who is not'),
    (SMALL | {"network": {"graph": -np.ones((4, 4))}}, "S041", "negative"),
    (SMALL | {"network": {"graph": 3}}, "S041", "square matrix"),
    (SMALL | {"network": {"graph": nx.Graph()}}, "S041", "no nodes"),
    (SMALL | {"network": {}}, "S041", "--network FILE"),
    (SMALL | {"network": {"generate": "random", "degree": 9}}, "S041", "cannot have degree 9"),
    (SMALL | {"population": 5, "network": {"generate": "lattice"}}, "S041", "columns"),
    (ON_PATH | {"flows": {"birth": {"to": "S", "total": 1}}}, "S046", "born"),
    (ON_PATH | {"flows": {"infection": {"rate": "beta * I / N"}}}, "S046", "no flow uses contact"),
    (ON_PATH | {"flows": {"infection": {"rate": "contact(I)^2"}}}, "S045", "--step"),
    (ON_PATH | {"time": "discrete", "parameters": {"beta": 1.5}}, "S006", "cannot sum above 1"),
    (SMALL | {"agents": {}, "outputs": {"old": "age * I"}}, "S046", "one person's attributes"),
    (SMALL | {"agents": {}, "parameters": {"gamma": "age - 200"}}, "M016", "for someone"),
    (
        SMALL | {"agents": {"attributes": {"a": "b", "b": "a"}}, "parameters": {"gamma": "a"}},
        "M017",
        "itself",
    ),
    (SMALL | {"agents": {"layers": {"school": {"who": "age > 200"}}}}, "S044", "no one attends"),
    (SMALL | {"flows": {"recovery": {"dwell": "gamma"}}}, "S043", '"cv"'),
]


@pytest.mark.parametrize(("model", "code", "words"), REFUSED)
def test_what_cannot_work_is_refused_with_its_reason(model, code, words):
    with pytest.raises(epiloop.InputError, match=f"(?s){code}.*{words}"):
        epiloop.simulate(model, 3, engine="network", seed=0)


def test_other_engines_refuse_single_people():
    with pytest.raises(epiloop.InputError, match="--engine network"):
        epiloop.simulate(ON_PATH, 3, engine="ode")
    with pytest.raises(epiloop.InputError, match="takes no network"):
        epiloop.simulate("sir", 3, engine="ode", network=nx.Graph(PATH))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("from,to,weight\na,b,1\nb,a,2\nb,c,1\n", "directed = true"),
        ("time,from,to\n1,a,b\n2,b,c\n3,a,c\n", "time_unit"),
        ("hour,end,from,to\n1,2,a,b\n4,3,b,c\n", "ends before it starts"),
        ("hour,from,to\nabout 1,a,b\n2,b,c\n3,a,c\n4,a,b\n", "about 1"),
        ("hour,from\n1,7\n2,8\n3,9\n", "needs two people"),
        ("hour,from,to\n1,a,b\n2,b,\n3,a,c\n", "lacks one of its two people"),
    ],
)
def test_an_unclear_file_is_refused(cli, tmp_path, text, words):
    (tmp_path / "edges.csv").write_text(text)
    result = cli("simulate", "sir", "--network", tmp_path / "edges.csv", "--out", tmp_path / "out.csv")
    assert result.exit_code == 2 and words in result.stderr
    assert not (tmp_path / "out.csv").exists()

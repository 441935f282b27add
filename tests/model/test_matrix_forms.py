"""Each way to give a matrix, its options, its faults, and published matrices."""

import tracemalloc

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

import epiloop

pytestmark = pytest.mark.filterwarnings("error::epiloop.EpiloopWarning")

LABELS = ["a", "b", "c"]
MATRIX = np.array([[1.0, 2.0, 0.0], [3.0, 0.0, 4.0], [5.0, 6.0, 7.0]])
SHUFFLED = pd.DataFrame(MATRIX, LABELS, LABELS).loc[["c", "a", "b"], ["b", "c", "a"]]
PAIRS = [(row, column, float(weight)) for (row, column), weight in SHUFFLED.stack().items() if weight]


def model_of(matrix, **stratum):
    stratum = {"groups": LABELS, "contacts": {"all": matrix}} | stratum
    return epiloop.load({"extends": "sir", "strata": {"place": stratum}})


def dense(model, layer="all"):
    return model.strata[0].contacts[layer].toarray()


@pytest.mark.parametrize(
    "form",
    [
        MATRIX.tolist(),
        MATRIX.astype(int),
        *(kind(MATRIX) for kind in (sparse.csr_array, sparse.coo_matrix, sparse.dok_array, sparse.lil_array)),
        SHUFFLED,
        pd.DataFrame(MATRIX),
        pd.DataFrame(MATRIX, LABELS, LABELS).iloc[::-1, ::-1].reset_index(drop=True),
        {"links": PAIRS},
        {"values": MATRIX.T / 2, "transpose": True, "scale": 2},
        {"values": nx.DiGraph([(i, j, {"weight": w}) for i, j, w in PAIRS]), "transpose": False},
    ],
)
def test_forms_in_memory(form):
    assert dense(model_of(form)).tolist() == MATRIX.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "1,2,0\n3,0,4\n5,6,7\n",
        SHUFFLED.to_csv(),
        "origin,destination,weight\n" + "".join(f"{i},{j},{w}\n" for i, j, w in PAIRS),
    ],
)
def test_files_lie_beside_the_model_that_names_them(tmp_path, text):
    (tmp_path / "base").mkdir()
    (tmp_path / "base/m.csv").write_text(text)
    (tmp_path / "base/m.toml").write_text(
        'extends = "sir"\n[strata.place]\ngroups = ["a", "b", "c"]\ncontacts.all = "m.csv"'
    )
    (tmp_path / "scenario.toml").write_text('extends = "base/m.toml"')
    assert dense(epiloop.load(tmp_path / "scenario.toml")).tolist() == MATRIX.tolist()


def test_a_graph_gives_its_nodes_as_the_groups():
    graph = nx.Graph([("x", "y"), ("y", "z", {"weight": 2})])
    graph.add_node("alone")
    model = epiloop.load({"extends": "network-sis", "strata": {"node": {"contacts": {"links": graph}}}})
    assert model.strata[0].groups == ("x", "y", "z", "alone")
    assert dense(model, "links").tolist() == [[0, 1, 0, 0], [1, 0, 2, 0], [0, 2, 0, 0], [0, 0, 0, 0]]


def test_the_links_of_a_network_model_can_be_restricted():
    model = {"extends": "network-si", "changes": [{"at": 0, "set": {"restriction": {"links": 1}}}]}
    assert (epiloop.simulate(model, 9)["I"] == 0.01).all()


def test_options():
    once = {"links": [["a", "b", 1.0], ["c", "a", 3.0]], "symmetric": True}
    assert dense(model_of(once)).tolist() == [[0, 1, 3], [1, 0, 0], [3, 0, 0]]
    assert dense(model_of(once | {"normalize": True})).tolist() == [[0, 0.25, 0.75], [1, 0, 0], [1, 0, 0]]
    commuting = model_of({"links": once["links"], "people": True}, population=[10, 5, 4])
    assert dense(commuting) == pytest.approx(np.array([[0.9, 0.1, 0], [0, 1, 0], [0.75, 0, 0.25]]))


def test_a_sparse_matrix_stays_sparse():
    ring = sparse.eye_array(30_000, k=1) + sparse.eye_array(30_000, k=-1)
    epiloop.simulate("network-sis", 1)
    tracemalloc.start()
    run = epiloop.simulate({"extends": "network-sis", "strata": {"node": {"contacts": {"links": ring}}}}, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert run["I"].shape == (2, 30_000)
    assert peak < 100e6  # dense, it would be 7,200e6


RECIPROCAL = np.array([[2.0, 3.0, 0.5], [1.0, 4.0, 0.2], [5.0, 6.0, 1.0]])


@pytest.mark.parametrize(
    ("form", "words", "remedy"),
    [
        (RECIPROCAL.T, "may be transposed", "transpose"),
        (np.triu(RECIPROCAL), "no link that runs both ways", "symmetric"),
        (nx.DiGraph([("a", "b"), ("b", "a"), ("b", "c")]), "lets j infect i", "transpose"),
    ],
)
def test_a_doubtful_orientation_is_flagged_until_it_is_stated(form, words, remedy):
    with pytest.warns(epiloop.EpiloopWarning, match=words):
        model_of(form, population=[100, 300, 10])
    model_of({"values": form, remedy: False}, population=[100, 300, 10])
    model_of(RECIPROCAL, population=[100, 300, 10])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2,3\n4,5\n6,7,8\n", ["m.csv:2", "column 3"]),
        ("1,2,3\n4,5,6,9\n6,7,8\n", ["m.csv:2"]),
        ("1,2,3\n4,-5,6\n6,7,8\n", ["m.csv:2", "column 2", "negative"]),
        ("1,2,3\n4,5,6\n6,x,8\n", ["m.csv:3", "column 2"]),
        ("1,2,3,4\n4,5,6,7\n6,7,8,9\n", ["m.csv", "3 rows", "4 cells"]),
        ("1,2\n4,5\n", ["m.csv", "2 by 2", "3 groups"]),
        (",a,b,c\na,1,2,3\nb,1,2,3\nd,1,2,3\n", ["m.csv", "row 3", '"d"']),
        (",a,bb,c\na,1,2,3\nb,1,2,3\nc,1,2,3\n", ["m.csv", "column 2", '"bb"']),
        ("from,to,people\na,b,about 5\nb,a,2\n", ["m.csv:2", '"about 5"']),
        ("from,to,weight\na,b,1\nb,z,2\n", ["m.csv:3", '"z"']),
    ],
)
def test_a_faulty_file_is_named_with_its_cell(tmp_path, cli, text, words):
    (tmp_path / "m.csv").write_text(text)
    (tmp_path / "m.toml").write_text(
        'extends = "sir"\n[strata.place]\ngroups = ["a", "b", "c"]\ncontacts.all = "m.csv"'
    )
    result = cli("simulate", tmp_path / "m.toml")
    assert result.exit_code == 2
    assert all(word in result.stderr for word in words), result.stderr


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ([[1, 2, 3], [4, 5], [6, 7, 8]], "2 entries in row 2"),
        (np.ones((3, 2)), "3 by 2"),
        (sparse.csr_array(np.diag([1, -2, 3]) * 1.0), "-2 at row 2, column 2"),
        (np.diag([1, 2, np.nan]), "nan at row 3, column 3"),
        ([[1, 2, 3], [4, "x", 5], [6, 7, 8]], r"all\[2\]\[2\]"),
        (SHUFFLED.rename(columns={"b": "B"}), 'label "B"'),
        (nx.Graph([("a", "b")]), 'group "c"'),
        (nx.Graph([("a", "b"), ("b", "c", {"weight": "high"})]), 'from "b" to "c"'),
        ({"links": [["a", "b", 9.0]], "people": True}, 'more people out of "a"'),
    ],
)
def test_faults_in_memory(form, words):
    with pytest.raises(epiloop.InputError, match=words):
        model_of(form, population=[5, 5, 5])


def test_regrouping_by_hand():
    fine = {"values": RECIPROCAL, "groups": ["0-9", "10-19", "20+"]}
    census = {"0-4": 40, "5-9": 60, "10-19": 300, "20-49": 7, "50+": 3}
    model = model_of(fine, groups=["0-19", "20+"], population=census)
    assert model.strata[0].population.tolist() == [400, 10]
    assert dense(model) == pytest.approx(np.array([[5, (100 * 0.5 + 300 * 0.2) / 400], [11, 1]]))
    with pytest.raises(epiloop.InputError, match='"10-19", which do not lie within exactly one'):
        model_of(fine, groups=["0-14", "15+"], population=census)


def test_an_age_distribution_is_never_cut_short(tmp_path):
    (tmp_path / "ages.csv").write_text("age,people\n0,10\n1,11\n2,12\n3,14\n4+,900\n")
    (tmp_path / "m.csv").write_text("1,2,3\n3,4,5\n4,5,6\n")
    with pytest.raises(epiloop.InputError, match='ages "3"'):
        model_of(MATRIX, groups=3, population=tmp_path / "ages.csv")
    with pytest.raises(epiloop.InputError, match="State the matrix's ages"):
        model_of(tmp_path / "m.csv", groups=None, population=tmp_path / "ages.csv")


def check_sir(model, matrix, sizes, seeds, beta, travel=None):
    def slopes(_, y):
        S, I, R = y = y.reshape(3, -1)
        new = beta * S * (matrix @ (I / (S + I + R)))
        moved = 0 if travel is None else y @ travel - y * travel.sum(1)
        return np.ravel(np.array([-new, new - 0.1 * I, 0.1 * I]) + moved)

    expected = solve_ivp(
        slopes, (0, 80), np.ravel([sizes - seeds, seeds, 0 * seeds]), "DOP853", rtol=1e-11, atol=1e-9
    )
    end = epiloop.simulate(model, 80, parameters={"beta": beta}).isel(day=-1)
    assert np.ravel([end[name] for name in "SIR"]) == pytest.approx(expected.y[:, -1], rel=1e-6)


@pytest.mark.parametrize("country", ["Italy", "Czech_Republic", "United_States"])
def test_published_contact_matrices(shared, country):
    folder = shared / "data/contact_matrices" / country
    files = {name: folder / f"contacts_matrix_{name}.csv" for name in ("home", "school", "work", "community")}
    layers = {name: np.loadtxt(file, delimiter=",") for name, file in files.items()}
    sizes = np.add.reduceat(pd.read_csv(folder / "age_distribution.csv")["value"].to_numpy(), range(0, 76, 5))
    bands = {"every": 5, "last": 75}
    age = {"groups": bands, "population": folder / "age_distribution.csv", "contacts": files}
    model = {"extends": "sir", "strata": {"age": age}, "parameters": {"restriction.school": 0.75}}
    whole = sum(layers.values())
    check_sir(model, whole - 0.75 * layers["school"], sizes, 1000 * sizes / sizes.sum(), 0.02)

    # Wider bands keep the number of contacts between any two of them.
    age |= {
        "groups": ["0-19", "20-64", "65+"],
        "contacts": {"all": {"file": folder / "contacts_matrix_all.csv", "groups": bands}},
    }
    coarse = epiloop.load(model | {"parameters": {}})
    totals = np.add.reduceat(np.add.reduceat(sizes[:, None] * whole, [0, 4, 13]), [0, 4, 13], axis=1)
    assert coarse.strata[0].population[:, None] * dense(coarse) == pytest.approx(totals, rel=1e-5)


def test_a_published_matrix_that_is_turned_round_is_flagged(shared):
    folder = shared / "data/contact_matrices/mistry_United_States"
    file = folder / "United_States_country_level_M_overall_contact_matrix_18.csv"
    census = folder / "United_States_country_level_age_distribution_18.csv"
    with pytest.warns(epiloop.EpiloopWarning, match="No header is found") as caught:
        model = model_of(file, groups=None, population=census)
    assert len(caught) == 1
    assert dense(model) == pytest.approx(np.loadtxt(file, delimiter=","))
    assert model.strata[0].population.tolist() == np.loadtxt(census, delimiter=",")[:, 1].tolist()
    with pytest.warns(epiloop.EpiloopWarning, match="may be transposed"):
        model_of(dense(model).T, groups=None, population=model.strata[0].population)


@pytest.mark.parametrize("use", ["contacts", "movement"])
def test_commuting_between_the_states(shared, use):
    census, trips = (
        shared / "data/mobility" / f"{name}_statelevel.csv" for name in ("geodata_2019", "mobility_2011-2015")
    )
    sizes = pd.read_csv(census, dtype={"subpop": str}).set_index("subpop")["population"]
    flows = pd.read_csv(trips, dtype={"ori": str, "dest": str}).pivot(
        index="ori", columns="dest", values="amount"
    )
    away = flows.loc[sizes.index, sizes.index].fillna(0).div(sizes, axis=0).to_numpy()
    matrix = {"file": trips, "people": True}
    state = {"population": {"file": census, "key": "subpop", "column": "population"}}
    state |= (
        {"contacts": {"work": matrix}}
        if use == "contacts"
        else {"mixing": "within", "movement": {"trips": {"matrix": matrix}}}
    )
    model = epiloop.load({"extends": "sir", "strata": {"state": state}, "initial": {"I": {"06000": 100}}})
    assert list(model.strata[0].groups) == list(sizes.index)
    seeds = 100.0 * (sizes.index == "06000")
    if use == "contacts":
        check_sir(model, away + np.diag(1 - away.sum(1)), sizes.to_numpy(), seeds, 0.3)
    else:
        check_sir(model, np.eye(51), sizes.to_numpy(), seeds, 0.3, away)


@pytest.mark.parametrize("size", [2048, 5000])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("runs", [1, 3])
def test_a_large_product_equals_scipy_s(size, weighted, runs):
    random = np.random.default_rng(0)
    matrix = sparse.random_array((size, size), density=3 / size, rng=random, format="csr")
    if not weighted:
        matrix = sparse.diags_array(random.random(size)) @ (matrix > 0)
    shares = random.random(size)
    node = {"contacts": {"links": {"values": matrix, "symmetric": False}}}
    model = {
        "extends": "network-si",
        "strata": {"node": node},
        "initial": {"I": shares},
        "outputs": {"met": "contact(I)"},
    }
    assert epiloop.simulate(model, 0, runs=runs)["met"][-1, 0].values == pytest.approx(
        matrix @ shares, rel=1e-12
    )

import csv
import gzip
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from epiloop import EpiloopWarning, InputError
from epiloop.readers.matrices.read import read_matrix
from epiloop.readers.matrices.vectors import read_lookup

pytestmark = pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")

GROUPS = ["a", "b", "c"]
MATRIX = [[0, 1.5, 2], [3, 0, 0], [0, 7, 8]]


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5,2\n3,0,0\n0,7,8\n",
        "# contacts\n 0   1.5  2\n 3   0    0\n 0   7    8\n",
        "Contacts a day\n\n0;1,5;2\r\n3;0;0\r\n0;7;8\r\nSource: a survey\n",
        ",c,a,b\nb,0,3,0\nc,8,0,7\na,2,0,1.5\n",
        "age\tA\tB\tC\nA\t0\t1.5\t2\nB\t3\t0\t0\nC\t0\t7\t8\n",
        '"a" "b" "c"\n"a" 0 1.5 2\n"b" 3 0 0\n"c" 0 7 8\n',
        "c,b,a\n8,7,0\n0,0,3\n2,1.5,0\n",
        "c,8,7,0\nb,0,0,3\na,2,1.5,0\n",
        "c,c,8\na,b,1.5\na,c,2\nb,a,3\nc,b,7\n",
        "weight,to,from\n8,c,c\n1.5,b,a\n2,c,a\n3,a,b\n7,b,c\n",
        "quelle;ziel;anzahl\nc;c;8\na;b;1,5\na;c;2\nb;a;3\nc;b;7\n",
    ],
)
def test_forms_of_one_matrix(write, text):
    found = read_matrix(write(text, encoding="utf-16"), GROUPS)
    assert (found.labels, found.values.toarray().tolist()) == (tuple(GROUPS), MATRIX)


def test_a_matrix_from_pandas(tmp_path):
    pd.DataFrame(np.arange(16).reshape(4, 4)).to_csv(tmp_path / "indexed.csv")
    pd.DataFrame(np.arange(16).reshape(4, 4)).to_csv(tmp_path / "plain.csv", index=False)
    for name in ("indexed.csv", "plain.csv"):
        assert read_matrix(tmp_path / name, None).values.toarray().ravel().tolist() == list(range(16))
    pd.DataFrame({"from": [1, 2], "to": [2, 10], "weight": [0.5, 1.125]}).to_parquet(
        tmp_path / "edges.parquet"
    )
    found = read_matrix(tmp_path / "edges.parquet", None)
    assert (found.labels, found.values.data.tolist()) == (("1", "2", "10"), [0.5, 1.125])


def test_edge_lists(write):
    found = read_matrix(write("10 2\n2 1\n1 10\n2 10\n"), None)
    assert (found.labels, found.values.toarray().tolist()) == (
        ("1", "2", "10"),
        [[0, 0, 1], [1, 0, 1], [0, 1, 0]],
    )
    assert read_matrix(write("06,6,2\n6,06,3\n"), ["6", "06", "7"]).values.toarray()[1].tolist() == [2, 0, 0]
    with pytest.warns(EpiloopWarning, match="summed"):
        assert read_matrix(write("from,to\na,b\na,b\n"), None).values[0, 1] == 2


@pytest.mark.parametrize(
    ("text", "code", "expected"),
    [
        ("0,1.5,2\n3,0\n0,7,8\n", "D012", "data.csv:2   column 3"),
        ("0,1.5,2\n3,0,0,1\n0,7,8\n", "D012", "data.csv:2"),
        ("0.5,1.5,2\n3.5,0,0\n", "D012", "not square"),
        ("0,1.5,2\n3,0,-1\n0,7,8\n", "D012", "data.csv:2   column 3"),
        ("0,1.5,2\n3,0,0\n0,seven,8\n", "D010", "data.csv:3   column 2"),
        ("0,1.5\n3,0\n", "D013", "2 by 2"),
        (",a,b,d\na,0,1,2\nb,3,0,0\nd,0,7,8\n", "D013", '"d"'),
        (",a,b\na,0,1\nb,3,0\n", "D013", 'no row for "c"'),
        ("from,to\na,b\nb,z\n", "D013", "data.csv:3"),
        ("from,to,weight\na,b,1\nb,c,1,200\n", "D012", "data.csv:3"),
        ("from,to,weight\na,b,1\nb,c,NA\n", "D012", "data.csv:3"),
        ("from,to,cars,trains\na,b,1,2\n", "D012", "cars, trains"),
    ],
)
def test_faults_name_the_file_and_cell(write, refusal, text, code, expected):
    message = refusal(code, write(text), GROUPS, using=read_matrix)
    assert expected in message
    assert "data.csv" in message


def test_a_matrix_that_may_be_a_list(write, refusal):
    refusal("D012", write("1,2,5\n2,3,1\n3,1,2\n"), ["1", "2", "3"], using=read_matrix)


def test_published_contact_matrices(shared):
    paths = [
        path for path in (shared / "data/contact_matrices").glob("*/*.csv") if "age_dis" not in path.name
    ]
    assert len(paths) == 20
    for path in paths:
        assert np.array_equal(read_matrix(path, None).values.toarray(), np.loadtxt(path, delimiter=","))


@pytest.mark.parametrize(
    "file", ["mobility/mobility_2011-2015_statelevel.csv", "contact_matrices/polymod_mossong.csv"]
)
def test_published_long_matrices(shared, file):
    path = shared / "data" / file
    rows = list(csv.reader(path.read_text().splitlines()))[1:]
    labels = sorted({row[0] for row in rows}, reverse=True)
    expected = np.zeros((len(labels), len(labels)))
    for origin, destination, amount in rows:
        expected[labels.index(origin), labels.index(destination)] = float(amount)
    assert np.array_equal(read_matrix(path, labels).values.toarray(), expected)


def test_timed_contacts_become_weights(shared):
    path = shared / "data/networks/primaryschool.csv.gz"
    found = read_matrix(path, None)
    assert (len(found.labels), found.values.nnz, found.values.sum()) == (242, 8317, 125_773)
    pairs = Counter(
        tuple(line.split("\t")[1:3]) for line in gzip.decompress(path.read_bytes()).decode().splitlines()
    )
    assert found.values[found.labels.index("1558"), found.labels.index("1567")] == pairs["1558", "1567"]


def test_published_populations(shared, refusal):
    data = shared / "data"
    jhu = data / "jhu/UID_ISO_FIPS_LookUp_Table.csv"
    assert read_lookup(jhu, "FIPS", None, {"Province_State": "Illinois"})["17019"] == 209_689
    assert "total" in refusal("D014", jhu, "Country_Region", None, {"iso2": "IT"}, using=read_lookup)
    assert sum(read_lookup(data / "czechia/obyvatele.csv", None, "obyvatele").values()) == 10_640_983
    assert read_lookup(data / "mobility/geodata_2019_statelevel.csv", "subpop", None)["56000"] == 581_024
    assert read_lookup(data / "flusight/locations.csv", "location", None)["01"] == 5_157_699
    ages = read_lookup(data / "contact_matrices/Italy/age_distribution.csv", None, None)
    assert list(ages) == [*map(str, range(84)), "84+"]
    bare = read_lookup(next(data.glob("contact_matrices/mistry*/*age_distribution*")), None, None)
    assert (list(bare), sum(bare.values())) == (list(map(str, range(18))), 516_874)
    path = data / "italy/popolazione-istat-regione-range.csv"
    expected = pd.read_csv(path).groupby("denominazione_regione")["totale_generale"].sum().to_dict()
    with pytest.warns(EpiloopWarning, match="summed"):
        assert read_lookup(path, "denominazione_regione", "totale_generale") == expected


@pytest.mark.parametrize("rows", ["a,f,1\na,m,2\na,both,3\n", "a,f,1\na,m,\n", "a,f,1\na,f,1\n"])
def test_sums_that_would_be_wrong(write, refusal, rows):
    refusal("D014", write("region,sex,people\n" + rows), "region", "people", using=read_lookup)


def test_a_row_of_totals_is_no_group(write):
    with pytest.warns(EpiloopWarning, match="Total"):
        assert read_lookup(write("region,people\na,1\nb,2\nTotal,3\n"), None, None) == {"a": 1, "b": 2}


def test_a_faulty_first_row_is_not_taken_for_the_header(write, refusal):
    refusal("D010", write("region,people\na,about 12\nb,2\nc,3\n"), None, None, using=read_lookup)


def test_a_row_of_totals_under_a_matrix_is_explained(write, refusal):
    path = write("age,0-19,20+\n0-19,1,2\n20+,3,4\nTotal,4,6\n")
    assert "totals" in refusal("D012", path, using=read_matrix)


@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (",a,b,c\na,1,2,3\nb,4,5,6\nc,7,8,9\nTotal,12,15,18\n", 'the row "Total" has no column'),
        ("age,a,b\na,1,2\nb,3,4\nTotal,4,6\n", 'the row "Total" has no column'),
        ("age,a,b,c,Total\na,1,2,3,6\nb,4,5,6,15\nc,7,8,9,24\n", 'column 5, "Total", has no row'),
        ("id,name,a,b,c\na,Aa,1,2,3\nb,Bb,4,5,6\nc,Cc,7,8,9\n", 'column 2, "name", has no row'),
        (",a,b,c\na,1,2,3\nb,4,5,6\n", 'column 4, "c", has no row'),
        (",a,b,c,Total\na,1,2,3,6\nb,4,5,6,15\nc,7,8,9,24\nTotal,12,15,18,45\n", '"Total"'),
        ("from,to,n\na,b,1\na,c,2\nb,a,2\na,Total,3\nb,Total,2\n", '"Total"'),
    ],
)
def test_totals_and_rows_or_columns_without_a_partner_are_named(write, text, fault, groups):
    with pytest.raises(InputError, match=fault):
        read_matrix(write(text), groups)


@pytest.mark.parametrize("pair", [("Bern", "Bern."), ("St. Gallen", "St Gallen"), ("Alt-Ulm", "alt ulm")])
def test_labels_that_differ_only_in_punctuation_warn(write, pair):
    with pytest.warns(EpiloopWarning, match="look alike"):
        read_matrix(write(f"from,to\n{pair[0]},Zug\nZug,{pair[1]}\n"))


@pytest.mark.filterwarnings("error")
def test_marks_between_digits_tell_labels_apart(write):
    assert len(read_matrix(write("from,to\nc1-12,c11-2\nc11-2,c112\n")).labels) == 3


def test_spaces_between_hundreds_separate_cells(write, read):
    square = read_matrix(write("100 200 300\n400 500 600\n700 800 950\n"))
    assert square.values.toarray().tolist() == [[100, 200, 300], [400, 500, 600], [700, 800, 950]]
    assert read_matrix(write("100 200\n200 300\n300 100\n")).labels == ("100", "200", "300")
    days = "day cases\n1 200\n2 340\n3 310\n4 480\n5 620\n"
    assert read(write(days)) == {1: 200, 2: 340, 3: 310, 4: 480, 5: 620}
    assert read(write("day cases\n0 5\n2 40\n5 310\n")) == {0: 5, 2: 40, 5: 310}

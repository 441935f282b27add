"""Which column of an edge list is the weight is never guessed in silence."""

import warnings

import pandas as pd
import pytest

import epiloop
from epiloop.readers.matrices.networks import read_edges
from epiloop.readers.matrices.read import read_matrix

ROWS = "p1,p2,{0}\np2,p3,{0}\np3,p4,{0}\np4,p5,{0}\np5,p6,{0}\n"


@pytest.mark.parametrize("reader", [read_edges, read_matrix])
@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("from,to,year\n" + ROWS.format(2021), '"year"'),
        ("one,other,distance\n" + ROWS.format(3), '"distance"'),
        (ROWS.format(2021), "Column 3"),
        (ROWS.format(1_600_000_000), "Column 3"),
    ],
)
def test_an_ambiguous_weight_is_named(write, reader, text, named):
    with pytest.warns(epiloop.EpiloopWarning, match=f"{named} is read as the weight"):
        reader(write(text))


def test_also_in_a_data_frame():
    with pytest.warns(epiloop.EpiloopWarning, match='"year" is read as the weight'):
        read_edges(pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"], "year": 2021}))


@pytest.mark.parametrize("header", ["from,to,weight\n", "from,to,Weights\n", "one,other,trips\n", ""])
def test_a_plain_weight_is_not(write, header):
    with warnings.catch_warnings(action="error"):
        assert read_edges(write(header + ROWS.format(2.5))).weights.tolist() == [2.5] * 5

"""Every reader takes back the labels that epiloop escapes when it writes a CSV file."""

import pandas as pd
import pytest

import epiloop
from epiloop.readers.matrices.networks import read_edges, read_nodes
from epiloop.readers.matrices.vectors import read_lookup
from epiloop.views.export import save_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LABELS = ["+44", "-", "=1+1", "@home", "-5", "'s-Hertogenbosch"]
DATES = pd.date_range("2023-10-07", periods=12, freq="7D")
COUNTS = [95, 117, 114, 88, 103, 99] * 2


@pytest.fixture
def saved(tmp_path):
    def save(columns):
        save_table(pd.DataFrame(columns), tmp_path / "table.csv")
        assert "'+44" in (tmp_path / "table.csv").read_text()
        return tmp_path / "table.csv"

    return save


def test_forecasts_are_scored_for_every_location(cli, cli_json, tmp_path):
    places, out = tmp_path / "places.csv", tmp_path / "forecast.csv"
    parts = [pd.DataFrame({"date": DATES, "location": label, "new_cases": COUNTS}) for label in LABELS]
    pd.concat(parts).to_csv(places, index=False)
    cli("forecast", places, "--horizons", 1, "--as-of", "2023-12-02", "--target=+cases", "--out", out)
    assert "'=1+1" in out.read_text()
    assert set(cli_json("score", out, places, "--target=+cases")["by_location"]) == set(LABELS)


def test_filters_and_column_names(saved):
    file = saved({"date": DATES, "place": ["+44", "=1+1"] * 6, "@cases": COUNTS})
    found = epiloop.forecast(file, "@cases", where={"place": "+44"}, kind="incidence")
    assert (found.target, found.period) == ("@cases", 14)


def test_lookups(saved):
    assert list(read_lookup(saved({"place": LABELS, "population": range(10, 16)}))) == LABELS


def test_networks(saved):
    assert set(read_edges(saved({"from": LABELS[:3], "to": LABELS[3:]})).labels) == set(LABELS)
    assert list(read_nodes(saved({"id": LABELS, "age": range(30, 36)})).labels) == LABELS


def test_matrices(saved):
    def infected(contacts):
        strata = {
            "place": {"groups": ["+44", "=a"], "population": [1000, 1000], "contacts": {"all": contacts}}
        }
        return epiloop.simulate({"extends": "sir", "strata": strata}, 5)["I"].values

    # The file has the groups in the other order, so only their labels can place them.
    file = saved({"group": ["=a", "+44"], "=a": [4, 1], "+44": [1, 2]})
    assert infected(str(file)) == pytest.approx(infected([[2, 1], [1, 4]]))

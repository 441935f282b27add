import datetime

import networkx
import numpy as np
import pytest

import epiloop
from epiloop.model.loading import overrides as settings
from epiloop.model.toml.document import catalog_names
from epiloop.model.writing import to_toml


@pytest.fixture
def reread(tmp_path):
    def run(model, values=None):
        (tmp_path / "elsewhere").mkdir(exist_ok=True)
        path = tmp_path / "elsewhere" / "saved.toml"
        path.write_text(to_toml(model, values), encoding="utf-8")
        return epiloop.load(path)

    return run


def same_runs(first, second, **options):
    expected, found = epiloop.simulate(first, days=40, **options), epiloop.simulate(second, days=40)
    assert list(found) == list(expected)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", catalog_names())
def test_catalog_models_read_back_the_same(name, reread):
    model = epiloop.load(name)
    again = reread(model)
    same_runs(model, again)
    assert to_toml(again) == to_toml(model)
    assert [(p.range, p.about) for p in again.parameters.values()] == [
        (p.range, p.about) for p in model.parameters.values()
    ]


def test_given_values_are_written_in_full(reread):
    model = epiloop.load({"extends": "sir", "policy": {"kind": "smooth", "watch": "I / N", "ceiling": 0.05}})
    values = {"beta": 1 / 3, "gamma": "beta / 4", "I": 77, "population": 5000, "ceiling": 0.02, "delay": 3}
    again = reread(model, values)
    assert again.parameters["beta"].value.value == 1 / 3
    same_runs(model, again, parameters=values)


def test_a_replaced_or_removed_policy(reread):
    model = epiloop.load({"extends": "sir", "policy": {"kind": "smooth", "watch": "I / N", "ceiling": 0.05}})
    other = settings.with_policy(model, {"kind": "threshold", "watch": "I / N", "on": 0.01, "review": 7})
    same_runs(other, reread(other))
    assert not reread(settings.with_policy(model, None)).policies


def test_files_graphs_and_series_are_written_inline(tmp_path, reread):
    (tmp_path / "beta.csv").write_text("date,beta\n2020-03-01,0.3\n2020-03-11,0.1\n2020-03-21,0.2\n")
    (tmp_path / "ages.csv").write_text(",young,old\nyoung,2,1\nold,1,3\n")
    model = epiloop.load(
        {
            "extends": "sir",
            "name": 'a "quoted"\nname',
            "start": datetime.date(2020, 3, 1),
            "parameters": {
                "beta": {"series": str(tmp_path / "beta.csv"), "between": "line"},
                "γ": {"age": [0.1, 0.2]},
                "gamma": "γ",
                "restriction.home": 0.2,
            },
            "strata": {
                "age": {
                    "contacts": {"home": tmp_path / "ages.csv"},
                    "transmission": [["2 * 0.4", 1], [1, 0.5]],
                },
                "town": {
                    "contacts": {"roads": networkx.cycle_graph(40)},
                    "movement": {"moving": {"matrix": {"grid": [5, 8]}, "rate": 0.01}},
                },
            },
            "changes": [
                {"at": datetime.date(2020, 3, 9), "move": {"from": "S", "to": "R", "share": {"old": 0.5}}},
                {"at": 20, "until": 30, "scale": {"restriction.home": 2}},
            ],
        }
    )
    text = to_toml(model)
    assert ".csv" not in text
    assert "links" in text
    again = reread(model)
    assert again.name == model.name
    same_runs(model, again)


@pytest.mark.parametrize(
    ("links", "message"), [([["a", "c", 1]], '"c"'), ([["a", "b", 1]] * 2, "twice"), ([["a", "b", -1]], "0")]
)
def test_bad_links(links, message):
    strata = {"town": {"groups": ["a", "b"], "contacts": {"roads": {"links": links}}}}
    with pytest.raises(epiloop.InputError, match=message):
        epiloop.load({"extends": "sir", "strata": strata})

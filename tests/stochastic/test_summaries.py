import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import epiloop

WORDS = ("simulate", "sir", "--engine", "exact", "--runs", 400, "--seed", 1, "--days", 400)
SMALL = ("--set", "population=500", "--set", "I=1")


def test_the_json_agrees_with_the_runs_in_the_file(cli_json, tmp_path):
    found = cli_json(*WORDS, *SMALL, "--out", tmp_path / "runs.csv")
    table = pd.read_csv(tmp_path / "runs.csv")
    assert list(table) == ["run", "day", "S", "I", "R"]
    sizes, peaks = table.groupby("run")["R"].last(), table.groupby("run")["I"].max()
    outbreak, minor = found["outbreak"], sizes < 200
    wilson = stats.binomtest(int(minor.sum()), 400).proportion_ci(method="wilson")
    assert list(outbreak["early_extinction"].values()) == pytest.approx([minor.mean(), *wilson])
    for key, values in (("final_size", sizes), ("peak", peaks)):
        for kind, kept in (("all", values), ("unless_extinct", values[~minor])):
            assert list(outbreak[key][kind].values()) == pytest.approx(
                kept.quantile([0.5, 0.025, 0.975]).tolist()
            )
        assert sum(outbreak[key]["histogram"]["runs"]) == 400
    assert found["intervals"]["I"]["peak"] == outbreak["peak"]["all"]
    bands = table.groupby("day")["I"].quantile(found["bands"]["levels"]).unstack().T
    assert np.array(found["bands"]["columns"]["I"]) == pytest.approx(bands.to_numpy())
    assert (found["seed"], outbreak["ongoing"]) == (1, 0)


def test_the_table_and_the_stored_file(cli, tmp_path):
    shown = cli(*WORDS, *SMALL, "--out", tmp_path / "runs.nc").stdout
    stored = xr.load_dataset(tmp_path / "runs.nc")
    assert f"Probability of early extinction: {stored['outbreak.extinct'].mean().item():.1%}" in shown
    assert "95% of runs" in shown and "seed 1" in shown


def test_the_final_size_leaves_out_the_vaccinated():
    flows = {"jab": {"from": "S", "to": "V", "rate": 0.02}}
    model = {"extends": "sir", "compartments": list("SIRV"), "population": 2000, "flows": flows}
    runs = epiloop.simulate(model, 20, engine="binomial", runs=20, seed=1)
    assert (runs["outbreak.size"] == (runs["I"] + runs["R"])[:, -1]).all()
    assert runs["outbreak.ongoing"].all() and not runs["outbreak.extinct"].any()


@pytest.mark.parametrize("beta", [0, 0.3])
def test_the_figure_shows_the_distributions(beta):
    values = {"population": 500, "I": 1, "beta": beta}
    figure = epiloop.plot(epiloop.simulate("sir", engine="exact", runs=50, seed=1, parameters=values))
    panels = {panel.get_title("left"): panel for panel in figure.axes}
    for title in ("Final size", "Peak prevalence"):
        assert sum(bar.get_height() for bar in panels[title].patches) == pytest.approx(1)
    assert ("did not die out early" in figure.get_suptitle()) == (beta > 0)

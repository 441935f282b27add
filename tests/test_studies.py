"""Each study runs as a script, and draws its figure."""

import runpy
from pathlib import Path

import pytest

import epiloop

EXAMPLES = Path(__file__).parents[1] / "examples"
# Figures that the sources give, or that follow from them.
PRINTED = {"boarding_school": "beta = 1.7 ", "births": "0.100 of", "sijrd": "32973"}


@pytest.mark.parametrize(
    "script", sorted((EXAMPLES / "studies").glob("[!_]*.py")), ids=lambda path: path.stem
)
def test_study(script, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr("sys.argv", [str(script), str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000
    assert PRINTED.get(script.stem, "Wrote") in capsys.readouterr().out


def test_the_italian_scenario_has_the_benchmark_values():
    end = epiloop.simulate(EXAMPLES / "sidarthe-italy.toml", 45).isel(day=-1) / 60e6
    assert [end[name] for name in "DRTE"] == pytest.approx(
        [9.2569e-4, 5.6413e-4, 1.2e-4, 1.5156e-5], rel=1e-4
    )

"""Each study runs as a script, draws its figure, and finds what its source or an independent calculation finds."""

import importlib
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib as mpl
import numpy as np
import pytest
import study_references as reference
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from scipy.optimize import minimize
from scipy.signal import find_peaks

import epiloop
from epiloop.analysis.threshold import basic_reproduction
from epiloop.views.export import save_figure

EXAMPLES = Path(__file__).parents[1] / "examples"


def check_labels(figure):
    """Each figure has a title, and each panel a title, labelled axes and, for several lines, a legend."""
    assert figure.get_suptitle()
    has_legend = figure.legends or any(panel.get_legend() for panel in figure.axes)
    panels = [panel for panel in figure.axes if panel.get_label() != "<colorbar>"]
    assert len(panels) <= 12
    for panel in panels:
        assert panel.get_title("left")
        assert panel.get_xlabel() or isinstance(panel.xaxis.get_major_formatter(), ConciseDateFormatter)
        assert panel.get_ylabel() or panel.containers  # horizontal bars carry their names
        assert has_legend or len(panel.lines) < 2


def save_if_labelled(figure, path):
    check_labels(figure)
    save_figure(figure, path)


@pytest.fixture
def study(request, tmp_path, monkeypatch, capsys):
    """Runs the script that the test is named after. Gives its `variables`, what it `saved` and what it `printed`."""
    name = request.node.name.removeprefix("test_")
    script = EXAMPLES / "studies" / f"{name}.py"
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr("sys.argv", [str(script), str(tmp_path)])
    output = importlib.import_module("_output")
    save = output.save
    saved = {}
    monkeypatch.setattr(
        output, "save", lambda result, key, title: save(saved.setdefault(key, result), key, title)
    )
    monkeypatch.setattr(output, "save_figure", save_if_labelled)
    with mpl.rc_context():
        variables = runpy.run_path(str(script), run_name="__main__")
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
    return SimpleNamespace(variables=variables, saved=saved, printed=capsys.readouterr().out)


def lines(figure, panel):
    return [np.asarray(line.get_ydata()) for line in figure.axes[panel].lines]


def numbers(pattern, text):
    return [float(found) for found in re.findall(pattern, text)]


def test_every_study_has_a_test():
    assert {f"test_{path.stem}" for path in (EXAMPLES / "studies").glob("[!_]*.py")} <= globals().keys()


def test_age_vaccination(study):
    people = reference.CZECHS
    coverages = [np.zeros(3), *np.diag(2e6 / people), np.full(3, 2e6 / people.sum())]
    shares = np.array([reference.age_vaccination(coverage, 200) for coverage in coverages])
    assert study.variables["found"].table["peak"].tolist() == pytest.approx(
        (shares @ people).max(axis=1), rel=1e-9
    )
    for age in range(3):
        assert lines(study.saved["age_vaccination"], age) == pytest.approx(100 * shares[..., age], rel=1e-8)


def test_births(study):
    death = 1 / (70 * 365.25)
    end = study.variables["run"].isel(day=-1)

    def slope(y):
        susceptible, ill = y
        return [death * (1 - susceptible) - susceptible * ill, (susceptible - 0.1 - death) * ill]

    expected = reference.integrate(slope, [0.1099, 1e-4], [0, 150 * 365])[:, -1]
    assert [end["S"] / 1e6, end["I"] / 1e6] == pytest.approx(expected, rel=1e-3)
    assert "0.100 of" in study.printed


def test_boarding_school(study):
    found = study.variables["fitted"].parameters
    assert [found["beta"].estimate, found["gamma"].estimate] == pytest.approx([1.69980, 0.44687], abs=2e-5)


def test_classics(study):
    found = study.variables["found"]
    table = found.table.set_index("scenario")
    sizes = [reference.final_size(number) for number in (3, 3, 0.3 / 0.102)]
    assert table.loc[["sir", "seir", "sird"], "attack_rate"].tolist() == pytest.approx(sizes, rel=1e-5)
    assert table.loc["sird", "deaths"] == pytest.approx(1e6 * sizes[2] * 0.002 / 0.102, rel=1e-5)
    assert table.loc[["si", "sis", "seis"], "peak"].tolist() == pytest.approx(
        [1e6, 2e6 / 3, 2e6 / 3], rel=1e-5
    )

    def peak(stages):
        def slope(y):
            passing = np.r_[0.3 * y[0] * y[1:].sum(), 0.1 * stages * y[1:]]
            return np.r_[-passing[0], -np.diff(passing)]

        start = np.r_[0.999, 0.001, np.zeros(stages - 1)]
        return 1e6 * reference.integrate(slope, start, np.arange(121))[1:].sum(axis=0).max()

    peaks = [peak(stages) for stages in (1, 2, 5, 20)]
    assert study.saved["classics-stages"].table["peak"].tolist() == pytest.approx(peaks, rel=1e-5)


def test_model_h(study):
    found = study.variables["found"].curves.values()
    by_age = np.stack([lines(study.saved["model_h"], age) for age in range(3)], axis=-1)
    for curve, drawn, layer in zip(found, by_age, (None, "school", "work", "other"), strict=True):
        expected, cases = reference.model_h(300, lambda day, _, layer=layer: {layer: 30 <= day < 120})
        assert curve.to_numpy().ravel() == pytest.approx(expected, rel=1e-8)
        assert drawn == pytest.approx(1e5 * cases, rel=1e-8)


def test_model_h_rules(study):
    free, smooth, pes = lines(study.saved["model_h_rules"], 0)
    levels = study.variables["run"]["policy.level"].to_numpy().astype(int)
    by_level = {
        key.removeprefix("restriction."): cuts for key, cuts in study.variables["PES"]["levels"].items()
    }
    rules = [
        lambda day, share: {},
        lambda day, share: dict.fromkeys(reference.CONTACTS, 1 - reference.smooth_rule(share, 0.01)),
        lambda day, share: {layer: cuts[max(levels[day], 1) - 1] for layer, cuts in by_level.items()},
    ]
    by_age = np.stack([lines(study.saved["model_h_rules"], panel) for panel in (3, 4, 5)], axis=-1)
    for cases, drawn, rule in zip((free, smooth, pes), by_age, rules, strict=True):
        _, expected = reference.model_h(365, rule)
        assert cases == pytest.approx(expected @ reference.CZECHS, rel=1e-6, abs=1e-6)
        assert drawn == pytest.approx(1e5 * expected, rel=1e-6, abs=1e-6)
    assert pes.max() < free.max()
    assert pes.argmax() > free.argmax()


def test_network_sairs(study):
    found = study.variables["found"]
    assert (found.table["peak"][:2] / 10_000).tolist() == pytest.approx([0.24095, 0.24024], abs=1e-5)
    assert found.table["peak_day"][:2].tolist() == [33, 32]
    runs = list(found.trajectories.values())
    ever = [1 - float(run["S"][60].sum()) / 10_000 for run in runs]
    assert ever[:2] == pytest.approx([0.86257, 0.86334], abs=1e-5)
    assert ever[2:4] == pytest.approx([0.88, 0.28], abs=0.01)
    assert all(f"{share:.1%}" in study.printed for share in ever)

    for run, divisor in zip(runs[2:], (20, 50, 100), strict=True):
        start = np.array([run[name][0] / 200 for name in "SAIR"])
        # Three standard errors of the mean of 50 draws.
        assert start[1:].mean(axis=1) == pytest.approx([0.04, 0.02, 0.03], abs=3 * 0.005 / 50**0.5)
        expected = reference.network_sairs(study.variables["links"] / divisor, start, 120)
        shares = (run["A"] + run["I"]).to_numpy().T / 200
        assert shares == pytest.approx(expected, rel=1e-4)


def test_network_sis(study):
    links = study.variables["LINKS"]
    betas = study.variables["betas"]
    ends = np.array(lines(study.saved["network_sis"], 0)[:5]).T
    number = betas * np.linalg.eigvalsh(links).max() / 0.1
    assert ends[number < 0.95].max() < 1e-6
    endemic = ends[number > 1.05]
    assert endemic.min() > 0.01
    assert betas[number > 1.05, None] * (1 - endemic) * (endemic @ links) == pytest.approx(
        0.1 * endemic, rel=1e-4
    )

    mean_field, chain = lines(study.saved["network_sis"], 1)
    expected = reference.integrate(
        lambda x: 0.15 * (1 - x) * (links @ x) - 0.1 * x, np.eye(5)[0], np.arange(61)
    )
    assert mean_field == pytest.approx(expected.sum(axis=0), rel=1e-5)
    assert (chain[1:] < mean_field[1:]).all()


def test_regional_control(study):
    contacts = study.variables["CONTACTS"]
    ceilings = numbers(r"ceiling of ([\d.e-]+),", study.printed)
    seed = np.eye(8)[0] * 50 / 125_000

    def slope(y, left):
        new = 0.3 * left * y[0] * (contacts @ y[1])
        return [-new, new - 0.1 * y[1]]

    pooled = (lambda y: y[1].mean(), lambda y: y[1])
    for panel, (ceiling, watch) in enumerate(zip(ceilings, pooled, strict=True)):
        shares = np.array(lines(study.saved["regional_control"], panel)[:8]).T
        expected = reference.closed_loop(slope, [1 - seed, seed], 150, watch, ceiling, delay=5, review=7)[
            ::10
        ]
        assert (shares if panel else shares.mean(axis=1)) == pytest.approx(expected, abs=1e-4)
        # The mildest rule that keeps the cap comes close to it.
        assert 0.045 < shares.max() <= 0.05
    together, apart = numbers(r"for (\d+) days", study.printed)
    assert apart < together


def test_sairs(study):
    found = study.saved["sairs"]
    assert (found.table["peak"][:4] / 1e6).tolist() == pytest.approx(
        [0.24164, 0.08492, 0.02293, 0.00931], abs=1e-5
    )
    assert found.table["peak_day"].tolist() == [36, 60, 76, 88, 0]
    ever = [1 - float(run["S"][80]) / 1e6 for run in found.trajectories.values()]
    assert ever == pytest.approx([0.88137, 0.48286, 0.16047, 0.07666, 0.00977], abs=1e-5)
    end = study.saved["sairs-waning"].trajectories["delta 0.1"].isel(day=-1)
    assert [end[name] / 1e6 for name in "SAIR"] == pytest.approx(
        [0.403187, 0.091180, 0.206043, 0.299591], abs=2e-6
    )


def test_school_closure(study):
    """The agents have no closed form, so the run is checked against the rule and against its own list of events."""
    outbreak = study.saved["school_closure-one-run"]
    counts = outbreak.counts.squeeze()
    ill = counts["I"].to_numpy() / 50_000
    closed = [False]
    since = 0
    for day in range(1, 201):
        report = ill[max(day - 3, 0)]
        since = since if closed[-1] else day
        closed.append(report >= 0.002 or day < since + 14 if closed[-1] else report >= 0.01)
    assert any(closed)
    assert counts["restriction.school"].to_numpy().tolist() == closed

    infections = outbreak.infections
    assert len(infections) == counts["S"][0] - counts["S"][-1]
    at_school = infections.loc[infections["layer"] == "school", "day"]
    assert len(at_school)
    # An event on a whole day may belong to the step before it or to the one after.
    assert not any(closed[int(np.ceil(day)) - 1] and closed[int(day)] for day in at_school)
    table = study.saved["school_closure"].table
    assert table["peak_high"][1] < table["peak_low"][0]


def test_seirp(study):
    runs = study.saved["seirp"].trajectories
    expected = {
        "lifelong immunity": (50, [0.47842, 0.12828, 0.03434]),
        "defaults": (150, [0.45268, 0.12498, 0.06412]),
        "short lockdown": (150, [0.27523, 0.08967, 0.05518]),
        "saturated": (150, [0.45268, 0.10456, 0.15059]),
    }
    for name, (day, (exposed, ill, dead)) in expected.items():
        run = runs[name] / 84e6
        assert run["P"][day] == pytest.approx(dead, abs=1e-5)
        # These peaks are those of the continuous solution, which whole days miss by up to half a day.
        assert [run["E"].max(), run["I"].max()] == pytest.approx([exposed, ill], rel=4e-3)
    ill = reference.integrate(reference.seirp, [1 - 1 / 84e6, 1 / 84e6, 0, 0], np.arange(4001))[2]
    assert study.variables["waves"] == pytest.approx(find_peaks(ill)[0], abs=1)


def test_seqijr(study):
    """Those first infected are ill already, so they infect fewer than R0, and the final size allows for it."""
    sizes = []
    for quarantine, isolation in ((0.2, 0.1), (0, 0.1), (0.2, 0), (0, 0)):
        when_ill = 0.4 * (1 + isolation * 0.2 / 0.15) / 0.3
        number = 0.4 * (0.3 + 0.3 * quarantine * 0.1 / 0.125 + isolation * 0.1 / 0.15) / 0.2 + when_ill / 2
        sizes.append(reference.final_size(number, seed_infects=when_ill))
    assert study.saved["seqijr"].table["attack_rate"].tolist() == pytest.approx(sizes, rel=1e-4)
    # The terms of R0 in epsilon_Q and epsilon_J are 0.48 epsilon_Q and 2 / 9.
    assert "0.096 are infected from quarantine and 0.222 from isolation" in study.printed
    assert f"over {2 / 9 / 0.48:.1%} of contacts" in study.printed


def test_the_loci_of_seqijr_come_in_figures_that_can_be_read(monkeypatch):
    saved = {}
    monkeypatch.setattr(Figure, "savefig", lambda figure, path: saved.setdefault(path, figure))
    variables = runpy.run_path(str(EXAMPLES / "seqijr_loci.py"))
    loci = variables["result"].loci
    assert sorted(name for pair in variables["PAIRS"].values() for name in pair) == sorted(loci)
    assert loci["beta"].critical == pytest.approx([0.4 / 1.584889], rel=1e-6)
    assert len(saved["seqijr_loci.png"].axes) == 10
    for figure in saved.values():
        check_labels(figure)


def test_sidarthe(study):
    end = study.saved["sidarthe"].trajectories["no change"].isel(day=-1) / 60e6
    assert [100 * (1 - end["S"]), 100 * end["E"]] == pytest.approx([0.61, 0.06], abs=0.02)
    models = map(epiloop.load, study.variables["scenarios"].values())
    found = [basic_reproduction(model, {}, 50.0)[0][0] for model in models]
    assert found == pytest.approx([0.98, 0.50, 0.59, 0.77], abs=0.01)


def test_sidarthe_feedback(study):
    def infected(**sensor):
        return reference.closed_loop(
            reference.sidarthe, reference.SIDARTHE_START, 300, lambda y: y[1:].sum(), 0.01, **sensor
        )

    curves = lines(study.saved["sidarthe_feedback"], 0)
    for curve, sensor in zip(curves[:3], study.variables["SENSORS"].values(), strict=True):
        assert curve == pytest.approx(infected(**sensor)[::10], rel=5e-3)
    margin = numbers(r"delay of ([\d.]+)", study.printed)[0]
    assert infected(delay=margin - 0.1).max() < 0.01 < infected(delay=margin + 0.1).max()


def test_sijrd(study):
    found = [
        [run["I"].max(), run["J"].max(), run["D"][-1]] for run in study.saved["sijrd"].trajectories.values()
    ]
    published = [[329_733, 49_836, 103_696], [323_313, 49_642, 102_144], [267_614, 47_572, 88_155]]
    assert np.array(found) == pytest.approx(np.array(published), abs=3)

    # The second row of the sweep has S, I and D for four rates of contact.
    drawn = np.stack([lines(study.saved["sijrd-sweeps"], panel) for panel in (3, 4, 5)], axis=1)
    for curves, contacts in zip(drawn, (0.2, 0.4, 0.6237, 1), strict=True):
        assert curves == pytest.approx(100 * reference.sijrd(contacts, np.arange(241) / 2), abs=0.01)


def test_smooth_rule(study):
    peaks = {name: float(peak) for name, peak in re.findall(r"(\w+ [\d.]+): peak ([\d.]+)", study.printed)}
    expected = {"power 1": 0.019889, "power 2": 0.011486, "seen 0.5": 0.037779, "seen 0.25": 0.068659}
    expected |= {"delay 7": 0.030391, "delay 14": 0.085082, "delay 21": 0.180514}
    assert {name: peaks[name] for name in expected} == pytest.approx(expected, rel=1e-4)
    tested = study.variables["tested"]
    assert tested.delay_margin == pytest.approx(10.34, abs=0.01)
    assert tested.least_seen == pytest.approx(0.3642, abs=1e-4)


def test_stabilising_design(study):
    def slack(cuts):
        return -0.01 - reference.age_vaccination_growth(
            dict(zip(("school", "work", "other"), cuts, strict=True))
        )

    best = minimize(
        lambda cuts: cuts**2 @ [3, 2, 1],
        np.full(3, 0.9),
        bounds=[(0, 1)] * 3,
        constraints={"type": "ineq", "fun": slack},
        tol=1e-12,
    )
    design = study.variables["design"]
    assert list(design.controls.values()) == pytest.approx(best.x, abs=1e-4)
    assert design.cost == pytest.approx(best.fun, rel=1e-5)
    cures = list(study.variables["cures"].controls["gamma"].values())
    assert cures == pytest.approx(0.15 * np.array([3, 2, 2, 2, 1]) + 0.01, abs=1e-6)


def test_under_reporting(study):
    seen = np.linspace(0.05, 1, 20)
    models = [
        (reference.vaccination, reference.VACCINATION_START, lambda y: y[2:].sum(axis=0)),
        (reference.seqijr, reference.SEQIJR_START, lambda y: y[1:].sum(axis=0)),
    ]
    for panel, (slope, start, watch) in enumerate(models):
        starts = np.outer(start, np.ones_like(seen))
        for peaks, review in zip(lines(study.saved["under_reporting"], panel)[:3], (0, 14, 28), strict=True):
            expected = reference.closed_loop(slope, starts, 365, watch, 0.02, review=review, seen=seen)
            assert peaks == pytest.approx(expected.max(axis=0), rel=2e-3)


def test_vaccination(study):
    sizes = []
    for coverage in np.linspace(0, 1, 11):
        start = [0.999 * (1 - coverage), 0.999 * coverage, 0.001, 0]
        sizes.append(1 - reference.integrate(reference.vaccination, start, [0, 700])[:2, -1].sum())
    assert study.saved["vaccination"].table["attack_rate"].tolist() == pytest.approx(sizes, rel=1e-5)

    first = reference.integrate(reference.two_strain, [*reference.VACCINATION_START, 0, 0], [0, 180])[:, -1]
    second = reference.integrate(
        reference.two_strain, first + np.array([-1, 0, 0, 0, 1, 0]) * 1e-4, [180, 450]
    )
    alone = reference.integrate(reference.two_strain, first, [180, 450])
    sizes = [1 - run[:2, -1].sum() for run in (alone, second)]
    assert study.saved["vaccination-strains"].table["attack_rate"].tolist() == pytest.approx(sizes, rel=1e-5)


def test_the_italian_scenario_has_the_benchmark_values():
    end = epiloop.simulate(EXAMPLES / "sidarthe-italy.toml", 45).isel(day=-1) / 60e6
    assert [end[name] for name in "DRTE"] == pytest.approx(
        [9.2569e-4, 5.6413e-4, 1.2e-4, 1.5156e-5], rel=1e-4
    )

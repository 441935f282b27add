import datetime

import pytest
import xarray as xr

import epiloop
from epiloop.model.toml.lines import key_lines

FLU = """\
format = 1
name = "flu"
population = 1_000
compartments = ["S", "I", "R"]
infected = ["I"]

[parameters]
beta = { value = 0.3, range = [0, 5] }
gamma = 0.1

[initial]
I = 10

[flows]
infection = { from = "S", to = "I", rate = "beta * contact(I)" }
recovery = { from = "I", to = "R", rate = "gamma" }

[[changes]]
at = 30
until = 60
set = { restriction = 0.5 }

[policy]
kind = "smooth"
watch = "I / N"
ceiling = 0.05

[policy.sensor]
delay = 14
"""


@pytest.fixture
def write(tmp_path):
    def to_file(text, name="flu.toml", **options):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, **{"encoding": "utf-8", **options})
        return tmp_path / name

    return to_file


@pytest.mark.parametrize(
    ("good", "bad", "code", "line", "words"),
    [
        ('rate = "gamma"', 'rate = "gama"', "M012", 16, 'Did you mean "gamma"?'),
        ("population", "populaton", "M003", 3, 'Did you mean "population"?'),
        ("[parameters]", "[parameter]", "M003", 7, 'Did you mean "parameters"?'),
        ("range", "rnage", "M003", 8, 'Did you mean "range"?'),
        ("gamma = 0.1", "gamma = { valeu = 0.1 }", "M003", 9, 'Did you mean "value"?'),
        ('from = "I"', 'form = "I"', "M003", 16, 'Did you mean "from"?'),
        ("until", "untill", "M003", 20, 'Did you mean "until"?'),
        ("ceiling", "cieling", "M003", 26, 'Did you mean "ceiling"?'),
        ("delay", "dealy", "M003", 29, 'Did you mean "delay"?'),
        ("restriction", "restricton", "M012", 21, 'Did you mean "restriction"?'),
        ("I = 10", "i = 10", "M012", 12, 'Did you mean "I"?'),
        ('to = "R"', 'to = "X"', "M012", 16, "Choose from: S, I, R"),
        ("gamma = 0.1", "gamma = 0,1", "M002", 9, "TOML"),
        ("gamma = 0.1", "gamma = nan", "M004", 9, "finite"),
        ("gamma = 0.1", "gamma = true", "M004", 9, "number"),
        ("gamma = 0.1", 'gamma = "2 * gamma"', "M017", 9, "gamma → gamma"),
        ("gamma = 0.1", "gamma = 0.1\nI = 3", "M014", 4, "declared in parameters and again"),
        ("value = 0.3", "value = -0.3", "M016", 8, "from 0 to 5"),
        ("restriction = 0.5", "restriction = 50", "M016", 18, "from 0 to 1"),
        ('rate = "gamma"', 'rate = "infection"', "M017", 16, 'the flow "infection"'),
        ('rate = "gamma"', 'rate = "gamma", total = 1', "M015", 16, "either"),
        ("contact(I)", "I / N", "M018", 21, "no effect"),
        ("until = 60", "until = 20", "M020", 20, "after"),
        ("at = 30", "at = 2020-03-01", "M020", 19, "no start"),
        ("delay = 14", "delay = -1", "M016", 29, "at least 0"),
        ("ceiling = 0.05", "ceiling = 0", "M016", 26, "above 0"),
        ("ceiling = 0.05", "on = 0.05", "M021", 26, "threshold rule"),
        ("ceiling = 0.05", 'ceiling = 0.05\ndrives = "gamma"', "M021", 23, '"level"'),
        ("format = 1", "format = 2", "M005", 1, "format 2"),
    ],
)
def test_a_fault_is_reported_at_its_line(write, good, bad, code, line, words):
    text = FLU.replace(good, bad)
    with pytest.raises(epiloop.InputError) as caught:
        epiloop.load(write(text))
    error = caught.value
    assert (error.code, error.place.line) == (code, line)
    assert words in str(error)
    assert text.splitlines()[line - 1] in str(error)
    assert epiloop.explain(code).text


def test_lines_are_found_through_strings_comments_and_arrays():
    text = 'a = """\n[no]\nb = 1"""\n# [x]\n"c.d" . e = [\n  { f = "]#" }, # ,\n  [1],\n]\n[[g]]\n[[g]]\n[g.h]\ni = 1\n'
    assert key_lines(text) == {
        ("a",): 1,
        ("c.d",): 5,
        ("c.d", "e"): 5,
        ("c.d", "e", 0): 6,
        ("c.d", "e", 0, "f"): 6,
        ("c.d", "e", 1): 7,
        ("c.d", "e", 1, 0): 7,
        ("g",): 9,
        ("g", 0): 9,
        ("g", 1): 10,
        ("g", 1, "h"): 11,
        ("g", 1, "h", "i"): 12,
    }


def test_an_empty_scenario_equals_its_base(write):
    write(
        'extends = "sir"\n[parameters]\ngamma = 0.2\n[[changes]]\nat = 5\nscale = { beta = 2 }', "a/base.toml"
    )
    scenario = write('extends = "a/base.toml"', "empty.toml")
    xr.testing.assert_identical(
        epiloop.simulate(scenario, 50), epiloop.simulate(scenario.parent / "a/base.toml", 50)
    )


def test_a_scenario_keeps_what_its_base_changed(write):
    base = write(FLU + '[outputs]\nb = "beta"\ng = "gamma"\nr = "restriction"')
    scenario = {
        "extends": base,
        "policy": False,
        "parameters": {"beta": 0.4},
        "changes": [{"at": 40, "scale": {"gamma": 2}}],
    }
    day = epiloop.simulate(scenario, 50).sel(day=45)
    assert [day[name].item() for name in "bgr"] == [0.4, 0.2, 0.5]
    with pytest.raises(epiloop.InputError, match="from 0 to 5"):
        epiloop.load({"extends": base, "parameters": {"beta": 6}})


def test_a_fault_in_the_base_points_to_the_base(write):
    write(FLU.replace("until", "untill"), "base.toml")
    with pytest.raises(epiloop.InputError, match=r"base\.toml:20"):
        epiloop.load(write('extends = "base.toml"\n[[changes]]\nat = 1\nset = { beta = 1 }'))


def test_extends_cannot_loop_or_go_on_for_ever(write):
    write('extends = "b.toml"', "a.toml")
    with pytest.raises(epiloop.InputError, match="extends itself"):
        epiloop.load(write('extends = "a.toml"', "b.toml"))
    files = [write(f'extends = "{at + 1}.toml"', f"{at}.toml") for at in range(40)]
    with pytest.raises(epiloop.InputError, match="more than 32"):
        epiloop.load(files[0])


def test_definitions_cannot_nest_for_ever():
    chain = {f"p{at}": f"p{at + 1} * 2" for at in range(2000)} | {"p2000": 1}
    with pytest.raises(epiloop.InputError, match="M011"):
        epiloop.load({"extends": "sir", "parameters": chain})


@pytest.mark.parametrize("options", [{"encoding": "utf-8-sig"}, {"encoding": "utf-16"}, {"newline": "\r\n"}])
def test_files_saved_on_windows(write, options):
    assert epiloop.load(write(FLU.replace("beta", "β"), **options)).parameters["β"].range == (0, 5)


def test_an_unknown_model_suggests_a_name():
    with pytest.raises(epiloop.InputError, match='Did you mean "sidarthe"'):
        epiloop.load("sidarte")


def test_models_are_immutable():
    model = epiloop.load("sir")
    with pytest.raises(TypeError):
        model.parameters["beta"] = None
    with pytest.raises(AttributeError):
        model.name = "other"


def test_changes_take_dates_and_the_latest_wins():
    model = {
        "extends": "sir",
        "start": datetime.date(2025, 12, 30),
        "outputs": {"b": "beta"},
        "changes": [
            {"at": 4, "until": 6, "set": {"beta": 0.7}},
            {"at": "2026-01-01", "set": {"beta": "beta + 0.2"}},
            {"at": datetime.date(2026, 1, 4), "until": 7, "scale": {"beta": 2}},
        ],
    }
    result = epiloop.simulate(model, 7)
    assert result["b"].values == pytest.approx([0.3, 0.3, 0.5, 0.5, 0.7, 1.4, 1.0, 0.5])
    assert str(result["date"].values[2])[:10] == "2026-01-01"

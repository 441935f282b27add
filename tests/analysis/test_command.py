import json

import pytest

import epiloop


def test_the_fixed_json_keys(cli_json):
    result = cli_json("analyze", "sis")
    assert (result["R0"], result["growth_rate"], result["certificate"]) == (
        pytest.approx(3),
        pytest.approx(0.2),
        None,
    )
    assert (result["disease_free"]["state"], result["disease_free"]["stable"]) == ({"S": 1e6, "I": 0}, False)
    assert [(each["state"]["I"], each["stable"]) for each in result["endemic"]] == [
        (pytest.approx(2e6 / 3), True)
    ]


def test_a_certificate_is_saved_and_checked_again(cli, cli_json, tmp_path):
    path, mild = tmp_path / "proof.json", ("--set", "beta=0.05")
    assert "Proved: the infection dies out" in cli("analyze", "seir", *mild, "--out", path).stdout
    assert json.loads(path.read_text())["format"] == 1
    assert cli("verify", "seir", path, *mild).exit_code == 0
    refused = cli("verify", "seir", path, "--json")
    assert (refused.exit_code, json.loads(refused.stdout)["holds"]) == (1, False)
    path.write_text(json.dumps(cli_json("analyze", "seir", *mild), sort_keys=True), encoding="utf-16")
    assert cli_json("verify", "seir", path, *mild)["holds"]


@pytest.mark.parametrize("text", ["", "[1]", '{"certificate": null}', '{"format": 2}', '{"format": 1}'])
def test_what_is_not_a_certificate(cli, tmp_path, text):
    (path := tmp_path / "proof.json").write_text(text)
    result = cli("verify", "sir", path)
    assert result.exit_code == 2
    assert "proof.json" in result.stderr


def test_no_file_is_written_without_a_certificate(cli, tmp_path):
    result = cli("analyze", "sir", "--out", tmp_path / "proof.json")
    assert (result.exit_code, list(tmp_path.iterdir())) == (1, [])
    assert "R0 is not below 1" in result.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["si"], '"I" never leave'),
        (["seir", "--set", "sigma=0"], '"E" never leave'),
        (["seir", "--infected", "E"], '"I" feeds the flow "infection"'),
        (["sir", "--infected", "X"], '"X" is not a compartment'),
        (["sir", "--observe", "K*I"], 'nothing named "K"'),
        (["sir", "--observe", "I", "--known", "bta"], '"beta"?'),
        (["sir", "--known", "beta"], "observed"),
        (["sir", "--vary", "beta=1:0"], "the lower first"),
        (["sir", "--vary", "beta=-1:1"], "beta"),
        (["sir", "--vary", "beta=1"], "LOW:HIGH"),
        (["sir", "--sobol", "I"], "peak(X)"),
        (["sir", "--day", "-1"], "day"),
    ],
)
def test_bad_input_names_its_cause(cli, words, message):
    result = cli("analyze", *words)
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"infected": []}, "none of S, I, R"),
        (
            {"flows": {"infection": {"from": "S", "to": "I", "rate": "sqrt(I)"}}},
            '"infection" is not proportional',
        ),
        ({"flows": {"recovery": {"from": "I", "to": "R", "total": 5}}}, "fixed number from I"),
    ],
)
def test_models_without_an_r0(more, message):
    with pytest.raises(epiloop.InputError, match=message):
        epiloop.analyze({"extends": "sir"} | more)


def test_a_model_without_an_r0_can_still_be_observed(cli_json):
    result = cli_json("analyze", "si", "--observe", "I")
    assert (result["R0"], result["observability"]["identifiable"]) == (None, ["beta"])


def test_structure():
    form = epiloop.analyze("sir", days=1).structure
    assert (form.non_negative, form.closed, form.conserved, form.linear) == (
        True,
        True,
        ("S + I + R",),
        False,
    )
    flows = {"infection": {"from": "S", "to": "I", "rate": 0}, "birth": {"to": "I", "total": "beta * I"}}
    flows |= {"odd": {"from": "R", "to": "S", "rate": "1 - t / 9"}}
    form = epiloop.analyze({"extends": "sir", "flows": flows}, days=1).structure
    assert (form.non_negative, form.closed, form.linear, form.varies_with_time) == (None, False, True, True)


@pytest.mark.parametrize(
    ("words", "title"),
    [
        ([], "Effective R"),
        (["--vary", "beta"], "R0 against beta"),
        (["--sobol", "R0", "--samples", "16"], "variance"),
    ],
)
def test_a_report_has_its_figure_and_keeps_names_as_text(cli, tmp_path, words, title):
    (model := tmp_path / "model.toml").write_text('extends = "sirs"\nname = "<script>$x^$"')
    assert cli("analyze", model, *words, "--out", tmp_path / "report.html").exit_code == 0
    page = (tmp_path / "report.html").read_text()
    assert title in page
    assert "<script>" not in page


def test_the_run_as_a_table(cli, tmp_path):
    cli("analyze", "sir", "--days", 3, "--out", tmp_path / "run.csv")
    header, first, *rest = (tmp_path / "run.csv").read_text().splitlines()
    assert (header, len(rest)) == ("day,infected,linearised,effective_R", 3)
    assert [float(cell) for cell in first.split(",")] == pytest.approx([0, 1000, 1000, 2.997])

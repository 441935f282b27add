"""Each flow of the Models page, in Chromium."""

import math
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect
from web.looking import HOSTILE, check_page, downloaded, press, traces

import epiloop


def settled(page):
    expect(page.locator("#explore")).to_have_attribute("aria-busy", "false")


def curve(page, name):
    return np.array(next(each["y"] for each in traces(page) if each.get("name") == name))


def slide(page, name, value):
    page.get_by_role("slider", name=name, exact=True).fill(str(value))
    settled(page)


def sir_peak(beta, gamma=0.1):
    threshold = 1e6 * gamma / beta
    return 1e6 - threshold * (1 + math.log(999_000 / threshold))


def test_curves_r0_and_the_verdict_follow_sliders_and_pins_stay(page):
    tiles = page.locator("#tiles")
    expect(tiles).to_contain_text(re.compile("3.00.*Unstable.*double in 3.47 days"))
    assert curve(page, "I").max() == pytest.approx(sir_peak(0.3), rel=2e-3)
    page.get_by_role("button", name="Pin to compare").click()
    slide(page, "beta", 0.2)
    assert curve(page, "I").max() == pytest.approx(sir_peak(0.2), rel=2e-3)
    assert curve(page, "I (A)").max() == pytest.approx(sir_peak(0.3), rel=2e-3)
    expect(page.locator("#pins")).to_contain_text(re.compile("Now: sir, beta 0.22.00.*A: sir3.00"))
    slide(page, "beta", 0.05)
    expect(tiles).to_contain_text(re.compile("0.50.*Stable.*halve in 13.9 days"))
    page.get_by_role("slider", name="beta").press("ArrowRight")
    expect(tiles).to_contain_text("0.60")
    page.get_by_role("button", name="Analyse the long run").click()
    expect(page.locator("#analysis")).to_contain_text("Proved: the infection dies out")

    page.get_by_label("Catalog model").select_option("seihrd")
    press(page, "Discard them")
    expect(page.locator("#outputs")).to_be_visible()
    expect(tiles).to_contain_text("1.60")
    page.get_by_role("button", name="H: people in hospital").press("Space")
    assert [each["name"] for each in traces(page)] == ["E", "I", "I (A)", "H"]
    page.get_by_role("button", name="Restore A").click()
    expect(tiles).to_contain_text("3.00")
    page.get_by_role("button", name="Remove A").click()
    assert [each["name"] for each in traces(page)] == ["S", "I", "R"]


def test_an_edit_shows_errors_at_their_line_and_names_as_text(page):
    page.get_by_role("button", name="Edit model").click()
    editor, problem = page.get_by_label("Model file", exact=True), page.get_by_role("alert")
    text = editor.input_value()
    editor.fill(text.replace('rate = "gamma"', 'rate = "gama"'))
    line = text[: text.index('rate = "gamma"')].count("\n") + 1
    expect(problem).to_contain_text(re.compile(f'Line {line}: .*Did you mean "gamma"'))
    expect(page.locator("#gutter .faulty")).to_have_text(str(line))
    page.get_by_role("button", name=f"Go to line {line}").click()
    assert editor.evaluate("area => area.value.slice(area.selectionStart)").startswith("recovery")
    editor.fill('name = "mine"\nextends = "other.toml"')
    expect(problem).to_contain_text("Line 2: the explorer reads no files")

    editor.fill(
        f'extends = "sir"\nname = "{HOSTILE}"\nparameters.gamma = {{ value = 0.2, about = "{HOSTILE}" }}'
    )
    expect(page.locator("#tiles")).to_contain_text("1.50")
    expect(problem).to_have_count(0)
    page.get_by_role("button", name="Pin to compare").click()
    for place in ("#title", "#parameters", "#pins"):
        expect(page.locator(place)).to_contain_text(HOSTILE)
    assert page.locator("main script, main img").count() == 0

    saved = 'extends = "sis"\r\nname = "Spalničky"'.encode("utf-16")
    page.set_input_files("#model-file", {"name": "mine.toml", "mimeType": "text/plain", "buffer": saved})
    press(page, "Discard them")
    expect(page.locator("#title")).to_have_text("Spalničky")


def test_a_random_engine_has_bands_and_its_scenario_repeats_on_the_command_line(
    page, cli, tmp_path, monkeypatch
):
    slide(page, "beta", 0.25)
    page.get_by_role("button", name="Add a policy").click()
    slide(page, "delay", 4)
    page.get_by_label("Engine").select_option("binomial")
    page.get_by_label("Runs").fill("20")
    page.get_by_label("Runs").press("Enter")
    expect(page.locator("#notes")).to_contain_text("medians of 20 runs")
    scenario, numbers = (downloaded(page, f"Download {each}", tmp_path) for each in ("scenario", "numbers"))
    shown = numbers.read_text()
    numbers.unlink()
    monkeypatch.chdir(tmp_path)
    assert cli(*shlex.split(scenario.read_text().splitlines()[1])[2:]).exit_code == 0
    assert numbers.read_text() == shown

    by_day = pd.read_csv(numbers).groupby("day")["I"]
    drawn = [each["y"] for each in traces(page)[5:10]]
    assert np.allclose(drawn, [by_day.quantile(level) for level in (0.025, 0.975, 0.25, 0.75, 0.5)])
    assert drawn[0][30] < drawn[1][30]


def test_a_policy_fails_with_late_or_partial_reports_as_the_stress_map_says(page, screen):
    assert page.get_by_label("Catalog model").locator("option:not([hidden])").count() == len(epiloop.models())
    for button in ("Pin to compare", "Edit model", "Add a policy"):
        press(page, button)
    goal = page.locator("#goal")
    expect(goal).to_contain_text("The policy holds")
    assert curve(page, "I").max() < 50_000
    page.get_by_role("button", name="Draw the stress map").click()
    expect(page.locator("#map")).to_be_visible()
    settled(page)
    check_page(page)
    assert 280 < page.locator("#curves .main-svg").first.bounding_box()["width"] < screen["width"]
    squares = traces(page, "#map")[0]
    ticks = pd.DataFrame(squares["text"], np.round(squares["y"], 1), squares["x"]) == "✓"
    assert [ticks.loc[1.0, 0], ticks.loc[1.0, 14], ticks.loc[0.2, 0]] == [True, False, False]
    for delay, seen in ((14, 1), (0, 0.2)):
        slide(page, "delay", delay)
        slide(page, "seen", seen)
        expect(goal).to_contain_text("The policy fails")
        assert curve(page, "I").max() > 50_000
    expect(page.locator("#map")).to_be_hidden()
    page.get_by_role("button", name="Remove policy").click()
    settled(page)
    assert curve(page, "I").max() == pytest.approx(sir_peak(0.3), rel=2e-3)


def test_typed_numbers_labels_the_diagram_and_edits_that_are_kept(page):
    page.get_by_label("beta, exact value").fill("0,5")
    page.keyboard.press("Enter")
    expect(page.locator("#parameters")).to_contain_text("Read as 0.5")
    expect(page.locator("#tiles")).to_contain_text("5.00")
    page.get_by_label("Days", exact=True).fill("1.000")
    page.keyboard.press("Enter")
    expect(page.locator("#run-options")).to_contain_text("Do you mean 1 or 1000?")
    assert len(curve(page, "I")) == 201
    press(page, "1000")
    settled(page)
    assert len(curve(page, "I")) == 1001

    catalog = page.get_by_label("Catalog model")
    catalog.select_option("sidarthe")
    press(page, "Keep them")
    expect(catalog).to_have_value("sir")
    expect(page.locator("#tiles")).to_contain_text("5.00")
    catalog.select_option("sidarthe")
    press(page, "Discard them")
    expect(page.locator("#legend")).to_contain_text("D: diagnosed, no symptoms")
    assert "R: diagnosed, with symptoms" in [each.get("meta") for each in traces(page)]
    page.get_by_text("Flow diagram").click()
    page.wait_for_function("() => document.querySelector('#diagram img')?.naturalWidth > 0")
    settled(page)
    check_page(page)

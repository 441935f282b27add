"""Each flow of the explorer, in Chromium."""

import math
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect
from web.driving import ask

import epiloop

HOSTILE = "<script>alert(1)</script><img src=x onerror=alert(2)>"


def settled(page):
    expect(page.locator("#explore")).to_have_attribute("aria-busy", "false")


def traces(page, chart="#curves"):
    return page.locator(chart).evaluate("node => node.data")


def curve(page, name):
    return np.array(next(each["y"] for each in traces(page) if each.get("name") == name))


def slide(page, name, value):
    page.get_by_role("slider", name=name, exact=True).fill(str(value))
    settled(page)


def downloaded(page, button, folder):
    with page.expect_download() as started:
        page.get_by_role("button", name=button).click()
    started.value.save_as(path := folder / started.value.suggested_filename)
    return path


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
    expect(page.locator("#outputs")).to_be_visible()
    expect(tiles).to_contain_text("1.60")
    page.get_by_role("button", name="H", exact=True).press("Space")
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


def test_a_policy_fails_with_late_or_partial_reports_as_the_stress_map_says(page):
    page.get_by_role("button", name="Add a policy").click()
    goal = page.locator("#goal")
    expect(goal).to_contain_text("The policy holds")
    assert curve(page, "I").max() < 50_000
    page.get_by_role("button", name="Draw the stress map").click()
    expect(page.locator("#map")).to_be_visible()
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


def test_a_dropped_file_is_read_assessed_and_reported(page, url, tmp_path):
    text = ask(url, "example")["result"]["text"].replace("in_hospital", HOSTILE)
    dropped = page.evaluate_handle(
        "text => { const given = new DataTransfer(); given.items.add(new File([text], 'ward.csv')); return given }",
        text,
    )
    page.dispatch_event("body", "drop", {"dataTransfer": dropped})
    expect(page.locator("#facts")).to_contain_text("49 rows")
    expect(page.locator("#columns")).to_contain_text(HOSTILE)
    page.get_by_role("button", name="This is right").click()
    series = page.locator(".series")
    series.nth(0).get_by_label("Column").select_option("new_cases")
    page.get_by_role("button", name="Add a series").click()
    series.nth(1).get_by_label("Column").select_option(HOSTILE)
    series.nth(1).get_by_label("Each value is").select_option("prevalence")
    expect(series.nth(1)).to_contain_text("49 reports from 2025-09-02 to 2025-10-20")
    page.get_by_label("Population covered").fill("1500000")
    page.get_by_label("Capacity (people)").fill("900")
    page.get_by_text("Assumptions", exact=True).click()
    page.get_by_label("Known values").fill("gamma=0.25, sigma = 0.333")

    page.get_by_role("button", name="Assess", exact=True).click()
    expect(page.locator("#assess-job progress[value]")).to_be_visible()
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator("#assess-job")).to_contain_text("Cancelled")
    expect(page.locator("#assessment")).to_be_hidden()

    page.get_by_role("button", name="Assess", exact=True).click()
    expect(page.locator("#assessment-title")).to_have_text("Assessment as of 2025-10-20")
    # The reports were simulated with this much transmission, and about 3% are no longer susceptible.
    low, high = map(float, re.search(r"(\S+) to (\d\.\d\d)", page.inner_text("#findings")).groups())
    assert 1 < low < 0.97 * 0.37 / 0.25 < high
    report = downloaded(page, "Download report", tmp_path).read_text()
    assert f"{low:.2f} to {high:.2f}" in report and "ward.csv" in report and "<script" not in report
    assert re.search(r"gamma\W+(is\W+)?0.25", page.text_content("#assumptions"))
    projections = pd.read_csv(downloaded(page, "Download projections", tmp_path))
    assert projections.query("option == 'no change'")["estimate"].max() > 900


def test_files_that_cannot_be_read_say_why_and_can_be_corrected(page):
    page.get_by_role("link", name="Assess").click()

    def choose(content):
        page.set_input_files("#file", {"name": "cases.csv", "mimeType": "text/csv", "buffer": content})

    choose(b"x" * 2_000_001)
    expect(page.get_by_role("alert")).to_contain_text("over the limit of 2 MB")
    choose(b"date,area,cases\n01/02/2024,a,5\n01/02/2024,b,7\n")
    expect(page.get_by_role("alert")).to_contain_text("01/02/2024")
    expect(page.get_by_role("button", name="This is right")).to_be_disabled()
    page.get_by_label("Date format").fill("%d/%m/%Y")
    page.get_by_role("button", name="Keep only some rows").click()
    page.get_by_label("Keep rows where").fill("area")
    page.get_by_label("is", exact=True).fill("b")
    page.keyboard.press("Enter")
    page.get_by_role("button", name="This is right").click()
    expect(page.locator("#facts")).to_contain_text("1 row ")
    expect(page.locator(".series")).to_contain_text("from 2024-02-01")
    assert traces(page, ".series .chart")[0]["y"] == [7]


def test_a_phone_needs_no_sideways_scrolling(page):
    page.set_viewport_size({"width": 360, "height": 740})
    for button in ("Pin to compare", "Edit model", "Add a policy"):
        page.get_by_role("button", name=button).click()
    expect(page.locator("#goal")).to_contain_text("holds")
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert 280 < page.locator("#curves .main-svg").first.bounding_box()["width"] < 360
    page.get_by_role("link", name="Assess").click()
    page.get_by_role("button", name="Try a simulated outbreak").click()
    page.get_by_role("button", name="This is right").click()
    expect(page.locator(".series .main-svg").first).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.get_by_label("Catalog model").locator("option:not([hidden])").count() == len(epiloop.models())

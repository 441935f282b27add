"""Each flow of the weekly job, in Chromium."""

import io
import json
import re
import tomllib

import openpyxl
import pandas as pd
import pytest
from playwright.sync_api import expect
from web.driving import ask
from web.looking import HOSTILE, OUR_DISEASE, check_page, choose, confirm, downloaded, press, traces

import epiloop

OURS = """
[measures.masks]
label = "masks on buses"
kind = "masks"
effect = { value = 0.2, plausible = [0.1, 0.5] }
severity = 0.05

[measures.closures]
label = "the closure of venues"
kind = "school"
effect = 0.3
severity = 0.5
"""


def open_tab(page, name):
    page.get_by_role("tab", name=name).click()


def look_ahead(page, days):
    page.get_by_text("Assumptions", exact=True).click()
    page.get_by_label("Days ahead").fill(str(days))


def test_the_example_gives_a_brief_whose_measures_can_be_changed_and_compared(weekly, screen, tmp_path):
    page = weekly
    check_page(page)
    press(page, "Try an example")
    expect(page.locator("#file-summary")).to_contain_text("synthetic, not real data")
    confirm(page)
    expect(page.get_by_label("Disease", exact=False).first).to_have_value("influenza")
    page.get_by_label("Capacity (optional)").fill("3.000")
    press(page, "Add another capacity")
    expect(page.get_by_label("Capacity 2 is for")).to_have_value("H")
    page.get_by_label("Capacity 2", exact=True).fill("4000")
    look_ahead(page, 56)
    press(page, "Get the brief")
    expect(page.locator("#capacities")).to_contain_text("Do you mean 3 or 3000?")
    check_page(page)
    press(page, "3000")
    press(page, "Get the brief")
    expect(page.locator("#brief h2")).to_have_text("Influenza in North, 27 December 2025")
    expect(page.locator("#brief")).to_contain_text("Capacity is 3,000 hospital admissions a week")
    check_page(page)
    result = downloaded(page, "Result (JSON)", tmp_path)
    assert json.loads(result.read_text())["capacity"] == {"admissions": pytest.approx(3000 / 7), "H": 4000}

    page.locator("#question > summary").click()
    press(page, "Remove capacity 2")
    page.get_by_label("Capacity (optional)").fill("250")
    expect(page.locator("#assessment")).to_be_hidden()
    page.set_input_files("#previous-file", result)
    open_tab(page, "Measures")
    choose(page, "#measures-file", "ours.toml", OURS)
    expect(page.locator(".measure")).to_have_count(2)
    page.get_by_role("checkbox", name="The closure of venues").uncheck()
    page.get_by_label("Effect (%) of masks on buses").fill("50,0")
    page.get_by_label("Lead time (days) of masks on buses").fill("2")
    page.keyboard.press("Enter")
    expect(page.locator(".measure").first).to_contain_text("31 to 80")
    ours = tomllib.loads(downloaded(page, "Download them", tmp_path).read_text())["measures"]
    # The odds of the effect are four times what they were, and so are those of its range.
    assert ours["masks"]["effect"] == {"value": 0.5, "plausible": pytest.approx([4 / 13, 0.8])}
    assert list(ours) == ["masks"]
    press(page, "Compare these measures")
    expect(page.locator("#options .chosen")).to_contain_text("Masks")
    expect(page.locator("#options")).not_to_contain_text("Closures")
    risk = page.locator("#options td[data-heading='Risk of passing capacity']").first.bounding_box()
    assert 0 < risk["x"] < risk["x"] + risk["width"] < screen["width"]
    check_page(page)

    open_tab(page, "Brief")
    expect(page.locator("#brief")).to_contain_text("What has changed")
    plan = epiloop.load(downloaded(page, "Plan (TOML)", tmp_path))
    assert (plan.measures["masks"].effect.value, plan.measures["masks"].lead_time) == (0.5, 2)

    open_tab(page, "Measures")
    page.get_by_label("Effect (%) of masks on buses").fill("0")
    page.keyboard.press("Enter")
    expect(page.locator("#options-part")).to_contain_text("as they were", use_inner_text=True)
    expect(page.locator("#get-report")).to_be_disabled()
    press(page, "Compare these measures")
    expect(page.locator("#tries")).to_contain_text(re.compile(r"1\. .*Masks.*2\. .*None is enough"))
    assert page.locator("#options").evaluate("table => table.scrollWidth <= table.clientWidth")


def test_regions_are_ranked_and_each_has_its_brief_as_soon_as_it_is_finished(weekly, stall, tmp_path):
    page = weekly
    press(page, "Try an example")
    page.locator("#groups select").select_option(label="Each on its own")
    page.get_by_text("Leave some out").click()
    page.get_by_role("checkbox", name="Valley").uncheck()
    expect(page.locator("#summed")).to_contain_text("Each of 2 values of “region” gets its own brief")
    confirm(page)
    choose(page, "#disease-file", "broken.toml", 'extends = "sir"')
    expect(page.get_by_role("alert")).to_contain_text("is no disease")
    choose(page, "#disease-file", "ours.toml", OUR_DISEASE)
    expect(page.get_by_role("alert")).to_have_count(0)
    choose(page, "#population-file", "people.csv", "region,population\nCoast,1000000\nNorth,2000000\n")
    page.get_by_label("capacity of Coast").fill("")
    look_ahead(page, 28)
    press(page, "Get the brief")
    expect(page.get_by_role("alert")).to_contain_text("no capacity for Coast")
    page.get_by_label("capacity of North").fill("")
    press(page, "Get the brief")
    expect(page.locator("#overview h2")).to_have_text("Our flu by region, 27 December 2025")
    expect(page.locator("#ranking tbody tr")).to_have_count(2)
    for region, people in (("Coast", "1,000,000"), ("North", "2,000,000")):
        press(page, region)
        expect(page.locator("#brief")).to_contain_text(
            re.compile(f"Our flu in {region}.*for {people} people")
        )
    check_page(page)
    assert set(pd.read_csv(downloaded(page, "Numbers (CSV)", tmp_path))["region"]) == {"Coast", "North"}
    whole = json.loads(downloaded(page, "Result (JSON)", tmp_path).read_text())
    assert whole["groups"]["North"]["generation_time"]["estimate"] == pytest.approx(5, abs=0.01)

    open_tab(page, "Nowcast")
    expect(page.get_by_label("Region or group")).to_have_value("North")
    page.wait_for_selector("#nowcast-result img")
    open_tab(page, "Measures")
    page.get_by_label("Region or group").select_option("Coast")
    open_tab(page, "Brief")
    expect(page.locator("#brief h2")).to_contain_text("Coast")

    stall("part")
    page.locator("#question > summary").click()
    press(page, "Get the brief")
    expect(page.locator("#so-far")).to_contain_text("1 of 2 are finished")
    press(page, "Cancel")
    expect(page.locator("#assess-job")).to_contain_text("Cancelled")
    expect(page.locator("#ranking tbody tr")).to_have_count(1)
    expect(page.locator("#brief")).to_contain_text("Our flu in Coast", use_inner_text=True)
    expect(page.locator("#overview")).to_be_hidden()
    expect(page.locator("#get-report")).to_be_hidden()
    check_page(page)
    kept = json.loads(downloaded(page, "Result (JSON)", tmp_path).read_text())
    assert kept == whole | {"groups": {"Coast": whole["groups"]["Coast"]}, "ranking": ["Coast"]}


def test_a_dropped_file_is_read_assessed_and_reported(weekly, url, assessments, stall, tmp_path):
    page = weekly
    text = ask(url, "example")["result"]["text"].replace("in_hospital", HOSTILE)
    dropped = page.evaluate_handle(
        "text => { const given = new DataTransfer(); given.items.add(new File([text], 'ward.csv')); return given }",
        text,
    )
    page.dispatch_event("body", "drop", {"dataTransfer": dropped})
    expect(page.locator("#facts")).to_contain_text("49 rows")
    expect(page.locator("#columns")).to_contain_text(HOSTILE)
    series = page.locator(".series")
    series.nth(0).get_by_label("Column").select_option("new_cases")
    press(page, "Add another column")
    series.nth(1).get_by_label("Column").select_option(HOSTILE)
    series.nth(1).get_by_label("Each value is").select_option("prevalence")
    expect(series.nth(1)).to_contain_text("49 reports from 2025-09-02 to 2025-10-20")
    confirm(page)
    page.locator("#disease").select_option("none")
    page.locator("#population").fill("1.500.000")
    page.get_by_label("Capacity (optional)").fill("900")
    page.get_by_text("Assumptions", exact=True).click()
    for name, value in (("gamma", "0,25"), ("sigma", "0.333")):
        press(page, "Add a known value")
        page.locator("#known select").last.select_option(name)
        page.locator("#known input").last.fill(value)

    press(page, "Get the brief")
    expect(page.locator("#brief h2")).to_contain_text("20 October 2025")
    # The reports were simulated with this much transmission, and about 3% are no longer susceptible.
    rt = re.search(r"Rt is \S+ \((\S+) to (\d\.\d\d)", page.text_content("#verdict"))
    low, high = map(float, rt.groups())
    assert 1 < low < 0.97 * 0.37 / 0.25 < high
    report = downloaded(page, "Download report", tmp_path).read_text()
    assert f"{low:.2f} to {high:.2f}" in report and "ward.csv" in report and "<script" not in report
    assert re.search(r"gamma\W+(is\W+)?0.25", page.text_content("#assumptions"))
    projections = pd.read_csv(downloaded(page, "Numbers (CSV)", tmp_path))
    highest = projections.query("option == 'no change'")["estimate"].max()
    assert highest > 2 * 900

    # The axis follows the capacity and not the projection, and the lines are those of the report's chart.
    (events,) = (events for request, events in assessments.items() if b"ward.csv" in request)
    panels = json.loads(events[-1])["result"]["places"][0]["chart"]["panels"]
    drawn = page.locator("#brief .chart").evaluate_all("all => all.map(n => [n.layout.yaxis.range, n.data])")
    for panel, (axis, data) in zip(panels, drawn, strict=True):
        assert axis == [0, panel["top"]]
        assert [each["y"] for each in data if "name" in each] == [each["y"] for each in panel["lines"]]
    assert 900 < drawn[1][0][1] < 2 * 900
    expect(page.locator("#options")).to_contain_text("Smooth rule on people in hospital")
    check_page(page)

    ended = stall("progress")
    page.locator("#question > summary").click()
    page.get_by_label("Capacity (optional)").fill("900")
    press(page, "Get the brief")
    expect(page.locator("#assess-job progress[value]")).to_be_visible()
    press(page, "Cancel")
    expect(page.locator("#assess-job")).to_contain_text("Cancelled")
    expect(page.locator("#assessment")).to_be_hidden()
    assert ended.wait(60)


@pytest.fixture(scope="module")
def workbook():
    book = openpyxl.Workbook()
    for name, count in (("deaths", 1), ("cases", 30)):
        sheet = book.create_sheet(name)
        for row in (("date", f"new_{name}"), ("2024-02-01", count), ("2024-02-02", count + 1)):
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def test_files_that_cannot_be_read_say_why_and_can_be_corrected(weekly, workbook):
    page = weekly
    choose(page, "#file", "cases.csv", b"x" * 2_000_001)
    expect(page.get_by_role("alert")).to_contain_text("over the limit of 2 MB")
    choose(page, "#file", "cases.csv", "date,area,cases\n01/02/2024,a,5\n01/02/2024,b,7\n")
    expect(page.get_by_role("alert")).to_contain_text(re.compile("01/02/2024.*“Date format: dd/mm/yyyy”"))
    expect(page.get_by_role("button", name="This is right")).to_be_disabled()
    page.get_by_label("Date format").fill("dd/mm/yyyy")
    page.keyboard.press("Enter")
    expect(page.locator("#summed")).to_contain_text("These rows are summed: 2 values of “area” (a, b)")
    expect(page.locator("#confirm")).to_have_text("This is right: sum them")
    assert traces(page, ".series .chart")[0]["y"] == [12]
    check_page(page)
    page.locator("#groups select").select_option(label="b")
    expect(page.locator("#facts")).to_contain_text("1 row ")
    expect(page.locator("#summed")).to_be_hidden()
    expect(page.locator(".series")).to_contain_text("from 2024-02-01")
    assert traces(page, ".series .chart")[0]["y"] == [7]

    choose(page, "#file", "book.xlsx", workbook)
    expect(page.locator(".series").get_by_label("Stands for")).to_have_value("deaths")
    page.get_by_label("Sheet").select_option("cases")
    confirm(page)
    assert traces(page, ".series .chart")[0]["y"] == [30, 31]
    expect(page.locator("#reading-summary")).to_have_text("new_cases")


def test_what_would_spoil_the_brief_is_raised_before_the_reading_is_confirmed(weekly):
    page = weekly
    weeks = pd.date_range("2025-09-07", periods=10, freq="7D").date
    rising = [57, 83, 109, 134, 184, 242, 329, 443, 532, 696]
    shares = {"a": 1, "b": 2, "c": 3, "all areas": 6}
    rows = [
        f"{week},{area},{n * k}" for week, n in zip(weeks, rising, strict=True) for area, k in shares.items()
    ]
    choose(page, "#file", "gripe.csv", "\n".join(["date,area,ingresos", *rows]))
    expect(page.locator("#summed")).to_contain_text("twice")
    page.locator("#groups select").select_option(label="a")
    expect(page.locator("#summed")).to_be_hidden()
    expect(page.locator(".series .problem")).to_contain_text("Set “Each value is”")
    expect(page.locator("#confirm")).to_be_disabled()
    page.get_by_label("Each value is").select_option("incidence")
    page.get_by_label("Stands for").first.select_option("admissions")
    page.get_by_text("Choose dates, or").click()
    page.get_by_label("From", exact=True).fill("14.9.25")
    page.get_by_label("Until").fill("02/11/2025")
    page.keyboard.press("Enter")
    expect(page.locator("#adjust")).to_contain_text("Read as 14 September 2025")
    expect(page.locator("#adjust")).to_contain_text("Do you mean 11 February 2025 or 2 November 2025?")
    expect(page.locator("#confirm")).to_be_disabled()
    check_page(page)
    press(page, "2 November 2025")
    expect(page.locator(".series")).to_contain_text("8 reports from 2025-09-14 to 2025-11-02")
    confirm(page)
    expect(page.locator("#reading-summary")).to_have_text(
        "ingresos as hospital admissions · a · from 2025-09-14 until 2025-11-02"
    )


@pytest.fixture(scope="module")
def library_numbers(url, tmp_path_factory):
    path = tmp_path_factory.mktemp("library") / "example.csv"
    path.write_text(ask(url, "example", name="influenza")["result"]["text"])
    north = {"where": {"region": "North"}, "kind": "incidence"}
    results = {
        "Forecast": epiloop.forecast(path, "admissions", disease="influenza", **north),
        "Rt": epiloop.rt(path, "admissions", disease="influenza", **north),
        "Nowcast": epiloop.nowcast(path, "admissions", **north),
    }
    return {tab: each.save(path.with_stem(tab)).read_text() for tab, each in results.items()}


@pytest.mark.filterwarnings("ignore::epiloop.errors.EpiloopWarning")
def test_the_forecast_rt_the_nowcast_and_a_fit_are_those_of_the_library(weekly, library_numbers, tmp_path):
    page = weekly
    press(page, "Try an example")
    confirm(page)
    for tab, numbers in library_numbers.items():
        open_tab(page, tab)
        assert downloaded(page, "Download numbers", tmp_path).read_text() == numbers
        drawn, shown = page.locator(f"#{tab.lower()}-result img").evaluate(
            "image => image.decode().then(() => [image.naturalWidth, image.width])"
        )
        assert shown > 0.7 * drawn  # so that its text can be read
    check_page(page)

    open_tab(page, "Fit")
    page.get_by_label("Fit from").fill("Oct 2025")
    expect(page.locator("#free :checked")).to_have_count(2)
    press(page, "Fit the model")
    beta = (
        epiloop.load(downloaded(page, "Download the fitted model", tmp_path)).parameters["beta"].value.value
    )
    assert beta > 0.25  # the model's gamma, since the admissions are rising
    check_page(page)
    press(page, "Open it on the Models page")
    expect(page.get_by_label("beta, exact value")).to_have_value(repr(beta))

"""Keeping and sharing the explorer's state, in Chromium."""

import json
from urllib.parse import quote

from playwright.sync_api import expect
from web.looking import OUR_DISEASE, check_page, choose, confirm, downloaded, press

WEEKS = "date,area,new_cases\n" + "".join(
    f"2024-02-{day:02},{area},{day * size}\n"
    for day in (1, 8, 15)
    for area, size in (("Privatia", 1), ("b", 5))
)


def share(page):
    page.locator("#share").click()
    expect(page.locator("#sharing")).to_be_visible()
    return page.get_by_label("Link")


def test_a_link_holds_the_example_or_a_catalog_model_and_a_file_holds_the_rest(weekly, url, tmp_path):
    page = weekly
    press(page, "Try an example")
    page.locator("#groups select").select_option(label="Coast")
    confirm(page)
    page.get_by_label("Capacity (optional)").fill("444")
    link = share(page).input_value()
    press(page, "Close")
    choose(page, "#disease-file", "ours.toml", OUR_DISEASE)
    expect(page.locator("#disease")).to_have_value("own")
    expect(share(page)).to_be_hidden()
    press(page, "Close")

    choose(page, "#file", "own.csv", WEEKS)
    page.locator("#groups select").select_option(label="Privatia")
    confirm(page)
    expect(page.locator("#population")).to_have_value("")
    page.locator("#disease").select_option("measles")
    page.locator("#population").fill("22000")
    press(page, "Add another capacity")
    page.get_by_label("Capacity 2", exact=True).fill("7")
    page.get_by_label("Capacity 2 is for").select_option("deaths")
    expect(share(page)).to_be_hidden()
    assert page.get_by_label("Link").input_value() == "" and page.url == url
    check_page(page)
    choices = downloaded(page, "Download the state", tmp_path).read_text()
    page.get_by_label("Put my data file in it too").check()
    whole = downloaded(page, "Download the state", tmp_path).read_text()
    assert "ours.toml" not in choices and "data" not in json.loads(choices)["assess"]
    press(page, "Close")

    page.goto(link)
    press(page, "Discard them")
    confirm(page)
    expect(page.locator("#reading-summary")).to_contain_text("Coast")
    expect(page.get_by_label("Capacity (optional)")).to_have_value("444")

    choose(page, "#state-file", "state.json", choices)
    expect(page.locator("#waiting")).to_be_visible()
    choose(page, "#file", "next-week.csv", WEEKS + "2024-02-22,Privatia,9\n2024-02-22,b,9\n")
    expect(page.locator(".series")).to_contain_text("4 reports")
    confirm(page)
    expect(page.locator("#population")).to_have_value("22000")
    expect(page.get_by_label("Capacity 2", exact=True)).to_have_value("7")
    expect(page.get_by_label("Capacity 2 is for")).to_have_value("deaths")
    choose(page, "#state-file", "state.json", whole)
    press(page, "Discard them")
    expect(page.locator(".series")).to_contain_text("3 reports")
    confirm(page)
    expect(page.locator("#reading-summary")).to_contain_text("Privatia")
    expect(page.locator("#disease")).to_have_value("measles")


def test_a_models_link_restores_its_sliders_and_a_state_reads_no_file(page, url, tmp_path):
    page.get_by_role("slider", name="beta").fill("0.2")
    link = share(page).input_value()
    press(page, "Close")
    press(page, "Reset")
    expect(page.locator("#tiles")).to_contain_text("3.00")
    page.goto(link)
    expect(page.locator("#tiles")).to_contain_text("2.00")
    press(page, "Reset")

    for damaged in (
        "%",
        "{",
        "null",
        '{"format":1,"explore":{"catalog":"../x"}}',
        '{"format":1,"assess":{"measures":1}}',
    ):
        page.goto(f"{url}#explore?{quote(damaged, safe='%')}")
        expect(page.locator("#start-job")).to_contain_text("it is damaged")
        page.evaluate("document.getElementById('start-job').replaceChildren()")
    (path := tmp_path / "private.toml").write_text('extends = "sir"\nname = "private"')
    state = {"format": 1, "explore": {"text": f"extends = {json.dumps(str(path))}"}}
    page.goto(f"{url}#explore?{quote(json.dumps(state))}")
    expect(page.locator("#model-job")).to_contain_text("the explorer reads no files")
    expect(share(page)).to_be_hidden()

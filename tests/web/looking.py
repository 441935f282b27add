"""What the tests in a browser share: acting on the page, and looking at it."""

import os
import re
from importlib.resources import files
from pathlib import Path

from playwright.sync_api import expect

HOSTILE = "<script>alert(1)</script><img src=x onerror=alert(2)>"
OUR_DISEASE = 'extends = "influenza"\nname = "our flu"\nparameters.generation_time = 5'
SCREENS = {"desktop": {"width": 1280, "height": 900}, "phone": {"width": 360, "height": 740}}
COMMAND_OR_FLAG = re.compile(
    r"(?<![\w-])--[a-z]|`epiloop|: epiloop|with epiloop [a-z]+\.|command line|pip install"
)

_AXE = (files("axe_playwright_python") / "axe.min.js").read_text(encoding="utf-8")
# Plotly's drawings are images with a label, and their thousands of nodes would take axe seconds.
_FINDINGS = """async () => {
    const { violations } = await axe.run({ exclude: [".chart *"] }, { resultTypes: ["violations"] });
    return violations.filter(({ impact }) => ["serious", "critical"].includes(impact))
        .map(({ id, nodes }) => `${id}: ${nodes.map(({ target }) => target)}`);
}"""


def reopen(page, address):
    """As on a first visit."""
    page.evaluate("address => { sessionStorage.clear(); history.replaceState(null, '', address) }", address)
    page.reload()
    page.wait_for_function("() => !document.body.inert")


def check_page(page):
    """No serious accessibility finding, no sideways scrolling, and no word of commands or flags."""
    if not page.evaluate("'axe' in window"):
        page.evaluate(_AXE)
    if folder := os.environ.get("EPILOOP_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{len(list(Path(folder).iterdir())):02}.png"), full_page=True)
    assert not (findings := page.evaluate(_FINDINGS)), findings
    assert page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]
    assert not (found := COMMAND_OR_FLAG.search(page.locator("main:visible").text_content())), found


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def traces(page, chart="#curves"):
    """Once the chart is drawn, which may be after the text around it."""
    drawn = page.locator(chart)
    drawn.locator(".main-svg").first.wait_for(state="attached")
    return drawn.evaluate("node => node.data")


def downloaded(page, button, folder):
    with page.expect_download() as started:
        page.get_by_role("button", name=button).click()
    started.value.save_as(path := folder / started.value.suggested_filename)
    return path


def choose(page, field, name, content):
    content = content.encode() if isinstance(content, str) else content
    page.set_input_files(field, {"name": name, "mimeType": "application/octet-stream", "buffer": content})


def confirm(page):
    page.locator("#confirm").click()
    expect(page.locator("#question")).to_have_attribute("open", "")

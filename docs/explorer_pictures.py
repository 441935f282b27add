"""Make the pictures of the explorer. It needs Playwright, and its Chromium or the system's.

Run: python docs/explorer_pictures.py
"""

import shutil
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

from epiloop.web.messages import Limits
from epiloop.web.server import Explorer

IMAGES = Path(__file__).parent / "images"
SETTLED = "#explore[aria-busy=false]"


def weekly_job(page: Page) -> None:
    for button in ("#example", "#confirm", "#run-assessment"):
        page.click(button)
    page.wait_for_selector("#brief .main-svg")
    page.screenshot(
        path=IMAGES / "explorer.png", full_page=True, clip={"x": 0, "y": 0, "width": 1100, "height": 1178}
    )
    page.click("#measures-tab")
    page.screenshot(
        path=IMAGES / "explorer-measures.png",
        full_page=True,
        clip={"x": 0, "y": 285, "width": 1100, "height": 1100},
    )


def models(page: Page) -> None:
    page.set_viewport_size({"width": 1280, "height": 900})
    page.click("nav a[href='#explore']")
    page.wait_for_selector(SETTLED)
    page.select_option("#catalog", "sidarthe")
    page.wait_for_selector(f"{SETTLED} #value-alpha")
    page.click("#pin")
    page.fill("#value-alpha", "0.42")
    page.wait_for_selector(SETTLED)
    page.evaluate("scrollTo(0, 0)")
    page.screenshot(path=IMAGES / "explorer-models.png")


if __name__ == "__main__":
    with Explorer("127.0.0.1", 0, Limits()) as explorer, sync_playwright() as playwright:
        has_own = Path(playwright.chromium.executable_path).exists()
        browser = playwright.chromium.launch(executable_path=None if has_own else shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1100, "height": 900})
        tab.set_default_timeout(300_000)
        tab.goto(explorer.url)
        weekly_job(tab)
        models(tab)

"""The manual builds as a site, which needs no network."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect
from web.driving import chromium

pytest.importorskip("mkdocs", reason="the site needs the `docs` extra")

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    return folder


@pytest.fixture(scope="module")
def browser(playwright):
    if not (found := chromium(playwright)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no Chromium for the site's tests")
    yield found
    found.close()


@pytest.fixture
def page(browser):
    """A page with no network. An error, or a request for anything but a file, fails the test."""
    faults = []
    page = browser.new_page(offline=True)
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on(
        "request", lambda each: each.url.startswith(("file:", "blob:", "data:")) or faults.append(each.url)
    )
    yield page
    page.close()
    assert not faults


def test_no_page_loads_anything_from_another_host(site):
    outside = re.compile(r'<(?:script|link|img|iframe)\b[^>]*(?:src|href)="(?:https?:)?//')
    assert [page.name for page in site.rglob("*.html") if outside.search(page.read_text("utf-8"))] == []


def test_search_finds_a_page(site, page):
    page.goto((site / "index.html").as_uri())
    page.get_by_role("textbox", name="Search").press_sequentially("Krawczyk")
    page.locator(".md-search-result__link").first.click(timeout=60_000)
    expect(page.locator("article.md-content__inner h1")).to_contain_text("Proofs of stability")


def test_a_tutorial_fits_a_phone_with_its_equations_and_pictures(site, page):
    page.set_viewport_size({"width": 375, "height": 700})
    page.goto((site / "tutorial-feedback.html").as_uri())
    expect(page.locator('math[display="block"] mfrac').first).to_be_visible()
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_a_link_out_of_the_manual_shows_the_file(site, page):
    page.goto((site / "tutorial-model.html").as_uri())
    page.get_by_role("link", name="their script").click()
    expect(page.locator("article.md-content__inner")).to_contain_text("def synthetic_reports")

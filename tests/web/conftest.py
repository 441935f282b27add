import os

import pytest
from playwright.sync_api import expect, sync_playwright
from web.driving import chromium

from epiloop.web.messages import Limits
from epiloop.web.server import Explorer

# An engine's first run compiles it.
PATIENCE_MILLISECONDS = 240_000


@pytest.fixture(scope="package")
def url():
    with Explorer("127.0.0.1", 0, Limits(upload=2_000_000)) as explorer:
        yield explorer.url


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        if not (found := chromium(playwright)):
            reason = "no Chromium for the explorer's tests: install it, or run `playwright install chromium`"
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
        yield found
        found.close()


@pytest.fixture(scope="module")
def context(browser):
    context = browser.new_context(viewport={"width": 1280, "height": 900})
    context.set_default_timeout(PATIENCE_MILLISECONDS)
    expect.set_options(timeout=PATIENCE_MILLISECONDS)
    return context


@pytest.fixture
def page(context, url):
    """The explorer with its first curves drawn. A console error, a dialog or a request elsewhere fails the test."""
    page, faults = context.new_page(), []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda each: each.url.startswith((url, "blob:", "data:")) or faults.append(each.url))
    page.goto(url)
    expect(page.locator("#tiles")).to_contain_text("R₀")
    yield page
    page.close()
    assert not faults

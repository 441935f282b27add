import asyncio
import os
import threading

import pytest
from playwright.sync_api import expect
from web.driving import chromium
from web.looking import SCREENS, reopen

from epiloop.web import guard
from epiloop.web.messages import Limits
from epiloop.web.pool import Pool
from epiloop.web.recent import RecentResults
from epiloop.web.server import Explorer

# An engine's first run compiles it.
PATIENCE_MILLISECONDS = 240_000
# These save a quarter of the browser's work: no page lives long enough to repay optimised scripts or an address bar.
THRIFT = (
    "--js-flags=--max-optimized-bytecode-size=0 --no-maglev --single-threaded-gc --min-semi-space-size=64",
    "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,RenderDocument,Translate,AutofillServerCommunication,"
    "OptimizationHints,AimEnabled,PaintHolding,LensOverlay,MediaRouter,NetworkTimeServiceQuerying,PreconnectToSearch",
    "--disable-smooth-scrolling",
    "--disable-software-rasterizer",
)


@pytest.fixture(scope="package")
def url():
    with Explorer("127.0.0.1", 0, Limits(upload=2_000_000)) as explorer:
        yield explorer.url


@pytest.fixture(scope="package")
def faults():
    return []


@pytest.fixture(scope="package")
def tab(playwright, url, faults):
    """One for all tests: a new tab takes seconds to compile Plotly, and a reload does not."""
    with pytest.MonkeyPatch.context() as patch:
        if not (browser := chromium(playwright, *THRIFT)):
            reason = "no Chromium for the explorer's tests: install it, or run `playwright install chromium`"
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
        patch.setitem(guard._HEADERS, "cache-control", "max-age=3600")  # no script changes during a run
        page = browser.new_page()
        page.set_default_timeout(PATIENCE_MILLISECONDS)
        expect.set_options(timeout=PATIENCE_MILLISECONDS)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on(
            "request", lambda each: each.url.startswith((url, "blob:", "data:")) or faults.append(each.url)
        )
        page.goto(url)
        yield page
        browser.close()


@pytest.fixture
def watched(tab, faults):
    """A console error, a dialog or a request elsewhere fails the test."""
    yield tab
    found = faults.copy()
    faults.clear()
    assert not found


@pytest.fixture(params=SCREENS)
def screen(request, watched):
    """Each flow is gone through on each screen. The server computes for the first, and remembers for the second."""
    watched.set_viewport_size(SCREENS[request.param])
    return SCREENS[request.param]


@pytest.fixture
def page(watched, screen, url):
    """The Models page, with its first curves drawn."""
    reopen(watched, f"{url}#explore")
    expect(watched.locator("#tiles")).to_contain_text("R₀")
    return watched


@pytest.fixture(scope="package")
def assessments():
    """The events of each assessment that a worker has computed, by its request."""
    return {}


@pytest.fixture
def weekly(watched, screen, url, assessments, monkeypatch):
    """The first page."""
    ask = Pool.ask

    async def recording(pool, task, body, tell):
        events = []
        last = await ask(pool, task, body, lambda line: events.append(line) or tell(line))
        if task == "assess":
            assessments[body] = [*events, last]
        return last

    monkeypatch.setattr(Pool, "ask", recording)
    reopen(watched, url)
    return watched


@pytest.fixture
def stall(assessments, monkeypatch):
    """After `stall(kind)`, an assessment that is asked again gets as far as its first event of that kind.

    So a test can cancel at a known point. It returns a flag, which is set when the server has ended the work.
    """

    def from_now_on(kind):
        ended = threading.Event()
        ask = Pool.ask

        async def replaying(pool, task, body, tell):
            if task != "assess":
                return await ask(pool, task, body, tell)
            await tell(next(line for line in assessments[body] if line.startswith(b'{"%b"' % kind.encode())))
            try:
                await asyncio.Event().wait()
            finally:
                ended.set()

        monkeypatch.setattr(Pool, "ask", replaying)
        monkeypatch.setattr(RecentResults, "answer", lambda _, task, body, compute: compute())
        return ended

    return from_now_on

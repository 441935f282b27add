"""What the explorer's tests and its benchmark share: a request, and a browser."""

import json
import shutil
from pathlib import Path

import httpx


def body(upload=b"", **question):
    return json.dumps(question).encode() + b"\n" + upload


def ask(url, task, upload=b"", **question):
    """The last event of the answer."""
    answer = httpx.post(
        f"{url}api/{task}", content=body(upload, **question), timeout=300, trust_env=False, verify=False
    )
    return json.loads(answer.text.splitlines()[-1])


def chromium(playwright, *flags):
    """Playwright's own Chromium, else the system's, else None."""
    own = playwright.chromium.executable_path
    system = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not (path := own if Path(own).exists() else system):
        return None
    return playwright.chromium.launch(executable_path=path, args=["--disable-gpu", *flags])

import functools
import gc
import json
import os
import signal
import sys
from pathlib import Path

import pytest
import typer.testing
from hypothesis import settings
from typer.testing import CliRunner

from epiloop.cli import app

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
# A job started in the background inherits an ignored Ctrl-C, which some tests need to press.
signal.signal(signal.SIGINT, signal.default_int_handler)
# A worker keeps millions of objects of Numba and SymPy, which the collector would otherwise scan again and again.
gc.set_threshold(100_000, 20, 20)
# Where Colorama is installed, Numba would set it up for each statement that it compiles.
os.environ.setdefault("NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING", "1")
# Typer would build every command again for each call, which takes longer than most commands do.
typer.testing._get_command = functools.cache(typer.testing._get_command)

# The order in which workers take files. One compiles the engines, while the other runs tests that need none.
# The longest files follow, so that no worker is left alone with one at the end.
FIRST = (
    "engines/test_events.py",
    "readers/",
    "forecasting/",
    "test_docs.py",
    "web/",
    "assessment/",
    "views/",
    "test_studies.py",
    "compatibility/",
    "properties/",
    "safety/",
    "stochastic/",
    "test_claims.py",
    "test_installing.py",
)


def pytest_collection_modifyitems(items):
    def rank(item):
        return next(
            (at for at, path in enumerate(FIRST) if item.nodeid.startswith(f"tests/{path}")), len(FIRST)
        )

    items.sort(key=rank)


def pytest_collection_finish():
    gc.freeze()  # what is imported stays, so the collector need not scan it


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    from xdist.scheduler import LoadFileScheduling

    class ByFileOrBrowser(LoadFileScheduling):
        """The explorer's tests share one server and one browser, so they go to one worker."""

        def _split_scope(self, nodeid):
            return "tests/web" if nodeid.startswith("tests/web/") else super()._split_scope(nodeid)

    return ByFileOrBrowser(config, log) if config.getoption("dist") == "loadfile" else None


@pytest.fixture(scope="session")
def shared():
    """The folder that holds data/ and suites/, which are not part of the project."""
    folder = Path(os.environ.get("EPILOOP_TEST_DATA") or Path(__file__).parents[2] / "shared")
    if not (folder / "data").is_dir():
        reason = "outside test data not found: set EPILOOP_TEST_DATA to the folder with data/ and suites/"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return folder


@pytest.fixture(scope="session")
def playwright():
    """A process can run only one at a time."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as started:
        yield started


@pytest.fixture
def cli():
    """Run a command in this process. The result has exit_code, stdout and stderr."""
    return lambda *words, **options: CliRunner().invoke(
        app, [str(word) for word in words], catch_exceptions=False, **options
    )


@pytest.fixture
def cli_json(cli):
    def run(*words):
        result = cli(*words, "--json")
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return run


@pytest.fixture
def scripts_on_path(monkeypatch):
    """Let `python`, `epiloop` and `dask` mean those of the environment under test."""
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")

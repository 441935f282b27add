"""The manual's commands and code run, its links lead somewhere, and its generated pages are current."""

import os
import re
import shlex
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

import epiloop
from epiloop.cli import app
from epiloop.errors import explanations

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)

pytestmark = pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")


def run_line(line):
    words = shlex.split(line, comments=True)
    if words[:1] == ["epiloop"] and not {"|", ">", "<", "&&"} & set(words):
        result = CliRunner().invoke(app, words[1:], catch_exceptions=False)
        assert result.exit_code == 0, f"{line}\n{result.output}"
    elif words:
        assert os.system(line) == 0, line


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("^```(sh|python)$", page.read_text(encoding="utf-8"), re.MULTILINE)],
    ids=lambda page: page.name,
)
def test_a_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch, scripts_on_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(text, str(page), "exec"), namespace)
        elif language == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                run_line(line)
        elif named := re.match(r"# ([\w.-]+\.\w+)\n", text):
            Path(named[1]).write_text(text if language == "toml" else text[named.end() :], encoding="utf-8")


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        for file, anchor in re.findall(
            r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", BLOCK.sub("", page.read_text("utf-8"))
        ):
            target = page.parent / file if file else page
            headings = (
                re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                if anchor and target.is_file()
                else []
            )
            anchors = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert not broken


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"(docs/{page.name})" not in readme] == []


def test_generated_pages_are_current(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs")
    import generate

    stale = [
        name for name, text in generate.pages().items() if (ROOT / "docs" / name).read_text("utf-8") != text
    ]
    assert not stale, "run `make docs`"


def test_every_error_code_is_explained_and_used():
    sources = [path.read_text(encoding="utf-8") for path in Path(epiloop.__file__).parent.rglob("*.py")]
    assert {code for text in sources for code in re.findall(r'"([A-Z]\d{3})"', text)} == set(explanations())

"""Run a page's examples as its reader would, in the current folder.

A `sh` or `python` block is run, and a block that begins with the comment `# NAME.EXT` is saved as that file.
An `output` block holds what the block before it printed. With `title="Heading"` it holds only the first
paragraph, and the one under that heading.
"""

import contextlib
import io
import re
import shlex
import subprocess
import textwrap
from pathlib import Path
from unittest import mock

from typer.testing import CliRunner

from epiloop.cli import app

BLOCK = re.compile(
    r'^```(?P<language>\w+)(?: title="(?P<title>.*?)")?\n(?P<text>.*?)^```', re.MULTILINE | re.DOTALL
)
PROGRESS = re.compile(r"^[a-z ,]+: \d+%\n", re.MULTILINE)
COLUMNS = 120


def run_line(line):
    words = shlex.split(line, comments=True)
    if not words:
        return ""
    if words[0] == "epiloop" and not {"|", ">", "<", "&&"} & set(words):
        with mock.patch("epiloop.views.terminal._PIPE_WIDTH", COLUMNS):
            result = CliRunner().invoke(app, words[1:], catch_exceptions=False)
        status = result.exit_code
        printed = result.output
    else:
        process = subprocess.run(line, shell=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        status = process.returncode
        printed = process.stdout.decode(errors="replace")
    if status:
        raise RuntimeError(f"{line}\nexited with {status}:\n{printed}")
    return printed


def as_shown(printed, heading):
    """What stays in a terminal: no progress lines, and long lines wrapped."""
    text = PROGRESS.sub("", printed).strip("\n")
    if heading:
        first, *rest = text.split("\n\n")
        chosen = [paragraph for paragraph in rest if paragraph.startswith(f"{heading}\n")]
        if not chosen:
            raise RuntimeError(f'no paragraph is headed "{heading}" in:\n{text}')
        text = "\n\n[...]\n\n".join([first, *chosen])
    if not text:
        raise RuntimeError("an output block follows a block that printed nothing")
    lines = [textwrap.fill(line.rstrip(), COLUMNS, break_on_hyphens=False) for line in text.splitlines()]
    return "\n".join(lines) + "\n"


def run_page(page):
    """Run the page from top to bottom, and return its text with the output blocks filled in."""
    namespace = {}
    printed = ""

    def run_block(block):
        nonlocal printed
        language = block["language"]
        text = block["text"]
        if language == "output":
            opening = block[0].partition("\n")[0]
            return f"{opening}\n{as_shown(printed, block['title'])}```"
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(compile(text, str(page), "exec"), namespace)
            printed = stream.getvalue()
        elif language == "sh":
            printed = "\n".join(map(run_line, text.replace("\\\n", " ").splitlines()))
        elif named := re.match(r"# ([\w.-]+\.\w+)\n", text):
            Path(named[1]).write_text(text if language == "toml" else text[named.end() :], encoding="utf-8")
        return block[0]

    return BLOCK.sub(run_block, page.read_text(encoding="utf-8"))


def pictures_made(page):
    """For each picture that a tutorial shows, the file that its commands wrote: a figure, or else a report."""
    found = {}
    for shown in re.findall(r"\]\((images/[\w-]+/[\w-]+\.png)\)", page.read_text(encoding="utf-8")):
        figure = Path(Path(shown).name)
        made = figure if figure.exists() else figure.with_suffix(".html")
        if not made.exists():
            raise RuntimeError(f"{page.name} shows {shown}, which none of its commands makes")
        found[page.parent / shown] = made.resolve()
    return found

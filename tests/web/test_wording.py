"""No message of the package sends the explorer's user to a terminal."""

import ast
from pathlib import Path

from web.looking import COMMAND_OR_FLAG

import epiloop

REWORD = """async texts => {
    const { inPageWords } = await import("/static/wording.js");
    return texts.map((text) => inPageWords(text, { cause: true }));
}"""
REWORDED = {
    "Add --population.": "Set “Population”.",
    "If dates with no row had no case, add --absent zero.": (
        "If dates with no row had no case, choose “A date with no row: had no cases”."
    ),
    "Choose one with --where as_of=DATE, or leave out --report-date.": (
        "Choose one with “Rows to use”, or leave out “Date of report”."
    ),
    "The intervals are too narrow. Use more --particles, or more --noise.": "The intervals are too narrow.",
    "Write the values into the model; or use the command line.": "Write the values into the model.",
    'In "a--b", 3 is low. It may be 2.5; check it.': 'In "a--b", 3 is low. It may be 2.5; check it.',
}


def messages(path):
    """Each text in a module, other than docstrings, with X for what is filled in."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    skipped = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.JoinedStr):
            skipped |= set(map(id, node.values))
            yield "".join(part.value if isinstance(part, ast.Constant) else "X" for part in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in skipped:
            yield node.value


def test_every_flag_becomes_a_field_or_is_left_out(watched):
    assert watched.evaluate(REWORD, list(REWORDED)) == list(REWORDED.values())
    paths = [path for path in Path(epiloop.__file__).parent.rglob("*.py") if "cli" not in path.parts]
    paths = [path for path in paths if COMMAND_OR_FLAG.search(path.read_text(encoding="utf-8"))]
    texts = [text for path in paths for text in messages(path) if COMMAND_OR_FLAG.search(text)]
    assert len(texts) > 100
    assert [text for text in watched.evaluate(REWORD, texts) if COMMAND_OR_FLAG.search(text)] == []

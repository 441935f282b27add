"""Every public function documents its arguments and its result, and has an example that runs."""

import dataclasses
import doctest
import inspect
import pydoc
import runpy
from pathlib import Path

import pytest

import epiloop

PAGE = runpy.run_path(Path(__file__).parents[1] / "docs" / "python_page.py")
FUNCTIONS = [name for name in epiloop.__all__ if name.islower()]
RECORDS = [name for name in epiloop.__all__ if dataclasses.is_dataclass(getattr(epiloop, name))]


def documented(member, *headings):
    """The names that have a text under these headings."""
    sections = PAGE["sections"](member)
    entries = [entry for heading in headings for entry in PAGE["entries"](sections.get(heading, ""))]
    return {name.lstrip("*") for names, _, text in entries if text for name in names}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_argument_and_the_result_are_documented(name):
    function = getattr(epiloop, name)
    # Where a signature spells out `**options` for callers, either form may be documented.
    forms = [set(inspect.signature(each).parameters) for each in (function, inspect.unwrap(function))]
    assert documented(function, "Parameters") in forms
    assert documented(function, "Returns")


@pytest.mark.parametrize("name", sorted(set(RECORDS) - {"Model", "Review"}))
def test_every_attribute_of_a_result_is_documented(name):
    result_class = getattr(epiloop, name)
    fields = {field.name for field in dataclasses.fields(result_class) if not field.name.startswith("_")}
    described = {each for base in result_class.__mro__ for each in documented(base, "Attributes")}
    assert not fields - described


@pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_runs_in_an_empty_folder(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = PAGE["sections"](getattr(epiloop, name))["Examples"]
    assert f"epiloop.{name}(" in text
    example = doctest.DocTestParser().get_doctest(text, {"epiloop": epiloop}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example).failed


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_opens_with_a_readable_signature(name):
    function = getattr(epiloop, name)
    signature = str(inspect.signature(function))
    assert all(line.strip() in pydoc.plain(pydoc.render_doc(function)) for line in signature.splitlines())
    assert max(map(len, signature.splitlines())) <= 110
    assert not [
        prefix for prefix in ("epiloop.", "collections.", "typing.", "ForwardRef") if prefix in signature
    ]

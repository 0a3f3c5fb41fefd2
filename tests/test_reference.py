"""The reference names all that is public, and its docstrings agree with the code."""

import ast
import inspect
import pkgutil
import re
import textwrap
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import shoemodel as sm
from shoemodel.cli.main import COMMANDS

REFERENCE = Path(__file__).parent.parent / "docs" / "reference"


def directives():
    """The path of all that a page renders: each directive's own, and its members'."""
    for page in sorted(REFERENCE.glob("*.md")):
        found = re.findall(
            r"^::: shoemodel\.(\S+)(?:\n +options:.*\bmembers: \[(.*?)\])?",
            page.read_text("utf-8"),
            re.MULTILINE,
        )
        for path, members in found:
            yield path
            yield from (f"{path}.{member}" for member in re.findall(r"\w+", members))


def resolve(path):
    first = path.partition(".")[0]
    return pkgutil.resolve_name(f"shoemodel{':' if first in sm.__all__ else '.'}{path}")


def entries(thing, section):
    """A section's text by name. A pair such as "a, b" stays one name, as griffe reads it."""
    body = re.search(rf"^{section}:\n((?: .*\n?)+)", inspect.getdoc(thing), re.MULTILINE)
    return dict(re.findall(r"^ {4}(\S.*?): (.*(?:\n {8}.*)*)", body[1] if body else "", re.M))


def arguments(thing):
    return [name for name in inspect.signature(thing).parameters if name != "self"]


PATHS = list(directives())
FUNCTIONS = {path: one for path in PATHS if inspect.isroutine(one := resolve(path))}
CLASSES = {path: one for path in PATHS if inspect.isclass(one := resolve(path))}


def test_every_public_name_has_one_directive():
    public = {*sm.__all__, *(f"plots.{name}" for name in sm.plots.__all__)} - {"plots"}
    assert [name for name in sorted(public) if PATHS.count(name) != 1] == []


def test_every_class_that_a_public_function_returns_has_a_directive():
    returned = [inspect.signature(one).return_annotation for one in FUNCTIONS.values()]
    kinds = {kind for one in returned for kind in (one, *get_args(one)) if inspect.isclass(kind)}
    own = {kind for kind in kinds if kind.__module__.startswith("shoemodel.")}
    assert sm.Score in own
    assert own - set(CLASSES.values()) == set()


@pytest.mark.parametrize("path", FUNCTIONS)
def test_a_function_lists_its_arguments(path):
    assert FUNCTIONS[path].__doc__
    assert list(entries(FUNCTIONS[path], "Args")) == arguments(FUNCTIONS[path])


def test_a_default_that_the_signature_only_names_is_spelt_out():
    """The site shows ``chains=DEFAULTS.chains``, so the docstring must give the 4."""
    wrong = []
    for path, function in FUNCTIONS.items():
        written = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0].args
        pairs = [
            *zip(written.args[::-1], written.defaults[::-1], strict=False),
            *zip(written.kwonlyargs, written.kw_defaults, strict=True),
        ]
        for name in (one.arg for one, x in pairs if isinstance(x, ast.Name | ast.Attribute)):
            default = inspect.signature(function).parameters[name].default
            if isinstance(default, np.ndarray):  # said in words
                continue
            words = re.findall(r"\w+(?:[.,]\d+)*", entries(function, "Args").get(name, ""))
            for value in default if isinstance(default, tuple) else [default]:
                if (f"{value:,g}" if type(value) in (int, float) else str(value)) not in words:
                    wrong.append(f"{path}: {name} is {default!r}")
    assert wrong == []


@pytest.mark.parametrize("path", [p for p in CLASSES if not issubclass(CLASSES[p], Exception)])
def test_a_class_lists_its_arguments_or_its_fields_and_then_only_its_members(path):
    kind = CLASSES[path]
    attributes = list(entries(kind, "Attributes"))
    if given := list(entries(kind, "Args")):
        assert given == arguments(kind)
        fields = []
    else:
        fields = [name for name in inspect.get_annotations(kind) if not name.startswith("_")]
    assert set(attributes[: len(fields)]) == set(fields)
    assert [name for name in attributes[len(fields) :] if not hasattr(kind, name)] == []


def test_every_command_is_listed():
    page = (REFERENCE / "commands.md").read_text("utf-8")
    assert set(COMMANDS) <= set(re.findall(r"^\| `([a-z-]+)` \|", page, re.MULTILINE))


def test_the_tour_lists_every_public_name():
    tour = (REFERENCE.parent / "python.md").read_text("utf-8")
    assert [name for name in sm.__all__ if f"`{name}`" not in tour] == []

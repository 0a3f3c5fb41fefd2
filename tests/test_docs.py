"""The examples in the README and under docs/ work as written."""

import inspect
import re
import shlex
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest

import shoemodel as sm
from shoemodel.cli.main import build_parser
from tests.examples import example_environment

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page, language):
    """The page with all else blanked, so that a traceback's line numbers are the page's."""
    lines, indent = [], None
    for line in page.read_text("utf-8").splitlines():
        if fence := re.fullmatch(r"( *)```(\w*)\s*", line):
            indent = len(fence[1]) if fence[2] == language else None
        lines.append("" if fence or indent is None else line[indent:])
    return "\n".join(lines)


def pages_with(language):
    pages = [page for page in PAGES if code_of(page, language).strip()]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("python")
def test_python_examples_run_in_order_in_an_empty_folder(page, tmp_path):
    script, folder = tmp_path / "example.py", tmp_path / "empty"
    script.write_text(code_of(page, "python"), "utf-8")
    folder.mkdir()
    environment = example_environment()
    run = subprocess.run(
        [sys.executable, script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr[-4000:]


@pages_with("sh")
def test_commands_use_flags_that_exist(page):
    script = code_of(page, "sh").replace("\\\n", " ")
    for line in re.findall(r"(?:^|[ /])shoemodel +([a-z][^|&;>\n]*)", script, re.MULTILINE):
        arguments = shlex.split(line, comments=True)
        try:
            build_parser(arguments[0]).parse_args(arguments)
        except SystemExit as stop:
            assert stop.code == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_every_public_name_is_in_the_reference():
    reference, pictures = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("python.md", "plots.md")
    )
    assert [name for name in sm.__all__ if not re.search(rf"`{name}\b", reference)] == []
    assert [name for name in sm.plots.__all__ if f"`{name}(" not in pictures] == []


def test_the_reference_gives_each_signatures_own_arguments():
    reference = (ROOT / "docs/python.md").read_text("utf-8")
    for name, arguments in re.findall(r"^(?:\| )?`([\w.]+)\((.*?)\)`", reference, re.MULTILINE):
        actual = [p for p in inspect.signature(attrgetter(name)(sm)).parameters if p != "self"]
        written = re.findall(r"(?:^|, )([a-z_]+)", re.sub(r"\(.*?\)", "", arguments))
        assert written == (actual[: len(written)] if "..." in arguments else actual), name

"""The demo, and the docs' shell examples, which start from its files."""

import io
import json
import shutil
from contextlib import chdir, redirect_stdout

import jax
import matplotlib.pyplot as plt
import pytest

import shoemodel as sm
from shoemodel.cli.main import main
from tests.examples import code_of, pages_with
from tests.shell import Shell

DEMO = ["demo", "-o", "demo"]
needs_bash = pytest.mark.skipif(not shutil.which("bash"), reason="the examples are for bash")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    jax.devices()  # once JAX has started, no command can change the devices of later tests
    yield tmp_path_factory.mktemp("home")
    plt.close("all")


@pytest.fixture(scope="module")
def demo(home):
    with chdir(home), redirect_stdout(io.StringIO()) as printed:
        assert main([*DEMO, "--json"]) == 0
    return json.loads(printed.getvalue())


@pytest.fixture(scope="module")
def shell(home, demo, tmp_path_factory):
    sm.save_shoes(stand_in_for_jesa(), home / "jesa")
    shell = Shell(tmp_path_factory.mktemp("shell"))
    with chdir(home):
        shell.skip(DEMO)
    return shell


def stand_in_for_jesa():
    """Three treads of four shoes: so few that every part of it pads to one size."""
    soles = sm.generate_shoes(3, seed=1, accidentals=40)
    shoes = [
        sm.Shoe(str(1 + 3 * place + tread), sole.contact, sole.accidentals[place::4])
        for tread, sole in enumerate(soles)
        for place in range(4)
    ]
    return sm.Shoes(shoes, soles.support)


@pytest.mark.slow
def test_the_demo_does_the_whole_job(home, demo):
    assert demo["converged"]
    assert demo["kind"] == "estimate"
    support = sm.load_fit(home / "demo/fit.nc").support
    assert demo["score"] > 1.3 * support.size / support.sum()
    assert all((home / "demo" / name).stat().st_size for name in ("report.html", "scan.png"))
    assert demo["case"]["paired"] == 6 and demo["case"]["likelihood_ratio"]["log10_lr"] > 3


@needs_bash
@pages_with("sh")
@pytest.mark.slow
def test_shell_examples_run_in_order_beside_the_demo(page, home, shell, tmp_path):
    shutil.copytree(home, tmp_path, dirs_exist_ok=True)
    assert shell.run(code_of(page, "sh"), tmp_path) == 0


@needs_bash
@pytest.mark.parametrize("line", ["shoemodel split absent --test 1 -o x", "shoemodel split --no"])
def test_a_broken_example_fails(line, tmp_path):
    assert Shell(tmp_path).run(f"{line}\ntrue", tmp_path) == 2

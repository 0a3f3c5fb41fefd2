import json
from pathlib import Path

import numpy as np
import pytest

import shoemodel as sm
from shoemodel.cli.main import main
from tests.evidence.cases import uniform_fit
from tests.shared_fields import shoes_of_treads

QUICK = ["--trials", "0.05", "--simulations", "8"]


@pytest.fixture
def shoes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tests.shared_fields.SHAPE", (200, 100))
    monkeypatch.setattr("tests.shared_fields.SUPPORT", np.ones((200, 100), bool))
    shoes = shoes_of_treads(3, 3, 0.5, count=40)
    sm.save_shoes(shoes, "shoes")
    uniform_fit().save("fit.nc")
    Path("pairs.csv").write_text("shoe,partner\n0-0,0-1\n")
    return shoes


def as_json(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_from_treads_to_a_fit_with_the_effect_and_its_check(shoes, capsys):
    found = as_json(capsys, "treads", "shoes", "--partners", "pairs.csv", "-o", "treads.csv")
    assert (len(found["treads"]), len(found["mates"]), found["groups"]) == (3, 9, [["0-0", "0-1"]])
    groups = ["--groups", "treads.csv"]
    effect = as_json(capsys, "tread-effect", "fit.nc", "shoes", *groups, "-o", "new.nc")
    assert sm.load_fit("new.nc").tread_effect.strength == effect["strength"]
    check = as_json(capsys, "calibrate", "new.nc", "shoes", "--real-marks", *groups, *QUICK)
    assert check["pairs"] == 8 and not check["cross_validated"]
    assert check["effect"]["strength"] == effect["strength"] and len(check["control"]) == 7


def test_too_few_treads_are_measured_without_the_effect(shoes, capsys):
    sm.save_shoes(shoes[:2], "two")
    assert main(["calibrate", "fit.nc", "two", "--real-marks", *QUICK]) == 0
    assert "too few to give one" in capsys.readouterr().out


def test_groups_reach_splits_checks_and_comparisons(shoes, capsys, monkeypatch):
    Path("all.csv").write_text("shoe,group\n" + "".join(f"{n},{n[0]}\n" for n in shoes.names))
    groups = ["--groups", "all.csv"]
    halves = as_json(capsys, "split", "shoes", "--test", "3", *groups, "-o", "halves")
    assert len({name[0] for name in halves["test"]["shoes"]}) == 1
    check = ["--simulations", "2"]
    assert as_json(capsys, "check-pairs", "fit.nc", "shoes", *check, *groups)["units"] == 3

    given = []
    monkeypatch.setattr("shoemodel.inference.devices.use_cpu_cores", lambda *_: None)
    monkeypatch.setattr(
        "shoemodel.evaluation.compare.competitors.fit_model",
        lambda *arguments: given.append(arguments[-1]) or uniform_fit(),
    )
    model = ["no-scores-kernel"]
    as_json(capsys, "compare", "shoes", "--models", *model, "--folds", "3", *groups, "-o", "cv")
    assert [len(set(one.group.values())) for one in given] == [2, 2, 2]
    assert as_json(capsys, "check-pairs", "cv", "shoes", "--model", *model, *check)["units"] == 3


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("treads shoes --treads pairs.csv", "gives no shoe a tread"),
        ("treads shoes --partners pairs.csv -o pairs.csv", "is one of the inputs"),
        ("calibrate fit.nc shoes --cross-validate", "only --real-marks"),
        ("calibrate fit.nc shoes --real-marks --also fit.nc shoes", "cannot take --also"),
        ("fit shoes --groups shoes/accidentals.csv -o x.nc", "no header with the columns"),
    ],
)
def test_bad_input_names_its_cause(shoes, capsys, monkeypatch, command, cause):
    monkeypatch.setattr("shoemodel.inference.devices.use_cpu_cores", lambda *_: None)
    assert main(command.split()) == 2
    assert cause in capsys.readouterr().err

import json

import numpy as np
import pytest

import shoemodel as sm
from shoemodel.cli.main import main


@pytest.fixture(autouse=True)
def dataset(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sm.save_shoes(sm.generate_shoes(8), "shoes")
    (tmp_path / "shoes/support.png").unlink()


def test_the_halves_are_those_of_python_and_share_the_whole_sets_support(capsys):
    assert main(["split", "shoes", "--test", "5", "-o", "out"]) == 0
    capsys.readouterr()
    assert main(["split", "shoes", "--test", "3", "--seed", "1", "-o", "out", "--json"]) == 0
    result, shoes = json.loads(capsys.readouterr().out), sm.load_shoes("shoes")
    for half, expected in zip(("train", "test"), shoes.split(3, 1), strict=True):
        written = sm.load_shoes(f"out/{half}")
        assert written.names == expected.names == tuple(result[half]["shoes"])
        assert np.array_equal(written.support, shoes.support)


def test_nothing_is_written_when_one_half_cannot_be(tmp_path, capsys):
    (tmp_path / "out/test").mkdir(parents=True)
    (tmp_path / "out/test/test_mine.py").touch()
    assert main(["split", "shoes", "--test", "3", "-o", "out"]) == 2
    assert "test_mine.py" in capsys.readouterr().err
    assert not (tmp_path / "out/train").exists()


def test_the_source_is_never_replaced(tmp_path, capsys):
    (tmp_path / "shoes").rename("train")
    assert main(["split", "train", "--test", "3", "-o", "."]) == 2
    assert "dataset being split" in capsys.readouterr().err
    assert len(sm.load_shoes("train")) == 8


@pytest.mark.parametrize("test", ["0", "8"])
def test_both_halves_need_a_shoe(test, capsys):
    assert main(["split", "shoes", "--test", test, "-o", "out"]) == 2
    assert "has 8 shoes" in capsys.readouterr().err

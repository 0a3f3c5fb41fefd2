import io
import json

import numpy as np
import pytest
from PIL import Image

import shoemodel as sm
from shoemodel.cli.main import main
from tests.checked_shoes import stand_in_for_fitting
from tests.fits import made_up_fit

SUPPORT = np.pad(np.ones((40, 30), bool), [(80, 80), (35, 35)])
QUICK = {
    "calibrate": ["--trials", "0.05", "--simulations", "8"],
    "check-pairs": ["--simulations", "2"],
}


@pytest.fixture
def shoes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("shoemodel.inference.devices.use_cpu_cores", lambda *_: None)
    points = np.random.default_rng(0).uniform((35, 80), (65, 120), (4, 12, 2))
    shoes = sm.Shoes([sm.Shoe(f"s{n}", SUPPORT, points[n]) for n in range(4)], SUPPORT)
    sm.save_shoes(shoes, "shoes")
    made_up_fit(SUPPORT).save("fit.nc")
    return shoes


def as_json(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def error_of(capsys, *arguments):
    assert main(arguments) == 2
    return capsys.readouterr().err


def test_compare_prints_a_table_writes_files_and_resumes(shoes, capsys, monkeypatch, tmp_path):
    fitted = stand_in_for_fitting(monkeypatch)
    command = ["compare", "shoes", "--models", "uniform,histogram", "full", "--folds", "2"]
    assert main([*command, "--plot", "scores.png"]) == 0
    out, err = capsys.readouterr()
    assert out.splitlines()[1].split()[:4] == ["uniform", "16.667", "16.667", "16.667"]
    assert "[6/6] full, split 2" in err and Image.open("scores.png").width > 500
    assert as_json(capsys, *command) == json.loads(
        (tmp_path / "comparison/comparison.json").read_text()
    )
    assert fitted == ["full"] * 2


@pytest.mark.parametrize(("command", "rows"), [("calibrate", 7), ("check-pairs", 5)])
def test_a_check_gives_json_and_a_plot(shoes, capsys, command, rows):
    result = as_json(capsys, command, "fit.nc", "shoes", *QUICK[command], "--plot", "ratios.png")
    assert (result["model"], result["shoes"]) == ("full", 4)
    assert len(result["fitted"]) == len(result["uniform"]) == rows
    first = result["fitted"][0]
    assert first["ratio"] == pytest.approx(first["observed"] / first["predicted"])
    assert Image.open("ratios.png").width > 500


def test_folds_are_pooled_from_a_comparison_or_by_hand(shoes, capsys, monkeypatch):
    stand_in_for_fitting(monkeypatch)
    summary = as_json(capsys, "compare", "shoes", "--models", "full", "--folds", "2", "-o", "cv")
    assert main(["calibrate", "cv", "shoes", *QUICK["calibrate"], "--json"]) == 0
    out, err = capsys.readouterr()
    assert "trained on" not in err
    pairs = []
    for number, names in enumerate(summary["held_out"]):
        sm.save_shoes(sm.Shoes([shoes[name] for name in names], SUPPORT), f"test{number}")
        pairs.append([f"cv/{summary['models']['full']['splits'][number]['fit']}", f"test{number}"])
    by_hand = as_json(capsys, "calibrate", *pairs[0], "--also", *pairs[1], *QUICK["calibrate"])
    assert json.loads(out) == by_hand and by_hand["shoes"] == 4

    assert "Choose with --model from full" in error_of(
        capsys, "calibrate", "cv", "shoes", "--model", "no-w"
    )
    assert "dataset that compare was run on" in error_of(capsys, "calibrate", "cv", "test0")


def test_bad_input_is_named(shoes, capsys):
    made_up_fit(SUPPORT, "no-w").save("other.nc")
    mixed = ["check-pairs", "fit.nc", "shoes", "--also", "other.nc", "shoes"]
    assert "other.nc: is a fit of no-w, not of full" in error_of(capsys, *mixed)
    assert "has no comparison.json" in error_of(capsys, "calibrate", "shoes", "shoes")
    assert "kind of picture" in error_of(capsys, "calibrate", "fit.nc", "shoes", "--plot", "a.txt")
    assert "cannot write inside" in error_of(capsys, "compare", "shoes", "-o", "fit.nc")


@pytest.mark.parametrize("command", ["score", "calibrate", "check-pairs"])
def test_shoes_are_read_on_the_fits_own_grid_and_reach(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    support = np.pad(np.ones((28, 8), bool), 6)
    points = [(10.5, 20.5), (8.5, 12.5), (1.5, 20.5)]  # the last is five cells out
    sm.save_shoes(sm.Shoes([sm.Shoe(n, support, points) for n in "ab"], support), "shoes")
    made_up_fit(support, reach=5, draws=4).save("fit.nc")
    result = as_json(capsys, command, "fit.nc", "shoes", *QUICK.get(command, []))
    assert result["score"] > 0 if command == "score" else result["shoes"] == 2


def test_names_print_where_the_output_cannot_encode_them(shoes, monkeypatch):
    sm.save_shoes(sm.Shoes([sm.Shoe("נעל", SUPPORT, [(40, 90)])], SUPPORT), "hebrew")
    pipe = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr("sys.stdout", pipe)
    assert main(["score", "fit.nc", "hebrew"]) == 0
    assert "נעל".encode("unicode_escape") in pipe.buffer.getvalue()

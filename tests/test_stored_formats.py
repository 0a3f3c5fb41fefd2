"""Files written by each release open whole, and answer as they did then.

A folder under ``stored`` holds generated shoes, short fits to them, and that release's figures.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import shoemodel as sm
from shoemodel.inference.fit_file import FORMAT_VERSION

pytestmark = pytest.mark.filterwarnings("ignore::shoemodel.errors.ShoemodelWarning")


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request):
    folder = Path(__file__).with_name("stored") / f"format-{request.param}"
    expected = json.loads((folder / "expected.json").read_text("utf-8"))
    return folder, sm.load_shoes(folder / "shoes", shape=(48, 26)), expected


def test_a_stored_dataset_opens(stored):
    _, shoes, expected = stored
    assert {shoe.name: shoe.fingerprint for shoe in shoes} == expected["fingerprints"]
    assert shoes.support.sum() == expected["support_cells"]


@pytest.mark.parametrize("model", ["full", "clustered"])
def test_a_stored_fit_opens_answers_the_same_and_saves_again(stored, model, tmp_path):
    folder, shoes, everything = stored
    expected = everything[model]
    sm.load_fit(folder / f"{model}.nc").save(tmp_path / "again.nc")
    for file in (folder / f"{model}.nc", tmp_path / "again.nc"):
        fit = sm.load_fit(file)
        sums = {name: values.sum() for name, values in fit.parameters().items()}
        assert sums == pytest.approx(expected["sums"])
        assert fit.trained_on == set(everything["fingerprints"].values())
    marks = shoes[0].accidentals[:2]
    result = sm.match_probability(fit, sm.Print(shoes[0].contact, marks, length_mm=100))
    error = np.hypot(result.log10_rmp_se, expected["log10_rmp_se"])
    assert abs(result.log10_rmp - expected["log10_rmp"]) < 4 * error
    assert np.isfinite(sm.score(fit, shoes.select([0])).score)

"""Of several fits, the figure that favours the defendant leads, and no warning is lost."""

import json
from dataclasses import replace

import numpy as np
import pytest

import shoemodel as sm
from shoemodel.cli.main import main
from tests.evidence.cases import CONTACT, LENGTH_MM, small_fit, small_print
from tests.fits import UNCONVERGED
from tests.report.test_html import Page

pytestmark = pytest.mark.filterwarnings("ignore::shoemodel.errors.ShoemodelWarning")

MARKS = [(5.5, 4.2), (2.6, 7.4)]
RATES = {"position_error_mm": 1, "detection_rate": 0.5, "spurious_marks": 0.2}
# Shoes with few accidentals match less often than crowded ones.
RARE = replace(small_fit("no-scores", counts=[2, 3] * 200), convergence=UNCONVERGED)
COMMON = small_fit(counts=[8, 9, 10] * 200)


@pytest.mark.parametrize("fits", [[RARE, COMMON], [COMMON, RARE]])
def test_the_larger_probability_and_the_smaller_ratio_lead(fits):
    scene_print = small_print(MARKS)
    alone = sm.match_probability(COMMON, scene_print)
    with pytest.warns(sm.ConvergenceWarning, match="no-scores model"):
        both = sm.match_probability(fits, scene_print, class_probability=0.1)
    assert both.log10_rmp == alone.log10_rmp > both.beside[0].log10_rmp
    assert both.log10_combined == pytest.approx(alone.log10_rmp - 1)
    assert "The full model gives this figure" in str(both)

    each = {fit.model: sm.likelihood_ratio(fit, scene_print, MARKS, **RATES) for fit in fits}
    ratio = sm.likelihood_ratio(fits, scene_print, MARKS, **RATES)
    assert ratio.log10_lr == each[ratio.model].log10_lr < ratio.beside[0].log10_lr
    assert f"The {ratio.model} model gives this ratio" in str(ratio)


def test_every_warning_reaches_the_terminal_the_json_and_the_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("shoemodel.cli.rmp.chosen_fits", lambda _: [RARE, COMMON])
    sm.save_print(sm.Print(CONTACT, MARKS, LENGTH_MM), ".")
    record = {"length_mm": LENGTH_MM, "warnings": ["scan.png: unsure which end is the toe."]}
    (tmp_path / "print.json").write_text(json.dumps(record))
    flags = ["--length-mm", "60", "--report", "r.html", "--json"]
    assert main(["rmp", "contact.png", "marks.csv", *flags]) == 0
    out, err = capsys.readouterr()
    result, page = json.loads(out), Page(tmp_path / "r.html").text
    for place in (err, " ".join(result["warnings"]), page):
        assert place.count("unsure which end is the toe") == 1
        assert place.count("Do not rely on this fit") == 1
    assert result["model"] == "full" and "The full model gives this figure" in page


def test_a_report_leads_with_the_larger_whichever_is_given_first(tmp_path):
    def match(fit):
        rule = lambda marks, accidentals: len(accidentals) > 5  # noqa: E731
        return sm.match_probability(fit, small_print(MARKS), rule, simulations=20)

    sm.write_report(match(RARE), tmp_path / "r.html", beside=[match(COMMON)])
    assert "The full model gives this figure" in Page(tmp_path / "r.html").text


@pytest.mark.parametrize("model", ["full", "clustered"])
def test_a_mask_around_the_ink_or_the_marks_does_not_strengthen_the_evidence(model):
    shoe, fit = sm.generate_shoes(1, accidentals=8, seed=2)[0], sm.shipped_fit(model).thinned(2)
    rows, columns = np.indices(shoe.contact.shape) + 0.5
    distances = np.min([np.hypot(columns - x, rows - y) for x, y in shoe.accidentals], axis=0)
    whole, *hidden = (
        sm.match_probability(fit, sm.Print(shoe.contact, shoe.accidentals, visible=mask), count=30)
        for mask in (None, shoe.contact | (distances < 1), distances < 4)
    )
    assert min(result.log10_rmp for result in hidden) > whole.log10_rmp - 0.2

import json
from importlib.resources import files

import numpy as np
import pytest

import shoemodel as sm
from shoemodel.cli.main import main
from shoemodel.data.files.prints import save_print

pytestmark = pytest.mark.filterwarnings("ignore::shoemodel.errors.ShoemodelWarning")


@pytest.mark.quick
@pytest.mark.parametrize("model", ["full", "clustered"])
def test_a_shipped_fit_is_small_converged_credited_and_holds_no_shoe(model):
    fit = sm.shipped_fit(model)
    assert fit.model == model and fit.convergence.converged
    assert (files("shoemodel.models") / "fits" / f"jesa-{model}.nc").stat().st_size < 2_000_000
    assert "Wiesner" in fit.credit and "Kaplan-Damary" in fit.credit
    sizes = {*fit.posterior.sizes.values(), *fit.sample_stats.sizes.values(), len(fit.counts.shoes)}
    effect = fit.tread_effect
    assert fit.settings["shoes"] == 334 and fit.counts.size == 298  # with partners as one
    assert not {334, 298, effect.shoes} & {*sizes, len(effect)}
    assert 0 < effect.interval[0] < effect.strength < 0.5


@pytest.mark.parametrize("model", ["full", "clustered"])
def test_the_support_is_derived_from_the_shoes_without_their_duplicates(real_data, model):
    everything, fit = sm.load_shoes(real_data / "jesa/grid"), sm.shipped_fit(model)
    shoes = sm.Shoes(shoe for shoe in everything if shoe.name not in ("277", "278"))
    assert fit.trained_on == {shoe.fingerprint for shoe in shoes}
    np.testing.assert_array_equal(fit.support, shoes.support)
    assert fit.counts.largest == shoes.counts.max()


def test_an_unknown_model_lists_those_shipped():
    with pytest.raises(sm.InputError, match="choose from clustered, full"):
        sm.shipped_fit("no-w")


@pytest.mark.slow
def test_rmp_needs_no_fit_and_shows_both_models(tmp_path, capsys):
    shoe = sm.generate_shoes(1)[0]
    cell = np.argwhere(shoe.contact[130:, 40:])[0][::-1] + np.array([40.5, 130.5])
    scene_print = sm.Print(shoe.contact, [cell])
    save_print(scene_print, tmp_path)
    files = [str(tmp_path / name) for name in ("contact.png", "marks.csv")]
    assert main(["rmp", *files, "--count", "1", "--radius-mm", "30", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    (other,) = result["beside"]
    assert {result["model"], other["model"]} == {"clustered", "full"}
    assert result["log10_rmp"] > other["log10_rmp"]

    # With one accidental, the chance is the share of simulated accidentals within the radius.
    shoes = np.array(
        sm.simulate(sm.shipped_fit(result["model"]), shoe.contact, count=1, shoes=8000)
    )
    shares = (np.linalg.norm((shoes - cell) * [1.5, 1.8], axis=-1) <= 30).mean(axis=1)
    se = np.hypot(shares.std() / 8000**0.5 / shares.mean() / np.log(10), result["log10_rmp_se"])
    assert abs(result["log10_rmp"] - np.log10(shares.mean())) < 4 * se < 0.1

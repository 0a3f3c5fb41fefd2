import errno
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import shoemodel as sm
from shoemodel.inference.diagnostics import Convergence, Reweighted, import_arviz
from tests.fits import made_up_fit
from tests.oracle import SUPPORT

pytestmark = pytest.mark.quick


@pytest.fixture
def fit():
    return replace(
        made_up_fit(SUPPORT, block=2),
        credit="Müller <et al.>",
        priors={"q": "Gamma(concentration=2, rate=2)"},
        trained_on=frozenset({"f" * 16, "00000000000000a1"}),
    )


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_fit_comes_back_whole(fit, path):
    loaded = sm.load_fit(path)
    xr.testing.assert_equal(loaded.posterior, fit.posterior)
    np.testing.assert_array_equal(loaded.support, fit.support)
    np.testing.assert_array_equal(loaded.counts.pmf(np.arange(50)), fit.counts.pmf(np.arange(50)))
    for name in ("family", "convergence", "priors", "settings", "trained_on", "version", "credit"):
        assert getattr(loaded, name) == getattr(fit, name)
    loaded.thinned(5).save(path)
    assert sm.load_fit(path).posterior.sizes["draw"] == 5


def test_arviz_opens_the_file_and_the_draws(fit, path):
    az = import_arviz()
    for draws in (az.from_netcdf(path), fit.draws):
        assert draws.posterior["phi"].dims == ("chain", "draw", "shape")
        mean = az.summary(draws, var_names=["q"], round_to=6).loc["q", "mean"]
        assert float(mean) == pytest.approx(float(fit.posterior["q"].mean()), abs=1e-3)


@pytest.mark.parametrize("share", [0, 0.0001, 0.3, 0.99])
def test_a_truncated_file_is_named_as_such(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(sm.InputError, match=r"fit\.nc: is truncated"):
        sm.load_fit(path)


def test_a_changed_draw_is_caught(path):
    with h5py.File(path, "r+") as file:
        file["posterior/q"][0, 0] = np.nan
    with pytest.raises(sm.InputError, match="checksum"):
        sm.load_fit(path)


def test_other_files_are_refused_with_the_cause(path, tmp_path):
    with h5py.File(path, "r+") as file:
        file.attrs["shoemodel_format"] = 99
    (tmp_path / "table.csv").write_text("shoe,x,y\n")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    causes = {"fit.nc": "Upgrade", "table.csv": "not a NetCDF", "other.nc": "not a shoemodel fit"}
    for name, cause in (causes | {"absent.nc": "no such file", "": "is a folder"}).items():
        with pytest.raises(sm.InputError, match=cause):
            sm.load_fit(tmp_path / name)


def test_an_interrupted_write_leaves_the_old_file_whole(fit, path, monkeypatch):
    def half_written(target, content):
        with target.open("wb") as stream:
            stream.write(content[:4])
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr(Path, "write_bytes", half_written)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_write_with_no_room_names_the_file_and_leaves_nothing(fit, tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(OSError) as caught:
            fit.save(tmp_path / "fit.nc")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(tmp_path / "fit.nc"))
    assert list(tmp_path.iterdir()) == []


def test_a_fit_that_another_process_holds_open_is_read(fit, path):
    code = "import h5py, sys; held = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as holder:
        assert holder.stdout.readline()
        xr.testing.assert_equal(sm.load_fit(path).posterior, fit.posterior)
        holder.communicate(b"\n")


@pytest.mark.slow
def test_arviz_loads_though_the_cache_folder_cannot_be_written(path):
    code = (
        "import os; from shoemodel.inference.diagnostics import import_arviz; "
        "import_arviz().ess; print(os.environ['XDG_CACHE_HOME'])"
    )
    below_a_file = str(path / "cache")
    environment = os.environ | {"XDG_CACHE_HOME": below_a_file}
    shown = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert shown.strip() == below_a_file


def test_short_chains_that_format_7_passed_are_checked_for_stuck_ones(fit, path):
    draws = fit.posterior.isel(chain=np.arange(16) % 2).assign_coords(chain=np.arange(16))
    verdict = Convergence(1.001, "q", 800.0, "q", superchains=4)
    for stuck in (0, 2):
        draws["q"].values[:stuck] = 0.9
        replace(fit, posterior=draws, convergence=replace(verdict)).save(path)
        loaded = sm.load_fit(path)
        assert loaded.convergence.converged == (not stuck) and loaded.source
    replace(fit, posterior=draws, convergence=replace(verdict)).thinned(5).save(path)
    with pytest.warns(sm.ShoemodelWarning, match="could pass stuck ones"):
        sm.load_fit(path)


def test_an_older_reweighted_fit_gets_the_limit_for_its_number_of_draws(fit, path):
    replace(fit, convergence=Reweighted.of(fit.convergence, ["q"], 0.6, None, 100.0)).save(path)
    loaded = sm.load_fit(path)
    assert loaded.convergence.pareto_limit == 0.5 and "at most 0.5 is" in loaded.doubts[0]

"""What can be shown of a GPU or TPU with neither at hand."""

import re
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.sharding import AbstractMesh

import shoemodel as sm
from shoemodel.core import precision
from shoemodel.core.compiling import compiled_quickly
from shoemodel.inference.chains import Chains, advance_on_mesh
from shoemodel.inference.options import FitOptions
from shoemodel.models.paper.tuned import sweep
from tests.own_models import on_contact

SHOES = sm.generate_shoes(3, shape=(40, 20), accidentals=[30, 5, 12])
SAMPLERS = {
    "tuned": (sm.Model, "tuned"),
    "published": (sm.Model, "published"),
    "clustered": (partial(sm.Model, "clustered"), "tuned"),
    "own": (partial(sm.Model.from_numpyro, on_contact), "tuned"),
}


def arguments_of(name, sweeps=2):
    model, sampler = SAMPLERS[name]
    family = model().family.on(SHOES.support)
    sampler = family.sampler(sampler, family.prior(None, SHOES.support), SHOES.support)
    chains = Chains(sampler, sampler.prepare(SHOES), 3, seed=0)
    return chains.arguments(chains.start(), sampler.first_tuning(chains.data), 0, np.ones(sweeps))


@pytest.fixture(autouse=True)
def the_path_for_large_data(monkeypatch):
    monkeypatch.setattr(sweep, "_MOST_WITH_WHOLE_WINDOWS", 0)


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_float32_sweep_lowers_for_gpu_and_tpu_with_no_callback_and_no_float64(name):
    with jax.enable_x64(False):
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments_of(name)[2:]
        )
        leaves, structure = jax.tree.flatten(shapes)
        advance = partial(advance_on_mesh, AbstractMesh((1,), ("chain",)), True)
        flat = jax.jit(lambda *leaves: jax.tree.leaves(advance(*structure.unflatten(leaves))))
        code = jax.export.export(flat, platforms=("cuda", "tpu"))(*leaves).mlir_module()
    assert "stablehlo.while" in code
    assert not re.findall(r"f64>|callback\"|@\w*callback|stablehlo\.(?:send|recv|outfeed)", code)
    products = re.findall(r"stablehlo\.dot_general.*", code)
    assert products and all("HIGHEST, HIGHEST" in product for product in products)


@pytest.mark.parametrize(
    "name",
    [
        "tuned",
        "clustered",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("published", "own")),
    ],
)
def test_chains_under_vmap_give_the_draws_of_chains_in_turn(name, float64):
    mesh, together, *arguments = arguments_of(name)
    assert not together
    advance = compiled_quickly(advance_on_mesh, static_argnums=(0, 1))
    in_turn, at_once = (advance(mesh, flag, *arguments)[1].draw for flag in (False, True))
    for variable, draws in in_turn.items():
        # The forces are in float32, and are summed in another order.
        np.testing.assert_allclose(at_once[variable], draws, rtol=1e-3, atol=1e-3)
    assert any(np.ptp(draws[:, :2], axis=1).min() > 0 for draws in in_turn.values())


def test_the_public_log_density_states_the_precision_of_its_products():
    density = sm.Model().log_density(SHOES)
    parameters, latents = density.start()
    gradient = jax.jit(jax.grad(type(density).free, 1))
    code = gradient.lower(density, density.unconstrain(parameters, latents), latents.z).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", code)
    assert products and all("HIGHEST, HIGHEST" in product for product in products)


def test_on_a_tpu_fits_default_to_float32_and_float64_work_moves_to_the_cpu(monkeypatch):
    assert FitOptions().on_this_device().precision == "float64"
    assert precision.in_float64(lambda: jax.default_device.value)() is None
    monkeypatch.setattr(precision, "chosen_devices", lambda: [SimpleNamespace(platform="tpu")])
    assert FitOptions().on_this_device().precision == "float32"
    assert FitOptions(precision="float64").on_this_device().precision == "float64"
    assert precision.in_float64(lambda: jax.default_device.value)() == "cpu"


def test_chains_follow_the_default_device():
    code = """
import jax
from shoemodel.inference.devices import Placement, use_cpu_cores
use_cpu_cores(2)
def used(): return [device.id for device in Placement.of(4).mesh.devices]
with jax.default_device(jax.devices()[1]): print(used())
with jax.default_device("cpu"): print(used())
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == ["[1]", "[0, 1]"]

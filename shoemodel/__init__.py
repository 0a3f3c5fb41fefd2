"""Bayesian models of accidentals on shoe soles, and the match probabilities they give.

The names in ``__all__`` are the public interface. Everything else is private.
"""

from importlib import import_module
from typing import Any

from shoemodel._version import __version__

# Imported on first use: JAX and ArviZ take seconds to load, and many commands need neither.
_EXPORTS = {
    "api": ["Model"],
    "data.files.dataset": ["load_shoes", "save_shoes"],
    "errors": ["ConvergenceWarning", "InputError", "SamplingError", "ShoemodelWarning"],
    "data.jesa": ["import_jesa"],
    "data.files.prints": ["load_contact", "load_print", "save_print"],
    "data.shoes": ["Print", "Shoe", "Shoes"],
    "data.support": ["derive_support"],
    "evaluation.comparison": ["compare"],
    "evaluation.pairs": ["check_pairs"],
    "evaluation.score": ["Score", "score"],
    "evaluation.simulation": ["simulate"],
    "evidence.calibration": ["calibrate"],
    "evidence.likelihood_ratio": ["likelihood_ratio"],
    "evidence.match_probability": ["match_probability"],
    "evidence.rule": ["MatchRule"],
    "inference.devices": ["use_cpu_cores"],
    "inference.fit": ["Fit"],
    "inference.fit_file": ["load_fit"],
    "inference.log_density": ["LogDensity"],
    "inference.shipped": ["shipped_fit"],
    "model.clustered.priors": ["ClusteredPriors"],
    "model.density": ["Latents", "Parameters", "log_likelihood"],
    "synthetic.shoes": ["generate_shoes"],
    "model.priors": ["Priors", "smoothing_prior"],
    "model.regions": ["Regions"],
    "report.html": ["write_report"],
    "scans.prepare": ["prepare"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = ["__version__", "plots"]
__all__ += sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("shoemodel.report.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'shoemodel' has no attribute {name!r}")
    return getattr(import_module(f"shoemodel.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)

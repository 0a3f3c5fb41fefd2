"""A fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from shoemodel._version import __version__
from shoemodel.data.files.atomic import PathLike
from shoemodel.data.frame import PAPER_REACH, Mask
from shoemodel.data.shoes import Shoes, as_mask
from shoemodel.errors import ConvergenceWarning, require_integer, warn
from shoemodel.inference.diagnostics import Convergence, as_arviz, diagnose
from shoemodel.model.counts import CountDistribution
from shoemodel.model.intensity import Family


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Posterior draws, and all that scores and match probabilities need beside them.

    A fit never changes. One made by ``dataclasses.replace`` has no file's hash, and if its draws
    are others, they are judged anew.
    """

    family: Family
    support: Mask
    posterior: xr.Dataset
    counts: CountDistribution
    convergence: Convergence
    sample_stats: xr.Dataset = field(default_factory=xr.Dataset)
    priors: Mapping[str, str] = field(default_factory=dict)  # each prior, in words
    settings: Mapping[str, Any] = field(default_factory=dict)  # sampler, seed, chains and so on
    trained_on: frozenset[str] = frozenset()  # the training shoes' fingerprints
    version: str = __version__
    credit: str = ""  # whose data the fit rests on
    source: Mapping[str, str] = field(default_factory=dict)  # file name to SHA-256, once loaded
    _original: "dict[str, Any] | None" = None  # the fields of the fit that ``replace`` copied

    def __post_init__(self) -> None:
        own, old = vars(self), self._original
        own["support"] = as_mask(self.support, "The support")
        for name in ("posterior", "sample_stats"):
            own[name] = _read_only(own[name])
        if old and self.source is old["source"]:
            own["source"] = {}
        other_draws = old and not self.posterior.equals(old["posterior"])
        if (
            old
            and other_draws
            and self.convergence is old["convergence"]
            and not self.convergence.prior_only
        ):
            own["convergence"] = diagnose(self.posterior)
        own["_original"] = {name: own[name] for name in ("source", "convergence", "posterior")}

    if not TYPE_CHECKING:  # which would take it to mean that a fit has every attribute

        def __getattribute__(self, name: str) -> Any:
            """Datasets go out as copies, so that assigning to one leaves the fit as it was."""
            value = object.__getattribute__(self, name)
            return value.copy() if isinstance(value, xr.Dataset) else value

    def __repr__(self) -> str:
        sizes = self.posterior.sizes
        return (
            f"<Fit of {self.model!r}, {sizes['chain']} chains of {sizes['draw']} draws. "
            f"{self.convergence.verdict}>"
        )

    @property
    def model(self) -> str:
        return self.family.name

    @property
    def draws(self) -> Any:
        """A copy of the draws, as the installed ArviZ wants: ``InferenceData`` or ``DataTree``."""
        return as_arviz(self.posterior.copy(deep=True), self.sample_stats.copy(deep=True))

    @property
    def grid(self) -> dict[str, Any]:
        """The ``shape`` and ``reach`` with which to load shoes and prints for this fit.

        A model with a short reach still loads what others do, and then says what it rules out.
        """
        return {"shape": self.support.shape, "reach": max(self.family.reach, PAPER_REACH)}

    def parameters(self, most: int | None = None) -> dict[str, np.ndarray]:
        """Each variable's draws on one leading axis, chain after chain, thinned to ``most``."""
        total = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        kept = _evenly(total, most or total)
        return {
            str(name): variable.values.reshape(total, *variable.shape[2:])[kept].astype(float)
            for name, variable in self.posterior.data_vars.items()
        }

    def thinned(self, draws: int) -> "Fit":
        """At most ``draws`` evenly spaced draws a chain. The verdict stays that of the full run."""
        kept = _evenly(self.posterior.sizes["draw"], require_integer("draws", draws, 1))
        return replace(
            self,
            posterior=self.posterior.isel(draw=kept),
            sample_stats=self.sample_stats.isel(draw=kept, missing_dims="ignore"),
            source={},
            _original=None,
        )

    def save(self, path: PathLike) -> None:
        """Write a NetCDF file that ArviZ opens. An interrupted write leaves the old one whole."""
        from shoemodel.inference.fit_file import save_fit

        save_fit(self, path)

    @property
    def doubts(self) -> tuple[str, ...]:
        """Why the draws may not be the posterior's."""
        if self.convergence.converged:
            return ()
        return (f"Do not rely on this fit. {self.convergence.verdict}",)

    def warn_if_unconverged(self) -> None:
        for doubt in self.doubts:
            warn(doubt, ConvergenceWarning)

    def warn_if_trained_on(self, shoes: Shoes) -> None:
        seen = [shoe.name for shoe in shoes if shoe.fingerprint in self.trained_on]
        if seen:
            names = ", ".join(seen[:5]) + (", ..." if len(seen) > 5 else "")
            warn(
                f"The fit was trained on {len(seen)} of these {len(shoes)} shoes ({names}), so the "
                "result flatters it. Hold shoes out with split."
            )


def _read_only(dataset: xr.Dataset) -> xr.Dataset:
    own = dataset.copy(deep=True).load()
    for variable in own.data_vars.values():
        variable.values.flags.writeable = False
    return own


def _evenly(total: int, most: int) -> np.ndarray:
    count = min(total, most)
    return np.arange(count) * total // count

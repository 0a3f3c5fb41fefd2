"""A fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from shoemodel._version import __version__
from shoemodel.data.files.atomic import PathLike
from shoemodel.data.frame import Mask
from shoemodel.data.shoes import Shoes
from shoemodel.errors import ConvergenceWarning, require_integer, warn
from shoemodel.inference.diagnostics import Convergence, as_arviz
from shoemodel.model.counts import CountDistribution
from shoemodel.model.intensity import Family


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Posterior draws, and all that scores and match probabilities need beside them."""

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
        """The draws as the installed ArviZ wants them: ``InferenceData`` or ``DataTree``."""
        return as_arviz(self.posterior, self.sample_stats)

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
        )

    def save(self, path: PathLike) -> None:
        """Write a NetCDF file that ArviZ opens. An interrupted write leaves the old one whole."""
        from shoemodel.inference.fit_file import save_fit

        save_fit(self, path)

    def warn_if_unconverged(self) -> None:
        if not self.convergence.converged:
            warn(f"Do not rely on this fit. {self.convergence.verdict}", ConvergenceWarning)

    def warn_if_trained_on(self, shoes: Shoes) -> None:
        seen = [shoe.name for shoe in shoes if shoe.fingerprint in self.trained_on]
        if seen:
            names = ", ".join(seen[:5]) + (", ..." if len(seen) > 5 else "")
            warn(
                f"The fit was trained on {len(seen)} of these {len(shoes)} shoes ({names}), so the "
                "result flatters it. Hold shoes out with split."
            )


def _evenly(total: int, most: int) -> np.ndarray:
    count = min(total, most)
    return np.arange(count) * total // count

"""R-hat, effective sample size and the verdict on them, through ArviZ 0.23 or 1.x."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from shoemodel.errors import listed
from shoemodel.inference.nested import LONG_CHAIN, nested_r_hat

MAX_R_HAT = 1.01
MIN_ESS = 400.0
MAX_PARETO_K = 0.7
LEAST_EFFECTIVE_DRAWS = 100  # of a reweighted fit: a mean is then known to a tenth of its sd
_LEAST_DRAWS = 4  # ArviZ's own minimum


@dataclass(frozen=True)
class Convergence:
    """The verdict on a fit's chains.

    A figure is NaN where it cannot be computed: one chain, too few draws, or a stuck parameter.

    Attributes:
        r_hat: The worst rank-normalised split R-hat.
        r_hat_parameter: The parameter that has it.
        ess: The lowest bulk effective sample size.
        ess_parameter: The parameter that has it.
        prior_only: Whether these are draws of the priors alone.
        superchains: If not 0, the chains are short and ``r_hat`` is the nested one, over this many
            groups.
        converged: Whether ``r_hat`` is at most 1.01 and ``ess`` at least 400.
        verdict: The same in words.
    """

    r_hat: float
    r_hat_parameter: str
    ess: float
    ess_parameter: str
    prior_only: bool = False
    superchains: int = 0

    @classmethod
    def of_prior_draws(cls) -> "Convergence":
        return cls(np.nan, "", np.nan, "", prior_only=True)

    @property
    def converged(self) -> bool:
        return self.r_hat <= MAX_R_HAT and self.ess >= MIN_ESS

    @property
    def verdict(self) -> str:
        if self.prior_only:
            return "These are draws of the priors, fitted to no accidentals."
        if np.isnan(self.r_hat) or np.isnan(self.ess):
            return (
                "Not converged: R-hat needs at least two chains that move, of at least "
                f"{_LEAST_DRAWS} draws each. Fit again with more chains or draws."
            )
        figures = (
            f"the worst {'nested ' * bool(self.superchains)}R-hat is {self.r_hat:.4f} "
            f"({self.r_hat_parameter}; at most {MAX_R_HAT} is needed) "
            f"and the lowest bulk ESS is {np.floor(self.ess):.0f} ({self.ess_parameter}; "
            f"at least {MIN_ESS:.0f} is needed)."
        )
        if self.converged:
            return f"Converged: {figures}"
        return f"Not converged: {figures} Fit again with more draws."


@dataclass(frozen=True, kw_only=True)
class Reweighted(Convergence):
    """The verdict on importance weights. R-hat and ESS remain those of the chains behind them.

    Attributes:
        pareto_k: The shape of the weights' tail. At most 0.7 is needed.
        effective_draws: How many draws the weighted ones are worth.
        changed: The variables whose priors were changed.
    """

    pareto_k: float
    effective_draws: float
    changed: Sequence[str]

    @classmethod
    def of(
        cls, before: Convergence, changed: Sequence[str], pareto_k: float, effective_draws: float
    ) -> "Reweighted":
        if isinstance(before, cls):  # what an earlier step lost stays lost
            changed, pareto_k = [*before.changed, *changed], max(before.pareto_k, pareto_k)
        own: dict[str, Any] = {"pareto_k": pareto_k, "effective_draws": effective_draws}
        own["changed"] = list(dict.fromkeys(changed))
        return cls(**asdict(before) | own)

    def with_chains(self, chains: Convergence) -> "Reweighted":
        return replace(self, **asdict(chains))

    @property
    def verdict(self) -> str:
        priors = "other priors" if self.changed[1:] else "another prior"
        priors = f"{priors} on {listed(self.changed)}" if self.changed else "the same priors"
        few = f", fewer than the {MIN_ESS:.0f} asked of a fit" * (self.effective_draws < MIN_ESS)
        chains = super().verdict
        return (
            f"Reweighted to {priors}, not sampled anew: Pareto k is {self.pareto_k:.2f} (at most "
            f"{MAX_PARETO_K} is needed), with {np.floor(self.effective_draws):.0f} effective "
            f"draws{few}. The chains behind it had {chains[0].lower()}{chains[1:]}"
        )


def import_arviz() -> ModuleType:
    """ArviZ, without the notice about its next major version that 0.23 prints on import."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def as_arviz(posterior: xr.Dataset, sample_stats: xr.Dataset) -> Any:
    return arviz_container({"posterior": posterior, "sample_stats": sample_stats})


def arviz_container(groups: Mapping[str, xr.Dataset]) -> Any:
    """As the installed ArviZ wants it, without the empty groups."""
    az, filled = import_arviz(), {name: one for name, one in groups.items() if one.data_vars}
    if az.__version__.startswith("0."):
        return az.InferenceData(**filled)
    return xr.DataTree.from_dict(filled)


def diagnose(
    posterior: xr.Dataset, constants: Collection[str] = (), superchains: int = 0
) -> Convergence:
    """``superchains`` is the number of starting points that the chains shared, in rotation."""
    superchains *= posterior.sizes["draw"] < LONG_CHAIN
    if posterior.sizes["chain"] < 2 or posterior.sizes["draw"] < _LEAST_DRAWS:
        return Convergence(np.nan, "", np.nan, "")
    az = import_arviz()
    with np.errstate(invalid="ignore", divide="ignore"):
        r_hats = _by_label(
            _nested(posterior, superchains) if superchains else az.rhat(posterior), constants
        )
        sizes = _by_label(az.ess(posterior, method="bulk"), constants)
    # argmax and argmin stop at the first NaN, so a stuck parameter counts as the worst.
    highest = list(r_hats)[int(np.argmax(list(r_hats.values())))]
    lowest = list(sizes)[int(np.argmin(list(sizes.values())))]
    return Convergence(r_hats[highest], highest, sizes[lowest], lowest, False, superchains)


def _nested(posterior: xr.Dataset, superchains: int) -> xr.Dataset:
    return posterior.map(
        lambda x: xr.DataArray(nested_r_hat(x.values, superchains), dims=x.dims[2:])
    )


def effective_size(series: np.ndarray, method: str) -> np.ndarray:
    """The ESS of each ``[chain, draw]`` series. A constant one counts in full."""
    sizes = np.full(len(series), float(series[0].size))
    varying = np.ptp(series, axis=(1, 2)) > 0
    if series.shape[2] >= _LEAST_DRAWS and varying.any():
        values = xr.Dataset({"x": (["chain", "draw", "item"], np.moveaxis(series[varying], 0, 2))})
        sizes[varying] = import_arviz().ess(values, method=method)["x"].values
    return sizes


def label_of(name: object, index: tuple[int, ...]) -> str:
    return f"{name}{list(index) if index else ''}"


def _by_label(figures: xr.Dataset, without: Collection[str]) -> dict[str, float]:
    return {
        label: float(value)
        for name, variable in figures.data_vars.items()
        for index, value in np.ndenumerate(variable.values)
        if (label := label_of(name, index)) not in without
    }

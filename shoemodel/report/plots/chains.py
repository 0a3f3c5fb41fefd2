"""Traces and ranks of the chains, through ArviZ 0.23 or 1.x."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from shoemodel.errors import InputError, listed
from shoemodel.report.plots import canvas

if TYPE_CHECKING:
    import xarray as xr

    from shoemodel.inference.fit import Fit

_MOST_PANELS = 40
_DEFAULT_PANELS = 9


def traces(fit: "Fit", variables: Sequence[str] | None = None, *, axes: Any = None) -> np.ndarray:
    """Each chain's draws in order, one panel a parameter.

    Args:
        fit: That of any model.
        variables: Names such as ``"q"``, ``"phi[31]"``, or ``"kappa_h"`` for all its entries, up to
            40 panels. None takes those that converged worst, then the first entry of each variable,
            up to 9.
        axes: At least one for each panel. None makes a new figure.

    Returns:
        The panels' axes, in a flat array.
    """
    az, draws, panels = _prepare(fit, variables, axes)
    colours = _chain_colours(draws)
    if az.__version__.startswith("0."):
        # This version insists on a density beside each trace, so that goes to unseen axes.
        unseen = Figure().subplots(len(panels), squeeze=False)
        az.plot_trace(
            az.InferenceData(posterior=draws),
            axes=np.column_stack([unseen, panels]),
            compact=False,
            chain_prop={"color": colours},
            trace_kwargs={"linewidth": 0.6, "alpha": 0.8},
            backend="matplotlib",
            show=False,
        )
    else:
        az.plot_trace(
            _tree(draws),
            plot_collection=_collection(az, draws, panels, colours),
            visuals={"trace": {"linewidth": 0.6, "alpha": 0.8}},
        )
    return _finish(panels, draws, "draw")


def ranks(fit: "Fit", variables: Sequence[str] | None = None, *, axes: Any = None) -> np.ndarray:
    """Each chain's ranks among all draws, which are uniform if the chains agree.

    ArviZ 0.23 draws histograms, and 1.x each chain's departure from the uniform distribution.

    Args:
        fit: One with two chains or more.
        variables: As for ``traces``.
        axes: At least one for each panel. None makes a new figure.

    Returns:
        The panels' axes, in a flat array.
    """
    if fit.posterior.sizes["chain"] < 2:
        raise InputError("Ranks compare chains, but this fit has one. Fit with more chains.")
    az, draws, panels = _prepare(fit, variables, axes)
    colours = _chain_colours(draws)
    if az.__version__.startswith("0."):
        data = az.InferenceData(posterior=draws)
        az.plot_rank(data, ax=panels, colors=colours, backend="matplotlib", show=False)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # xarray's, meant for ArviZ
            az.plot_rank(_tree(draws), plot_collection=_collection(az, draws, panels, colours))
    return _finish(panels, draws, "rank among all chains")


def _prepare(
    fit: "Fit", variables: Sequence[str] | None, axes: Any
) -> tuple[Any, "xr.Dataset", np.ndarray]:
    import xarray as xr

    from shoemodel.inference.diagnostics import import_arviz, label_of

    entries = {
        label_of(name, index): variable.values[:, :, *index]
        for name, variable in fit.posterior.data_vars.items()
        for index in np.ndindex(variable.shape[2:])
    }
    labels = _named(entries, variables) if variables else _default(fit, entries)
    chains, length = entries[labels[0]].shape
    draws = xr.Dataset(
        {label: (("chain", "draw"), entries[label]) for label in labels},
        coords={"chain": np.arange(chains), "draw": np.arange(length)},
    )
    return import_arviz(), draws, canvas.panels(axes, len(labels), 3, (3.8, 2.4))


def _default(fit: "Fit", entries: dict[str, np.ndarray]) -> list[str]:
    worst = [fit.convergence.r_hat_parameter, fit.convergence.ess_parameter]
    firsts = [_entries_of(str(name), entries)[0] for name in fit.posterior.data_vars]
    firsts.sort(key=lambda label: "[" in label)
    return [label for label in dict.fromkeys(worst + firsts) if label in entries][:_DEFAULT_PANELS]


def _named(entries: dict[str, np.ndarray], variables: Sequence[str]) -> list[str]:
    names = [variables] if isinstance(variables, str) else variables
    labels = list(dict.fromkeys(label for name in names for label in _entries_of(name, entries)))
    if len(labels) > _MOST_PANELS:
        raise InputError(
            f"{len(labels):,} parameters are too many for one picture. Name at most "
            f"{_MOST_PANELS}, such as {labels[-1]}."
        )
    return labels


def _entries_of(name: str, entries: dict[str, np.ndarray]) -> list[str]:
    found = [label for label in entries if name in (label, label.partition("[")[0])]
    if not found:
        last = {label.partition("[")[0]: label for label in entries}
        raise InputError(
            f"The fit has no parameter {name!r}. Its variables, each with its last entry, are "
            f"{listed(last.values(), 20)}."
        )
    return found


def _chain_colours(draws: "xr.Dataset") -> list[str]:
    return [canvas.COLOURS[chain % len(canvas.COLOURS)] for chain in range(draws.sizes["chain"])]


def _tree(draws: "xr.Dataset") -> Any:
    import xarray as xr

    return xr.DataTree.from_dict({"posterior": draws})


def _collection(az: Any, draws: "xr.Dataset", panels: np.ndarray, colours: list[str]) -> Any:
    """How ArviZ 1.x takes axes that it did not make."""
    import xarray as xr

    def held(item: object) -> np.ndarray:
        return np.array(item, dtype=object)

    layout = {
        "/": xr.Dataset({"figure": held(panels[0].figure)}),
        "plot": xr.Dataset({name: held(ax) for name, ax in zip(draws, panels, strict=True)}),
    }
    return az.PlotCollection(
        draws,
        xr.DataTree.from_dict(layout),
        aes={"color": ["chain"]},
        color=colours,
        backend="matplotlib",
    )


def _finish(panels: np.ndarray, draws: "xr.Dataset", xlabel: str) -> np.ndarray:
    for ax, label in zip(panels, draws, strict=True):
        ax.set_title(str(label), fontsize="medium")
        ax.set_xlabel(xlabel, fontsize="small")
        ax.yaxis.label.set_fontsize("small")
        ax.tick_params(labelsize="small")
        canvas.open_frame(ax)
    return panels

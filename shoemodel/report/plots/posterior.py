"""Pictures of the posterior. Intervals are equal-tailed."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.offsetbox import AnnotationBbox, DrawingArea
from matplotlib.patches import Rectangle

from shoemodel.errors import InputError
from shoemodel.report.plots import canvas

if TYPE_CHECKING:
    from shoemodel.inference.fit import Fit

_INTERVALS = "median, with equal-tailed 50% and 95% intervals"


def kernel(fit: "Fit", *, ax: Axes | None = None) -> Axes:
    """The chance that an accidental moves each number of cells, across and along the sole.

    Args:
        fit: That of a model with a kernel.
        ax: Where to draw. None makes a new figure.
    """
    from shoemodel.report.plots.summaries import kernel_draws

    if fit.family.reach == 0:
        raise _lacks(fit, "kernel")
    moves = np.arange(-fit.family.reach, fit.family.reach + 1)
    ax = canvas.one_axes(ax)
    canvas.show_doubts(ax, fit)
    labels = (r"across, $\kappa_h$", r"along, $\kappa_v$")
    for index, (draws, label) in enumerate(zip(kernel_draws(fit), labels, strict=True)):
        _intervals(ax, moves + 0.24 * (index - 0.5), draws[:, np.abs(moves)], index, label)
    ax.set(xticks=moves, xlabel="move (cells)", ylabel="probability")
    canvas.heading(ax, f"Kernel: {_INTERVALS}")
    canvas.log_y(ax)
    return ax


def phi(fit: "Fit", *, ax: Axes | None = None) -> Axes:
    """The weight of each five-cell shape, by the number of cells in contact (black).

    Args:
        fit: That of a model with a weight for each shape.
        ax: Where to draw. None makes a new figure.
    """
    from shoemodel.core.shapes import SHAPES

    if (by_shape := fit.family.shape_weights(fit.parameters())) is None:
        raise _lacks(fit, "phi by shape")
    draws, symbol = by_shape
    codes = np.array(sorted(range(SHAPES), key=lambda code: (code.bit_count(), code & 4, code)))
    ax = canvas.one_axes(ax, (10.0, 4.4))
    canvas.show_doubts(ax, fit)
    for index, label in enumerate(("the cell itself is contact", "it is not")):
        places = np.flatnonzero((codes & 4 == 0) == index)
        _intervals(ax, places, draws[:, codes[places]], index, label)
    for edge in np.flatnonzero(np.diff(np.bitwise_count(codes))):
        ax.axvline(edge + 0.5, color="#DDDDDD", linewidth=0.8, zorder=0)

    ax.set(xlim=(-0.7, SHAPES - 0.3), ylim=(0, None), ylabel=symbol.rstrip(","))
    ax.set_xlabel("shape (black is contact) and its code")
    width = ax.get_position().width * ax.figure.bbox.width * 72 / ax.figure.dpi
    side = min(5.0, width / SHAPES / 3.7)
    for place, code in enumerate(codes):
        _draw_shape(ax, place, code, side)
    ax.set_xticks(range(SHAPES), [str(code) for code in codes], fontsize=min(8.0, 2 * side))
    ax.tick_params(axis="x", length=0, pad=3 * side + 8)
    canvas.heading(ax, f"{symbol} by shape: {_INTERVALS}")
    return ax


def w_mean(fit: "Fit", *, ax: Axes | None = None) -> Axes:
    """The posterior mean of the spatial factor w, on the sole.

    Args:
        fit: For a model with no regions, w is the weight on a sole that is all contact, relative to
            its average.
        ax: Where to draw. None makes a new figure.
    """
    return _w_map(fit, np.mean, "mean", "viridis", ax)


def w_sd(fit: "Fit", *, ax: Axes | None = None) -> Axes:
    """The posterior standard deviation of the spatial factor w, on the sole.

    Args:
        fit: As for ``w_mean``.
        ax: Where to draw. None makes a new figure.
    """
    return _w_map(fit, np.std, "sd", "cividis", ax)


def _w_map(fit: "Fit", summary: Callable, name: str, colours: str, ax: Axes | None) -> Axes:
    from shoemodel.report.plots.summaries import weights_on_full_contact

    if by_region := fit.family.spatial_factor(fit.parameters(), fit.support):
        values, label = summary(by_region[0], axis=0)[by_region[1]], "w"
    else:
        values, label = summary(weights_on_full_contact(fit), axis=0), "w, relative to its average"
    ax = canvas.sole_axes(ax, fit.support.shape)
    canvas.show_doubts(ax, fit)
    image = canvas.show_cells(ax, np.ma.masked_array(values, ~fit.support), cmap=colours, vmin=0)
    canvas.colour_bar(ax, image, f"{name} of {label}")
    ax.set_title(f"Posterior {name} of w")
    return ax


def _intervals(ax: Axes, places: np.ndarray, draws: np.ndarray, series: int, label: str) -> None:
    lowest, low, median, high, highest = np.quantile(draws, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    colour = canvas.COLOURS[series]
    ax.vlines(places, lowest, highest, colour, linewidth=1)
    ax.vlines(places, low, high, colour, linewidth=3.5)
    ax.plot(places, median, canvas.MARKERS[series], color=colour, mfc="white", ms=4.5, label=label)
    canvas.open_frame(ax)


def _draw_shape(ax: Axes, place: int, code: int, side: float) -> None:
    from shoemodel.core.shapes import SHAPE_BITS

    area = DrawingArea(3 * side, 3 * side)
    for (row, column), bit in np.ndenumerate(SHAPE_BITS):
        if bit:
            fill = "black" if code & bit else "white"
            corner = (column * side, row * side)
            area.add_artist(Rectangle(corner, side, side, fc=fill, ec="#888888", lw=0.5))
    label = AnnotationBbox(
        area,
        (place, 0),
        xybox=(0, -4),
        xycoords=ax.get_xaxis_transform(),
        boxcoords="offset points",
        box_alignment=(0.5, 1),
        frameon=False,
        pad=0,
    )
    ax.add_artist(label)


def _lacks(fit: "Fit", part: str) -> InputError:
    return InputError(
        f"The model {fit.model!r} has no {part} to draw. Draw the predictive density, "
        "which every model has."
    )

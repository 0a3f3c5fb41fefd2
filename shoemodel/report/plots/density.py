"""Where a fit expects accidentals on a contact surface."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from numpy.typing import ArrayLike

from shoemodel.report.plots import canvas
from shoemodel.report.plots.soles import Drawable, draw_marks, draw_unknown, parts_of

if TYPE_CHECKING:
    from shoemodel.inference.fit import Fit

_BLUES = ListedColormap(colormaps["Blues"](np.linspace(0.04, 1, 256)))


def predictive_density(
    fit: "Fit", contact: Drawable, marks: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """The posterior predictive density of one accidental, as a multiple of the uniform density.

    On a partial print, the density is that of an accidental that falls in the visible part.

    Args:
        fit: That of any model.
        contact: An array on the grid, a ``Shoe`` or a ``Print``.
        marks: ``(x, y)`` pairs to draw on it. With None, a shoe or a print brings its own.
        ax: Where to draw. None makes a new figure.
    """
    from shoemodel.report.plots.summaries import mean_density

    surface, points, visible = parts_of(contact, marks)
    reach = fit.family.reach
    density = mean_density(fit, surface & visible) * np.pad(visible, reach, mode="edge")
    density *= (fit.support & visible).sum() / (density.sum() or 1.0)
    shown = np.ma.masked_less_equal(density, 0)
    top = np.quantile(shown.compressed(), 0.999) if shown.count() else 1.0

    ax = canvas.sole_axes(ax, surface.shape)
    canvas.show_doubts(ax, fit)
    image = canvas.show_cells(ax, shown, reach, cmap=_BLUES, vmin=0, vmax=top)
    canvas.colour_bar(ax, image, "density, relative to uniform", extend="max")
    draw_unknown(ax, visible)
    draw_marks(ax, points)
    ax.set_title(f"Predictive density\n({canvas.literal(fit.model)})")
    return ax

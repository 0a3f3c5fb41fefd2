"""Pictures of predictive checks: observed over predicted, where 1 is right."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from shoemodel.report.plots import canvas

if TYPE_CHECKING:
    from shoemodel.evaluation.checks.ratios import Check, Ratios

_WIDEST = 1000.0


def pair_check(result: "Check", *, ax: Axes | None = None) -> Axes:
    """Observed over predicted pairs of accidentals on one shoe, by the distance between them.

    Args:
        result: What ``check_pairs`` returned.
        ax: Where to draw. None makes a new figure.
    """
    return _ratios(result, ax, "Pairs of accidentals", "distance between the two")


def calibration(result: "Check", *, ax: Axes | None = None) -> Axes:
    """Observed over predicted chance matches, by the kind of trial print.

    Args:
        result: What ``calibrate`` returned.
        ax: Where to draw. None makes a new figure.
    """
    return _ratios(result, ax, "Chance matches", "marks in the trial print")


def _ratios(result: "Check", ax: Axes | None, title: str, rows: str) -> Axes:
    ax = canvas.one_axes(ax, (7.0, 4.2))
    models = (result.fitted, result.uniform)
    values = np.concatenate([np.r_[model.ratio, np.ravel(model.interval)] for model in models])
    values = np.r_[values[np.isfinite(values) & (values > 0)], 0.8, 1.25]
    limits = max(values.min() / 1.2, 1 / _WIDEST), min(values.max() * 1.2, _WIDEST)
    ax.axhline(1, color="black", linewidth=0.8)
    for series, model in enumerate(models):
        _draw(ax, model, series, limits)
    ax.set_xticks(range(len(result.labels)), result.labels)
    ax.set(xlim=(-0.5, len(result.labels) - 0.5), ylim=limits, xlabel=rows)
    ax.set_ylabel("observed / predicted\n(above 1, the model understates)")
    canvas.heading(
        ax, f"{title} on {len(result.shoes):,} shoes, with pointwise 95% bootstrap intervals"
    )
    canvas.log_y(ax)
    canvas.open_frame(ax)
    return ax


def _draw(ax: Axes, model: "Ratios", series: int, limits: tuple[float, float]) -> None:
    """A ratio beyond the axis, such as 0 where nothing matched, is an arrow at its edge."""
    ratio = np.asarray(model.ratio)
    places = np.arange(len(ratio)) + 0.2 * (series - 0.5)
    colour = canvas.COLOURS[series]
    low, high = np.clip(model.interval, *limits).T
    ax.vlines(places, low, high, colour)
    within = np.where((ratio >= limits[0]) & (ratio <= limits[1]), ratio, np.nan)
    ax.plot(places, within, canvas.MARKERS[series], color=colour, label=canvas.literal(model.model))
    for beyond, edge, arrow in zip(
        (ratio < limits[0], ratio > limits[1]), limits, "v^", strict=True
    ):
        for place, value in zip(places[beyond], ratio[beyond], strict=True):
            ax.plot(place, edge, arrow, color=colour, mfc="white", clip_on=False, zorder=3)
            offset = (-6 + 12 * series, 4 if arrow == "v" else -10)
            side = "left" if series else "right"
            ax.annotate(
                f"{value:.2g}", (place, edge), offset, textcoords="offset points", ha=side, size=8
            )

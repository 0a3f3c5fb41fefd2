"""Importance sampling of a shoe's Gamma scores.

A rare event's chance is nearly the product of the masses at its marks, over a power of the total.
Scores can be drawn in proportion to exactly that: a factor of one mark's mass adds 1 to the shape
of a cell chosen as in a Polya urn, and an exponential in the total raises every cell's rate.
"""

import numpy as np

from shoemodel.evidence.importance.footprint import Footprint, sums_over
from shoemodel.evidence.importance.surrogate import QuadraticSurrogate

_MOST_TILT = 0.5  # the weights' variance is finite below 1
_MOST_SLOPE = 0.999  # leaves a floor under the proposal where a mark's mass is tiny
_HEAVY = 1e-3


def draw_masses(
    rng: np.random.Generator,
    footprint: Footprint,
    surrogate: QuadraticSurrogate,
    cells: np.ndarray,
    kernel: np.ndarray,
    q: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each shoe's mass in the patches and in view, and its log importance weight."""
    q = q[:, None]
    far_shift, far_shape, far_scale = far_sums(cells, footprint.far, q)
    near_scale = cells.take(footprint.near, axis=1)
    rate = surrogate.gradient.sum() / (q * (cells @ surrogate.exposure)[:, None])

    near_tilt = np.minimum(rate * surrogate.exposure[footprint.near] * near_scale, _MOST_TILT)
    far_tilt = np.minimum(rate * surrogate.far_exposure * far_scale, _MOST_TILT)
    log_weight = -q[:, 0] * np.log1p(near_tilt).sum(axis=1)
    log_weight -= (far_shape * np.log1p(far_tilt)).sum(axis=1)
    near_scale /= 1 + near_tilt

    strengths = kernel @ footprint.taps
    pulls = strengths * near_scale.take(footprint.cells, axis=1)
    gradient = np.minimum(surrogate.gradient, _MOST_SLOPE)
    shapes = np.repeat(q, len(footprint.near), axis=1)
    means = np.empty((len(cells), len(gradient)))
    for mark, (links, slope) in enumerate(zip(footprint.mark_links, gradient, strict=True)):
        pull, sources = pulls.take(links, axis=1), footprint.cells[links]
        means[:, mark] = q[:, 0] * pull.sum(axis=1) + 1e-300
        urn = np.cumsum(pull * shapes.take(sources, axis=1), axis=1)
        urn *= slope / means[:, mark, None]
        total = urn[:, -1] + 1 - slope
        chosen = (urn < (rng.random(len(urn)) * total)[:, None]).sum(axis=1)
        seated = np.flatnonzero(chosen < len(links))
        shapes[seated, sources[chosen[seated]]] += 1
        log_weight += np.log(total)

    near_scores = rng.standard_gamma(shapes)
    far_scores = rng.standard_gamma(far_shape) / (1 + far_tilt)
    log_weight += np.einsum("sc,sc->s", near_tilt / (1 + near_tilt), near_scores)
    log_weight += (far_tilt * far_scores).sum(axis=1)
    near, far = near_scale * near_scores, far_shift + far_scale * far_scores
    masses, in_view = footprint.masses(strengths, near, far)
    at_marks = masses @ footprint.marks * (near.sum(axis=1) + far.sum(axis=1))[:, None]
    log_weight -= np.log(1 - gradient + gradient * at_marks / means).sum(axis=1)
    return masses, in_view, log_weight


def heavy_cells(cells: np.ndarray) -> np.ndarray:
    """Those with too much of the weight for ``far_sums`` to stand in for them."""
    return cells > _HEAVY * cells.sum()


def far_sums(
    cells: np.ndarray, far: np.ndarray, q: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shift, shape and scale of the Gamma that stands for each sum of far cells' weights.

    It has the sum's first three cumulants, and is exact where the weights are equal.
    """
    first, powers = sums_over(cells, far), cells * cells
    second = sums_over(powers, far)
    powers *= cells
    third = sums_over(powers, far)
    scale = np.divide(third, second, out=np.ones_like(third), where=third > 0)
    return q * np.maximum(first - second / scale, 0), q * second / scale**2, scale

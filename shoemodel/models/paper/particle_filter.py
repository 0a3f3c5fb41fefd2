"""One shoe's density where q is small, and many of its accidentals share a cell.

The urn puts the first of a table in a cell without seeing the rest, so its weights scatter over
many powers of ten. Here particles take the accidentals from heel to toe, and are resampled by how
well they explain each next one. The estimate is unbiased for any number of particles.
"""

import numpy as np
from scipy.special import gammaln

from shoemodel.models.paper.urn import Columns, Urn

PARTICLES = 16  # for each draw


def filtered_log_weights(rng: np.random.Generator, urn: Urn, columns: Columns) -> np.ndarray:
    """For each draw, the log of an unbiased estimate of ``p(x)``."""
    law, q = urn.approximate(columns)[1], columns.q
    u = law.sample(rng)
    x = u * urn.g(columns)
    log_weights = -q * (urn.sizes @ np.log1p(x)) - gammaln(len(urn.windows))
    t, draws = x / (1 + x), np.arange(len(q))[:, None]

    # Cells are numbered row by row, and the one for outside the support has no weight.
    inside = urn.kinds[urn.windows] < len(urn.sizes) - 1
    order = np.argsort(np.where(inside, urn.windows, 0).max(axis=1), kind="stable")
    windows, inside = urn.windows[order], inside[order]
    sources, live = np.zeros((0, len(q), PARTICLES), int), np.zeros(0, int)
    last_visit = np.zeros(len(urn.kinds), int)
    for number, window in enumerate(windows):
        last_visit[window] = number
    needed_until = np.where(inside, last_visit[windows], 0).max(axis=1)

    for number, window in enumerate(windows):
        weights = np.pad(t[urn.kinds[window]] * columns.kernel, [(0, 1), (0, 0)])
        places = np.full(len(urn.kinds), len(window))
        places[window] = np.arange(len(window))
        opening = q * weights[:-1].cumsum(axis=0)  # a table of its own, in each cell
        meets = np.isin(windows[live], window[inside[number]]).any(axis=1)
        joining = weights[places[sources[meets]], draws].cumsum(
            axis=0
        )  # the table of an earlier one
        totals = opening[-1][:, None] + (joining[-1] if len(joining) else np.zeros(PARTICLES))
        log_weights += np.log(totals.mean(axis=1))
        kept = _resampled(rng, totals)
        sources, joining = sources[:, draws, kept], joining[:, draws, kept]
        level = (1 - rng.random(totals.shape)) * totals[draws, kept]
        options = np.concatenate([opening[..., None] + 0 * level, opening[-1][:, None] + joining])
        cells = np.concatenate([window[:, None, None] + 0 * kept, sources[meets]])
        new = np.take_along_axis(cells, (options < level).sum(axis=0)[None], axis=0)
        sources, live = np.concatenate([sources, new]), np.append(live, number)
        sources, live = sources[needed_until[live] > number], live[needed_until[live] > number]
    return log_weights - law.log_density_of_log(u)


def _resampled(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    """Systematic resampling within each row."""
    running = weights.cumsum(axis=1)
    levels = (np.arange(1, PARTICLES + 1) - rng.random((len(weights), 1))) / PARTICLES
    return (running[:, None, :] < (levels * running[:, -1:])[:, :, None]).sum(axis=2)

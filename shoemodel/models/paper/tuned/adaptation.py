"""Fitting the tuned sampler's Gaussian approximations, on the host, during warm-up.

They set only how far each move reaches. The target never depends on them.
"""

import numpy as np

from shoemodel.core.checked_prior import Prior
from shoemodel.core.kernel import two_sided
from shoemodel.core.sampler import Record, Tree
from shoemodel.inference.metric import LEAST_SPREAD, covariance_from, matrix_power
from shoemodel.models.paper.observations import Observations
from shoemodel.models.paper.starts import RoughFit
from shoemodel.models.paper.tuned.posterior import (
    Coordinates,
    Data,
    Ellipse,
    Tuning,
    Typical,
    window_distances,
)
from shoemodel.models.paper.tuned.warp import Warp

_LEAST_SWEEPS = 8
_FIRST_SPREAD = 1.0
_FIRST_FALL = 0.15  # of the kernel, with each cell


def first_tuning(coordinates: Coordinates, data: Data) -> Tuning:
    observed, priors = data.observed, coordinates.priors
    seen, phi, w = RoughFit.of(observed)
    information = {"phi": seen.sum(axis=0), "q": seen.sum() / 100}
    spreads = [
        (_spread(priors[name]) ** -2.0 + information.get(name, seen.sum() / 20)) ** -0.5
        for name in coordinates.others.slots
    ]
    spread = np.concatenate([np.ravel(spread) for spread in spreads])
    medians = [
        np.ravel(np.median(priors[name].trial_draws[0], axis=0))
        for name in coordinates.others.slots
    ]
    warp = Warp.unbent(coordinates.others.slots, np.concatenate(medians))
    kernel = _FIRST_FALL ** window_distances(observed).sum(axis=0)
    tuning = Tuning(
        np.full(len(spread), _FIRST_SPREAD),
        warp,
        np.diag(spread),
        None,
        _typical(1.0, phi, w, kernel, data),
    )
    if "log_w" not in priors:
        return tuning
    # The sweep's own Newton step does the rest, given a start that a weak prior would not refuse.
    prior = priors["log_w"]
    by_region = seen.sum(axis=1)
    median, spread = np.median(prior.trial_draws[0], axis=0), _spread(prior)
    ratio = np.log(w)
    trust = by_region / (by_region + spread**-2.0)
    centre = median + trust * (ratio - ratio.mean())
    return tuning._replace(ellipse=_ellipse(prior, centre, phi, np.zeros(len(w)), observed))


def adapted(tuning: Tuning, window: Record, coordinates: Coordinates, data: Data) -> Tuning:
    sweeps = window.stats["failed"].shape[1]
    if sweeps < _LEAST_SWEEPS:
        return tuning

    def settled(values: Tree) -> np.ndarray:
        return np.concatenate(np.asarray(values, float)[:, sweeps // 3 :])

    unconstrained_w, unconstrained, white_slopes, bend = map(settled, window.learning)
    unconstrained, white_slopes = map(np.concatenate, (unconstrained, white_slopes))  # every pass
    usable = np.isfinite(white_slopes).all(axis=1)  # a force in float32 can overflow
    if usable.sum() < _LEAST_SWEEPS // 2:
        return tuning
    slopes = np.linalg.solve(np.transpose(tuning.factor), white_slopes[usable].T).T
    slots = coordinates.others.slots
    warp, positions, slopes, jacobian = tuning.warp.refitted(slots, unconstrained[usable], slopes)
    # Learnt in the old metric's coordinates, so that each window refines what the last one found.
    old = jacobian @ tuning.factor
    white = covariance_from(np.linalg.solve(old, positions.T).T, slopes @ old)
    q, phi, w, along, across = (
        settled(window.draw[name]).mean(axis=0) if name in window.draw else np.ones(1)
        for name in ("q", "phi", "w", "kappa_v", "kappa_h")
    )
    kernel, ellipse = np.outer(two_sided(along), two_sided(across)).ravel(), None
    if "log_w" in coordinates.priors:
        prior, centre = coordinates.priors["log_w"], unconstrained_w.mean(axis=0)
        ellipse = _ellipse(prior, centre, phi, bend.mean(axis=0), data.observed)
    spreads, factor = unconstrained.std(axis=0) + LEAST_SPREAD, old @ np.linalg.cholesky(white)
    return Tuning(spreads, warp, factor, ellipse, _typical(q.item(), phi, w, kernel, data))


def _typical(q: float, phi: np.ndarray, w: np.ndarray, kernel: np.ndarray, data: Data) -> Typical:
    """With these shares, the rough ring's errors cancel over the accidentals to first order."""
    phi, kinds = np.maximum(phi / phi.max(), LEAST_SPREAD), data.observed.window_kinds
    kinds = kinds[data.observed.present]
    chances = np.append(np.outer(w, phi), 0.0)[kinds] * np.maximum(kernel, LEAST_SPREAD)
    chances /= chances.sum(axis=1, keepdims=True)
    chances[:, data.core] = 0
    origins = np.bincount(kinds.ravel() % len(phi), chances.ravel(), len(phi)) + LEAST_SPREAD
    return Typical(np.asarray(q), phi, origins / origins.sum())


def _ellipse(
    prior: Prior, centre: np.ndarray, phi: np.ndarray, bend: np.ndarray, observed: Observations
) -> Ellipse:
    """A Gaussian around ``centre``, from the Fisher information less its share ``bend``."""
    log_w, stretch = prior.constrain_with_slope(centre)
    shares = (observed.cells @ phi) * np.exp(log_w - log_w.max())
    expected = observed.counts @ (shares / shares.sum(axis=1, keepdims=True))
    contrasts = (np.eye(len(centre)) - expected / expected.sum()) * stretch
    fisher = (contrasts.T * expected * (1 - bend)) @ contrasts
    spread = (np.diag(fisher) + _spread(prior) ** -2.0) ** -0.5
    # A heavy-tailed prior curves the wrong way in places. There it is taken as weak.
    least = 0.01 / np.max(_spread(prior)) ** 2
    precision = fisher + matrix_power(prior.gaussian_near(centre, spread)[1], 1.0, least)
    # Poisson counts skew log w, so that its mean lies below the mode that Newton's step seeks.
    skew = np.diag(fisher) / np.diag(precision) * (1 - 2 * bend) / 2
    tilt = (expected / expected.sum() * skew.sum() - skew) * stretch
    inverse_factor = np.linalg.cholesky(precision).T
    exposed = expected * np.exp(log_w.min() - log_w)
    factor = np.linalg.inv(inverse_factor)
    return Ellipse(centre, tilt, factor, inverse_factor, exposed / exposed.sum())


def _spread(prior: Prior) -> np.ndarray:
    """A standard deviation of the unconstrained prior that exists for heavy tails too."""
    low, high = np.nanquantile(np.nan_to_num(prior.trial_draws[0]), [0.16, 0.84], axis=0)
    return np.minimum((high - low) / 2, 10.0)

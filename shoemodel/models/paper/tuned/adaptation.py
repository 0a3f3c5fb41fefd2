"""Fitting the tuned sampler's Gaussian approximations, on the host, during warm-up.

They set only how far each move reaches. The target never depends on them.
"""

import numpy as np

from shoemodel.core.checked_prior import Prior
from shoemodel.core.sampler import Record, Tree
from shoemodel.inference.metric import LEAST_SPREAD, covariance_from, matrix_power
from shoemodel.models.paper.observations import Observations
from shoemodel.models.paper.starts import RoughFit
from shoemodel.models.paper.tuned.posterior import Coordinates, Data, Ellipse, Tuning
from shoemodel.models.paper.tuned.warp import Warp

_LEAST_SWEEPS = 8
_FIRST_SPREAD = 1.0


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
    tuning = Tuning(np.full(len(spread), _FIRST_SPREAD), warp, np.diag(spread), None)
    if "log_w" not in priors:
        return tuning
    # The sweep's own Newton step does the rest, given a start that a weak prior would not refuse.
    prior = priors["log_w"]
    by_region = seen.sum(axis=1)
    median, spread = np.median(prior.trial_draws[0], axis=0), _spread(prior)
    ratio = np.log(w)
    trust = by_region / (by_region + spread**-2.0)
    centre = median + trust * (ratio - ratio.mean())
    return tuning._replace(ellipse=_ellipse(prior, centre, phi, observed))


def adapted(tuning: Tuning, window: Record, coordinates: Coordinates, data: Data) -> Tuning:
    sweeps = window.stats["failed"].shape[1]
    if sweeps < _LEAST_SWEEPS:
        return tuning

    def settled(values: Tree) -> np.ndarray:
        return np.concatenate(np.asarray(values, float)[:, sweeps // 3 :])

    unconstrained_w, unconstrained, white_slopes = map(settled, window.learning)
    slopes = np.linalg.solve(np.transpose(tuning.factor), white_slopes.T).T
    warp, positions, slopes = tuning.warp.refitted(unconstrained, slopes)
    factor = np.linalg.cholesky(covariance_from(positions, slopes))
    tuning = Tuning(unconstrained.std(axis=0) + LEAST_SPREAD, warp, factor, None)
    if "log_w" not in coordinates.priors:
        return tuning
    phi = settled(window.draw["phi"]).mean(axis=0) if "phi" in window.draw else np.ones(1)
    prior = coordinates.priors["log_w"]
    return tuning._replace(
        ellipse=_ellipse(prior, unconstrained_w.mean(axis=0), phi, data.observed)
    )


def _ellipse(prior: Prior, centre: np.ndarray, phi: np.ndarray, observed: Observations) -> Ellipse:
    """A Gaussian around ``centre``, from the multinomial's Fisher information."""
    log_w, stretch = prior.constrain_with_slope(centre)
    shares = (observed.cells @ phi) * np.exp(log_w - log_w.max())
    shares /= shares.sum(axis=1, keepdims=True)
    expected = observed.counts @ shares
    fisher = (np.diag(expected) - (shares.T * observed.counts) @ shares) * np.outer(
        stretch, stretch
    )
    spread = (np.diag(fisher) + _spread(prior) ** -2.0) ** -0.5
    # A heavy-tailed prior curves the wrong way in places. There it is taken as weak.
    least = 0.01 / np.max(_spread(prior)) ** 2
    precision = fisher + matrix_power(prior.gaussian_near(centre, spread)[1], 1.0, least)
    # Poisson counts skew log w, so that its mean lies below the mode that Newton's step seeks.
    skew = np.diag(fisher) / np.diag(precision) / 2
    tilt = (expected / expected.sum() * skew.sum() - skew) * stretch
    inverse_factor = np.linalg.cholesky(precision).T
    return Ellipse(centre, tilt, np.linalg.inv(inverse_factor), inverse_factor)


def _spread(prior: Prior) -> np.ndarray:
    """A standard deviation of the unconstrained prior that exists for heavy tails too."""
    low, high = np.nanquantile(np.nan_to_num(prior.trial_draws[0]), [0.16, 0.84], axis=0)
    return np.minimum((high - low) / 2, 10.0)

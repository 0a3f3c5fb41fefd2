"""Fitting the tuned sampler's Gaussian approximations, on the host, during warm-up.

They set only how far each move reaches. The target never depends on them.
"""

import numpy as np

from shoemodel.inference.sampler import Record
from shoemodel.inference.tuned.posterior import Coordinates, Data, Tuning
from shoemodel.model.observations import Observations
from shoemodel.model.prior import Prior

_LEAST_SWEEPS = 8
_FISHER_ROUNDS = 2


def first_tuning(coordinates: Coordinates, data: Data) -> Tuning:
    """A rough start, from counts that put every accidental in the cell where it was seen."""
    observed, priors = data.observed, coordinates.priors
    _, regions, shapes = observed.cells.shape
    centres = np.asarray(observed.window_kinds)[:, observed.window_kinds.shape[1] // 2]
    seen = np.bincount(centres, minlength=regions * shapes + 1)[:-1].reshape(regions, shapes)
    share = observed.counts / observed.cells.sum(axis=(1, 2))
    exposed = np.tensordot(share, observed.cells, 1)
    phi = (seen.sum(axis=0) + 1) / (exposed.sum(axis=0) + 1)
    information = {"phi": seen.sum(axis=0), "q": seen.sum() / 100}
    spreads = [
        (_spread(priors[name]) ** -2.0 + information.get(name, seen.sum() / 20)) ** -0.5
        for name in coordinates.slots
    ]
    factor = np.diag(np.concatenate([np.ravel(spread) for spread in spreads]))
    if "log_w" not in priors:
        return Tuning(factor, np.zeros(0), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))
    # The sweep's own Newton step does the rest, given a start that a weak prior would not refuse.
    prior = priors["log_w"]
    by_region = seen.sum(axis=1)
    median, spread = np.median(prior.trial_draws[0], axis=0), _spread(prior)
    ratio = np.log((by_region + 1) / (exposed @ phi + 1))
    trust = by_region / (by_region + spread**-2.0)
    centre = median + trust * (ratio - ratio.mean())
    return Tuning(factor, *_gaussian_for_w(prior, centre, phi, observed))


def adapted(tuning: Tuning, window: Record, coordinates: Coordinates, data: Data) -> Tuning:
    sweeps = window.stats["failed"].shape[1]
    if sweeps < _LEAST_SWEEPS:
        return tuning

    def settled(values: object) -> np.ndarray:
        return np.concatenate(np.asarray(values, float)[:, sweeps // 3 :])

    free_w, free, white_slopes = map(settled, window.learning)
    factor = np.asarray(tuning.factor, float)
    white = np.linalg.solve(factor, free.T).T
    covariance = factor @ _covariance(white, white_slopes) @ factor.T
    tuning = tuning._replace(factor=np.linalg.cholesky(covariance))
    if "log_w" not in coordinates.priors:
        return tuning
    phi = settled(window.draw["phi"]).mean(axis=0) if "phi" in window.draw else np.ones(1)
    prior = coordinates.priors["log_w"]
    return Tuning(tuning.factor, *_gaussian_for_w(prior, free_w.mean(axis=0), phi, data.observed))


def _covariance(draws: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The geometric mean of the draws' covariance and the inverse of their slopes'.

    For a Gaussian it is exact from few draws, even ones that have not yet filled it out.
    """
    ridge = 4 / len(draws) * np.eye(draws.shape[1])
    of_draws, of_slopes = (np.atleast_2d(np.cov(x.T)) + ridge for x in (draws, slopes))
    root, inverse_root = _power(of_slopes, 0.5), _power(of_slopes, -0.5)
    return inverse_root @ _power(root @ of_draws @ root, 0.5) @ inverse_root


def _gaussian_for_w(
    prior: Prior, centre: np.ndarray, phi: np.ndarray, observed: Observations
) -> tuple[np.ndarray, ...]:
    """The centre, tilt and two factors of ``Tuning``, from the multinomial's Fisher information."""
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
    precision = fisher + _power(prior.gaussian_near(centre, spread)[1], 1.0, least)
    # Poisson counts skew log w, so that its mean lies below the mode that Newton's step seeks.
    skew = np.diag(fisher) / np.diag(precision) / 2
    tilt = (expected / expected.sum() * skew.sum() - skew) * stretch
    inverse_factor = np.linalg.cholesky(precision).T
    return centre, tilt, np.linalg.inv(inverse_factor), inverse_factor


def _spread(prior: Prior) -> np.ndarray:
    """A standard deviation of the unconstrained prior that exists for heavy tails too."""
    low, high = np.nanquantile(np.nan_to_num(prior.trial_draws[0]), [0.16, 0.84], axis=0)
    return np.minimum((high - low) / 2, 10.0)


def _power(matrix: np.ndarray, exponent: float, least: float = 1e-12) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, least) ** exponent) @ vectors.T

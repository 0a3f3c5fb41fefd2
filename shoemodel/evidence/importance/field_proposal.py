"""Importance sampling of a shoe's Gaussian field, from a low-rank Laplace approximation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from shoemodel.evidence.importance.descent import minimum
from shoemodel.evidence.importance.footprint import Footprint
from shoemodel.evidence.importance.surrogate import QuadraticSurrogate
from shoemodel.evidence.importance.weights import PosteriorOnSole, Weights

RANK, ROUGH_RANK = 256, 32
_PROBES_AT_ONCE = 16  # so that their fields stay in the cache
_CAUTION = 0.85  # a proposal a little too wide costs little; one too narrow has wild weights
_LEAST_CURVATURE = -0.5


def rank_for(marks: int, hasty: bool) -> int:
    """More directions than this leave the weights' variance as it is, and only cost time."""
    rank = ROUGH_RANK + 4 * marks if hasty else max(2 * ROUGH_RANK, 8 * marks)
    return min(-(-rank // _PROBES_AT_ONCE) * _PROBES_AT_ONCE, RANK)  # batches of one shape


@dataclass(frozen=True, eq=False)
class FieldProposal:
    """The event's log chance as a quadratic in the noise of the central field.

    Another draw or count multiplies each element of the noise by a *gain*, so each shoe has a
    normal proposal of its own. One proposal for all would suit only fields of the central strength.
    """

    slope: np.ndarray  # at a noise of 0
    directions: np.ndarray  # [rank, noise], orthonormal
    curvatures: np.ndarray  # along them
    remainder: np.ndarray  # the diagonal of the curvature that they leave out

    @classmethod
    def prior(cls, size: int) -> "FieldProposal":
        return cls(np.zeros(size), np.zeros((0, size)), np.zeros(0), np.zeros(size))

    def draw(self, rng: np.random.Generator, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each shoe's noise and its log importance weight."""
        white = rng.standard_normal(gains.shape)
        curvatures = self._curvatures(gains)
        scales = (1 + np.minimum(_CAUTION * curvatures, curvatures)) ** -0.5
        stretch = white @ self.directions.T * (scales - 1)
        noise = self._modes(gains, curvatures, stretch) + white
        return noise, (white**2 - noise**2).sum(axis=1) / 2 + np.log(scales).sum(axis=1)

    def laplace(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each shoe's likeliest noise, and the log of its mean chance over its chance there."""
        curvatures = self._curvatures(gains)
        modes = self._modes(gains, curvatures)
        log_determinant = np.log1p(curvatures).sum(axis=1) + gains**2 @ self.remainder
        return modes, -((modes**2).sum(axis=1) + log_determinant) / 2

    def _curvatures(self, gains: np.ndarray) -> np.ndarray:
        """Each direction takes its mean square gain, which is exact if the gains are equal."""
        return np.maximum(gains**2 @ self._squares * self.curvatures, _LEAST_CURVATURE)

    def _modes(
        self, gains: np.ndarray, curvatures: np.ndarray, shift: np.ndarray | float = 0.0
    ) -> np.ndarray:
        pull = gains * self.slope
        along = pull @ self.directions.T * (-curvatures / (1 + curvatures))
        return pull + (along + shift) @ self.directions

    @cached_property
    def _squares(self) -> np.ndarray:
        return self.directions.T**2


class FieldPosterior:
    """The noise's density given the event, as the surrogate sees it at the central draw."""

    def __init__(self, posterior: PosteriorOnSole, footprint: Footprint, centre: Weights) -> None:
        self._posterior, self._weights = posterior, centre.cells[0]
        strengths = centre.kernel[0] @ footprint.taps
        links = np.concatenate(footprint.mark_links)
        marks = np.repeat(
            np.arange(len(footprint.mark_links)), [len(own) for own in footprint.mark_links]
        )
        self._to_marks = csr_array(
            (strengths[links], (marks, footprint.near[footprint.cells[links]])),
            shape=(len(footprint.mark_links), len(self._weights)),
        )

    def weights(self, noise: np.ndarray) -> np.ndarray:
        field = self._posterior.field(noise[None])[0]
        weights = self._weights * np.exp(np.maximum(field - field.max(), -200))
        return weights / weights.sum()

    def mode(self, surrogate: QuadraticSurrogate, start: np.ndarray) -> np.ndarray:
        curvature = np.maximum(surrogate.curvature, 0)

        def loss(noise: np.ndarray) -> tuple[float, np.ndarray]:
            weights = self.weights(noise)
            masses, exposed = self._to_marks @ weights, surrogate.exposure @ weights
            change = np.log(masses / exposed) - surrogate.log_masses
            gradient = surrogate.gradient - curvature * change
            pull = (
                gradient / masses
            ) @ self._to_marks - gradient.sum() * surrogate.exposure / exposed
            gradient = noise - self._posterior.field_transposed((pull * weights)[None])[0]
            return noise @ noise / 2 - (
                surrogate.gradient - curvature * change / 2
            ) @ change, gradient

        return minimum(loss, start, tolerance=3e-3, most_steps=40)

    def proposal(
        self,
        surrogate: QuadraticSurrogate,
        mode: np.ndarray,
        rng: np.random.Generator,
        rank: int = RANK,
    ) -> FieldProposal:
        """The curvature's main directions, by a randomised eigendecomposition."""
        weights = self.weights(mode)
        exposed = weights * surrogate.exposure / (weights @ surrogate.exposure)
        at_marks = csr_array(self._to_marks * weights / (self._to_marks @ weights)[:, None])
        pull = surrogate.gradient.sum() * exposed - surrogate.gradient @ at_marks

        def product(noise: np.ndarray) -> np.ndarray:
            field = self._posterior.field(noise)
            field = field - (field @ exposed)[:, None]
            values = field * pull
            values += (field @ at_marks.T * (surrogate.curvature + surrogate.gradient)) @ at_marks
            values -= values.sum(axis=1, keepdims=True) * exposed
            return self._posterior.field_transposed(values)

        def times_curvature(noise: np.ndarray) -> np.ndarray:
            parts = np.split(noise, range(_PROBES_AT_ONCE, len(noise), _PROBES_AT_ONCE))
            return np.concatenate([product(part) for part in parts])

        probes = rng.standard_normal((min(rank, len(mode)), len(mode)))
        products = times_curvature(probes)
        basis = np.linalg.qr(products.T).Q.T
        values, vectors = np.linalg.eigh(times_curvature(basis) @ basis.T)
        directions = vectors.T @ basis
        # Hutchinson's estimate, of the whole diagonal. The directions were fitted to these probes,
        # so probing only what they leave out would find too little.
        diagonal = (probes * products).sum(axis=0) / (probes**2).sum(axis=0)
        complete = len(directions) == len(mode)
        remainder = np.zeros_like(mode) if complete else diagonal - values @ directions**2
        values = np.maximum(values, _LEAST_CURVATURE)
        slope = mode + (values * (directions @ mode)) @ directions
        return FieldProposal(slope, directions, values, remainder)

"""Importance sampling of a shoe's Gaussian field, from a low-rank Laplace approximation."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from shoemodel.evidence.footprint import Footprint
from shoemodel.evidence.guide import Guide
from shoemodel.evidence.surface import Surface, Weights

_RANK = 256
_PROBES_AT_ONCE = 16  # so that their fields stay in the cache
_CAUTION = 0.85  # a proposal a little too wide costs little; one too narrow has wild weights
_LEAST_CURVATURE = -0.5


@dataclass(frozen=True, eq=False)
class FieldProposal:
    """Noise around ``mean``, with the sd ``scales`` along ``directions`` and 1 across them."""

    mean: np.ndarray
    directions: np.ndarray  # [rank, noise], orthonormal
    scales: np.ndarray

    @classmethod
    def prior(cls, size: int) -> "FieldProposal":
        return cls(np.zeros(size), np.zeros((0, size)), np.zeros(0))

    def draw(self, rng: np.random.Generator, shoes: int) -> tuple[np.ndarray, np.ndarray]:
        """Each shoe's noise and its log importance weight."""
        white = rng.standard_normal((shoes, len(self.mean)))
        stretch = (white @ self.directions.T * (self.scales - 1)) @ self.directions
        noise = self.mean + white + stretch
        return noise, (white**2 - noise**2).sum(axis=1) / 2 + np.log(self.scales).sum()


class FieldPosterior:
    """The noise's density given the event, as the guide sees it at the central draw."""

    def __init__(self, surface: Surface, footprint: Footprint, centre: Weights) -> None:
        self._surface, self._weights = surface, centre.cells[0]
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
        field = self._surface.field(noise[None])[0]
        weights = self._weights * np.exp(np.maximum(field - field.max(), -200))
        return weights / weights.sum()

    def mode(self, guide: Guide, start: np.ndarray) -> np.ndarray:
        # Imported here, since models without a field should not wait for it.
        from scipy.optimize import minimize

        bends = np.maximum(guide.bends, 0)

        def loss(noise: np.ndarray) -> tuple[float, np.ndarray]:
            weights = self.weights(noise)
            masses, exposed = self._to_marks @ weights, guide.exposure @ weights
            change = np.log(masses / exposed) - guide.log_masses
            slopes = guide.slopes - bends * change
            pull = (slopes / masses) @ self._to_marks - slopes.sum() * guide.exposure / exposed
            gradient = noise - self._surface.field_transposed((pull * weights)[None])[0]
            return noise @ noise / 2 - (guide.slopes - bends * change / 2) @ change, gradient

        options = {"maxiter": 40, "gtol": 3e-3}
        return minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x

    def proposal(self, guide: Guide, mode: np.ndarray, rng: np.random.Generator) -> FieldProposal:
        """The curvature's main directions, by a randomised eigendecomposition."""
        weights = self.weights(mode)
        exposed = weights * guide.exposure / (weights @ guide.exposure)
        at_marks = csr_array(self._to_marks * weights / (self._to_marks @ weights)[:, None])
        pull = guide.slopes.sum() * exposed - guide.slopes @ at_marks

        def bend(noise: np.ndarray) -> np.ndarray:
            field = self._surface.field(noise)
            field = field - (field @ exposed)[:, None]
            values = field * pull
            values += (field @ at_marks.T * (guide.bends + guide.slopes)) @ at_marks
            values -= values.sum(axis=1, keepdims=True) * exposed
            return self._surface.field_transposed(values)

        def curvature(noise: np.ndarray) -> np.ndarray:
            parts = np.split(noise, range(_PROBES_AT_ONCE, len(noise), _PROBES_AT_ONCE))
            return np.concatenate([bend(part) for part in parts])

        probes = rng.standard_normal((min(_RANK, len(mode)), len(mode)))
        basis = np.linalg.qr(curvature(probes).T).Q.T
        values, vectors = np.linalg.eigh(curvature(basis) @ basis.T)
        values = np.where(values > 0, _CAUTION * values, np.maximum(values, _LEAST_CURVATURE))
        return FieldProposal(mode, vectors.T @ basis, (1 + values) ** -0.5)

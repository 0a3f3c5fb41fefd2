"""Simulated shoes in their thousands, for predictive checks and for plain Monte Carlo.

The model's side comes from JAX, through ``Intensity``. Scores and points are drawn in NumPy,
because a check needs some 10^8 gamma variates and JAX is slow at those on a CPU.
"""

import hashlib
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.data.frame import Mask, Points
from shoemodel.data.shoes import Shoe, Shoes
from shoemodel.errors import InputError
from shoemodel.inference.fit import Fit
from shoemodel.model.intensity import Draw, Family, intensity_given_count
from shoemodel.model.lean import LEAN, Leaning
from shoemodel.model.observations import check_grid
from shoemodel.model.precision import in_float64

_SOLES_A_CALL = 8  # one size, so that the model compiles once


class _Sole(NamedTuple):
    """One shoe's law, given its field but not yet its scores."""

    weights: np.ndarray
    q: np.ndarray | None
    kappa_h: np.ndarray
    kappa_v: np.ndarray
    lean: float


class UniformReplicates:
    """Accidentals spread evenly over a support."""

    name = "uniform"

    def __init__(self, support: Mask) -> None:
        self.corners = np.argwhere(support)[:, ::-1]

    def __call__(self, rng: np.random.Generator, shoe: Shoe, soles: int, points: int) -> Points:
        cells = rng.integers(len(self.corners), size=(soles, points))
        return self.corners[cells] + 1 - rng.random((soles, points, 2))


class FitReplicates:
    """Accidentals from a fit's posterior predictive."""

    def __init__(self, fit: Fit) -> None:
        self.name = fit.model
        self.family = fit.family
        self.support = fit.support
        self.draws = fit.parameters()
        self.draw_count = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
        self.cells = np.flatnonzero(fit.support)
        self.corners = np.argwhere(fit.support)[:, ::-1]

    def __call__(self, rng: np.random.Generator, shoe: Shoe, soles: int, points: int) -> Points:
        """``[soles, points, 2]`` from soles with the shoe's contact surface and count.

        Every sole has a posterior draw, a field and scores of its own. Where the shoe's
        accidentals lie is not read.
        """
        corners, leans = np.empty((soles, points, 2)), np.empty((soles, 1))
        counts = np.full(soles, len(shoe.accidentals))
        for index, sole in enumerate(self._soles(rng, shoe.contact, counts)):
            corners[index] = self._landings(rng, sole, points, f"Shoe {shoe.name}")
            leans[index] = sole.lean
        return self._within_cells(rng, corners, Leaning(shoe.contact), leans)

    def with_counts(
        self, rng: np.random.Generator, contact: Mask, counts: np.ndarray
    ) -> Iterator[Points]:
        """The accidentals of one new shoe for each of ``counts``."""
        leaning = Leaning(contact)
        for count, sole in zip(counts, self._soles(rng, contact, counts), strict=True):
            corners = self._landings(rng, sole, count, "The print")
            yield self._within_cells(rng, corners, leaning, sole.lean)

    def _soles(
        self, rng: np.random.Generator, contact: Mask, counts: np.ndarray
    ) -> Iterator[_Sole]:
        for start in range(0, len(counts), _SOLES_A_CALL):
            some = counts[start : start + _SOLES_A_CALL]
            chosen = rng.integers(self.draw_count, size=_SOLES_A_CALL)
            draws = {name: values[chosen] for name, values in self.draws.items()}
            key_data = rng.integers(2**32, size=(_SOLES_A_CALL, 2), dtype=np.uint32)
            setting = (contact, self.support, np.resize(some, _SOLES_A_CALL))
            laws = _with_fresh_fields(self.family, key_data, draws, *setting)
            weights, q, kappa_h, kappa_v = jax.device_get(laws)
            for row, lean in enumerate(draws.get(LEAN, np.zeros(_SOLES_A_CALL))[: len(some)]):
                shape = None if q is None else q[row]
                yield _Sole(weights[row], shape, kappa_h[row], kappa_v[row], lean)

    def _landings(
        self, rng: np.random.Generator, sole: _Sole, points: int, subject: str
    ) -> np.ndarray:
        """The corner of the cell where each point lands, under scores that they all share."""
        weights = sole.weights.ravel()[self.cells]
        if sole.q is not None:
            weights *= rng.standard_gamma(float(sole.q), len(weights))
        totals = np.cumsum(weights)
        if not 0 < totals[-1] < np.inf:
            raise InputError(
                f"{subject}: a draw of the fit gives its cells a total weight of "
                f"{totals[-1]}, so nothing can be simulated on it. Fit again."
            )
        corners = self.corners[_choose(rng, totals, points)]
        for axis, half in enumerate((sole.kappa_h, sole.kappa_v)):
            moves = np.cumsum(np.concatenate([half[:0:-1], half]))
            corners[:, axis] += _choose(rng, moves, points) - (len(half) - 1)
        return corners

    def _within_cells(
        self,
        rng: np.random.Generator,
        corners: np.ndarray,
        leaning: Leaning,
        lean: np.ndarray | float,
    ) -> Points:
        points = corners + 1 - rng.random(corners.shape)
        return leaning.applied(rng, points, lean) if LEAN in self.draws else points


Replicates = FitReplicates | UniformReplicates


def replicates_for(fit: Fit, shoes: Shoes) -> list[Replicates]:
    """Simulators of the fit and of the uniform model on its support, once both suit the shoes."""
    if not isinstance(fit, Fit) or not isinstance(shoes, Shoes):
        raise InputError(
            f"A check needs a Fit and Shoes, not {type(fit).__name__} and {type(shoes).__name__}. "
            "Read files with load_fit and load_shoes."
        )
    for shoe in shoes:
        check_grid(shoe.contact, fit.support, f"Shoe {shoe.name}")
    fit.warn_if_unconverged()
    fit.warn_if_trained_on(shoes)
    return [FitReplicates(fit), UniformReplicates(fit.support)]


def streams(seed: int, shoe: Shoe, count: int) -> list[np.random.Generator]:
    """Generators that depend on the shoe's name, not on its accidentals or its place in a set."""
    name = hashlib.sha256(shoe.name.encode(errors="backslashreplace")).digest()
    return np.random.default_rng([seed, int.from_bytes(name[:16])]).spawn(count)


def _choose(rng: np.random.Generator, totals: np.ndarray, count: int) -> np.ndarray:
    return np.searchsorted(totals, totals[-1] * (1 - rng.random(count)))


@in_float64
@partial(jax.jit, static_argnums=0)
def _with_fresh_fields(
    family: Family,
    key_data: jax.Array,
    draws: Draw,
    contact: jax.Array,
    support: jax.Array,
    counts: jax.Array,
) -> tuple[jax.Array, jax.Array | None, jax.Array, jax.Array]:
    def one(data: jax.Array, draw: Draw, count: jax.Array) -> tuple:
        intensity = intensity_given_count(family, draw, contact, support, count)
        weights, q, kappa_h, kappa_v, field = intensity
        if field is not None:
            key = jax.random.wrap_key_data(data, impl="threefry2x32")
            values = field(jax.random.normal(key, (field.size,), weights.dtype))
            values = jnp.where(weights > 0, values, -jnp.inf)
            weights *= jnp.exp(values - values.max())
        return weights, q, kappa_h, kappa_v

    # On a CPU, look-ups are several times faster in a loop than in a batch.
    return jax.lax.map(lambda sole: one(*sole), (key_data, draws, counts))

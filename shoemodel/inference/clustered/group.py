"""Several parameters moved together as one unconstrained vector."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.model.intensity import Draw
from shoemodel.model.prior import Prior


@dataclass(frozen=True)
class Group:
    priors: tuple[Prior, ...]

    def constrain(self, free: jax.Array) -> dict[str, jax.Array]:
        return {prior.name: prior.constrain(part) for prior, part in self._parts(free)}

    def unconstrain(self, draw: Draw) -> jax.Array:
        parts = [prior.unconstrain(draw[prior.name]).ravel() for prior in self.priors]
        return jnp.concatenate(parts)

    def log_prob(self, free: jax.Array) -> jax.Array:
        return jnp.stack([prior.free_log_prob(part) for prior, part in self._parts(free)]).sum()

    def trial_draws(self) -> list[np.ndarray]:
        """Unconstrained draws of each prior, as ``[draws, elements]``."""
        trials = [prior.trial_draws[:2] for prior in self.priors]
        return [free.reshape(len(free), -1)[np.isfinite(density)] for free, density in trials]

    def centre(self) -> np.ndarray:
        return np.concatenate([np.median(free, axis=0) for free in self.trial_draws()])

    def spread(self) -> np.ndarray:
        """Each element's prior sd, from quartiles so that a prior with no variance has one."""
        quartiles = [np.quantile(free, [0.25, 0.75], axis=0) for free in self.trial_draws()]
        return np.concatenate([high - low for low, high in quartiles]) / 1.349

    def _parts(self, free: jax.Array) -> list[tuple[Prior, jax.Array]]:
        ends = np.cumsum([math.prod(prior.shape) for prior in self.priors])
        parts = zip(self.priors, jnp.split(free, ends[:-1]), strict=True)
        return [(prior, part.reshape(prior.shape)) for prior, part in parts]

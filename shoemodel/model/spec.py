"""The paper's model and its reduced variants: one specification with parts switched off."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from shoemodel.model.intensity import Draw, Intensity
from shoemodel.model.regions import region_index
from shoemodel.model.shapes import shape_codes

VARIANTS: dict[str, frozenset[str]] = {
    "full": frozenset(),
    "no-scores": frozenset({"scores"}),
    "no-kernel": frozenset({"kernel"}),
    "no-scores-kernel": frozenset({"scores", "kernel"}),
    "no-w": frozenset({"w"}),
    "no-phi": frozenset({"phi"}),
}


@dataclass(frozen=True)
class Spec:
    """Cell weights ``w * phi[shape] * eps``, smoothed by a kernel."""

    name: str = "full"
    block: int = 10
    kernel_reach: int = 3

    def has(self, part: str) -> bool:
        """Whether ``scores``, ``kernel``, ``w`` or ``phi`` is switched on."""
        return part not in VARIANTS[self.name] and (part != "kernel" or self.kernel_reach > 0)

    @property
    def reach(self) -> int:
        return self.kernel_reach if self.has("kernel") else 0

    @property
    def has_field(self) -> bool:
        return False

    def intensity(self, draw: Draw, contact: jax.Array, support: jax.Array) -> Intensity:
        support = jnp.asarray(support)
        weights = support.astype(float)
        if self.has("w"):
            weights *= jnp.asarray(draw["w"])[region_index(support, self.block)]
        if self.has("phi"):
            weights *= jnp.asarray(draw["phi"])[shape_codes(contact)]
        no_move = jnp.ones(1, weights.dtype)
        return Intensity(
            weights,
            q=draw["q"] if self.has("scores") else None,
            kappa_h=draw["kappa_h"] if self.has("kernel") else no_move,
            kappa_v=draw["kappa_v"] if self.has("kernel") else no_move,
        )

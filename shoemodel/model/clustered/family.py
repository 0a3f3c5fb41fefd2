"""The clustered model's specification."""

from collections.abc import Collection
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from shoemodel.model.clustered.contact import EFFECT_SIZES, kind_log_weights, read_surface
from shoemodel.model.clustered.crowding import TREND, field_sds
from shoemodel.model.clustered.field import (
    SCALES,
    SLOPES,
    ShoeField,
    place_amplitudes,
    place_counts,
    sum_of_waves,
)
from shoemodel.model.clustered.solidity import SOLIDITY, SOLIDITY_TREND, solidity_of
from shoemodel.model.intensity import TYPICAL_COUNT, Draw, Intensity
from shoemodel.model.lean import LEAN

DIMS = {
    "shape_effect": ["shape"],
    "gap_effect": ["gap"],
    "near_effect": ["knot"],
    "wide_effect": ["knot"],
    "place_effect": ["row_wave", "column_wave"],
    "field_sd": ["scale"],
    "slope_sd": ["slope"],
    TREND: ["scale"],
    SOLIDITY_TREND: [],
    LEAN: [],
}


def parameter_shapes(grid: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    return {
        **{name: (size,) for name, size in EFFECT_SIZES.items()},
        "place_effect": place_counts(grid),
        "field_sd": (len(SCALES),),
        "slope_sd": (len(SLOPES),),
        TREND: (len(SCALES),),
        SOLIDITY_TREND: (),
        LEAN: (),
    }


@dataclass(frozen=True)
class Clustered:
    """Cell weights ``exp(contact effects + place effect + the shoe's own field)``.

    The kernel is fixed, and only gives a density to marks just outside the support: along each
    axis, a share ``stray`` of accidentals moves uniformly within the reach.
    """

    name: str = "clustered"
    kernel_reach: int = 3
    stray: float = 0.001

    @property
    def reach(self) -> int:
        return self.kernel_reach

    @property
    def has_field(self) -> bool:
        return True

    @property
    def kappa(self) -> np.ndarray:
        offsets = np.arange(self.reach + 1)
        return (1 - self.stray) * (offsets == 0) + self.stray / (2 * self.reach + 1)

    def reads_count(self, variables: Collection[str]) -> bool:
        return TREND in variables

    def intensity(
        self, draw: Draw, contact: jax.Array, support: jax.Array, count: ArrayLike = TYPICAL_COUNT
    ) -> Intensity:
        names = (*DIMS, SOLIDITY)
        draw = {name: jnp.asarray(draw[name]).astype(float) for name in names if name in draw}
        kinds, wide = read_surface(contact)
        place = sum_of_waves(kinds.shape, place_amplitudes(kinds.shape, draw["place_effect"]))
        weights = jax.nn.softmax(kind_log_weights(draw)[kinds] + place, (0, 1), where=support)
        touching = jnp.asarray(contact).astype(float)
        kappa = jnp.asarray(self.kappa, weights.dtype)
        solidity = draw.get(SOLIDITY, solidity_of(jnp.logical_and(contact, support), wide))
        field = ShoeField.of(field_sds(draw, count, solidity), draw["slope_sd"], touching, wide)
        return Intensity(weights, q=None, kappa_h=kappa, kappa_v=kappa, field=field)

"""The priors of the clustered model."""

from dataclasses import dataclass, field
from typing import Any

import numpyro.distributions as dist

from shoemodel.model.clustered.family import parameter_shapes
from shoemodel.model.lean import LEAN
from shoemodel.model.prior import Prior


@dataclass(frozen=True, kw_only=True)
class ClusteredPriors:
    """NumPyro distributions for the clustered model.

    A scalar distribution serves each element of a parameter independently. The effects add to a
    cell's log-weight. The two sds must be positive. ``field_sd`` is that of a shoe with 30
    accidentals and a solidity of 0.6. ``field_sd_trend`` is the slope of its log on the log of the
    count, and ``solidity_trend`` that of the fine field's for each 0.2 of solidity. ``lean``, from
    0 to 1, is the share of accidentals that keep to the side of their cell where the contact is.
    """

    shape_effect: Any = field(default_factory=lambda: dist.Normal(0.0, 1.0))
    gap_effect: Any = field(default_factory=lambda: dist.Normal(0.0, 2.0))
    near_effect: Any = field(default_factory=lambda: dist.Normal(0.0, 1.0))
    wide_effect: Any = field(default_factory=lambda: dist.Normal(0.0, 1.0))
    place_effect: Any = field(default_factory=lambda: dist.Normal(0.0, 0.5))
    field_sd: Any = field(default_factory=lambda: dist.Gamma(3.0, 4.0))
    slope_sd: Any = field(default_factory=lambda: dist.Gamma(3.0, 4.0))
    field_sd_trend: Any = field(default_factory=lambda: dist.Normal(0.0, 0.5))
    solidity_trend: Any = field(default_factory=lambda: dist.Normal(0.0, 0.5))
    lean: Any = field(default_factory=lambda: dist.Uniform(0.0, 1.0))

    def checked(self, grid: tuple[int, ...]) -> tuple[Prior, ...]:
        """Every parameter's prior. One of the wrong shape or support is refused by name."""
        return tuple(
            Prior.checked(
                name, getattr(self, name), shape, positive=name.endswith("_sd"), share=name == LEAN
            )
            for name, shape in parameter_shapes(grid).items()
        )

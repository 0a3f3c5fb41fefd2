"""The priors of the clustered model."""

from dataclasses import dataclass
from typing import Any

import numpyro.distributions as dist

from shoemodel.core.prior_display import PriorDisplay
from shoemodel.core.priors import parameter


@dataclass(frozen=True, kw_only=True)
class ClusteredPriors(PriorDisplay):
    """NumPyro distributions for the clustered model.

    A scalar distribution serves each element of a parameter independently. The effects add to a
    cell's log-weight. The two sds must be positive. ``field_sd`` is that of a shoe with 30
    accidentals and a solidity of 0.6. ``field_sd_trend`` is the slope of its log on the log of the
    count, and ``solidity_trend`` that of the fine field's for each 0.2 of solidity. ``lean``, from
    0 to 1, is the share of accidentals that keep to the side of their cell where the contact is.
    """

    shape_effect: Any = parameter(lambda: dist.Normal(0.0, 1.0), "shape", part="contact")
    gap_effect: Any = parameter(lambda: dist.Normal(0.0, 2.0), "gap", part="contact")
    near_effect: Any = parameter(lambda: dist.Normal(0.0, 1.0), "knot", part="contact")
    wide_effect: Any = parameter(lambda: dist.Normal(0.0, 1.0), "knot", part="contact")
    place_effect: Any = parameter(
        lambda: dist.Normal(0.0, 0.5), "row_wave", "column_wave", part="field"
    )
    field_sd: Any = parameter(lambda: dist.Gamma(3.0, 4.0), "scale", part="field", positive=True)
    slope_sd: Any = parameter(lambda: dist.Gamma(3.0, 4.0), "slope", part="field", positive=True)
    field_sd_trend: Any = parameter(lambda: dist.Normal(0.0, 0.5), "scale", part="field")
    solidity_trend: Any = parameter(lambda: dist.Normal(0.0, 0.5), part="field")
    lean: Any = parameter(lambda: dist.Uniform(0.0, 1.0), part="placing", share=True)

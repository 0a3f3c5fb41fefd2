"""Shoes reduced to what the paper's likelihood reads."""

from typing import NamedTuple

import numpy as np

from shoemodel.core.intensity import Array
from shoemodel.core.padding import padded
from shoemodel.core.regions import region_index
from shoemodel.core.shapes import SHAPES, shape_codes
from shoemodel.core.support import check_reach, window_cells
from shoemodel.data.shoes import Shoes
from shoemodel.models.paper.variants import Variant


class Observations(NamedTuple):
    """Cells matter only through their *kind*: ``region * shapes + shape code``.

    An accidental's *window* lists the cells that it can have come from, row by row. A cell outside
    the support has the kind ``regions * shapes``, whose weight is 0. A model without w has one
    region, and one without phi has one shape.
    """

    cells: Array  # [shoes, regions, shapes], how many cells of each kind
    counts: Array  # [shoes], N
    shoe: Array  # [accidentals], ascending
    window_kinds: Array  # [accidentals, window]
    window_ids: Array  # [accidentals, window], equal for the same supported cell of the same shoe
    present: Array  # [accidentals], false for padding

    def padded(self, shoes: int, accidentals: int) -> "Observations":
        """Spare shoes have a count of 0. Spare accidentals lie on the last, in a cell apart."""
        return Observations(
            padded(self.cells, shoes),
            padded(self.counts, shoes, 0),
            padded(self.shoe, accidentals, shoes - 1),
            padded(self.window_kinds, accidentals),
            padded(self.window_ids, accidentals, accidentals * self.window_ids.shape[1] - 1),
            padded(self.present, accidentals, False),
        )


def observe(shoes: Shoes, variant: Variant) -> Observations:
    """The observations of ``shoes``, each of which must have an accidental."""
    support, reach = np.asarray(shoes.support), variant.reach
    check_reach(shoes, support, reach)
    region = region_index(support, variant.block) if variant.has("w") else support - 1
    regions, shapes = int(region.max()) + 1, SHAPES if variant.has("phi") else 1
    outside = regions * shapes
    cells = np.empty((len(shoes), outside))
    kinds, ids, seen = [], [], 0
    for number, shoe in enumerate(shoes):
        codes = np.asarray(shape_codes(shoe.contact)) % shapes
        kind = np.where(support, region * shapes + codes, outside)
        cells[number] = np.bincount(kind[support], minlength=outside)
        window = window_cells(shoe.accidentals, support, reach)
        kinds.append(np.append(kind, outside)[window])
        touched, position = np.unique(window, return_inverse=True)
        ids.append(position.reshape(window.shape) + seen)
        seen += len(touched)
    return Observations(
        cells.reshape(-1, regions, shapes),
        shoes.counts.astype(float),
        np.repeat(np.arange(len(shoes), dtype=np.int32), shoes.counts),
        np.concatenate(kinds).astype(np.int32),
        np.concatenate(ids).astype(np.int32),
        np.ones(shoes.counts.sum(), bool),
    )

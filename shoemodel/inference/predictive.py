"""Summaries of a shoe's accidentals that real and simulated shoes can be compared by."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from tqdm import tqdm

from shoemodel.core.family import Family
from shoemodel.core.simulate import simulate_shoes
from shoemodel.data.frame import (
    DEFAULT_LENGTH_MM,
    FRAME_HEIGHT,
    Mask,
    Points,
    cell_size_mm,
    values_at,
)
from shoemodel.data.shoes import Shoes

_PARTS = {"heel": 0.3, "arch": 0.55, "ball": 0.8, "toe": np.inf}  # where each ends, in sole lengths
_EDGES_MM = (3, 6, 12)
_AXES = {
    "by_part": ("part", list(_PARTS)),
    "by_contact": ("contact", ["on contact", "off contact"]),
    "close_pairs": ("distance", ["0-3 mm", "3-6 mm", "6-12 mm"]),
}


def observed_summaries(shoes: Shoes) -> xr.Dataset:
    rows = [_summaries(shoe.contact, shoe.accidentals) for shoe in shoes]
    return _labelled(np.array(rows), ["shoe"], shoes.names)


def simulated_summaries(
    family: Family,
    parameters: xr.Dataset,
    support: Mask,
    shoes: Shoes,
    rng: np.random.Generator,
    progress: str | None,
) -> xr.Dataset:
    """For each draw of ``parameters``, a new shoe with each real one's contact and count."""
    size = (parameters.sizes["chain"], parameters.sizes["draw"])
    draws = {
        str(name): variable.values.reshape(-1, *variable.shape[2:]).astype(float)
        for name, variable in parameters.data_vars.items()
    }
    rows = []
    for shoe in tqdm(shoes, progress, unit="shoe", delay=2, disable=progress is None):
        sole, counts = (
            family.sole(shoe.contact, support),
            np.full(np.prod(size), len(shoe.accidentals)),
        )
        simulated = simulate_shoes(rng, family, draws, sole, counts, in_turn=True)
        rows.append([_summaries(shoe.contact, points) for points in simulated])
    values = np.swapaxes(rows, 0, 1).reshape(*size, len(shoes), -1)
    labelled = _labelled(values, ["chain", "draw", "shoe"], shoes.names)
    return labelled.assign_coords(chain=parameters["chain"], draw=parameters["draw"])


def _summaries(contact: Mask, points: Points) -> np.ndarray:
    along = (points[:, 1] / len(contact) - 0.5) * FRAME_HEIGHT + 0.5
    parts = np.bincount(np.searchsorted(list(_PARTS.values()), along), minlength=len(_PARTS))
    on = values_at(contact, points).sum()
    tree = KDTree(points * cell_size_mm(DEFAULT_LENGTH_MM, contact.shape))
    pairs = (tree.count_neighbors(tree, _EDGES_MM) - len(points)) // 2
    return np.concatenate([parts, [on, len(points) - on], np.diff(pairs, prepend=0)])


def _labelled(values: np.ndarray, dims: list[str], names: Iterable[str]) -> xr.Dataset:
    ends = np.cumsum([len(labels) for _, labels in _AXES.values()])
    pieces = zip(_AXES.items(), np.split(values, ends[:-1], axis=-1), strict=True)
    return xr.Dataset(
        {name: ([*dims, axis], piece) for (name, (axis, _)), piece in pieces},
        coords={"shoe": list(names), **dict(_AXES.values())},
    )

"""The simple models that the paper's is measured against.

Each is a density on the support, per cell area, under which a shoe's accidentals are independent.
Accidentals outside the support teach them nothing, and have zero density under them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shoemodel.core.shapes import SHAPES, shape_codes
from shoemodel.data.frame import DEFAULT_LENGTH_MM, Mask, Points, cell_size_mm, cells_of, values_at
from shoemodel.data.shoes import Shoe, Shoes
from shoemodel.errors import InputError

BIN_MM = 5.0
BANDWIDTHS_MM = 3.0 * np.sqrt(2) ** np.arange(9)
_BANDWIDTH_FOLDS = 5
_MOST_ITERATIONS, _TOLERANCE = 10_000, 1e-10


@dataclass(frozen=True, eq=False)
class PointDensity:
    """``at(contact, points)`` is the density, and is only asked about points in the support."""

    support: Mask
    at: Callable[[Mask, Points], np.ndarray]

    def log_density(self, shoe: Shoe) -> float:
        if not values_at(self.support, shoe.accidentals).all():
            return -np.inf
        with np.errstate(divide="ignore"):
            return float(np.log(self.at(shoe.contact, shoe.accidentals)).sum())


class Baseline(NamedTuple):
    name: str
    fit: Callable[[Shoes], PointDensity]


def fit_uniform(shoes: Shoes) -> PointDensity:
    return _by_cell(shoes.support, lambda contact: np.ones(contact.shape))


def fit_kde(shoes: Shoes) -> PointDensity:
    """A round Gaussian kernel on the accidentals' cells, cut to the support and rescaled to 1.

    The bandwidth is chosen by cross-validation over the training shoes.
    """
    tallies = np.zeros((_BANDWIDTH_FOLDS, *shoes.support.shape))
    for number, points in enumerate(filter(len, _in_support(shoes))):
        np.add.at(tallies[number % _BANDWIDTH_FOLDS], cells_of(points), 1)
    total = tallies.sum(axis=0)

    def held_out(bandwidth_mm: float) -> float:
        others = _blurred(total - tallies, bandwidth_mm) * shoes.support
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(others / others.sum(axis=(1, 2), keepdims=True))
        return float(np.nansum(logs[tallies > 0] * tallies[tallies > 0]))

    # The widest wins a tie, as when a single shoe leaves nothing to validate on.
    weights = _blurred(total, max(BANDWIDTHS_MM[::-1], key=held_out))
    return _by_cell(shoes.support, lambda _: weights)


def fit_histogram(shoes: Shoes) -> PointDensity:
    """Square bins on a 300 mm sole. A bin's share is spread over its part of the support."""
    support = shoes.support
    sides = BIN_MM / cell_size_mm(DEFAULT_LENGTH_MM, support.shape)
    across, up = (_overlaps(*axis) for axis in zip(support.shape[::-1], sides, strict=True))
    areas = up @ support @ across.T

    def bins_of(points: Points) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = cells_of(points / sides)
        return np.minimum(rows, len(up) - 1), np.minimum(columns, len(across) - 1)

    tallies = np.zeros(areas.shape)
    np.add.at(tallies, bins_of(np.concatenate(_in_support(shoes))), 1)
    heights = np.divide(tallies / tallies.sum(), areas, np.zeros(areas.shape), where=areas > 0)
    return PointDensity(support, lambda _, points: heights[bins_of(points)])


def fit_uniform_on_contact(shoes: Shoes) -> PointDensity:
    """One rate on contact and one off it."""
    return _fit_rates(shoes, lambda contact: contact.astype(int), 2)


def fit_contact(shoes: Shoes) -> PointDensity:
    """The paper's contact model: one rate for each shape code."""
    return _fit_rates(shoes, lambda contact: np.asarray(shape_codes(contact)), SHAPES)


BASELINES = {
    name: Baseline(name, fit)
    for name, fit in [
        ("uniform", fit_uniform),
        ("kde", fit_kde),
        ("histogram", fit_histogram),
        ("uniform-on-contact", fit_uniform_on_contact),
        ("contact", fit_contact),
    ]
}


def most_likely_rates(tallies: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The rate of each kind of cell, from ``[shoes, kinds]`` counts of accidentals and of cells.

    A shoe's density is normalised over its own cells, so there is no closed form. Each step of
    this minorise-maximise iteration raises the likelihood, which is concave in the log rates.
    """
    counts, totals = tallies.sum(axis=1), tallies.sum(axis=0)
    cells, counts = cells[counts > 0], counts[counts > 0]
    seen = cells.any(axis=0)
    rates = np.ones(len(totals))
    for _ in range(_MOST_ITERATIONS):
        # A kind that no training shoe has is not estimated: it keeps the mean rate, which is 1.
        exposure = (counts / (cells @ rates)) @ cells
        updated = np.divide(totals, exposure, np.zeros(len(totals)), where=seen)
        updated = np.where(seen, updated / np.average(updated, weights=cells.sum(axis=0)), 1.0)
        rates, before = updated, rates
        if np.allclose(rates, before, rtol=_TOLERANCE, atol=0):
            break
    return rates


def _fit_rates(shoes: Shoes, kinds_of: Callable[[Mask], np.ndarray], kinds: int) -> PointDensity:
    tallies, cells = np.zeros((2, len(shoes), kinds))
    for number, (shoe, points) in enumerate(zip(shoes, _in_support(shoes), strict=True)):
        kind = kinds_of(shoe.contact)
        tallies[number] = np.bincount(kind[cells_of(points)], minlength=kinds)
        cells[number] = np.bincount(kind[shoes.support], minlength=kinds)
    rates = most_likely_rates(tallies, cells)
    return _by_cell(shoes.support, lambda contact: rates[kinds_of(contact)])


def _by_cell(support: Mask, weights_of: Callable[[Mask], np.ndarray]) -> PointDensity:
    def at(contact: Mask, points: Points) -> np.ndarray:
        weights = weights_of(contact)
        total = weights[support].sum()
        return weights[cells_of(points)] / total if total else np.zeros(len(points))

    return PointDensity(support, at)


def _in_support(shoes: Shoes) -> list[Points]:
    kept = [shoe.accidentals[values_at(shoes.support, shoe.accidentals)] for shoe in shoes]
    if not any(map(len, kept)):
        raise InputError("No training accidental lies in the support. Check the support.")
    return kept


def _blurred(images: np.ndarray, bandwidth_mm: float) -> np.ndarray:
    """A Gaussian blur that is never truncated, as a truncated one would leave zeros."""
    shape = images.shape[-2:]
    across, up = (
        np.exp(-0.5 * (np.subtract.outer(*[np.arange(size)] * 2) * step / bandwidth_mm) ** 2)
        for size, step in zip(shape[::-1], cell_size_mm(DEFAULT_LENGTH_MM, shape), strict=True)
    )
    return up @ images @ across


def _overlaps(cells: int, side: float) -> np.ndarray:
    """``[bins, cells]``: the length that each bin shares with each cell, along one axis."""
    edges = side * np.arange(np.ceil(cells / side - 1e-9) + 1)
    return np.diff(np.clip(edges[:, None] - np.arange(cells), 0, 1), axis=0)

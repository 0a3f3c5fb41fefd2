"""Prints made of a shoe's real marks, and the chance that another shoe matches them.

A print's discs cut the sole into pieces, one for each subset of its marks. Piece ``s - 1`` lies
within reach of just the marks whose bits are set in ``s``. By Hall's theorem, a shoe matches if
every subset of the marks has at least as many accidentals in the pieces that it touches.

Prints are ``[prints, 4, 2]`` in grid coordinates, with NaN in place of the marks that they lack.
"""

from collections.abc import Sequence
from copy import copy

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from shoemodel.core.intensity import Intensity, Sole
from shoemodel.core.kernel import two_sided
from shoemodel.core.lean import Leaning
from shoemodel.data.frame import Points, cells_of
from shoemodel.data.treads import Mates
from shoemodel.evaluation.checks.trials import CLOSE_MM, MOST_MARKS, ROWS

_BITS = 1 << np.arange(MOST_MARKS)
_SUBSETS = np.arange(1, 2**MOST_MARKS)
_TOUCHES = (_SUBSETS[:, None] & _SUBSETS > 0).astype(float)
_MOST_PRINTS, _MOST_MARKS_USED = 4096, 1000
_NODES = 96  # of the quadrature in each disc
_SHOES_A_LAW = 16


class RealPrints:
    """For each of ``ROWS``, all subsets of a shoe's marks of that kind, or a fair sample of them.

    Spread marks have discs that do not overlap. Close ones lie within ``CLOSE_MM`` of each other.
    """

    def __init__(
        self, rng: np.random.Generator, marks: Points, cell_mm: Points, radius_mm: float
    ) -> None:
        marks = rng.permutation(marks)[:_MOST_MARKS_USED]
        self._marks = np.vstack([marks, [np.nan, np.nan]])
        self._cell_mm, self._radius_mm = cell_mm, radius_mm
        gaps = cdist(marks * cell_mm, marks * cell_mm)
        spread, close = _cliques(rng, gaps >= 2 * radius_mm), _cliques(rng, gaps <= CLOSE_MM)
        rows = [(close if kind == "close" else spread)[size - 1] for size, kind in ROWS]
        self._subsets, self._sizes = np.concatenate(rows), np.array(list(map(len, rows)))

    def carried(self, pair: Mates) -> "RealPrints":
        """The same prints, moved from the pair's other shoe to its first."""
        moved = copy(self)
        moved._marks = pair.carry(self._marks)
        return moved

    def sample(self, rng: np.random.Generator, each: int) -> tuple[Points, np.ndarray]:
        """``each`` random prints of every row that has any, and the row of each print."""
        rows = np.flatnonzero(self._sizes).repeat(each)
        chosen = self._sizes.cumsum()[rows] - 1 - rng.integers(self._sizes[rows])
        return self._marks[self._subsets[chosen]], rows

    def matched_by(self, accidentals: Points) -> np.ndarray:
        """The share of each row's prints that a shoe matches: 0 where the row has none."""
        near = cdist(self._marks * self._cell_mm, accidentals * self._cell_mm) <= self._radius_mm
        near = near[:, near.any(axis=0)]
        hopeful = np.append(near[:-1].any(axis=1), True)
        places = np.flatnonzero(hopeful[self._subsets].all(axis=1))
        subsets = self._subsets[places]
        counts = ((_BITS @ near[subsets])[..., None] == _SUBSETS).sum(axis=1)
        rows = np.searchsorted(self._sizes.cumsum(), places, side="right")
        hits = np.bincount(rows, _matches(counts, _needs(subsets >= 0)), len(ROWS))
        return hits / np.maximum(self._sizes, 1)


class Discs:
    """The chances of prints on one sole.

    The kernel and the lean are the means of those of ``laws``, since a fit knows them well.
    """

    def __init__(
        self, sole: Sole, laws: Sequence[Intensity], cell_mm: Points, radius_mm: float
    ) -> None:
        self._sole, self._cell_mm, self._radius_mm = sole, cell_mm, radius_mm
        self._leaning = Leaning(sole.contact)
        self._lean = np.mean([law.lean or 0.0 for law in laws])
        along = two_sided(np.mean([law.kappa_v for law in laws], axis=0))
        across = two_sided(np.mean([law.kappa_h for law in laws], axis=0))
        # Accidentals land on the grid with a margin of the kernel's reach.
        moves = np.indices((len(along), len(across))).reshape(2, -1, 1)
        self._margin = np.array([len(across), len(along)]) // 2
        self._shape = tuple(np.add(sole.support.shape, 2 * self._margin[::-1]))
        landings = np.ravel_multi_index(np.argwhere(sole.support).T[:, None] + moves, self._shape)
        sources = np.broadcast_to(np.arange(landings.shape[1]), landings.shape)
        self._kernel = sparse.csr_array(
            (
                np.outer(along, across).repeat(landings.shape[1]),
                (landings.ravel(), sources.ravel()),
            ),
            shape=(np.prod(self._shape), landings.shape[1]),
        )

    def chances(
        self,
        rng: np.random.Generator,
        prints: Points,
        laws: Sequence[Intensity],
        counts: np.ndarray,
        factors: np.ndarray | None = None,
    ) -> np.ndarray:
        """``[2, prints, laws]``: the share of some shoes from each law that match each print.

        First as the laws stand, then with each print's ``[prints, support cells]`` ``factors``.
        """
        weights = np.array([law.weights[self._sole.support] for law in laws])
        if laws[0].q is not None:
            weights *= rng.standard_gamma(np.array([[law.q] for law in laws]), weights.shape)
        weights = np.ascontiguousarray(weights.T)
        links, needs = self._links(rng, prints), _needs(~np.isnan(prints[..., 0]))
        shape = (len(prints), len(_SUBSETS), len(laws))
        plain = _shares(rng, (links @ weights).reshape(shape) / weights.sum(axis=0), counts, needs)
        if factors is None:
            return np.array([plain, plain])
        links.data *= factors[links.tocoo().row // len(_SUBSETS), links.indices]
        masses = (links @ weights).reshape(shape) / (factors @ weights)[:, None]
        return np.array([plain, _shares(rng, masses, counts, needs)])

    def _links(self, rng: np.random.Generator, prints: Points) -> sparse.csr_array:
        """``[prints * pieces, support cells]``: the chance of landing in a piece from a cell."""
        owners, marks = np.nonzero(~np.isnan(prints[..., 0]))
        # A sunflower's seeds, turned at random, fill a disc evenly.
        steps = np.arange(_NODES)
        turns = np.exp(2j * np.pi * (steps * (5**0.5 - 1) / 2 + rng.random((len(marks), 1))))
        centres = (prints * self._cell_mm) @ [1, 1j]
        nodes = centres[owners, marks, None] + (
            self._radius_mm * np.sqrt((steps + rng.random((len(marks), 1))) / _NODES) * turns
        )
        near = np.abs(nodes[..., None] - centres[owners, None]) <= self._radius_mm
        points = np.stack([nodes.real, nodes.imag], axis=-1).reshape(-1, 2) / self._cell_mm
        area = np.pi * self._radius_mm**2 / self._cell_mm.prod() / _NODES
        mass = area / near.sum(axis=-1).ravel() * (1 + self._lean * (self._leaning.at(points) - 1))
        pieces = (owners[:, None] * len(_SUBSETS) + near @ _BITS - 1).ravel()
        rows, columns = cells_of(points + self._margin)
        inside = (rows >= 0) & (rows < self._shape[0]) & (columns >= 0) & (columns < self._shape[1])
        landings = sparse.csr_array(
            (mass[inside], (pieces[inside], (rows * self._shape[1] + columns)[inside])),
            shape=(len(prints) * len(_SUBSETS), self._kernel.shape[0]),
        )
        return landings @ self._kernel


def _shares(
    rng: np.random.Generator, masses: np.ndarray, counts: np.ndarray, needs: np.ndarray
) -> np.ndarray:
    """``[prints, laws]``, by dealing accidentals to pieces of ``[prints, pieces, laws]`` masses."""
    total = masses.sum(axis=1)
    within = rng.binomial(counts, np.minimum(total, 1), (_SHOES_A_LAW, *total.shape))
    shoe, which, law = np.nonzero(within >= needs[:, -1:])
    pieces = rng.multinomial(
        within[shoe, which, law], masses[which, :, law] / total[which, law, None]
    )
    hits = np.bincount(which * len(counts) + law, _matches(pieces, needs[which]), total.size)
    return hits.reshape(total.shape) / _SHOES_A_LAW


def _needs(present: np.ndarray) -> np.ndarray:
    """``[prints, subsets]``: how many of a print's marks each subset holds."""
    return np.bitwise_count((present @ _BITS)[:, None] & _SUBSETS)


def _matches(counts: np.ndarray, needs: np.ndarray) -> np.ndarray:
    return np.all(counts @ _TOUCHES >= needs, axis=1)


def _cliques(rng: np.random.Generator, allowed: np.ndarray) -> list[np.ndarray]:
    """For each size, ``[sets, 4]`` marks of which every two are ``allowed``, padded with -1.

    Where there are too many, each has the same chance to be kept.
    """
    later, sets = np.triu(allowed, 1), [np.arange(len(allowed))[:, None]]
    while len(sets) < MOST_MARKS:
        ways = np.flatnonzero(later[sets[-1]].all(axis=1))
        ways = rng.choice(ways, min(len(ways), _MOST_PRINTS), replace=False)
        shorter, added = np.divmod(ways, len(allowed))
        sets.append(np.column_stack([sets[-1][shorter], added]))
    padded = (np.pad(x, [(0, 0), (0, MOST_MARKS - x.shape[1])], constant_values=-1) for x in sets)
    return [x.astype(np.int16) for x in padded]

"""Which pieces of ink are the sole, and which are rulers, labels and specks.

The choice minimises a cost in three parts: an outline unlike a sole's, ink left out, and close
neighbours parted. So a label goes because it spoils the outline, a speck because it has no close
neighbour, and a heel stays though the arch leaves a wide gap.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from shoemodel.data.frame import Mask
from shoemodel.scans.outline import DIRECTIONS, Floats, Outlines, points_of
from shoemodel.scans.reference import reference

USUAL_MISFIT = 45.0  # the largest among JESA's soles

# Lengths are shares of the sole's length, and costs are log probabilities.
_SMALLEST_PIECE = 0.005
_LARGEST_SPECK = 0.03
_GAPS = (0.008, 0.016, 0.03, 0.05)
_GAP_PER_DIAMETER = 4.0
_LEAST_DETACHED_SHARE = 0.015
_COST_OF_PARTING = 14.0
_COST_OF_LEAVING_OUT = 25.0
_MOST_PIECES = 1500
_MOST_STEPS = 12


@dataclass(frozen=True)
class SoleInk:
    ink: Mask
    outline: Outlines
    misfit: float
    speckled: bool = False


@dataclass(frozen=True)
class _Pieces:
    labels: np.ndarray
    weight: Floats
    reach: Floats  # [piece, direction]
    links: np.ndarray  # [2, link]: the pieces that a spanning forest joins
    gaps: Floats
    closeness: Floats

    def outline_reach(self, sets: Mask) -> Floats:
        return np.array([self.reach[chosen].max(axis=0) for chosen in sets])

    def costs(self, sets: Mask) -> Floats:
        misfit = reference().misfit(Outlines.from_reach(self.outline_reach(sets)))
        parted = (sets[:, self.links[0]] != sets[:, self.links[1]]) @ self.closeness
        kept = sets @ self.weight
        return shape_cost(misfit) + _COST_OF_PARTING * parted - _COST_OF_LEAVING_OUT * np.log(kept)

    def clusters(self, gap: float) -> Mask:
        """``[cluster, piece]``, the heaviest first, when gaps up to this one are bridged."""
        count, links = len(self.weight), self.links[:, self.gaps <= gap]
        graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(count, count))
        _, cluster = csgraph.connected_components(graph, directed=False)
        return np.argsort(-np.bincount(cluster, self.weight))[:, None] == cluster


def shape_cost(misfit: Floats | float) -> Floats:
    """A Student's t cost: its heavy tail keeps an unusual sole from being cut to a usual shape."""
    return 16 * np.log1p(np.asarray(misfit) / 8)


def choose_sole(ink: Mask, length: float) -> SoleInk | None:
    """The sole in ``ink``, roughly ``length`` pixels long. None if there are only specks."""
    choice = _choose(ink, length, _SMALLEST_PIECE)
    if choice is None or (speck := _speck_size(ink & ~choice.ink, length)) <= _SMALLEST_PIECE:
        return choice
    return replace(_choose(ink, length, speck) or choice, speckled=True)


def _speck_size(rest: Mask, length: float) -> float:
    """The size of specks, if they are strewn everywhere: nothing so small then shows the sole."""
    labels, count = ndimage.label(rest, np.ones((3, 3)))
    sizes = np.sqrt(np.bincount(labels.ravel())) / length
    is_speck = (sizes >= _SMALLEST_PIECE) & (sizes <= _LARGEST_SPECK)
    blocks = np.unique(points_of(is_speck[labels]) // (0.15 * length) @ [1, 1j])
    # A label's letters are as small, but they keep to a few blocks.
    if count == 0 or min(len(blocks), is_speck.sum()) < 24:
        return 0.0
    return 1.3 * float(np.percentile(sizes[is_speck], 90))


def _choose(ink: Mask, length: float, smallest: float) -> SoleInk | None:
    pieces = _cut_up(ink, length, smallest)
    if pieces is None:
        return None
    levels = [pieces.clusters(gap * length) for gap in _GAPS]
    clusters = _distinct(np.vstack(levels))
    large = clusters[clusters @ pieces.weight >= _LEAST_DETACHED_SHARE]
    starts = _distinct(np.vstack([large.any(axis=0), *(level[:2] for level in levels)]))
    starts = starts[starts.any(axis=1)]
    starts = starts[np.argsort(pieces.costs(starts))[:4]]
    ends = np.array([_descend(pieces, start, large, clusters) for start in starts])
    reach = pieces.outline_reach(ends[[np.argmin(pieces.costs(ends))]])
    within = (pieces.reach <= reach).all(axis=1)
    outline = Outlines.from_reach(reach)
    return SoleInk(np.r_[False, within][pieces.labels], outline, reference().misfit(outline)[0])


def large_pieces(ink: Mask, length: float, room: Mask) -> Mask:
    """The ink that lies mostly in ``room``, but for specks and small clusters on their own."""
    labels, _ = ndimage.label(ink, np.ones((3, 3)))
    inside = np.bincount(labels.ravel(), room.ravel()) > np.bincount(labels.ravel()) / 2
    pieces = _cut_up(ink & inside[labels] & room, length, _SMALLEST_PIECE)
    if pieces is None:
        return np.zeros_like(ink)
    clusters = pieces.clusters(_GAPS[-1] * length)
    shares = clusters @ pieces.weight
    large = clusters[shares >= min(_LEAST_DETACHED_SHARE, shares[0])]
    return np.r_[False, large.any(axis=0)][pieces.labels]


def _distinct(sets: Mask) -> Mask:
    return np.array(list({chosen.tobytes(): chosen for chosen in sets}.values()))


def _descend(pieces: _Pieces, chosen: Mask, large: Mask, clusters: Mask) -> Mask:
    """Add a large cluster, or remove one that shapes the outline, for as long as that pays."""
    for _ in range(_MOST_STEPS):
        outermost = np.flatnonzero(chosen)[pieces.reach[chosen].argmax(axis=0)]
        removable = clusters[clusters[:, outermost].any(axis=1)]
        moves = _distinct(np.vstack([chosen, chosen | large, chosen & ~removable]))
        moves = moves[moves.any(axis=1)]
        best = int(np.argmin(pieces.costs(moves)))
        if best == 0:
            break
        chosen = moves[best]
    return chosen


def _cut_up(ink: Mask, length: float, smallest: float) -> _Pieces | None:
    labels, _ = ndimage.label(ink, np.ones((3, 3)))
    areas = np.bincount(labels.ravel())
    areas[0] = 0
    kept = np.argsort(-areas, kind="stable")[:_MOST_PIECES]
    kept = kept[areas[kept] >= max(1.0, (smallest * length) ** 2)]
    if len(kept) == 0:
        return None
    renumber = np.zeros(len(areas), np.int32)
    renumber[kept] = np.arange(1, len(kept) + 1)
    labels, areas = renumber[labels], areas[kept]

    rim = (labels > 0) & ~ndimage.binary_erosion(labels > 0)
    order = np.argsort(labels[rim], kind="stable")
    firsts = np.searchsorted(labels[rim][order], np.arange(1, len(kept) + 1))
    reach = np.maximum.reduceat(points_of(rim)[order] @ DIRECTIONS.T, firsts) + 0.5

    links, gaps = _neighbours(labels)
    bridged = np.minimum(_GAP_PER_DIAMETER * np.sqrt(areas[links].min(axis=0)), _GAPS[-1] * length)
    close = gaps < bridged
    graph = sparse.coo_array((gaps[close], tuple(links[:, close])), shape=(len(kept),) * 2)
    forest = csgraph.minimum_spanning_tree(graph).tocoo()
    links = np.array([forest.row, forest.col])
    closeness = 1 - forest.data / (_GAPS[-1] * length)
    return _Pieces(labels, areas / areas.sum(), reach, links, forest.data, closeness)


def _neighbours(labels: np.ndarray) -> tuple[np.ndarray, Floats]:
    """Pairs of pieces with nothing between them, and the gap of each pair."""
    distance, nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    owner = labels[tuple(nearest)] - 1
    pairs, widths = [], []
    for who, far in ((owner, distance), (owner.T, distance.T)):
        border = who[1:] != who[:-1]
        pairs.append(np.sort([who[1:][border], who[:-1][border]], axis=0))
        widths.append(far[1:][border] + far[:-1][border])
    links, gaps = np.hstack(pairs), np.concatenate(widths)
    order = np.argsort(gaps, kind="stable")
    _, narrowest = np.unique(links[0, order] * _MOST_PIECES + links[1, order], return_index=True)
    return links[:, order[narrowest]], gaps[order[narrowest]]

"""Which cells can send an accidental into each patch, whatever the kernel."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from shoemodel.data.frame import Mask
from shoemodel.evidence.exact.event import Event

_CERTAIN = 1e-9


@dataclass(frozen=True, eq=False)
class Footprint:
    """Links from the support's cells to an event's patches, and last to its window.

    Cells with a link are *near*. The others matter only through two sums: of those out of view,
    and of those in view. Without a window every cell is in view.
    """

    near: np.ndarray  # positions among the support's cells
    far: np.ndarray  # [support cells, 2], 1 for a far cell out of view and in view
    view: np.ndarray  # [support cells], roughly how much of each is in view
    cells: np.ndarray  # each link's position among the near cells
    taps: np.ndarray  # [kernel values, links], and as many rows again for accidentals that lean
    starts: np.ndarray  # each patch's first link
    marks: np.ndarray  # [patches, marks]
    mark_links: list[np.ndarray]
    has_window: bool

    @classmethod
    def of(cls, event: Event, support: Mask, reach: int, heavy: np.ndarray) -> "Footprint":
        """The ``heavy`` cells of the support count as near, wherever they are."""
        size, patches = int(support.sum()), event.patches
        count = len(patches.marks)
        shares = _side_by_side(patches.shares, patches.leaning_shares)
        links = _links(support, reach, patches.patch, patches.rows, patches.columns, shares)
        is_near = heavy | (np.bincount(links[1], minlength=size) > 0)
        view = np.ones(size)
        if event.window is not None:
            around = sliding_window_view(event.window, (2 * reach + 1,) * 2)[support]
            view = around[:, reach, reach]
            is_near |= np.ptp(around, axis=(1, 2)) > _CERTAIN
            is_near |= (view > _CERTAIN) & (view < 1 - _CERTAIN)
            rows, columns = np.nonzero(event.window > 0)
            shares = _side_by_side(event.window, event.leaning_window)[rows, columns]
            last = np.full(len(rows), count)
            more = _links(support, reach, last, rows - reach, columns - reach, shares)
            kept = is_near[more[1]]
            links = [np.concatenate([a, b[kept]]) for a, b in zip(links, more, strict=True)]
        patch, cell, tap, share = links
        near = np.flatnonzero(is_near)
        # An empty link for each patch keeps one that nothing reaches in its place.
        keys = np.append(patch * size + cell, np.arange(count + 1) * size + near[0])
        keys, link = np.unique(keys, return_inverse=True)
        bins = tap * len(keys) + link[: len(tap)]
        taps = np.array([np.bincount(bins, one, (reach + 1) ** 2 * len(keys)) for one in share.T])
        owner = keys // size
        members = np.vstack([patches.marks, np.zeros_like(patches.marks[:1])])
        return cls(
            near=near,
            far=np.column_stack([view <= 0.5, view > 0.5]) * ~is_near[:, None] * 1.0,
            view=view,
            cells=np.searchsorted(near, keys % size),
            taps=taps.reshape(-1, len(keys)),
            starts=np.searchsorted(owner, np.arange(count + 1)),
            marks=patches.marks.astype(float),
            mark_links=[np.flatnonzero(member[owner]) for member in members.T],
            has_window=event.window is not None,
        )

    def masses(
        self, strengths: np.ndarray, near: np.ndarray, far: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each shoe's share of mass in each patch and in view.

        ``strengths`` is ``kernel @ taps``, and ``near`` and ``far`` are the shoes' weights.
        """
        total = near.sum(axis=1) + far.sum(axis=1)
        sums = np.add.reduceat(strengths * near.take(self.cells, axis=1), self.starts, axis=1)
        in_view = (sums[:, -1] + far[:, 1]) / total if self.has_window else np.ones(len(near))
        return sums[:, :-1] / total[:, None], in_view

    def mean_masses(self, weights: np.ndarray, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same from every support cell's weight, with no scores."""
        return self.masses(
            kernel @ self.taps, weights.take(self.near, axis=1), sums_over(weights, self.far)
        )


def sums_over(weights: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """``weights @ sets``, which for so few columns is several times faster one by one."""
    columns = np.ascontiguousarray(sets.T)
    return np.column_stack(
        [weights @ one if one.any() else np.zeros(len(weights)) for one in columns]
    )


def _side_by_side(uniform: np.ndarray, leaning: np.ndarray | None) -> np.ndarray:
    return np.stack([uniform] if leaning is None else [uniform, leaning], axis=-1)


def _links(
    support: Mask,
    reach: int,
    patch: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    shares: np.ndarray,
) -> list[np.ndarray]:
    """The patch, source cell, kernel value and share of every move that ends in a patch."""
    position = np.pad(np.cumsum(support).reshape(support.shape) * support, 1) - 1
    up, right = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    sources = position[
        np.clip(rows[:, None] - up + 1, 0, position.shape[0] - 1),
        np.clip(columns[:, None] - right + 1, 0, position.shape[1] - 1),
    ]
    entry, move = np.nonzero(sources >= 0)
    tap = np.abs(up) * (reach + 1) + np.abs(right)
    return [patch[entry], sources[entry, move], tap[move], shares[entry]]

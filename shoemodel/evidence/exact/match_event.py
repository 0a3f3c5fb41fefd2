"""A match under a ``MatchRule``, as an event that can be averaged over shoes."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from shoemodel.core.lean import PARTS, Leaning
from shoemodel.data.frame import Points
from shoemodel.evidence.exact.discs import Pieces, disc_pieces, overlapping_groups
from shoemodel.evidence.exact.event import Patches, gathered_in_cells
from shoemodel.evidence.exact.pairing import Pairing
from shoemodel.evidence.rule import MatchRule

ALWAYS_EXACT = 5  # marks in a cluster; a larger one is exact if its programme is small enough
_LARGEST_TRIED = 24
_CLUSTER_COST = 30_000
_PRINT_COST = 90_000


class CrowdedDiscsError(Exception):
    """The parts of a split cluster hold more than all the mass, so their bound does not hold."""


@dataclass(frozen=True, eq=False)
class MatchEvent:
    """Clusters of discs are independent under a Poisson count, so their chances multiply.

    A cluster that costs too much is split, and each part gets its own copy of the ground that
    they share. One-to-one pairing makes the parts match on different accidentals, so by the
    inequality of van den Berg and Kesten the product is an upper bound.
    """

    patches: Patches
    clusters: list[tuple[slice, Pairing]]
    missing: int
    largest_split: int  # the size of the largest cluster that was split, or 0
    count_is_fixed: bool
    window: None = None
    leaning_window: None = None

    @classmethod
    def of(
        cls,
        marks: Points,
        cell_mm: Points,
        rule: MatchRule,
        *,
        count_is_fixed: bool,
        leaning: Leaning | None = None,
    ) -> "MatchEvent":
        waiting = overlapping_groups(marks, rule.radius_mm, cell_mm)
        crowded = sum(len(group) for group in waiting if len(group) > ALWAYS_EXACT)
        parts = 1 if leaning is None else PARTS
        clusters, members, entries = [], [], []
        start = largest_split = 0
        while waiting:
            group = waiting.pop()
            allowed = min(_CLUSTER_COST, _PRINT_COST * len(group) / max(crowded, 1))
            compiled = _compile(
                tuple(map(tuple, marks[group])), tuple(cell_mm), rule, allowed, parts
            )
            if compiled is None:
                largest_split = max(largest_split, len(group))
                for half in _halves(group, marks * cell_mm):
                    groups = overlapping_groups(marks[half], rule.radius_mm, cell_mm)
                    waiting += [half[smaller] for smaller in groups]
                continue
            pieces, regions, region, pairing = compiled
            clusters.append((slice(start, start + len(regions)), pairing))
            members.append(np.zeros((len(regions), len(marks)), bool))
            members[-1][:, group] = regions
            entry = (start + region, pieces.rows, pieces.columns, pieces.shares / parts**2)
            entries.append(entry if leaning is None else gathered_in_cells(leaning, *entry))
            start += len(regions)
        patches = Patches(np.vstack(members), *map(np.concatenate, zip(*entries, strict=True)))
        return cls(patches, clusters, rule.missing, largest_split, count_is_fixed)

    @property
    def cost(self) -> float:
        return sum(
            pairing.cost + 10 + (self.missing + 1) * len(pairing.unpaired)
            for _, pairing in self.clusters
        )

    def log_chance(self, masses: np.ndarray, in_view: np.ndarray, rates: np.ndarray) -> np.ndarray:
        if self.largest_split and self.count_is_fixed and masses.sum(axis=1).max() > 1:
            raise CrowdedDiscsError
        cases = len(masses) * rates.shape[-1]
        unpaired = np.zeros((self.missing + 1, cases), rates.dtype)
        unpaired[0] = 1
        # Charging each unpaired mark a typical mark's odds keeps the terms that matter in range.
        marks = self.patches.marks.shape[1]
        odds = masses.sum(axis=1)[:, None] * np.abs(rates) / marks
        charge = np.clip(odds.ravel() * (self.missing + 1) / (marks - self.missing), 1e-15, 1)
        log_scale = -self.missing * np.log(charge)
        for patches, pairing in self.clusters:
            means = (masses.T[patches, :, None] * rates).reshape(-1, cases)
            chances = pairing.chances(means)
            before, unpaired = unpaired, unpaired * chances[0]
            for more in range(1, len(chances)):
                unpaired[more:] += before[:-more] * (chances[more] * charge**more)
            scale = np.abs(unpaired).max(axis=0) + 1e-300
            unpaired /= scale
            log_scale += np.log(scale)
        total = np.polynomial.polynomial.polyval(charge, unpaired[::-1], tensor=False)
        with np.errstate(divide="ignore"):
            return (log_scale + np.log(total)).reshape(len(masses), -1)


@lru_cache(64)  # a report asks about the same discs with many counts
def _compile(
    marks: tuple[tuple[float, ...], ...],
    cell_mm: tuple[float, ...],
    rule: MatchRule,
    allowed: float,
    parts: int = 1,
) -> tuple[Pieces, np.ndarray, np.ndarray, Pairing] | None:
    """With each side of a cell cut into ``parts``."""
    if len(marks) > _LARGEST_TRIED:
        return None
    # Whole cells show far sooner that a cluster costs too much.
    if parts > 1 and len(marks) > ALWAYS_EXACT and not _compile(marks, cell_mm, rule, allowed):
        return None
    pieces = disc_pieces(np.array(marks) * parts, rule.radius_mm, np.array(cell_mm) / parts)
    regions, region = np.unique(pieces.discs, axis=0, return_inverse=True)
    most_cost = np.inf if len(marks) <= ALWAYS_EXACT else allowed
    pairing = Pairing.compile(regions, rule.missing, most_cost)
    return None if pairing is None else (pieces, regions, region.ravel(), pairing)


def _halves(group: np.ndarray, marks_mm: Points) -> tuple[np.ndarray, np.ndarray]:
    """Cut across the cluster's long axis at a wide gap, where the discs share least."""
    centred = marks_mm[group] - marks_mm[group].mean(axis=0)
    along = centred @ np.linalg.svd(centred, full_matrices=False).Vh[0]
    order = np.argsort(along, kind="stable")
    margin = max(len(group) // 4, 1)
    cut = margin + int(np.argmax(np.diff(along[order])[margin - 1 : len(group) - margin]))
    return group[order[:cut]], group[order[cut:]]

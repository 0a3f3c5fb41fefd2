"""Telling paints apart by more than a hue's name: red from pink, or one blue from another."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from shoemodel.scans.colour import chroma
from shoemodel.scans.marks.copies import LUMA
from shoemodel.scans.marks.spots import Sample

_TRANSPARENCIES = np.linspace(0, 0.95, 20)[:, None, None]
_MOST_TRIED = 8  # spots, as the type of a paint
# How far one paint's colour varies: a constant, and a share of its chroma (0.82 in pure red).
_SCATTER, _LOSSY_SCATTER = (0.02, 0.1), (0.05, 0.14)
# Pixels: a spot this thin may show only half of its paint, the rest being blurred away.
_BLUR, _LOSSY_BLUR = 1.2, 3.5
_SOFT = 0.9  # the share of its paint that a soft brush's middle shows
_PALE_COST, _OUTLIER_COST = 0.1, 1.01


def paint_names(hue: str, samples: Sequence[Sample], lossy: bool) -> list[str]:
    """A name for each spot of one hue. The purest of several paints keeps the hue's own."""
    seen = np.array([sample.seen for sample in samples])
    paints = _paints(samples, lossy)
    paints.sort(key=lambda own: -np.linalg.norm(chroma(seen[own].mean(axis=0))))
    purest, *others = paints
    names, taken = [hue] * len(samples), Counter[str]()
    for own in others:
        lighter = (seen[own].mean(axis=0) - seen[purest].mean(axis=0)) @ LUMA > 0
        name = f"dark-{hue}" if not lighter else "pink" if hue == "red" else f"light-{hue}"
        taken[name] += 1
        for index in own:
            names[index] = f"{name}-{taken[name]}" if taken[name] > 1 else name
    return names


def _paints(samples: Sequence[Sample], lossy: bool) -> list[np.ndarray]:
    """The spots of each paint, by sequential sample consensus (MSAC) with no random choice.

    A paint of transparency t shows as ``added + t * ground``, so its spots differ on dark and
    light ground. Each of some spots proposes a paint for every t, and the proposal with the least
    truncated misfit takes its spots. Linking neighbours would join two paints by a spot between.
    """
    seen, ground = (np.array([getattr(s, part) for s in samples]) for part in ("seen", "ground"))
    thickness = np.array([sample.thickness for sample in samples])
    constant, share = _LOSSY_SCATTER if lossy else _SCATTER
    in_tone, in_colour = (
        _SOFT / (1 + (blur / thickness) ** 3) for blur in (_BLUR, _LOSSY_BLUR if lossy else _BLUR)
    )
    # A JPEG blurs colour more than tone, so there each has a cover of its own.
    colour, tone = chroma(np.eye(3, dtype=np.float32)), LUMA[:, None]
    parts = [(colour, in_colour), (tone, in_tone)] if lossy else [(np.c_[colour, tone], in_tone)]

    def proposed(model: int) -> np.ndarray:
        """For each t, each spot's cost: at most 1, or infinite if it is of another paint."""
        added = seen[model] - _TRANSPARENCIES * ground[model]
        full = added + (_TRANSPARENCIES - 1) * ground
        misfit, paleness = np.zeros((2, *full.shape[:2]))
        for basis, least_cover in parts:
            expected, found = full @ basis, (seen - ground) @ basis
            cover = (expected * found).sum(axis=2) / ((expected**2).sum(axis=2) + 1e-9)
            cover = cover.clip(least_cover, 1 / least_cover[model])
            misfit += ((found - cover[..., None] * expected) ** 2).sum(axis=2)
            paleness += ((found - expected) ** 2).sum(axis=2)
        limit = (constant + share * np.linalg.norm(chroma(seen[model] - ground[model]))) ** 2
        beyond = (added - added.clip(0, 1 - _TRANSPARENCIES)) ** 2  # what no paint could add
        fits = (misfit <= limit) & (beyond.sum(axis=2) <= limit)
        return np.where(fits, np.minimum(1, (misfit + _PALE_COST * paleness) / limit), np.inf)

    costs, left = [], np.argsort(-thickness, kind="stable")
    while len(left):
        # A thin spot would explain any stronger paint of its hue.
        thick = left[in_colour[left] >= 0.9 * in_colour[left[0]]]
        tried = np.concatenate([proposed(m) for m in thick[:: -(-len(thick) // _MOST_TRIED)]])
        costs.append(tried[np.minimum(tried[:, left], _OUTLIER_COST).sum(axis=1).argmin()])
        left = left[np.isinf(costs[-1][left])]
    best = np.argmin(costs, axis=0)
    return [np.flatnonzero(best == paint) for paint in np.unique(best)]

"""What JESA's soles are like: the figures that a scan is aligned and checked against.

``benchmarks/scan_reference.py`` computes ``reference.json``.
"""

import json
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np
from scipy import ndimage

from shoemodel.data.frame import SHAPE, Mask, cell_size_mm
from shoemodel.scans.outline import Floats, Outlines, points_of

CELL = cell_size_mm(1.0)  # in sole lengths
_BLOCKS = (20, 10, 10, 10)


@dataclass(frozen=True)
class Reference:
    """Outlines as a Gaussian; logistic weights for toe up and arch right; ranges of surfaces."""

    profile_mean: Floats
    profile_whitener: Floats
    toe_weights: Floats
    arch_weights: Floats
    centre_x: float
    lean: float
    ranges: dict[str, list[float]]

    def misfit(self, outlines: Outlines) -> Floats:
        """Each outline's squared Mahalanobis distance from a sole's, the best way round."""
        whitened = (outlines.profiles - self.profile_mean) @ self.profile_whitener
        return (whitened**2).sum(axis=-1).min(axis=-1)

    def log_odds(self, views: Floats) -> tuple[float, float]:
        """That the toe is up, and then the arch right, from silhouettes ``[turned, mirrored]``."""
        toe = float((views[0] - views[1]).mean(axis=0) @ self.toe_weights)
        upright = views[int(toe < 0)]
        return toe, float((upright[0] - upright[1]) @ self.arch_weights)


@cache
def reference() -> Reference:
    stored = json.loads(files(__package__).joinpath("reference.json").read_text("utf-8"))
    arrays = {name: np.array(value) for name, value in stored.items() if isinstance(value, list)}
    return Reference(**(stored | arrays))


def outline_of(contact: Mask) -> Outlines:
    """A contact surface's outline, in sole lengths."""
    return Outlines.around(points_of(contact) * CELL)


def silhouette(contact: Mask) -> Floats:
    """Where the sole is, in blocks of 10 by 10 cells, with the tread's gaps closed."""
    closed = ndimage.minimum_filter(ndimage.maximum_filter(contact, 9), 9, mode="constant")
    return closed.reshape(_BLOCKS).mean(axis=(1, 3)).ravel()


def surface_figures(contact: Mask, visible: Mask | None = None) -> dict[str, float]:
    """The figures by which a surface can be unlike those that the model was fitted on."""
    seen = np.ones(SHAPE, bool) if visible is None else visible
    inner = ndimage.binary_erosion(contact | ~seen)
    outline = outline_of(contact)
    width, length = outline.size[0]
    figures = {"edge": float((contact & ~inner).sum() / contact.sum())}
    if visible is None:
        figures["cover"] = float(contact.sum() * CELL.prod() / outline.area[0])
        figures["width"] = float(width / length)
    return figures

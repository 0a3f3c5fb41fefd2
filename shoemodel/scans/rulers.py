"""Long straight edges, along which a ruler that touches the sole can be cut away."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from skimage.transform import hough_line, hough_line_peaks

from shoemodel.data.frame import Mask, values_at
from shoemodel.scans.outline import Floats, points_of

_LEAST_RUN = 0.4  # of the ink's length: no tread has so long an edge that is straight to a pixel
_MOST_EDGES = 4
_CLEARANCE = 1.0  # pixels


def sides_clear_of_edges(ink: Mask, centre: Floats, length: float) -> Iterator[Mask]:
    """For each straight edge of ``ink`` that faces ``centre``, the pixels on the centre's side."""
    rim = ink & ~ndimage.binary_erosion(ink, border_value=1)
    votes, angles, offsets = hough_line(
        rim, np.linspace(-np.pi / 2, np.pi / 2, 720, endpoint=False)
    )
    _, angles, offsets = hough_line_peaks(
        votes,
        angles,
        offsets,
        min_distance=1,
        min_angle=8,
        threshold=_LEAST_RUN * length / 2,
        num_peaks=40,
    )
    steps = np.arange(-np.hypot(*ink.shape), np.hypot(*ink.shape))[:, None]
    edges = []
    for angle, offset in zip(angles, offsets, strict=True):
        outward = np.array([np.cos(angle), np.sin(angle)])
        line = offset * outward + steps * [-outward[1], outward[0]] + 0.5
        outward *= np.sign((line[0] - centre) @ outward)
        inked = values_at(ink, line) | values_at(ink, line + outward)
        run = (inked & ~values_at(ink, line - 1.5 * outward)).sum()
        if run >= _LEAST_RUN * length:
            edges.append((run, outward, line[0] @ outward))
    everywhere = points_of(np.ones_like(ink))
    for _, outward, limit in sorted(edges, key=lambda edge: -edge[0])[:_MOST_EDGES]:
        yield (everywhere @ outward < limit - _CLEARANCE).reshape(ink.shape)

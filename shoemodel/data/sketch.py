"""A small picture of a sole, for displays. It needs no Matplotlib, which is slow to load."""

import io

import numpy as np

from shoemodel.data.frame import FRAME_HEIGHT, FRAME_WIDTH, Mask, Points
from shoemodel.display import Picture

# Bare, contact, out of view and a point. They are opaque, so a dark page changes nothing.
_COLOURS = ((255, 255, 255), (150, 150, 150), (205, 225, 242), (213, 60, 0))
_UNSEEN, _POINT = 2, 3
_MARGIN = 0.02  # of the height: room for points just off the grid


def sketch(
    contact: Mask,
    points: Points | None,
    caption: str,
    height: int = 320,
    visible: Mask | None = None,
) -> Picture:
    """Toe up, in the frame's proportions."""
    from PIL import Image, ImageDraw, ImageOps

    cells = contact if visible is None else np.where(visible, contact, _UNSEEN)
    # Twice the size at which it is shown, so that the browser smooths it.
    size = np.round(2 * height * np.array([FRAME_WIDTH / FRAME_HEIGHT, 1])).astype(int)
    margin, radius = round(_MARGIN * size[1]), 2 + height / 100
    image = Image.fromarray(cells[::-1].astype(np.uint8))
    image = ImageOps.expand(image.resize(size.tolist(), Image.Resampling.NEAREST), margin)
    image.putpalette([level for colour in _COLOURS for level in colour])
    if points is not None:
        pixels = margin + size * ((0, 1) + points / contact.shape[::-1] * (1, -1))
        inside = ((pixels >= 0) & (pixels <= image.size)).all(axis=1)
        draw = ImageDraw.Draw(image)
        for x, y in pixels[inside].tolist():
            draw.ellipse((x - radius, y - radius, x + radius, y + radius), _POINT)
        if not inside.all():
            caption += f" ({np.count_nonzero(~inside):,} beyond the picture)"
    content = io.BytesIO()
    image.save(content, "PNG")
    return Picture(content.getvalue(), caption, height)

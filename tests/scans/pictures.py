"""Generated scans, and copies of scans whose geometry is known."""

import numpy as np
from PIL import Image, ImageOps
from scipy import ndimage

from shoemodel.synthetic.scans import render_scan
from shoemodel.synthetic.soles import generate_sole

PPI = 60


def sole(seed=0, shape=(720, 300)):
    return generate_sole(np.random.default_rng(seed), shape=shape)


def generated(seed=0, clutter=True):
    return render_scan(sole(seed), np.random.default_rng(seed), ppi=PPI, clutter=clutter)


def correlation(first, second):
    blurred = [ndimage.gaussian_filter(c.astype(float), 2).ravel() for c in (first, second)]
    return np.corrcoef(blurred)[0, 1]


def altered(picture, degrees=0, scale=1.0, mirrored=False, corners=255, inverted=False):
    """The copy, and the function that takes the original's pixels to it."""
    size = np.array(picture.size)
    copy = picture.resize(tuple(np.round(size * scale).astype(int)), Image.Resampling.LANCZOS)
    stretch = np.array(copy.size) / size * [-1 if mirrored else 1, 1]
    copy = ImageOps.mirror(copy) if mirrored else copy
    copy = ImageOps.invert(copy) if inverted else copy
    copy = copy.rotate(degrees, Image.Resampling.BILINEAR, expand=True, fillcolor=corners)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([[cos, -sin], [sin, cos]])
    return copy, lambda points: (points - size / 2) * stretch @ turn + np.array(copy.size) / 2

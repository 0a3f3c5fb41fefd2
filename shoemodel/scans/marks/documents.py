"""Marks in labelme's JSON and CVAT's XML."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from shoemodel.errors import InputError
from shoemodel.scans.marks.drawn import (
    Drawn,
    Mark,
    as_vertices,
    belonging,
    centre_of,
    unknown_shape,
)
from shoemodel.scans.marks.tables import check_count

_LABELME_SHAPES = {
    "polygon": "polygon",
    "line": "line",
    "linestrip": "line",
    "rectangle": "box",
    "oriented_rectangle": "box",
    "mask": "box",  # its points are the corners of its box
    "circle": "box",
}


def read_labelme(path: Path, text: str, wanted: Sequence[str]) -> Drawn:
    try:
        document = _lower_keys(json.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}). Save it again.") from None
    shapes = document.get("shapes")
    if not isinstance(shapes, list):
        raise InputError(
            f"{path}: has no list of shapes, so it is not labelme's JSON. From VIA, export the "
            "annotations as CSV; from CVAT, as 'CVAT for images'."
        )
    check_count(path, len(shapes))
    notes: list[str] = []
    belonging(path, [str(document.get("imagepath") or "")], wanted, notes, files=True)
    marks = []
    for number, shape in enumerate(map(_lower_keys, shapes), 1):
        place, label = f"{path}, shape {number}", str(shape.get("label") or "").strip()
        kind = str(shape.get("shape_type") or "polygon").strip().casefold()
        points = as_vertices(shape.get("points"), place)
        if kind == "circle":  # its centre, then a point on its rim
            points = np.array([2 * points[0] - points[-1], points[-1]])
        if kind in ("point", "points"):
            marks += [Mark(x, y, place, label) for x, y in points]
        elif kind in _LABELME_SHAPES:
            marks.append(centre_of(_LABELME_SHAPES[kind], points, place, label))
        else:
            raise unknown_shape(kind, place)
    size = _size(path, document.get("imagewidth"), document.get("imageheight"))
    return Drawn("labelme", marks, "px", True, size, notes)


def read_cvat(path: Path, text: str, wanted: Sequence[str]) -> Drawn:
    try:
        # The text is decoded already, so a declared encoding no longer applies.
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*\?>", "", text))
    except ParseError as error:
        raise InputError(f"{path}: is not valid XML ({error}). Export it again.") from None
    except DefusedXmlException:
        raise InputError(f"{path}: declares XML entities, which CVAT never does.") from None
    images = root.findall("image")
    if root.tag != "annotations" or not images or root.find("track") is not None:
        raise InputError(
            f"{path}: does not list images with their shapes. Export it as 'CVAT for images 1.1'."
        )
    notes: list[str] = []
    names = [image.get("name", "").strip() for image in images]
    own = belonging(path, names, wanted, notes, files=True)
    if len(own) > 1:
        raise InputError(f"{path}: lists {names[own[0]]!r} {len(own)} times. Keep one of them.")
    image = images[own[0]]
    check_count(path, len(image))
    marks = []
    for number, shape in enumerate(image, 1):
        marks += _cvat_marks(shape, f"{path}, shape {number} of {names[own[0]]}")
    size = _size(path, image.get("width"), image.get("height"))
    return Drawn("CVAT", marks, "px", True, size, notes)


def _cvat_marks(shape: Element, place: str) -> list[Mark]:
    label = shape.get("label", "").strip()

    def pairs(*names: str) -> np.ndarray:
        values = [shape.get(name, "") for name in names]
        return as_vertices(list(zip(values[::2], values[1::2], strict=True)), place)

    if shape.tag == "tag":  # a label for the whole image
        return []
    if shape.tag == "box":
        return [centre_of("box", pairs("xtl", "ytl", "xbr", "ybr"), place, label)]
    if shape.tag == "ellipse":
        centre, radii = pairs("cx", "cy", "rx", "ry")
        return [centre_of("box", [centre - radii, centre + radii], place, label)]
    if shape.tag == "mask":
        corner, size = pairs("left", "top", "width", "height")
        return [centre_of("box", [corner, corner + size], place, label)]
    if shape.tag not in ("points", "polygon", "polyline"):
        raise unknown_shape(shape.tag, place)
    points = as_vertices([pair.split(",") for pair in shape.get("points", "").split(";")], place)
    if shape.tag == "points":
        return [Mark(x, y, place, label) for x, y in points]
    return [centre_of("polygon" if shape.tag == "polygon" else "line", points, place, label)]


def _lower_keys(value: object) -> dict:
    return {k.strip().casefold(): v for k, v in value.items()} if isinstance(value, dict) else {}


def _size(path: Path, width: object, height: object) -> tuple[float, float] | None:
    if width is None or height is None:
        return None
    (size,) = as_vertices([[width, height]], f"{path}, the image's size")
    return size[0], size[1]

"""Marks in labelme's JSON, and in the XML of CVAT and of Fiji's Cell Counter."""

import base64
import io
import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree
from PIL import Image

from shoemodel.data.files.marks.choice import Choice
from shoemodel.data.files.marks.mark import Mark, check_count
from shoemodel.data.frame import Mask
from shoemodel.errors import InputError
from shoemodel.scans.marks.drawn import (
    Drawn,
    as_vertices,
    centre_of,
    centre_of_mask,
    described,
    lower_keys,
    unknown_shape,
)

_LARGEST_MASK = 50_000_000  # pixels: any larger is too wide for a mark, and is refused as that
_LABELME_SHAPES = {
    "polygon": "polygon",
    "line": "line",
    "linestrip": "line",
    "rectangle": "box",
    "oriented_rectangle": "box",
    "mask": "box",  # its points are the corners of its box
    "circle": "box",
}


def read_labelme(document: dict, choice: Choice) -> Drawn:
    path, shapes = choice.path, document.get("shapes")
    if not isinstance(shapes, list):
        raise InputError(
            f"{path}: has no list of shapes or features, so it is not labelme's JSON or GeoJSON. "
            "From VIA, export the annotations as CSV; from CVAT, as 'CVAT for images'."
        )
    check_count(path, len(shapes))
    choice.images([str(document.get("imagepath") or "")])
    marks = []
    for number, shape in enumerate(map(lower_keys, shapes), 1):
        attributes = {name: shape.get(name) for name in ("group_id", "description", "flags")}
        marks += described(_labelme_marks(shape, f"{path}, shape {number}"), attributes)
    size = _size(path, document.get("imagewidth"), document.get("imageheight"))
    return Drawn("labelme", marks, "px", True, size)


def _labelme_marks(shape: dict, place: str) -> list[Mark]:
    label = str(shape.get("label") or "").strip()
    kind = str(shape.get("shape_type") or "polygon").strip().casefold()
    points = as_vertices(shape.get("points"), place)
    if kind == "circle":  # its centre, then a point on its rim
        points = np.array([2 * points[0] - points[-1], points[-1]])
    if kind in ("point", "points"):
        return [Mark(x, y, place, label) for x, y in points]
    if kind == "mask" and shape.get("mask") and np.ptp(points, axis=0).prod() <= _LARGEST_MASK:
        return [centre_of_mask(_png_mask(shape["mask"], place), points, place, label)]
    if kind in _LABELME_SHAPES:
        return [centre_of(_LABELME_SHAPES[kind], points, place, label)]
    return [unknown_shape(kind, place, label)]


def _png_mask(text: str, place: str) -> Mask:
    try:
        with Image.open(io.BytesIO(base64.b64decode(text)), formats=["PNG"]) as image:
            return np.asarray(image.convert("L")) > 0
    except (OSError, ValueError, TypeError, SyntaxError, Image.DecompressionBombError):
        raise InputError(f"{place}: its mask cannot be read. Save it again.") from None


def read_xml(text: str, choice: Choice) -> Drawn:
    path = choice.path
    try:
        # The text is decoded already, so a declared encoding no longer applies.
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*\?>", "", text))
    except ParseError as error:
        raise InputError(f"{path}: is not valid XML ({error}). Export it again.") from None
    except DefusedXmlException:
        raise InputError(f"{path}: declares XML entities, which no file of marks does.") from None
    return (_cell_counter if root.tag == "CellCounter_Marker_File" else _cvat)(root, choice)


def _cell_counter(root: Element, choice: Choice) -> Drawn:
    # The plugin counts on a copy of the image, and gives the copy a title of its own.
    title = root.findtext("Image_Properties/Image_Filename", "").strip()
    choice.images([title.removeprefix("Counter Window - ")])
    marks: list[Mark] = []
    for group in root.iter("Marker_Type"):
        counter, name = (group.findtext(tag, "").strip() for tag in ("Type", "Name"))
        # A counter that was given a name goes by it.
        label = counter if name in ("", f"Type {counter}") else name
        for number, marker in enumerate(group.iter("Marker"), 1):
            place = f"{choice.path}, marker {number} of type {counter}"
            x, y = as_vertices([[marker.findtext(f"Marker{a}", "") for a in "XY"]], place)[0]
            attributes = {"counter": label, "slice": marker.findtext("MarkerZ", "")}
            marks += described([Mark(x + 0.5, y + 0.5, place)], attributes)
    return Drawn("Cell Counter", marks, "px")


def _cvat(root: Element, choice: Choice) -> Drawn:
    path = choice.path
    images = root.findall("image")
    if root.tag != "annotations" or not images or root.find("track") is not None:
        raise InputError(
            f"{path}: does not list images with their shapes. Export it as 'CVAT for images 1.1', "
            "or save the markers from Cell Counter."
        )
    names = [image.get("name", "").strip() for image in images]
    own = choice.images(names)
    if len(own) > 1:
        raise InputError(f"{path}: lists {names[own[0]]!r} {len(own)} times. Keep one of them.")
    image = images[own[0]]
    check_count(path, len(image))
    marks = []
    for number, shape in enumerate(image, 1):
        attributes = {item.get("name", ""): item.text for item in shape.findall("attribute")}
        place = f"{path}, shape {number} of {names[own[0]]}"
        marks += described(_cvat_marks(shape, place), attributes)
    size = _size(path, image.get("width"), image.get("height"))
    return Drawn("CVAT", marks, "px", True, size)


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
        box = np.array([corner, corner + size])
        if not shape.get("rle") or size.prod() > _LARGEST_MASK:
            return [centre_of("box", box, place, label)]
        return [centre_of_mask(_run_mask(shape.get("rle", ""), size, place), box, place, label)]
    if shape.tag not in ("points", "polygon", "polyline"):
        return [unknown_shape(shape.tag, place, label)]
    points = as_vertices([pair.split(",") for pair in shape.get("points", "").split(";")], place)
    if shape.tag == "points":
        return [Mark(x, y, place, label) for x, y in points]
    return [centre_of("polygon" if shape.tag == "polygon" else "line", points, place, label)]


def _run_mask(text: str, size: np.ndarray, place: str) -> Mask:
    """Run lengths, row by row, which start with the background."""
    runs = [int(run) if re.fullmatch(r"\s*\d{1,9}\s*", run) else -1 for run in text.split(",")]
    width, height = size.astype(int).tolist()
    if min(*runs, width, height) < 0 or sum(runs) != width * height:
        raise InputError(f"{place}: its mask's run lengths do not fill its box. Export it again.")
    return np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(height, width)


def _size(path: Path, width: object, height: object) -> tuple[float, float] | None:
    if width is None or height is None:
        return None
    (size,) = as_vertices([[width, height]], f"{path}, the image's size")
    return size[0], size[1]

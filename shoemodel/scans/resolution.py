"""What a picture's tags say of the size of its pixels, and whether a camera wrote them."""

import math
import re
import struct
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import tifffile
from defusedxml import ElementTree
from PIL import ExifTags, Image

_MOST_OBLONG = 8  # a pixel's long side over its short one; beyond this the tags are nonsense
_TAG_UNITS = {2: "inch", 3: "cm"}
_JFIF_UNITS = {1: "inch", 2: "cm"}
_UNITS_PER_INCH = {
    r"nm|nanomet(er|re)s?": 25.4e6,
    r"[uμ]m|microns?|micromet(er|re)s?": 25400.0,
    r"thou": 1000.0,
    r"mm|millimet(er|re)s?": 25.4,
    r"cm|centimet(er|re)s?": 2.54,
    r"in|inch(es)?": 1.0,
    r"dm": 0.254,
    r"ft|foot|feet": 1 / 12,
    r"m|met(er|re)s?": 0.0254,
}
_PHOTOSHOP_RESOLUTION, _PHOTOSHOP_PIXEL_ASPECT = 1005, 1064

_LENS = re.compile(r"FocalLength\w*|FNumber|(Max)?ApertureValue|Lens\w*|SubjectDistance")
_EXPOSURE = re.compile(
    r"Exposure(Time|Program)|ShutterSpeedValue|ISOSpeed\w*|PhotographicSensitivity|Flash"
    r"|SceneType|DNGVersion|GPSInfo|GPSTag|GPSLatitude"
)
_DESCRIPTIVE = r"[XY]Resolution|ResolutionUnit|Make|Model|FileSource|ExifTag|XMP"
_SCANNERS = re.compile(r"scan|perfection|expression|lide\b|epson|plustek|microtek|mustek", re.I)
# For files that kept only Make and Model. Canon, Samsung and others make scanners too.
_CAMERAS = re.compile(
    r"\b(apple|iphone|ipad|google|pixel|galaxy|sm-\w+|huawei|honor|xiaomi|oneplus|oppo|vivo"
    r"|motorola|nokia|nikon|sony|olympus|om digital|pentax|leica|hasselblad|gopro|dji|eos"
    r"|powershot|ixus|finepix|x-[a-z]+\d+\w*|x100\w*|gfx\w*|lumix|dmc-\w+|dc-\w+|camera)\b",
    re.I,
)


@dataclass(frozen=True)
class Resolution:
    """A file may give its pixels' shape without their size."""

    ppi: tuple[float, float] | None = None
    pixel_aspect: float = 1.0  # a pixel's height over its width

    def transposed(self) -> "Resolution":
        return Resolution(self.ppi and self.ppi[::-1], 1 / self.pixel_aspect)


def from_pillow(file: Image.Image, head: bytes) -> tuple[Resolution, bool]:
    """The resolution of any picture but a TIFF, and whether it is a camera's."""
    info, exif = file.info, file.getexif()
    tags = {**exif, **exif.get_ifd(ExifTags.IFD.Exif)}
    named = {ExifTags.TAGS.get(number, ""): value for number, value in tags.items()}
    if file.format in ("JPEG", "MPO"):  # Pillow's "dpi" takes EXIF's x for both axes
        own = _given(info.get("jfif_density"), _JFIF_UNITS.get(info.get("jfif_unit", 0)))
    elif file.format == "PSD":
        resources = {number: data for number, _, data in getattr(file, "resources", [])}
        own = _from_photoshop(resources)
    elif file.format == "GIF":
        own = _given((64, head[12] + 15) if head[12] else None, None)
    else:
        own = _given(info["dpi"], "inch") if "dpi" in info else _given(info.get("aspect"), None)
    xmp = info.get("xmp") or info.get("XML:com.adobe.xmp")
    # ImageMagick copies EXIF into a PNG's text.
    named |= {str(key)[5:]: value for key, value in info.items() if str(key).startswith("exif:")}
    # The format's own tag comes first: an editor that resamples may leave the old EXIF.
    fallback = _from_tags(named)
    agrees = own.pixel_aspect in (1, fallback.pixel_aspect)
    return fallback if own.ppi is None and agrees else own, _is_photograph(named, xmp)


def from_tiff(file: tifffile.TiffFile, page: tifffile.TiffPage) -> tuple[Resolution, bool]:
    """The resolution of a TIFF's page, and whether it is a camera's."""
    own = _tags_of(page)
    if file.is_ome and (calibrated := _from_ome(file.ome_metadata or "", page)).ppi:
        return calibrated, False
    notes = (file.imagej_metadata or {}) if file.is_imagej else {}
    if "unit" in notes:
        density = own.get("XResolution"), own.get("YResolution")
        return _given(density, notes["unit"], notes.get("yunit")), False
    # A raw file describes its camera on its first page, which is a preview.
    named = _tags_of(file.pages.first) | own
    if isinstance(exif := named.get("ExifTag"), dict):
        named |= exif
    return _from_tags(own), _is_photograph(named, named.get("XMP"))


def _tags_of(page: tifffile.TiffPage) -> dict[str, Any]:
    # Parsing the rest is slow for Photoshop's layers, and can fail on a maker's notes.
    wanted = re.compile(f"{_LENS.pattern}|{_EXPOSURE.pattern}|{_DESCRIPTIVE}")
    return {
        tag.name: page.tags.valueof(tag.code) for tag in page.tags if wanted.fullmatch(tag.name)
    }


def _is_photograph(tags: Mapping[str, Any], xmp: bytes | str | None) -> bool:
    text = xmp.decode(errors="replace") if isinstance(xmp, bytes) else str(xmp or "")
    copied = re.findall(r"\b(?:exif|exifEX|aux|tiff):(\w+)(?:=[\"']|>)([^\"'<]*)", text)
    tags = dict(copied[::-1]) | dict(tags)

    def has(names: re.Pattern[str]) -> bool:
        return any(names.fullmatch(name) and _says_something(tags[name]) for name in tags)

    source = tags.get("FileSource")  # 1 and 2 are scanners, 3 a camera
    source = str(source[0] if isinstance(source, bytes) and source else source)
    device = f"{tags.get('Make', '')} {tags.get('Model', '')}"
    if source in ("1", "2"):
        return False
    if has(_LENS):
        return True
    if _SCANNERS.search(device):
        return False
    return source == "3" or has(_EXPOSURE) or bool(_CAMERAS.search(device))


def _says_something(value: object) -> bool:
    """Some writers fill every field, with zero for unknown."""
    first = value[0] if isinstance(value, tuple) and value else value
    return not re.fullmatch(r"0(\.0*|/\d+)?|nan|None|\s*", str(first))


def _from_tags(tags: Mapping[str, Any]) -> Resolution:
    density = tags.get("XResolution"), tags.get("YResolution", tags.get("XResolution"))
    return _given(density, _TAG_UNITS.get(tags.get("ResolutionUnit", 2)))


def _from_ome(xml: str, page: tifffile.TiffPage) -> Resolution:
    try:
        for pixels in ElementTree.fromstring(xml).iterfind(".//{*}Pixels"):
            if int(pixels.get("SizeX")) == page.imagewidth:
                density = [1 / float(pixels.get(f"PhysicalSize{axis}")) for axis in "XY"]
                units = (pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "XY")
                return _given(density, *units)
    except (ElementTree.ParseError, TypeError, ValueError, ZeroDivisionError):
        pass  # the pixels are still good, and the length is then reported as unknown
    return Resolution()


def _from_photoshop(resources: Mapping[int, bytes]) -> Resolution:
    if len(size := resources.get(_PHOTOSHOP_RESOLUTION, b"")) < 12:
        return Resolution()
    across, down = (fixed / 2**16 for fixed in struct.unpack(">I4xI", size[:12]))
    if across == down and len(shape := resources.get(_PHOTOSHOP_PIXEL_ASPECT, b"")) == 12:
        (wide,) = struct.unpack(">4xd", shape)
        if wide != 1:  # the file does not say which axis has the stated resolution
            return _given((1, wide), None)
    return _given((across, down), "inch")


def _given(density: Any, unit: object, y_unit: object = None) -> Resolution:
    """From pixels a unit along x and y. Tags that are absent or absurd say nothing."""
    try:
        across, down = (v[0] / v[1] if isinstance(v, tuple) else float(v) for v in density)
    except (TypeError, ValueError, IndexError, ZeroDivisionError):
        return Resolution()
    x_scale, y_scale = _per_inch(unit), _per_inch(y_unit or unit)
    if x_scale and y_scale:
        across, down = across * x_scale, down * y_scale
    elif y_unit not in (None, unit):
        return Resolution()
    if not (0 < across < math.inf and across / _MOST_OBLONG <= down <= across * _MOST_OBLONG):
        return Resolution()
    return Resolution((across, down) if x_scale else None, across / down)


def _per_inch(unit: object) -> float | None:
    # ImageJ escapes the micro sign, which Unicode also has twice.
    name = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(unit))
    name = unicodedata.normalize("NFKC", name).strip().lower()
    return next((n for names, n in _UNITS_PER_INCH.items() if re.fullmatch(names, name)), None)

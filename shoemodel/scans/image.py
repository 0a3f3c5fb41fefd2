"""Reading a scan of any depth and size into a grey image that is small enough to work on.

Scan coordinates are pixels of the picture as a viewer shows it, after its orientation tag:
x from the left edge, y from the top edge.
"""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image, ImageFile, JpegImagePlugin, PngImagePlugin

from shoemodel.errors import InputError, warn
from shoemodel.scans.outline import Floats

Grey = NDArray[np.float32]
Box = tuple[float, float, float, float]

MAX_PIXELS = 600_000_000  # twice an A3 sheet at 1200 ppi
MAX_BYTES = 2**32
MIN_SIDE = 32
WORKING_SIDE = 1600

_ORIENTATION, _X_RESOLUTION, _Y_RESOLUTION, _RESOLUTION_UNIT = 274, 282, 283, 296
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}
# By orientation tag: swap the axes, then reverse x, then reverse y.
_TURNS = {
    1: (False, False, False),
    2: (False, True, False),
    3: (False, True, True),
    4: (False, False, True),
    5: (True, False, False),
    6: (True, True, False),
    7: (True, True, True),
    8: (True, False, True),
}


@dataclass(frozen=True)
class Scan:
    """A scan, or its crop, in square working pixels from 0 (black) to 1 (its lightest tone)."""

    path: Path
    grey: Grey
    to_scan: Floats  # 3 by 3, from working pixels to scan coordinates
    size: tuple[int, int]  # the whole scan's width and height
    ppi: tuple[float, float] | None
    orientation: int

    @property
    def swaps_axes(self) -> bool:
        return _TURNS[self.orientation][0]

    def from_stored(self, points: Floats) -> Floats:
        """Scan coordinates of points that were taken without regard to the orientation tag."""
        swap, *reverse = _TURNS[self.orientation]
        turned = points[:, ::-1] if swap else points
        return np.where(reverse, np.array(self.size) - turned, turned)


@dataclass(frozen=True)
class _Stored:
    pixels: np.ndarray  # [row, column, channel]
    has_alpha: bool
    ppi: tuple[float, float] | None
    orientation: object


def read_scan(path: Path, crop: Box | None = None, same_size_as: Scan | None = None) -> Scan:
    """Read a TIFF, PNG or JPEG file. ``crop`` is left, top, right, bottom."""
    stored = _decode(path)
    orientation = next((tag for tag in _TURNS if tag == stored.orientation), 1)
    swap, reverse_x, reverse_y = _TURNS[orientation]
    pixels = stored.pixels.swapaxes(0, 1) if swap else stored.pixels
    pixels = pixels[:: -1 if reverse_y else 1, :: -1 if reverse_x else 1]
    ppi = stored.ppi[::-1] if swap and stored.ppi else stored.ppi
    size = (pixels.shape[1], pixels.shape[0])
    if same_size_as is not None and size != same_size_as.size:
        raise InputError(
            f"{path}: is {size[0]} by {size[1]} pixels, but {same_size_as.path} is "
            f"{same_size_as.size[0]} by {same_size_as.size[1]}. Draw it over the whole scan."
        )
    left, top, right, bottom = _clip(path, crop, size)
    width, height = right - left, bottom - top

    stretch = ppi[0] / ppi[1] if ppi else 1.0
    scale = min(1.0, WORKING_SIDE / max(width, height * stretch))
    shape = (max(1, round(height * stretch * scale)), max(1, round(width * scale)))
    grey = _to_grey(pixels[top:bottom, left:right], stored.has_alpha, shape)
    if not np.isfinite(grey).all():
        raise InputError(f"{path}: some pixels are not numbers. Save it with 8 or 16 bits.")
    grey = grey - min(0.0, grey.min())
    to_scan = np.array([[width / shape[1], 0, left], [0, height / shape[0], top], [0, 0, 1]])
    return Scan(path, grey / (grey.max() or 1), to_scan, size, ppi, orientation)


def resize(image: np.ndarray, shape: tuple[int, ...], box: Box | None = None) -> Grey:
    """Resample without aliasing."""
    picture = Image.fromarray(np.ascontiguousarray(image, dtype=np.float32))
    return np.array(picture.resize(shape[::-1], Image.Resampling.BILINEAR, box))  # type: ignore[arg-type]


def _clip(path: Path, crop: Box | None, size: tuple[int, int]) -> list[int]:
    if crop is None:
        return [0, 0, *size]
    box = np.clip(np.round(crop), 0, size * 2).astype(int).tolist()
    if min(box[2] - box[0], box[3] - box[1]) < MIN_SIDE:
        raise InputError(
            f"{path}: --crop leaves less than {MIN_SIDE} pixels a side of this {size[0]} by "
            f"{size[1]} scan. Give LEFT,TOP,RIGHT,BOTTOM in pixels from the top left."
        )
    return box


def _to_grey(pixels: np.ndarray, has_alpha: bool, shape: tuple[int, int]) -> Grey:
    """Average the colours and shrink, a band at a time so that no full-size copy is made."""
    rows, columns, channels = pixels.shape
    factor = max(1, min(rows // shape[0], columns // shape[1]))
    step = factor * max(1, 2_000_000 // (columns * factor))
    full = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
    tones, alphas = [], []
    for start in range(0, rows, step):
        band = pixels[start : start + step]
        tone = np.zeros(band.shape[:2], np.float32)
        for channel in range(channels - has_alpha):
            tone += band[..., channel]
        tone /= full * (channels - has_alpha)
        if has_alpha:
            alpha = band[..., -1].astype(np.float32) / full
            alphas.append(np.asarray(Image.fromarray(alpha).reduce(factor)))
            tone *= alpha
        tones.append(np.asarray(Image.fromarray(tone).reduce(factor)))
    box = (0, 0, columns / factor, rows / factor)
    grey = resize(np.vstack(tones), shape, box)
    if not has_alpha:
        return grey
    cover = resize(np.vstack(alphas), shape, box)
    # White ink on a clear ground would vanish against white.
    nothing_dark = bool((grey >= 0.9 * cover).all())
    return grey if nothing_dark else grey + np.float32(1) - cover


def _decode(path: Path) -> _Stored:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give a TIFF, PNG or JPEG image.")
    with path.open("rb") as file:
        start = file.read(4)
    try:
        with _quiet_decoders():
            if start in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
                return _decode_tiff(path)
            # Not Image.open, whose own limit on pixels is below a boot at 1200 ppi.
            if start == b"\x89PNG":
                return _decode_with_pillow(path, PngImagePlugin.PngImageFile)
            if start[:2] == b"\xff\xd8":
                return _decode_with_pillow(path, JpegImagePlugin.JpegImageFile)
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path}: does not fit in memory. Save it in grey or smaller.") from None
    except Exception as error:  # decoders raise many kinds of error on a damaged file
        raise InputError(
            f"{path}: the image is damaged or cut short ({error}). Copy or export it again."
        ) from error
    raise InputError(f"{path}: is not a TIFF, PNG or JPEG image. Export the scan as one of these.")


@contextmanager
def _quiet_decoders() -> Iterator[None]:
    """Scanners write flawed metadata, which the decoders remark on and get past."""
    logger = logging.getLogger("tifffile")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL")
            yield
    finally:
        logger.disabled = was_disabled


def _check_size(path: Path, width: int, height: int, bytes_per_pixel: int) -> None:
    if width * height > MAX_PIXELS or width * height * bytes_per_pixel > MAX_BYTES:
        raise InputError(
            f"{path}: is {width:,} by {height:,} pixels; the limit is {MAX_PIXELS:,} pixels and "
            f"{MAX_BYTES // 2**30} GiB decoded. Crop it, or save it at 1200 ppi or less."
        )
    if min(width, height) < MIN_SIDE:
        raise InputError(f"{path}: is only {width} by {height} pixels. Give the full-size scan.")


def _resolution(x: object, y: object, per_inch: float | None) -> tuple[float, float] | None:
    """Pixels an inch each way, or None where the tags are absent or absurd."""
    try:
        across, down = (v[0] / v[1] if isinstance(v, tuple) else float(v) for v in (x, y))  # type: ignore[arg-type]
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    if per_inch is None or not (0 < across < math.inf and across / 4 <= down <= across * 4):
        return None
    return across * per_inch, down * per_inch


def _decode_with_pillow(path: Path, kind: type[ImageFile.ImageFile]) -> _Stored:
    with kind(path) as file:
        _check_size(path, *file.size, 4)
        file.load()
        exif, picture = file.getexif(), file
        clear = "transparency" in file.info or file.mode in ("LA", "RGBA")
        deep = file.mode.startswith("I")
        mode = "RGBA" if clear else "L" if file.mode in ("1", "L") else "RGB"
        pixels = np.asarray(picture if deep or file.mode == mode else picture.convert(mode))
        across, down = file.info.get("dpi", (None, None))
        ppi = _resolution(across, down, 1.0)
        return _Stored(np.atleast_3d(pixels), clear and not deep, ppi, exif.get(_ORIENTATION))


def _decode_tiff(path: Path) -> _Stored:
    with tifffile.TiffFile(path) as file:
        pages = [page for page in file.pages[:8] if isinstance(page, tifffile.TiffPage)]
        pages = [page for page in pages if not page.is_reduced] or pages
        page = pages[0]
        depth = page.imagedepth * page.samplesperpixel * math.ceil(page.bitspersample / 8)
        _check_size(path, page.imagewidth, page.imagelength, depth)
        if len(pages) > 1:
            warn(f"{path}: has several pages, and only the first was read.")
        # Some codecs fill in what is missing without a word.
        if max(np.add(page.dataoffsets, page.databytecounts)) > file.filehandle.size:
            raise EOFError("its pixels run past the end of the file")
        pixels = page.asarray()
        pixels = np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else np.atleast_3d(pixels)
        tag, kind = page.tags.valueof, tifffile.PHOTOMETRIC
        per_inch = _UNITS_PER_INCH.get(tag(_RESOLUTION_UNIT, 2))
        if file.is_imagej:  # ImageJ names any other unit in its own notes
            unit = (file.imagej_metadata or {}).get("unit")
            per_inch = {"mm": 25.4, "um": 25400.0, "micron": 25400.0}.get(str(unit), per_inch)
        ppi = _resolution(tag(_X_RESOLUTION), tag(_Y_RESOLUTION), per_inch)
        colours = pixels.shape[2] - len(page.extrasamples)
        has_alpha = any(page.extrasamples[:1])
        if page.photometric == kind.PALETTE and page.colormap is not None:
            tones = page.colormap.mean(axis=0).astype(np.uint16)
            pixels, has_alpha = tones[pixels[..., :1].view(f"u{pixels.itemsize}")], False
        elif page.photometric in (kind.CIELAB, kind.ICCLAB):
            pixels, has_alpha = pixels[..., :1], False
        elif page.photometric in (kind.MINISWHITE, kind.SEPARATED):
            pixels, has_alpha = _from_ink(pixels[..., :colours], page.bitspersample), False
        else:
            pixels = pixels[..., : colours + has_alpha]
        return _Stored(pixels, has_alpha, ppi, tag(_ORIENTATION))


def _from_ink(ink: np.ndarray, bits: int) -> np.ndarray:
    """Lightness, from a file that stores amounts of ink."""
    most = ink.max(axis=2, keepdims=True)
    if most.dtype.kind == "b":
        return ~most
    return (2**bits - 1 if most.dtype.kind == "u" else most.max()) - most

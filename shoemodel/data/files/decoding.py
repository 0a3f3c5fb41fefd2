"""Decoding with Pillow, which takes some whole pictures for damaged and some damaged for whole."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

from PIL import ExifTags, Image, PngImagePlugin

from shoemodel.data.files.atomic import PathLike
from shoemodel.data.files.jpeg import EXIF, Jpeg, read_jpeg
from shoemodel.data.limits import MAX_METADATA_BYTES
from shoemodel.errors import InputError, warn

_EXIF_KEYS = ("exif", "Raw profile type exif")


def decoded(
    stream: IO[bytes],
    path: PathLike,
    opener: Callable[[IO[bytes]], Image.Image],
    check: Callable[[Image.Image], None],
) -> Image.Image:
    """The loaded picture, whose EXIF can be asked for. ``check`` sees it before decoding."""
    is_jpeg = stream.read(2) == b"\xff\xd8"
    stream.seek(0)
    jpeg = read_jpeg(stream.read()) if is_jpeg else None
    stream.seek(0)
    with _room_for_metadata(path):
        image = opener(io.BytesIO(jpeg.content) if jpeg else stream)
        check(image)
        image.load()
    if jpeg:
        _check_whole(jpeg, image, path)
    _drop_unreadable_exif(image, path)
    return image


@contextmanager
def _room_for_metadata(path: PathLike) -> Iterator[None]:
    """Pillow allows a PNG's profile or text 1 MB, which editors' histories and printers' pass."""
    limits = PngImagePlugin.MAX_TEXT_CHUNK, PngImagePlugin.MAX_TEXT_MEMORY
    PngImagePlugin.MAX_TEXT_CHUNK = PngImagePlugin.MAX_TEXT_MEMORY = MAX_METADATA_BYTES
    try:
        yield
    except ValueError as error:
        if "MAX_TEXT" not in str(error):
            raise
        raise InputError(
            f"{path}: its text or colour profile passes the limit of "
            f"{MAX_METADATA_BYTES / 1e6:,.0f} MB. Export it without its metadata."
        ) from None
    finally:
        PngImagePlugin.MAX_TEXT_CHUNK, PngImagePlugin.MAX_TEXT_MEMORY = limits


def _check_whole(jpeg: Jpeg, image: Image.Image, path: PathLike) -> None:
    """The sure test decodes again, so it is kept for a file that shows some sign."""
    corner = image.crop((image.width - 1, image.height - 1, *image.size)).tobytes()
    may_be_filled = all(abs(level - 128) <= 2 for level in corner)
    if jpeg.has_end_marker and jpeg.has_every_scan and not may_be_filled:
        return
    if not (jpeg.has_end_marker or jpeg.has_every_scan) or jpeg.lacks_data(image):
        raise EOFError("part of its picture data is missing")
    if not jpeg.has_end_marker:
        warn(
            f"{path}: has no end marker, as a JPEG that was cut short has none. There are data for "
            "every pixel, so it was read. Check that the picture is whole to its last row."
        )


def _drop_unreadable_exif(image: Image.Image, path: PathLike) -> None:
    if not EXIF.match(image.info.get("exif") or b"II*\0"):  # no viewer finds tags in it either
        del image.info["exif"]
    try:
        image.getexif().get_ifd(ExifTags.IFD.Exif)
    except Exception:  # the parser raises many kinds of error
        for key in _EXIF_KEYS:
            image.info.pop(key, None)
        image.getexif().pop(ExifTags.IFD.Exif, None)
        warn(
            f"{path}: some of its EXIF tags cannot be read. Check that it is the right way up, and "
            "if it is a photograph, give its resolution yourself."
        )

"""A JPEG's segments: where its picture ends, and whether all of it is there.

libjpeg fills in missing data with grey, and Pillow drops its warning. Pillow also refuses a whole
picture for what follows it, if the end marker is missing.
"""

import io
import re
from dataclasses import dataclass

from PIL import Image, JpegImagePlugin

EXIF = re.compile(rb"(Exif\0\0)*(II[*+]\0|MM\0[*+]|II\0\*|MM\*\0)")

_END = b"\xff\xd9"
# In coded data, FF is followed only by 00 or by the number of a restart.
_MARKER = re.compile(rb"\xff[^\x00\xff\xd0-\xd7]")
_RESTART = re.compile(rb"\xff[\xd0-\xd7]")
_VIDEO = re.compile(rb"\0\0\0.ftyp", re.S)  # which phones append to a photograph
_EOI, _SOS, _APP1, _PROGRESSIVE = 0xD9, 0xDA, 0xE1, 0xC2
_HUFFMAN_FRAMES = (0xC0, 0xC1, _PROGRESSIVE)
_TABLES = (0xC4, 0xDB, 0xDD)
_NOTES = (*range(0xE0, 0xF0), 0xFE, 0xDC)
_LAST_ZEROS = 4  # bytes: the code for a plain ground often ends in zeros of its own
_NOISE = bytes(range(1, 255))


@dataclass(frozen=True)
class Jpeg:
    data: bytes  # up to the end of the last scan's coded data
    restarts: int  # in that scan
    has_every_scan: bool
    has_end_marker: bool

    @property
    def content(self) -> bytes:
        return self.data + _END

    def lacks_data(self, decoded: Image.Image) -> bool:
        """A whole picture does not depend on what follows its data."""
        more = _NOISE + bytes([0xFF, 0xD0 + self.restarts % 8]) + _NOISE
        with JpegImagePlugin.JpegImageFile(io.BytesIO(self.data + more + _END)) as again:
            return again.tobytes() != decoded.tobytes()


def read_jpeg(content: bytes) -> Jpeg | None:
    """The first picture, less any segment that is only named EXIF. None for a rare coding."""
    kept, start, at = [], 0, 2
    frame, unsent = None, set[tuple[int, int]]()
    scan, ended = None, False
    while found := _MARKER.search(content, at):
        code, body = found[0][1], found.end() + 2
        if ended := code == _EOI:
            break
        if scan and code not in (_NOTES + (*_TABLES, _SOS) * bool(unsent)):
            break
        at = found.end() + int.from_bytes(content[found.end() : body])
        segment = content[body:at]
        if code in _HUFFMAN_FRAMES:
            frame, unsent = code, {(part, k) for part in segment[6::3] for k in range(64)}
        elif code == _APP1 and not scan and _is_false_exif(segment):
            kept.append(content[start : found.start()])
            start = at
        elif code == _SOS:
            if frame is None or len(segment) < 6:
                return None
            first, last, bits = segment[-3:] if frame == _PROGRESSIVE else (0, 63, 0)
            if not bits & 15:  # the scan brings its coefficients' last bit
                unsent -= {(part, k) for part in segment[1:-3:2] for k in range(first, last + 1)}
            after = _MARKER.search(content, at)
            scan = slice(at, after.start() if after else len(content))
            at = scan.stop
    if scan is None:
        return None
    coded = content[scan]
    if not ended:  # neither a video nor the zeros of a failed copy may stand in for lost data
        coded = _VIDEO.split(coded, maxsplit=1)[0]
        coded = coded[: len(coded.rstrip(b"\0")) + _LAST_ZEROS]
    data = b"".join([*kept, content[start : scan.start], coded.rstrip(b"\xff")])
    return Jpeg(data, len(_RESTART.findall(coded)), not unsent, ended)


def _is_false_exif(segment: bytes) -> bool:
    """Some editors put XMP under EXIF's name. Pillow would join it to the true one."""
    return segment.startswith(b"Exif\0\0") and not EXIF.match(segment)

"""A refusal that comes with a picture of what was seen, and the picture's file."""

import io
from collections.abc import Iterable
from itertools import count
from pathlib import Path

from PIL import Image, PngImagePlugin

from shoemodel.data.files.atomic import PathLike, atomic_file
from shoemodel.errors import InputError

_SIGNATURE = "shoemodel prepare: refused"  # in the picture's PNG text, so that it is known as ours


class RefusedScanError(InputError):
    """A scan that was read but gave no print. ``picture`` is a PNG of what was seen."""

    def __init__(self, message: str, picture: bytes = b"") -> None:
        super().__init__(message)
        self.picture = picture

    def save(self, folder: PathLike, name: str = "refused") -> Path:
        """Write the picture in a folder, over nothing but an earlier refusal's; return its path."""
        paths = (Path(folder, f"{name}-{n}.png" if n > 1 else f"{name}.png") for n in count(1))
        path = next(path for path in paths if not path.exists() or _is_ours(path))
        text = PngImagePlugin.PngInfo()
        text.add_text("Software", _SIGNATURE)
        with atomic_file(path) as temporary:
            Image.open(io.BytesIO(self.picture)).save(temporary, compress_level=3, pnginfo=text)
        return path

    def saved_in(self, folder: PathLike, name: str = "refused") -> str:
        """Write the picture, and return the message with its path. The cause is never hidden."""
        try:
            return f"{self} {self.save(folder, name)} shows what was seen."
        except (InputError, OSError):
            return f"{self} No picture of what was seen could be written in {folder}."


def remove_pictures(paths: Iterable[Path]) -> None:
    """Delete those of these files that earlier refusals wrote."""
    for path in filter(_is_ours, list(paths)):
        path.unlink()


def _is_ours(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _SIGNATURE.encode() in file.read(200)
    except OSError:
        return False

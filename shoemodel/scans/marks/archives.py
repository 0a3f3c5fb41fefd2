"""The files of marks in a zip archive: CVAT's export, ImageJ's RoiSet, or one zipped file."""

import zipfile
import zlib
from pathlib import Path, PurePosixPath

from shoemodel.data.limits import MAX_MARKS, MAX_TABLE_BYTES
from shoemodel.errors import InputError

_DOCUMENTS = (".xml", ".json", ".geojson")


def unpack(path: Path) -> dict[str, bytes] | None:
    """The selections or the one document in an archive, by name. None for any other file.

    Nothing else is unpacked, so an export may carry its images.
    """
    if not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            if file.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
                return None
            with zipfile.ZipFile(file) as archive:
                if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
                    return None  # a workbook
                return {m.filename: _read(archive, m) for m in _members(path, archive)}
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the file.") from None
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError):
        raise InputError(
            f"{path}: is a zip archive or workbook that is damaged or locked with a password. "
            "Export it again."
        ) from None


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    with archive.open(member) as file:
        return file.read(member.file_size + 1)  # a bounded read, in case the size is misstated


def _members(path: Path, archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    # macOS adds a hidden twin of each file.
    files = [m for m in archive.infolist() if not PurePosixPath(m.filename).name.startswith(".")]
    selections = [m for m in files if m.filename.casefold().endswith(".roi")]
    documents = [m for m in files if m.filename.casefold().endswith(_DOCUMENTS)]
    members = selections or documents
    if not selections and len(documents) != 1:
        raise InputError(
            f"{path}: is a zip archive with {len(documents) or 'no'} XML or JSON files and no "
            "ImageJ selections. Unpack it and give the file of marks; from CVAT, export as 'CVAT "
            "for images 1.1'."
        )
    if len({m.filename for m in members}) < len(members):
        raise InputError(f"{path}: holds two selections of one name. Save it again.")
    if len({PurePosixPath(m.filename).parent for m in members}) > 1:
        raise InputError(
            f"{path}: holds selections in several folders, which may be several scans'. Save "
            "this scan's from the ROI Manager."
        )
    if len(members) > MAX_MARKS or sum(m.file_size for m in members) > MAX_TABLE_BYTES:
        raise InputError(
            f"{path}: unpacks to more than the limit of {MAX_MARKS:,} files or "
            f"{MAX_TABLE_BYTES / 1e6:,.0f} MB. Export only this scan's marks."
        )
    return members

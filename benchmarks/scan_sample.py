"""Prepare a seeded sample of real test impressions, and draw contact sheets to judge them from.

Usage: python -m benchmarks.scan_sample SOURCES OUTPUT [DRAW]

SOURCES holds checkouts named shoeprints (Jim-E-Kruse), Longitudinal_Shoe_Study (CSAFE-ISU) and
EscapeZooms (Larry-Volz; for FID-300). OUTPUT gets sample.csv, each overlay, and sheet-N.png.
Draws 1, 2, ... are successive parts of one shuffle, so no file is in two of them.
"""

import csv
import io
import re
import sys
import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import shoemodel as sm

# The thresholds were chosen on the other shoes of these two sources, and on every fifth reference.
HELD_OUT = ("Jim1", "Jim3", "Marion2", "sam1", "boots_G", "running_G", "sandals_M", "005772L")
COUNTS = {"shoeprints": 20, "longitudinal": 10, "fid": 30}
TILE, COLUMNS, ROWS = (375, 440), 4, 2


def candidates(sources):
    """Each source's test impressions, with the flags that an examiner would know to give."""
    found = {name: [] for name in COUNTS}
    for path in sorted(sources.glob("shoeprints/shoescans*/*.tiff")):
        if path.name.startswith(HELD_OUT):
            foot = "right" if re.search("_right_|_R_", path.name) else "left"
            found["shoeprints"].append((path, {"foot": foot}))
    for path in sorted(sources.glob("Longitudinal_Shoe_Study/Paper/sampledata/*")):
        # Methods 2, 5 and 6 are a scanner, powder on film, and powder on paper.
        if (name := re.search(r"(\d+L)_(\d+)_([256])_", path.name)) and name[1] in HELD_OUT:
            options = {"foot": "left", "mirrored": name[3] == "5"}
            if path.name.startswith("small"):
                options["ppi"] = 150 if name[2] == "20180411" else 100
            found["longitudinal"].append((path, options))
    for path in sorted(sources.glob("EscapeZooms/FID-300/references/*.png")):
        if int(path.stem) % 5:  # all are shown as right prints, and none has a scale
            found["fid"].append((path, {"foot": "right", "length_mm": 290}))
    return found


def tile(picture, record, title):
    """The part of the scan about the sole, beside its contact."""
    page = Image.new("RGB", TILE, "white")
    if record is None:
        picture.thumbnail((TILE[0], TILE[1] - 20))
        page.paste(picture, (0, 20))
    else:
        top, width = picture.height - 1200, 1200 * record["scan_size"][0] / max(record["scan_size"])
        scan = picture.crop((0, top, width, picture.height))
        scan.thumbnail((215, TILE[1] - 20))
        contact = picture.crop((picture.width - 500, top, picture.width - 40, picture.height))
        page.paste(scan, (0, 20))
        page.paste(contact.resize((160, TILE[1] - 20), Image.Resampling.LANCZOS), (215, 20))
    ImageDraw.Draw(page).text((2, 2), title, "black", ImageFont.load_default(15))
    return page


def main(sources, output, draw):
    rng = np.random.default_rng(1)
    sample = [
        files[index]
        for name, files in candidates(sources).items()
        for index in np.sort(
            rng.permutation(len(files))[(draw - 1) * COUNTS[name] :][: COUNTS[name]]
        )
    ]
    output.mkdir(parents=True, exist_ok=True)
    rows, tiles = [("number", "file", "flags", "length_mm", "outcome", "messages")], []
    for number, (path, options) in enumerate(sample, 1):
        try:
            result = sm.prepare(path, **options)
            record, picture, messages = result.record, result.overlay, result.record["warnings"]
            outcome = "warned" if messages else "partial" if record["partial"] else "silent"
        except sm.InputError as error:
            record, picture, messages, outcome = None, error.picture, [str(error)], "refused"
        (output / f"{number}-{path.stem}.png").write_bytes(picture)
        length = record and record["length_mm"]
        rows.append((number, path.relative_to(sources), options, length, outcome, messages))
        # The sheets do not show the outcome, so that it cannot sway the judgement.
        title = f"{number}: {path.stem.removeprefix('small-')[:22]}, {length} mm"
        tiles.append(tile(Image.open(io.BytesIO(picture)), record, title))
    with (output / "sample.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    for sheet, first in enumerate(range(0, len(tiles), COLUMNS * ROWS), 1):
        page = Image.new("RGB", (COLUMNS * TILE[0], ROWS * TILE[1]), "white")
        for place, one in enumerate(tiles[first : first + COLUMNS * ROWS]):
            page.paste(one, (place % COLUMNS * TILE[0], place // COLUMNS * TILE[1]))
        page.save(output / f"sheet-{sheet}.png")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sm.ShoemodelWarning)
    main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]) if sys.argv[3:] else 2)

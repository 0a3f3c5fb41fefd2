"""Registering a scene print on a test impression."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shoemodel.data.files.atomic import PathLike
from shoemodel.data.files.folders import without_folders
from shoemodel.data.files.hashes import hashes_by_name
from shoemodel.data.frame import Mask
from shoemodel.errors import InputError, require_number, warn
from shoemodel.scans.alignment import geometry
from shoemodel.scans.alignment.by_landmarks import place_by_landmarks
from shoemodel.scans.alignment.by_tread import place_by_tread
from shoemodel.scans.alignment.finding import Finding
from shoemodel.scans.alignment.landmarks import read_landmarks
from shoemodel.scans.alignment.overlay import draw_overlay
from shoemodel.scans.alignment.pictures import (
    SOLE_UNITS,
    Impression,
    Scene,
    read_impression,
    read_scene,
)
from shoemodel.scans.alignment.result import Alignment, Region
from shoemodel.scans.alignment.search import FINE
from shoemodel.scans.length import measure
from shoemodel.scans.options import Options, checked
from shoemodel.scans.outline import Floats

_GENEROUS = 6.0  # units round the tread that was seen
_OTHER_SIZE = 0.025  # in log scale: about one shoe size
_SCALES = (0.01, 100.0)


def align(
    scene: PathLike,
    impression: PathLike,
    *,
    landmarks: PathLike | ArrayLike | None = None,
    same_scale: bool = False,
    scale: float | None = None,
    ppi: float | None = None,
    length_mm: float | None = None,
    scene_mask: PathLike | None = None,
    scene_crop: Sequence[float] | None = None,
) -> Alignment:
    """Register a scene print on a test impression by its tread, or by landmarks.

    The print may be at any angle and scale, mirrored or not, light or dark, and partial. If it
    cannot be placed, the result says why. Look at the result's ``overlay`` either way.

    Args:
        scene: A picture of the scene print.
        impression: A clean picture of the whole sole's print.
        landmarks: A table, or rows, of ``scene_x``, ``scene_y``, ``impression_x`` and
            ``impression_y`` in pixels. They replace the search; four or more correct perspective.
        same_scale: A millimetre has as many pixels in both pictures.
        scale: The impression's pixels to one of the scene's, if that is known.
        ppi: The impression's pixels to an inch, in place of its tag.
        length_mm: Its sole's length, likewise. With neither and no tag, 300 mm is assumed.
        scene_mask: An image of the scene's size, black over the part to use.
        scene_crop: ``(left, top, right, bottom)`` of the part of the scene to use.

    Raises:
        InputError: On bad input, which a print that does not fit is not.
    """
    if same_scale and scale is not None:
        raise InputError("--same-scale and --scale each state the scale. Give one of them.")
    if scale is not None or same_scale:
        scale = require_number("--scale", 1.0 if same_scale else scale, *_SCALES)
    pairs = None if landmarks is None else read_landmarks(landmarks)
    try:
        # The foot bears on nothing here.
        options = checked(foot="left", ppi=ppi, length_mm=length_mm, crop=scene_crop)
        mask = None if scene_mask is None else Path(scene_mask)
        found = read_scene(Path(scene), options.crop, mask)
    except InputError as error:
        raise InputError(str(error).replace("--crop ", "--scene-crop ")) from None
    known = read_impression(Path(impression))
    notes: list[str] = []
    sole_mm, length_from = _length(known, options, notes)

    if pairs is None:
        finding = place_by_tread(found, known, scale)
    else:
        finding = place_by_landmarks(found, known, pairs)
    notes += [
        note if pairs and note.startswith(pairs.source) else f"{found.scan.path}: {note}"
        for note in finding.notes
    ]
    shown, placement = _placement(found, known, finding, sole_mm)
    if scale and placement and abs(np.log(placement["scale"] / scale)) > _OTHER_SIZE:
        notes.append(
            f"{found.scan.path}: was placed at a scale of {placement['scale']:.3g}, but {scale:g} "
            "was stated. Check the scale: if it is right, the shoes may differ in size."
        )
    for note in notes:
        warn(note)

    given = (scene, impression, landmarks, scene_mask)
    inputs = [Path(path) for path in given if isinstance(path, str | os.PathLike)]
    result = Alignment(
        placed=bool(placement),
        overlay=b"",
        method="tread" if pairs is None else "landmarks",
        score=None if finding.best is None else round(finding.best.score, 2),
        tread_agrees=finding.agrees,
        length_mm=sole_mm,
        length_from=length_from,
        reason=finding.reason,
        warnings=tuple(without_folders(note, inputs) for note in notes),
        sources=hashes_by_name(inputs),
        options={
            "scale": scale,
            "scene_crop": options.crop and list(options.crop),
            "scene_mask": mask and mask.name,
            "landmarks": pairs and np.hstack([pairs.scene, pairs.impression]).tolist(),
        },
        _inputs=tuple(path.resolve() for path in inputs),
        **placement,
    )
    caption = str(result)
    if not result.placed and finding.best is not None:
        caption = f"NOT PLACED: this is only the best guess, and no result.\n{finding.reason}"
    points = None if pairs is None else (pairs.scene, pairs.impression)
    return replace(result, overlay=draw_overlay(found, known, finding, shown, points, caption))


def _length(impression: Impression, options: Options, notes: list[str]) -> tuple[float, str]:
    to_grid = impression.sole.to_grid @ np.linalg.inv(impression.scan.to_scan)
    length = measure(impression.scan, to_grid, options, notes)
    if length.mm is None or length.source is None:
        notes[-1] += f" Until then, the error in millimetres assumes a sole of {SOLE_UNITS:g} mm."
        return SOLE_UNITS, "an assumption"
    return length.mm, length.source


def _placement(
    scene: Scene, impression: Impression, finding: Finding, sole_mm: float
) -> tuple[Mask | None, dict[str, Any]]:
    """The part shown, and the members that only a placed print has, in the files' pixels."""
    best = finding.best
    if finding.reason or best is None or finding.seen is None or finding.error is None:
        return None, {}
    from_file = np.linalg.inv(scene.scan.to_scan)
    to_file = impression.scan.to_scan @ np.linalg.inv(impression.to_upright)
    seen = geometry.grow(geometry.hull(finding.seen), _GENEROUS / FINE)
    onto = geometry.zoom(1 / FINE) @ best.matrix
    shown = geometry.warp(seen, np.linalg.inv(onto), scene.allowed.shape) > 0.5
    shown &= scene.allowed & geometry.grow(scene.used, max(shown.shape) / 100 + 3)
    middle = geometry.project(
        scene.scan.to_scan @ np.linalg.inv(onto), geometry.corners(seen).mean(axis=0)[None]
    )[0]

    def in_files(matrix: Floats) -> Floats:
        transform = to_file @ matrix @ from_file
        # A positive divisor keeps the print on the near side of the horizon.
        transform /= abs(transform[2, 2]) or 1
        transform.flags.writeable = False
        return transform

    transform = in_files(best.matrix)
    scale, angle, mirrored = geometry.pose_at(transform, middle)
    return shown, {
        "transform": transform,
        "mirrored": mirrored,
        "scale": scale,
        "degrees": float(np.degrees(angle)),
        "error_mm": float(np.ceil(100 * finding.error * sole_mm / SOLE_UNITS) / 100),
        "rivals": tuple(in_files(rival.matrix) for rival in finding.rivals),
        "_shown": Region(shown, from_file),
    }

"""Pairs of points that the user has matched, and the transform that they give."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from skimage.transform import ProjectiveTransform, SimilarityTransform

from shoemodel.data.files.atomic import PathLike
from shoemodel.data.files.tables import read_table
from shoemodel.data.frame import Points
from shoemodel.errors import InputError
from shoemodel.scans.alignment import geometry
from shoemodel.scans.alignment.refine import velocities
from shoemodel.scans.image import Scan
from shoemodel.scans.outline import Floats

COLUMNS = ("scene_x", "scene_y", "impression_x", "impression_y")
_LAYOUTS = (
    COLUMNS,
    ("scene x", "scene y", "impression x", "impression y"),
    ("x_scene", "y_scene", "x_impression", "y_impression"),
)
_MOST = 200
_OVERHANG = 0.02  # of a picture's side


@dataclass(frozen=True)
class Landmarks:
    scene: Points  # in the files' pixels
    impression: Points
    source: str
    places: list[str]  # of each row, to begin a message
    path: Path | None = None


def read_landmarks(given: PathLike | ArrayLike) -> Landmarks:
    if isinstance(given, str | os.PathLike):
        table = read_table(path := Path(given), *_LAYOUTS, most_rows=_MOST)
        values, source = table.numbers(*table.layout), str(table.path)
        places = [table.place(row) for row in range(len(table))]
    else:
        source, path = "landmarks", None
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape[1:] != (4,) or len(values) > _MOST or not np.isfinite(values).all():
            raise InputError(
                f"landmarks: give a table's path, or up to {_MOST} rows of four numbers: "
                f"{', '.join(COLUMNS)}."
            )
        places = [f"landmarks, row {row + 1}" for row in range(len(values))]
    # A row entered twice is no second measurement.
    rows = np.sort(np.unique(values, axis=0, return_index=True)[1])
    if len(rows) < 2:
        raise InputError(
            f"{source}: one landmark cannot turn or scale a print. Give two or more that differ, "
            "or four or more to correct perspective."
        )
    places = [places[row] for row in rows]
    return Landmarks(values[rows, :2], values[rows, 2:], source, places, path)


def check_within(landmarks: Landmarks, scene: Scan, impression: Scan) -> None:
    for points, scan in ((landmarks.scene, scene), (landmarks.impression, impression)):
        outside = (abs(points / scan.size - 0.5) > 0.5 + _OVERHANG).any(axis=1)
        if outside.any():
            row = int(outside.argmax())
            raise InputError(
                f"{landmarks.places[row]}: ({points[row, 0]:g}, {points[row, 1]:g}) lies outside "
                f"{scan.path}, which is {scan.size[0]} by {scan.size[1]} pixels. Give pixels from "
                "the top left, and check that the two pictures' columns are not swapped."
            )


def similarity(source: Points, target: Points, mirrored: bool) -> Floats | None:
    if len(source) < 2:
        return None
    flip = geometry.zoom(-1 if mirrored else 1, 1)
    fitted = SimilarityTransform.from_estimate(geometry.project(flip, source), target)
    return fitted.params @ flip if fitted and fitted.scale > 1e-9 else None


def perspective(source: Points, target: Points) -> Floats | None:
    """The least squares fit, or None if it folds the plane between the points."""
    fitted = ProjectiveTransform.from_estimate(source, target)
    if not fitted:
        return None
    centring = geometry.shift(*-source.mean(axis=0))
    start, centred = fitted.params @ np.linalg.inv(centring), source - source.mean(axis=0)
    if not abs(start[2, 2]) > 1e-12:
        return None

    def residuals(entries: Floats) -> Floats:
        return (geometry.project(np.append(entries, 1).reshape(3, 3), centred) - target).ravel()

    entries = (start / start[2, 2]).ravel()[:8]
    if not np.isfinite(residuals(entries)).all():
        return None
    entries = least_squares(residuals, entries, x_scale="jac").x
    return np.append(entries, 1).reshape(3, 3) @ centring


def leverage(landmarks: Points, points: Points, freedom: int) -> float:
    """The error of where ``points`` land, over that of a landmark. Both are in the target."""
    centre, size = landmarks.mean(axis=0), np.ptp(landmarks, axis=0).max()
    known, wanted = (
        velocities((some - centre) / size, freedom).reshape(freedom, -1)
        for some in (landmarks, points)
    )
    covariance = np.linalg.inv(known @ known.T + 1e-12 * np.eye(freedom))
    return float(np.sqrt(np.mean(np.sum(wanted * (covariance @ wanted), axis=0))))

"""The suspect's shoe, checked."""

import numpy as np
from numpy.typing import ArrayLike

from shoemodel.data.frame import Points
from shoemodel.data.shoes import Print, Shoe, as_points
from shoemodel.errors import InputError
from shoemodel.inference.fit import Fit

Suspect = Shoe | Print | ArrayLike
MOST_ACCIDENTALS = 2000


def suspects_accidentals(suspect: Suspect, fit: Fit) -> Points:
    given = suspect.accidentals if isinstance(suspect, Shoe) else suspect
    points = as_points(
        given.marks if isinstance(given, Print) else given, "The suspect's accidentals"
    )
    if len(points) > MOST_ACCIDENTALS:
        raise InputError(
            f"The suspect's shoe has {len(points):,} accidentals, above the limit of "
            f"{MOST_ACCIDENTALS:,}."
        )
    size, reach = np.array(fit.support.shape[::-1]), fit.family.reach
    for index in np.flatnonzero(((points < -reach) | (points > size + reach)).any(axis=1))[:1]:
        raise InputError(
            f"The suspect's accidental {index + 1} at ({points[index, 0]:g}, {points[index, 1]:g}) "
            "is outside the grid. Give grid coordinates in the print's frame."
        )
    return points

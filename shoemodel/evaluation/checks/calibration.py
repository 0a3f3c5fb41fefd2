"""Predicted against observed chance matches of trial prints on held-out shoes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from shoemodel.core.support import with_accidentals
from shoemodel.data.frame import DEFAULT_LENGTH_MM, Points, cell_size_mm
from shoemodel.data.limits import SOLE_LENGTHS_MM
from shoemodel.data.shoes import Shoe, Shoes
from shoemodel.data.treads import Groups, as_treads
from shoemodel.errors import require_integer, require_number, require_seed
from shoemodel.evaluation.checks.pairs import MOST_SIMULATIONS
from shoemodel.evaluation.checks.ratios import Check, Ratios
from shoemodel.evaluation.checks.replicates import Replicates, replicates_for, streams
from shoemodel.evaluation.checks.trials import (
    CLOSE_MM,
    LABELS,
    ROWS,
    SPREAD_MM,
    TrialArea,
    TrialPrints,
)
from shoemodel.inference.fit import Fit

RADIUS_LIMITS_MM = (0.1, 10.0)  # discs that are spread out must not touch

# A batch has trial prints and simulated shoes of its own. Their spread gives the Monte Carlo error.
BATCHES = 8
_POINTS_A_SOLE = 64  # a sole costs more than its points, so sparse shoes reuse it


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Check):
    """The chance that a shoe matches a trial print, on average over shoes and prints.

    It has the members of ``Check``, with a row for each kind of print.

    Attributes:
        radius_mm: That of the rule.
        marks: Each row's number of marks.
        layouts: How each row's marks are laid out.
    """

    radius_mm: float

    @property
    def marks(self) -> tuple[int, ...]:
        return tuple(marks for marks, _ in ROWS)

    @property
    def layouts(self) -> tuple[str, ...]:
        return tuple(layout for _, layout in ROWS)

    @property
    def labels(self) -> tuple[str, ...]:
        return LABELS

    def _heading(self) -> str:
        return (
            f"Chance matches of trial prints on {len(self.shoes)} shoes with accidentals, given "
            f"each one's count ({self.radius_mm:g} mm radius, {self.length_mm:g} mm soles). Spread "
            f"marks are at least {SPREAD_MM:g} mm apart, and close ones at most {CLOSE_MM:g} mm."
        )

    def _quantity(self) -> str:
        return "the chance of a match"

    def _describe(self, row: int) -> dict[str, Any]:
        return {"marks": self.marks[row], "layout": self.layouts[row]}


def calibrate(
    fit: Fit,
    shoes: Shoes,
    *,
    radius_mm: float = 3.0,
    length_mm: float = DEFAULT_LENGTH_MM,
    trials: float = 1.0,
    simulations: int = 64,
    seed: int = 0,
    progress: bool = False,
    groups: Groups | None = None,
) -> Calibration:
    """Compare how often held-out shoes match trial prints with how often a fit says they would.

    Trial prints have 1 to 4 marks, spread out or close together, placed at random on a shoe's
    contact surface without a look at its accidentals. They match by a ``MatchRule`` with no slack
    and no mark missing. The prediction sets the same prints against simulated shoes with the real
    one's contact surface and number of accidentals, so it is unbiased for any model. The uniform
    model is checked too.

    Args:
        fit: The fit to check.
        shoes: Held-out shoes.
        radius_mm: That of the rule, from 0.1 to 10.
        length_mm: The length taken for every sole; 300 by default.
        trials: Multiplies the number of prints, from 0.01 to 20.
        simulations: The mean number of simulated shoes for a real one, 8 or more.
        seed: For the random numbers, from 0 to 2^32 - 1.
        progress: Whether to show a progress bar on standard error.
        groups: Partners and duplicates, as from ``find_treads``. Each group is resampled as one.
    """
    radius_mm = require_number("radius_mm", radius_mm, *RADIUS_LIMITS_MM)
    length_mm = require_number("length_mm", length_mm, *SOLE_LENGTHS_MM)
    trials = require_number("trials", trials, 0.01, 20)
    simulations = require_integer("simulations", simulations, BATCHES, MOST_SIMULATIONS)
    seed = require_seed(seed)
    models = replicates_for(fit, shoes)
    groups = as_treads(groups, shoes.names)
    marked = with_accidentals(shoes)
    cell_mm = cell_size_mm(length_mm, fit.support.shape)

    batches: tuple[list, list] = ([], [])
    work = tqdm(marked, "Calibrating", unit="shoe", mininterval=1, disable=not progress)
    for shoe, soles in zip(work, soles_a_batch(marked.counts, simulations), strict=True):
        print_rng, *model_rngs = streams(seed, shoe, 3)
        area = TrialArea.of(shoe.contact, fit.support, cell_mm)
        prints = [TrialPrints(print_rng, area, trials) for _ in range(BATCHES)]
        observed = [
            batch.shares(shoe.accidentals[None] * cell_mm, radius_mm)[0] for batch in prints
        ]
        for model, rng, found in zip(models, model_rngs, batches, strict=True):
            pairs = zip(prints, _like(shoe, model, rng, soles) * cell_mm, strict=True)
            predicted = [batch.shares(others, radius_mm).mean(axis=0) for batch, others in pairs]
            found.append((observed, predicted))
    fitted, uniform = map(Ratios.from_batches, (model.name for model in models), batches)
    names = tuple(shoe.name for shoe in marked)
    fingerprints = tuple(shoe.fingerprint for shoe in marked)
    result = Calibration(fitted, uniform, names, fingerprints, length_mm, seed, radius_mm)
    return result.grouped(groups.among(names))


def soles_a_batch(counts: np.ndarray, simulations: float) -> list[int]:
    """Half of the simulations evenly, and half to the crowded shoes that give most rare matches."""
    crowding = counts.astype(float) ** 2
    soles = simulations / BATCHES * (1 + crowding / crowding.mean()) / 2
    return np.maximum(1, np.round(soles)).astype(int).tolist()


def _like(shoe: Shoe, model: Replicates, rng: np.random.Generator, soles: int) -> Points:
    """``[batches, shoes, n, 2]``: simulated shoes with this one's contact surface and count."""
    count = len(shoe.accidentals)
    points = count * max(1, _POINTS_A_SOLE // count)
    return model(rng, shoe, BATCHES * soles, points).reshape(BATCHES, -1, count, 2)

"""Plain Monte Carlo: simulate shoes and count those that match. It works for any rule."""

from collections.abc import Callable

import numpy as np

from shoemodel.data.errors import InputError
from shoemodel.data.frame import Points
from shoemodel.evaluation.simulation import MAX_ACCIDENTALS, simulate
from shoemodel.evidence.scene import Scene
from shoemodel.inference.fit import Fit

Rule = Callable[[Points, Points], bool]

_SHOES_AT_ONCE = 5000


def count_matches(
    fit: Fit, scene: Scene, rule: Rule, count: int | None, shoes: int, seed: int
) -> int:
    marks_mm = scene.marks * scene.cell_mm
    marks_mm.flags.writeable = False
    at_once = min(_SHOES_AT_ONCE, MAX_ACCIDENTALS // (10 * (count or fit.counts.largest)) + 1)
    starts = range(0, shoes, at_once)
    hits = 0
    for start, own_seed in zip(
        starts, np.random.SeedSequence(seed).generate_state(len(starts)), strict=True
    ):
        size = min(at_once, shoes - start)
        for shoe in simulate(fit, scene.contact, count=count, shoes=size, seed=int(own_seed)):
            verdict = rule(marks_mm, shoe * scene.cell_mm)
            if not isinstance(verdict, bool | np.bool_):
                raise InputError(f"The match rule returned {verdict!r}; return True or False.")
            hits += bool(verdict)
    return hits

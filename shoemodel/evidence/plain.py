"""Plain Monte Carlo: simulate shoes and count those that match. It works for any rule."""

from collections.abc import Callable

import numpy as np

from shoemodel.data.frame import Points
from shoemodel.errors import InputError
from shoemodel.evaluation.replicates import FitReplicates
from shoemodel.evidence.scene import Scene
from shoemodel.inference.fit import Fit

Rule = Callable[[Points, Points], bool]

_SHOES_AT_ONCE = 5000


def count_matches(
    fit: Fit, scene: Scene, rule: Rule, count: int | None, shoes: int, seed: int
) -> int:
    marks_mm = scene.marks * scene.cell_mm
    marks_mm.flags.writeable = False
    replicates, rng, hits = FitReplicates(fit), np.random.default_rng(seed), 0
    for start in range(0, shoes, _SHOES_AT_ONCE):
        size = min(_SHOES_AT_ONCE, shoes - start)
        counts = fit.counts.sample(rng, size) if count is None else np.full(size, count)
        for shoe in replicates.with_counts(rng, scene.contact, counts):
            verdict = rule(marks_mm, shoe * scene.cell_mm)
            if not isinstance(verdict, bool | np.bool_):
                raise InputError(f"The match rule returned {verdict!r}; return True or False.")
            hits += bool(verdict)
    return hits

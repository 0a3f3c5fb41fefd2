"""Cross-validated scores, and each model's predictive checks on the same folds."""

import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shoemodel.core.support import with_accidentals
from shoemodel.data.files.atomic import PathLike
from shoemodel.data.frame import DEFAULT_LENGTH_MM
from shoemodel.data.limits import SOLE_LENGTHS_MM
from shoemodel.data.shoes import Shoes
from shoemodel.data.treads import Groups, Treads, as_treads
from shoemodel.errors import ConvergenceWarning, InputError, require_integer, require_number
from shoemodel.evaluation.checks.calibration import BATCHES, Calibration, calibrate
from shoemodel.evaluation.checks.pairs import MOST_SIMULATIONS, PairCheck, check_pairs
from shoemodel.evaluation.checks.real_marks import real_marks_of_folds
from shoemodel.evaluation.compare.comparison import compare
from shoemodel.evaluation.compare.folder import Slot
from shoemodel.evaluation.compare.result import Comparison
from shoemodel.evaluation.validate.folder import (
    check_folder,
    read_check,
    write_check,
    write_results,
)
from shoemodel.evaluation.validate.result import Figures, Validation
from shoemodel.inference.fit import Fit
from shoemodel.models.loading import load_fit

Folds = Sequence[tuple[Fit, Shoes]]


def validate(
    shoes: Shoes,
    models: Sequence[str],
    folder: PathLike,
    *,
    folds: int,
    seed: int,
    chains: int,
    warmup: int | None = None,
    draws: int | None = None,
    simulations: int | None = None,
    trials: float = 1.0,
    length_mm: float = DEFAULT_LENGTH_MM,
    groups: Groups | None = None,
    progress: bool = True,
) -> Validation:
    """Run ``compare``, then check each sampled model's fits on the shoes that they held out.

    The arguments are those of ``compare`` and ``calibrate``. Without ``simulations``, each check
    has its own default. Fits and finished checks are kept in ``folder``, and not done again.
    """
    # The checks would refuse these too, but only after the fits.
    options: dict[str, Any] = {
        "length_mm": require_number("length_mm", length_mm, *SOLE_LENGTHS_MM),
        "seed": seed,
    }
    trials = require_number("trials", trials, 0.01, 20)
    if simulations is not None:
        require_integer("simulations", simulations, BATCHES, MOST_SIMULATIONS)
        options["simulations"] = simulations
    home, treads = check_folder(folder), as_treads(groups, shoes.names)

    sampling: dict[str, Any] = {"chains": chains, "warmup": warmup, "draws": draws, "seed": seed}
    comparison = compare(
        shoes, models, folds=folds, **sampling, folder=home, progress=progress, groups=treads
    )
    checks = _Checks(home, with_accidentals(shoes), treads, comparison, options, trials, progress)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the comparison has given it
        result = Validation(
            comparison,
            settings={**comparison.settings, **options} | {"trials": trials, "shoes": len(shoes)},
            chance_matches=checks.of_each_model("chance matches", checks.chance_matches),
            pair_distances=checks.of_each_model("pair distances", checks.pair_distances),
            real_marks=checks.of_each_model("real marks", checks.real_marks),
        )
    write_results(home, result)
    return result


@dataclass(frozen=True)
class _Checks:
    """Each check gives its figures, or the reason why these shoes cannot give any."""

    folder: Path
    shoes: Shoes
    groups: Treads
    comparison: Comparison
    options: dict[str, Any]
    trials: float
    progress: bool

    def of_each_model(self, name: str, check: Callable[[Folds], Figures]) -> dict[str, Figures]:
        labels = [self.groups.tread, self.groups.group, self.groups.duplicates]
        found = {}
        for model, runs in self.comparison.runs.items():
            files = [run.fit for run in runs if run.fit]
            if len(files) < len(runs):  # a baseline, or a fit that failed
                continue
            # A fit's file is named after its data and settings.
            settings = [files, self.options, self.trials, labels]
            record = Slot.of(self.folder, f"{model}-{name}", 0, settings, self.shoes).record
            done = read_check(record)
            if self.progress:
                step = f"{model}, {name}"
                print(f"{step}: already done" if done else step, file=sys.stderr, flush=True)
            found[model] = done or check(self._folds(files))
            if not done:
                write_check(record, found[model])
        return found

    def chance_matches(self, folds: Folds) -> Figures:
        pooled = Calibration.pool(
            calibrate(*fold, **self.options, trials=self.trials, progress=self.progress)
            for fold in folds
        )
        return pooled.grouped(self.groups.among(pooled.shoes)).to_dict()

    def pair_distances(self, folds: Folds) -> Figures:
        paired = [(fit, shoes) for fit, shoes in folds if shoes.counts.max() >= 2]
        if not paired:
            return {"left_out": "No shoe has two accidentals."}
        pooled = PairCheck.pool(
            check_pairs(*fold, **self.options, progress=self.progress) for fold in paired
        )
        return pooled.grouped(self.groups.among(pooled.shoes)).to_dict()

    def real_marks(self, folds: Folds) -> Figures:
        groups = self.groups.among(self.shoes.names)
        options: dict[str, Any] = {"radius_mm": 3.0, "simulations": 64} | self.options
        try:
            return real_marks_of_folds(
                folds, groups, True, **options, trials=self.trials, progress=self.progress
            ).to_dict()
        except InputError as error:  # the options were checked, so the shoes have no mates
            return {"left_out": str(error)}

    def _folds(self, files: Sequence[str]) -> Folds:
        held_out = map(set, self.comparison.held_out)
        return [
            (load_fit(self.folder / file), self.shoes.select([n in own for n in self.shoes.names]))
            for file, own in zip(files, held_out, strict=True)
        ]

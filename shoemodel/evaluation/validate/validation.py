"""Cross-validated scores, the checks on the same folds, and the test on second prints."""

import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from shoemodel.core.support import with_accidentals
from shoemodel.data.files.atomic import PathLike
from shoemodel.data.frame import DEFAULT_LENGTH_MM, Points
from shoemodel.data.limits import SOLE_LENGTHS_MM
from shoemodel.data.shoes import Shoes
from shoemodel.data.treads import Groups, Treads, as_treads
from shoemodel.errors import ConvergenceWarning, InputError, require_integer, require_number
from shoemodel.evaluation.checks.calibration import BATCHES, Calibration, calibrate
from shoemodel.evaluation.checks.pairs import MOST_SIMULATIONS, PairCheck, check_pairs
from shoemodel.evaluation.checks.real_marks import real_marks_of_folds
from shoemodel.evaluation.checks.second_prints import check_second_prints, weigh_second_prints
from shoemodel.evaluation.compare.comparison import run_comparison
from shoemodel.evaluation.compare.folder import Slot
from shoemodel.evaluation.compare.result import Comparison
from shoemodel.evaluation.validate.folder import (
    check_folder,
    read_check,
    write_check,
    write_validation,
)
from shoemodel.evaluation.validate.result import Figures, Validation
from shoemodel.inference.fit import Fit
from shoemodel.inference.options import FitOptions
from shoemodel.models.loading import load_fit, shipped_fit
from shoemodel.models.registry import SHIPPED
from shoemodel.scans.treads import independent_mates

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
    reprints: Mapping[str, Points] | None = None,
    progress: bool = True,
) -> Validation:
    """Run ``compare``, then check each sampled model's fits on the shoes that they held out.

    The arguments are those of ``compare`` and ``calibrate``. Without ``simulations``, each check
    has its own default. Fits and finished checks are kept in ``folder``, and not done again.
    ``reprints`` are weighed as in casework, under the shipped fits.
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
    if reprints:
        check_second_prints([shipped_fit(model) for model in SHIPPED], shoes, reprints)

    sampling = FitOptions(chains=chains, warmup=warmup, draws=draws, seed=seed)
    comparison = run_comparison(shoes, models, sampling, home, progress, treads, folds=folds)
    checks = _Checks(home, with_accidentals(shoes), treads, comparison, options, trials, progress)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the comparison has given it
        result = Validation(
            comparison,
            settings={**comparison.settings, **options} | {"trials": trials, "shoes": len(shoes)},
            chance_matches=checks.of_each_model("chance matches", checks.chance_matches),
            pair_distances=checks.of_each_model("pair distances", checks.pair_distances),
            real_marks=checks.of_each_model("real marks", checks.real_marks),
            second_prints=checks.second_prints(shoes, reprints) if reprints else None,
        )
    write_validation(home, result)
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
        found = {}
        for model, runs in self.comparison.runs.items():
            files = [run.fit for run in runs if run.fit]
            if len(files) == len(runs):  # not a baseline, and no fit failed
                # A fit's file is named after its data and settings.
                settings = [files, self.options, self.trials]
                found[model] = self._once(model, name, settings, partial(self._on, files, check))
        return found

    def second_prints(self, shoes: Shoes, prints: Mapping[str, Points]) -> Figures:
        """``shoes`` include those with no accidentals, which may yet have a second print."""
        length_mm, seed = self.options["length_mm"], self.options["seed"]

        def weighed() -> Figures:
            fits = [shipped_fit(model) for model in SHIPPED]
            try:
                mates = independent_mates(shoes, self.groups, self.progress).mates
                return weigh_second_prints(
                    fits, shoes, prints, mates, length_mm, seed, self.progress
                )
            except InputError as error:  # the prints were checked, so their shoes have no mates
                return {"left_out": str(error)}

        marks = {name: points.tolist() for name, points in prints.items()}
        settings = [shoes.digest, marks, length_mm, seed]
        return self._once("shipped fits", "second prints", settings, weighed)

    def _once(
        self, model: str, name: str, settings: list[Any], check: Callable[[], Figures]
    ) -> Figures:
        settings = [*settings, [self.groups.tread, self.groups.group, self.groups.duplicates]]
        record = Slot.of(self.folder, f"{model}-{name}", 0, settings, self.shoes).record
        done, step = read_check(record), f"{model}, {name}"
        if self.progress:
            print(f"{step}: already done" if done else step, file=sys.stderr, flush=True)
        if not done:
            write_check(record, done := check())
        return done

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

    def _on(self, files: Sequence[str], check: Callable[[Folds], Figures]) -> Figures:
        held_out = (
            self.shoes.select([n in own for n in self.shoes.names])
            for own in map(set, self.comparison.held_out)
        )
        fits = (load_fit(self.folder / file) for file in files)
        return check(list(zip(fits, held_out, strict=True)))

"""A validation's figures, and the tables of docs/validation.md that they fill."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from shoemodel.display import Caution, Table
from shoemodel.errors import listed
from shoemodel.evaluation.checks.ratios import FEW_SHOES, span
from shoemodel.evaluation.compare.result import Comparison
from shoemodel.evaluation.text import figure, paragraph

Figures = dict[str, Any]  # a check's ``to_dict()``, or why it was ``left_out``
Rows = list[dict[str, Any]]
Blocks = list[str | Table]

_REAL_MARKS = {
    "Count given": {"given": "without the effect", "given_with_effect": "with it"},
    "Count averaged": {"averaged": "without the effect", "averaged_with_effect": "with it"},
    "Own contact": {"own_contact": "same tread", "control": "other treads"},
}


@dataclass(frozen=True, eq=False)
class Validation:
    """The comparison, and each check's figures for every model that has a fit on each fold."""

    comparison: Comparison
    settings: Mapping[str, Any]
    chance_matches: Mapping[str, Figures]
    pair_distances: Mapping[str, Figures]
    real_marks: Mapping[str, Figures]
    second_prints: Figures | None = None

    @property
    def unconverged(self) -> list[str]:
        """The models of which some fit did not converge."""
        return [
            model
            for model, runs in self.comparison.runs.items()
            if any(run.convergence and not run.convergence.converged for run in runs)
        ]

    def to_dict(self) -> dict[str, Any]:
        return {
            "settings": dict(self.settings),
            "unconverged": self.unconverged,
            "scores": self.comparison.to_dict(),
            "chance_matches": dict(self.chance_matches),
            "pair_distances": dict(self.pair_distances),
            "real_marks": dict(self.real_marks),
            "second_prints": self.second_prints,
        }

    def to_markdown(self) -> str:
        blocks = ["# Validation", *self._opening(), "## Scores", *self.comparison._blocks()]
        if self.chance_matches:
            blocks += ["## Calibration", *self._calibration()]
            blocks += ["## Real marks against tread-mates", *self._real_marks()]
        else:
            blocks.append("The checks are left out: no sampled model has a fit on every fold.")
        if self.second_prints:
            blocks += ["## Second prints", *_second_prints(self.second_prints)]
        return "\n\n".join(map(_markdown, blocks))

    def _opening(self) -> Blocks:
        blocks: Blocks = [
            "{shoes:,} shoes, each held out once in {folds} folds, with the seed {seed} and soles "
            "of {length_mm:g} mm (shoemodel {version}).".format_map(self.settings)
        ]
        if not self.comparison.groups:
            blocks.append("No groups were given, so a left and its right count as independent.")
        if self.unconverged:
            blocks.append(
                Caution(
                    f"Some fits of {listed(self.unconverged)} did NOT converge, so their figures "
                    "are rough in every table. Run again with more draws."
                )
            )
        return blocks

    def _calibration(self) -> Blocks:
        columns: dict[str, Rows] = {}
        for check in (self.chance_matches, self.pair_distances):
            done = {model: one for model, one in check.items() if "left_out" not in one}
            # Every model's check holds the same figures for the uniform model.
            sides = {"uniform": next(iter(done.values()))["uniform"]} if done else {}
            sides |= {self._named(model): one["fitted"] for model, one in done.items()}
            for name, rows in sides.items():
                columns.setdefault(name, []).extend(rows)
        return [
            "Observed over predicted: chance matches of random marks, then pairs of accidentals "
            "by distance. Above 1, the model predicts too few. The 95% intervals are simultaneous "
            "within each of the two checks, and a ratio is bold if its interval leaves out 1.",
            _table("", columns, "simultaneous"),
            *_few_shoes(columns),
            *_left_out("Pair distances are", self.pair_distances.values()),
        ]

    def _real_marks(self) -> Blocks:
        if reasons := _left_out("This part is", self.real_marks.values()):
            return reasons
        first = next(iter(self.real_marks.values()))
        blocks: Blocks = [
            "Observed over predicted on {pairs:,} pairs of {shoes:,} shoes of {treads:,} treads, "
            "with pointwise 95% intervals. Each tread is checked with an effect estimated on the "
            "others. The last table is without it; there, other treads should give 1.".format_map(
                first
            )
        ]
        for title, sides in _REAL_MARKS.items():
            columns = {
                f"{self._named(model)}, {words}": figures[side]
                for model, figures in self.real_marks.items()
                for side, words in sides.items()
                if figures[side]
            }
            blocks.append(_table(title, columns, "interval"))
        if first["effect"] is None:
            blocks.append("These treads are too few to check each with the effect of the others.")
        return [*blocks, *_few_shoes({k: one["given"] for k, one in self.real_marks.items()})]

    def _named(self, model: str) -> str:
        return f"{model} (not converged)" if model in self.unconverged else model


def _second_prints(figures: Figures) -> Blocks:
    if reasons := _left_out("This part is", [figures]):
        return reasons
    columns = {label: _ratio_cells(one) for label, one in figures["selections"].items()}
    rows = zip(next(iter(columns.values())), *(x.values() for x in columns.values()), strict=True)
    blocks: Blocks = [
        "The likelihood ratio of {prints:,} second prints against their own shoes, and against "
        "{other_shoes:,} others of their treads, under the shipped fits and with no rate stated. "
        "Cllr is 0 for perfect ratios and 1 for useless ones.".format_map(figures),
        Table([["", *columns], *map(list, rows)]),
    ]
    if figures["in_training"]:
        text = (
            "The shipped fits were trained on {in_training:,} of these shoes, which flatters them."
        )
        blocks.append(Caution(text.format_map(figures)))
    return blocks


def _ratio_cells(figures: Figures) -> dict[str, str]:
    true, other, (low, high) = (
        figures["true_shoe"],
        figures["other_shoes"],
        figures["cllr_interval"],
    )
    share = "{misleading:,} of {comparisons:,}".format_map
    return {
        "Cllr, with its 95% interval": f"{figures['cllr']:.2f} ({span(low, high)})",
        "The same after the best recalibration": f"{figures['cllr_recalibrated']:.2f}",
        "True shoe: median log10 ratio": f"{true['log10_median']:.1f}",
        "True shoe: least log10 ratio": f"{true['log10_least']:.1f}",
        "True shoe below 1": share(true),
        "Other shoes above 1": share(other),
        "Other shoes: largest log10 ratio": f"{other['log10_largest']:.1f}",
        "Supported log10 ratios": span(*figures["log10_supported"]),
    }


def _table(title: str, columns: Mapping[str, Rows], interval: str) -> Table:
    def cell(row: Mapping[str, Any]) -> str:
        (low, high), ratio = row[interval], figure(row["ratio"], ".2f")
        return f"{f'**{ratio}**' if low > 1 or high < 1 else ratio} ({span(low, high)})"

    rows = zip(*columns.values(), strict=True)
    return Table([[title, *columns], *([row[0]["label"], *map(cell, row)] for row in rows)])


def _few_shoes(columns: Mapping[str, Rows]) -> Blocks:
    rows = [row for column in columns.values() for row in column]
    few = dict.fromkeys(row["label"] for row in rows if row["effective_shoes"] < FEW_SHOES)
    text = (
        f"Fewer than {FEW_SHOES} effective shoes carry these rows for some model, so their "
        f"intervals are likely to be too narrow: {', '.join(few)}."
    )
    return [text] if few else []


def _left_out(what: str, checks: Iterable[Figures]) -> Blocks:
    reasons = dict.fromkeys(one["left_out"] for one in checks if "left_out" in one)
    return [f"{what} left out. {reason}" for reason in reasons]


def _markdown(block: str | Table) -> str:
    if not isinstance(block, Table):
        return paragraph(f"**{block}**" if isinstance(block, Caution) else block)
    header, *rows = block.lines
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])

"""A match probability as text, in a notebook, and as a data frame."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from shoemodel.display import Block, Caution, Displayed, Title, data_frame, ends, numbers

if TYPE_CHECKING:
    import pandas as pd

_WITHHELD = (
    "No match probability is given, since it is no evidence against a shoe that does not match."
)
_FIGURES = ("log10_rmp", "log10_rmp_se", "log10_combined", "log10_without_tread_effect")


class MatchDisplay(Displayed):
    """For ``MatchProbability``, whose ``_rows`` hold its figures and assumptions in words."""

    def to_dataframe(self: Any) -> "pd.DataFrame":
        """A row for each fit, the leading one first.

        The columns are ``model``, ``kind``, the main ``log10_`` figures, ``reason``, ``marks`` and
        ``warnings``, and with a suspect ``paired`` and ``matches``. If that shoe fails the rule,
        the figures are NaN and the kind is ``withheld``.
        """
        found, rows = self.correspondence, []
        for one in self.under_each_fit:
            figures = numbers(one, *_FIGURES) | ends("log10_interval", one.log10_interval)
            row = {"model": one.fit.model, "kind": one.kind, **figures, "reason": one.reason}
            if self.suspect_fails_rule:
                row |= dict.fromkeys(figures, np.nan) | {"kind": "withheld", "reason": _WITHHELD}
            row["marks"] = self.marks
            row |= {"paired": found.paired, "matches": found.matches} if found else {}
            rows.append(row | {"warnings": " ".join(one.warnings)})
        return data_frame(rows)

    def __str__(self: Any) -> str:
        first = [textwrap.fill(self.correspondence.in_words, 100)] if self.correspondence else []
        if self.suspect_fails_rule:
            return "\n  ".join([*first, f"Rule: {self.rule_in_words}.", _WITHHELD])
        lines = [self._headline, *(f"  {name:<24}{value}" for name, value in self._rows.items())]
        last = [textwrap.fill(self.between_models, 100)] if self.beside else []
        return "\n\n".join([*first, "\n".join(lines), *last])

    @property
    def _headline(self: Any) -> str:
        return f"Random match probability: {self.figure}"

    def _blocks(self: Any) -> list[Block]:
        cautions = list(map(Caution, self.warnings))
        if self.suspect_fails_rule:
            rule = {"Rule": self.rule_in_words}
            return [Title(self.correspondence.in_words), Caution(_WITHHELD), *cautions, rule]
        return [
            self.correspondence.in_words if self.correspondence else "",
            Title(self._headline),
            *cautions,
            self._rows,
            self.between_models or " ".join(self.caveats),
        ]

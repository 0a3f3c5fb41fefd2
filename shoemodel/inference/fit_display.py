"""A fit in a notebook, and as a data frame."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Protocol

import numpy as np

from shoemodel.core.tread_effect import TreadEffect
from shoemodel.display import Block, Caution, Displayed, Table, Title, data_frame
from shoemodel.inference.diagnostics import Convergence, label_of
from shoemodel.inference.fitted import Fitted

if TYPE_CHECKING:
    import pandas as pd

_MOST_ELEMENTS = 4  # a longer variable gets one row
_MOST_ROWS = 40


class _Shown(Fitted, Protocol):
    @property
    def convergence(self) -> Convergence: ...

    @property
    def doubts(self) -> tuple[str, ...]: ...

    @property
    def priors(self) -> Mapping[str, str]: ...

    @property
    def credit(self) -> str: ...

    @property
    def tread_effect(self) -> TreadEffect | None: ...


class FitDisplay(Displayed):
    def to_dataframe(self: Fitted) -> "pd.DataFrame":
        """A row for each draw: ``chain``, ``draw``, and a column for each element, as ``w[3]``."""
        axes = np.meshgrid(self.posterior["chain"], self.posterior["draw"], indexing="ij")
        columns = {"chain": axes[0].ravel(), "draw": axes[1].ravel()}
        for name, values in self.parameters().items():
            columns |= _elements(name, values)
        return data_frame(columns)

    def _blocks(self: _Shown) -> list[Block]:
        sizes, draws, verdict = self.posterior.sizes, self.parameters(), self.convergence.verdict
        facts = {"Chains": f"{sizes['chain']:,}, of {sizes['draw']:,} draws each"}
        facts |= {
            name.capitalize(): str(self.settings[name])
            for name in ("shoes", "sampler", "seed")
            if name in self.settings
        }
        facts["Tread effect"] = str(self.tread_effect or "none")
        if self.credit:
            facts["Data"] = self.credit
        rows = [row for name, values in draws.items() for row in _summary(name, values)]
        priors = [[name, str(prior)] for name, prior in self.priors.items()]
        return [
            Title(f"Fit of {self.family.name!r}"),
            *map(Caution, self.doubts),
            "" if any(verdict in doubt for doubt in self.doubts) else verdict,
            facts,
            Table([["parameter", "mean", "sd", "95% interval"], *rows], _MOST_ROWS),
            Table([["parameter", "prior"], *priors], words=2) if priors else "",
            self.family.caveat(list(draws)),
        ]


def _elements(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """Under the names that the verdict uses."""
    return {label_of(name, index): values[:, *index] for index in np.ndindex(values.shape[1:])}


def _summary(name: str, values: np.ndarray) -> Iterator[list[str]]:
    if values[0].size > _MOST_ELEMENTS:
        ranges = (_span(x.min(), x.max()) for x in (values.mean(axis=0), values.std(axis=0)))
        yield [f"{name} (range over {values[0].size:,})", *ranges, ""]
        return
    for label, one in _elements(name, values).items():
        interval = _span(*np.quantile(one, [0.025, 0.975]))
        yield [label, f"{one.mean():.3g}", f"{one.std():.3g}", interval]


def _span(low: float, high: float) -> str:
    return f"{low:.3g} to {high:.3g}"

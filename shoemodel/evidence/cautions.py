"""What to check before relying on an average over shoes."""

from collections.abc import Iterable, Sequence

import numpy as np

from shoemodel.core.counts import CountDistribution
from shoemodel.errors import ConvergenceWarning, ShoemodelWarning, warn
from shoemodel.evidence.importance.average import Average
from shoemodel.inference.fit import Fit

_FEW_SHOES = 10
_NOTABLE_SE = 0.05
_NOTABLE_DRAWS_SE = 0.1


def effective_shoes(counts: CountDistribution, shares: np.ndarray) -> tuple[float, float]:
    """How many shoes' counts carry the answer, and the share from beyond the largest count."""
    each = shares / np.maximum(counts.weights * (counts.size + 1), 1e-300)
    seen, unseen = counts.shoes @ each**2, counts.unseen @ each
    return float(1 / (seen + unseen**2)), float(min(unseen, 1.0))


def cautions_about(
    result: Average, counts: CountDistribution | int | None, figure: str
) -> list[str]:
    cautions = []
    if isinstance(counts, CountDistribution):
        shoes, beyond = effective_shoes(counts, result.component_shares)
        if shoes < _FEW_SHOES:
            cautions.append(
                f"The {figure} rests on a few crowded shoes: in effect {shoes:.1f} of the "
                f"{counts.size:,} independent ones behind the fit, and {beyond:.0%} of it comes "
                f"from extrapolating beyond the largest count seen ({counts.largest:,}). See how "
                "it changes with a stated count (--count)."
            )
    if result.interval and result.value > result.interval[1] + 4 * result.se + 0.01:
        cautions.append(
            "The estimate lies outside its credible interval. It is a mean, and a few parameter "
            "values that make the marks far likelier carry it. Quote the estimate."
        )
    if result.se > _NOTABLE_SE:
        cautions.append(
            f"The Monte Carlo error is large, {result.se:.2f} in log10, and is itself uncertain. "
            "Compare several seeds."
        )
    if result.draws_se > _NOTABLE_DRAWS_SE:
        cautions.append(
            "A few of the fit's draws carry the answer, so another run of the same fit could move "
            f"it by {result.draws_se:.1f} or more in log10, most often upward. This happens with "
            "many marks where the training shoes had few accidentals."
        )
    return cautions


def raise_warnings(texts: Iterable[str], fits: Sequence[Fit]) -> None:
    doubts = tuple(doubt for fit in fits for doubt in fit.doubts)
    for text in texts:
        warn(text, ConvergenceWarning if text.startswith(doubts) else ShoemodelWarning)

"""An event's chance draw by draw, kept so that it can be averaged again with other weights."""

from dataclasses import dataclass

import numpy as np

LN10 = float(np.log(10))
_RUNS = 32


@dataclass(frozen=True, eq=False)
class ChancesByDraw:
    """All up to a constant factor. The draws are evenly spaced among the fit's."""

    rough: np.ndarray  # [draws]: the surrogate's chances, which have no noise
    draws: np.ndarray  # [shoes]: the draw that each sampled shoe came from
    chosen: np.ndarray  # [shoes]: how likely that draw was to be picked
    terms: np.ndarray  # [shoes]: the estimate is their mean

    def change(self, weights: np.ndarray) -> tuple[float, float]:
        """In log10, with its standard error. ``weights`` are those of all of the fit's draws.

        The surrogate is a control variate: its own change is summed over every draw, and the
        sampled shoes only correct it. The error covers those shoes and the finite draws.
        """
        count = len(self.rough)
        weights = weights[np.arange(count) * len(weights) // count]
        controls, own = self.rough[self.draws] / self.chosen, weights[self.draws]
        exact, of_draws = _log_ratio([weights * self.rough], [weights, self.rough])
        correction, of_shoes = _log_ratio(
            [own * self.terms, controls], [own * controls, self.terms]
        )
        # A shoe's part goes to its draw, and runs of neighbours allow for the chains' correlation.
        parts = of_draws + np.bincount(self.draws, of_shoes, count) * count / len(of_shoes)
        runs = [run.mean() for run in np.array_split(parts, min(count, _RUNS))]
        return (exact + correction) / LN10, float(np.std(runs, ddof=1) / len(runs) ** 0.5) / LN10


def _log_ratio(above: list[np.ndarray], below: list[np.ndarray]) -> tuple[float, np.ndarray]:
    """Of two products of means, and each term's part in its error, by the delta method."""
    signs, terms = np.repeat([1, -1], [len(above), len(below)]), np.array(above + below)
    means = terms.mean(axis=1)
    return float(signs @ np.log(means)), (signs / means) @ terms

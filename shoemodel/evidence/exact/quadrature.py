"""From a chance under Poisson counts to the chance under the count that is wanted.

If Q(z) is the chance when the count is Poisson with mean z, the chance with exactly N accidentals
is N! times the coefficient of z^N in exp(z) Q(z). Both that and the average over the population's
counts are weighted sums of Q at a few rates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from shoemodel.core.counts import COMPONENT_SHAPE, CountDistribution

_SMALL_RATE = 1e-6
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Component c has the chance ``Re sum(coefficients[c] * exp(log_scales) * Q(rates))``.

    ``rates`` and ``log_scales`` may have a row for each shoe.
    """

    rates: np.ndarray
    log_scales: np.ndarray
    coefficients: np.ndarray  # [components, rates]
    weights: np.ndarray  # of the components

    def components(self, log_chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each shoe's log scale, and its components' chances on that scale."""
        terms = log_chance + self.log_scales
        scale = np.maximum(terms.real.max(axis=1), -1e300)
        return scale, np.maximum((np.exp(terms - scale[:, None]) @ self.coefficients.T).real, 0)

    def log_total(self, log_chance: np.ndarray) -> np.ndarray:
        scale, components = self.components(log_chance)
        return scale + np.log(components @ self.weights + 1e-300)

    def pruned(self, log_chance: np.ndarray, weights: np.ndarray) -> "Quadrature":
        """Without the rates that add nothing to one typical shoe under any row of ``weights``."""
        terms = (log_chance + self.log_scales).real
        sizes = (weights @ np.abs(self.coefficients)) * np.exp(terms - terms.max())
        kept = (sizes > _NEGLIGIBLE * sizes.sum(axis=1, keepdims=True)).any(axis=0)
        kept[:2] = kept[:2].any()  # a difference quotient needs both its ends
        return replace(
            self,
            rates=self.rates[kept],
            log_scales=self.log_scales[kept],
            coefficients=self.coefficients[:, kept],
        )


def for_count(count: int, log_chance: Callable[[np.ndarray], np.ndarray]) -> Quadrature:
    """Cauchy's integral by the trapezoid rule, on the circle through a typical shoe's saddle.

    There the terms of exp(z) Q(z), all positive, peak at z^N, so nothing cancels. With L points
    the rule adds only the terms L away, and L is over ten standard deviations.
    """
    low, high = _log_rate_limits(count)
    for _ in range(3):
        log_rates = np.linspace(low, high, 24)
        table = Saddles.at(log_rates, log_chance)
        above = int(np.clip(np.sum(table.peaks < count + 0.5), 1, len(log_rates) - 1))
        low, high = log_rates[above - 1 : above + 1]
    circle = _circles(np.array([count]), np.array([high]), table.spreads[above : above + 1])
    return replace(circle, rates=circle.rates[0], log_scales=circle.log_scales[0])


@dataclass(frozen=True, eq=False)
class Saddles:
    """For one typical shoe and a range of rates z: the terms of exp(z) Q(z), as a distribution."""

    log_rates: np.ndarray
    log_sums: np.ndarray
    peaks: np.ndarray  # the mean power of z
    spreads: np.ndarray  # its sd

    @classmethod
    def at(cls, log_rates: np.ndarray, log_chance: Callable[[np.ndarray], np.ndarray]) -> "Saddles":
        rates = np.exp(log_rates[:, None] + [-1e-3, 0, 1e-3])
        before, at, after = (log_chance(rates.ravel()).reshape(-1, 3) + rates).T
        spreads = np.sqrt(np.clip((after + before - 2 * at) / 1e-6, 0, None))
        return cls(log_rates, at, (after - before) / 2e-3, spreads)

    @classmethod
    def up_to(cls, count: int, log_chance: Callable[[np.ndarray], np.ndarray]) -> "Saddles":
        """Finely enough spaced to interpolate for every count up to this one."""
        return cls.at(np.linspace(*_log_rate_limits(count), 256), log_chance)

    def for_counts(self, counts: np.ndarray) -> Quadrature:
        """As ``for_count``, with a count and a circle for each shoe."""
        places = self._places(counts)
        log_rates, spreads = (_between(row, places) for row in (self.log_rates, self.spreads))
        return _circles(counts, log_rates, spreads)

    def rough_log_chances(self, counts: np.ndarray) -> np.ndarray:
        """The saddle-point approximation of the typical shoe's chance with each count."""
        places = self._places(counts)
        row = np.round(places).astype(int)
        log_rates, spreads = self.log_rates[row], self.spreads[row]
        # The nearest row's terms peak a little away from the count, and fall off as a normal.
        missed = (self.peaks[row] - counts) ** 2 / (1 + spreads**2) / 2
        width = np.log1p(2 * np.pi * spreads**2) / 2
        return gammaln(counts + 1) + self.log_sums[row] - counts * log_rates - missed - width

    def _places(self, counts: np.ndarray) -> np.ndarray:
        log_peaks = np.log(np.maximum.accumulate(np.maximum(self.peaks, 1e-9)))
        return np.interp(np.log(counts + 0.5), log_peaks, np.arange(len(log_peaks)))


def _between(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.interp(places, np.arange(len(values)), values)


def _log_rate_limits(count: int) -> tuple[float, float]:
    return np.log(1e-2), np.log(1e3 * (count + 1))


def _circles(counts: np.ndarray, log_radii: np.ndarray, spreads: np.ndarray) -> Quadrature:
    """A row for each circle. Those that need fewer points are padded with points of no weight."""
    counts, log_radii, spreads = counts[:, None], log_radii[:, None], spreads[:, None]
    points = 2 * (5 * spreads + 6).astype(int) + 1
    angles = 2 * np.pi * np.arange(points.max() // 2 + 1) / points
    needed = (angles < np.pi) & (spreads**2 * (1 - np.cos(angles)) < 30)
    angles, needed = (values[:, needed.any(axis=0)] for values in (angles * needed, needed))
    log_rates = log_radii + 1j * angles
    # Each point but the first stands for its mirror image too.
    log_weights = np.where(needed, np.log(np.where(angles > 0, 2.0, 1.0) / points), -np.inf)
    log_scales = log_weights + gammaln(counts + 1) + np.exp(log_rates) - counts * log_rates
    return Quadrature(np.exp(log_rates), log_scales, np.ones((1, angles.shape[1])), np.ones(1))


def for_population(counts: CountDistribution, marks: int) -> Quadrature:
    """A component is 1 plus a Poisson count with a Gamma rate, so its chance is E[Q + Q'].

    Integration by parts moves the derivative onto the Gamma density, and the trapezoid rule in
    the log rate is then accurate to about 1e-5.
    """
    shape, means = COMPONENT_SHAPE, counts.rungs[2:, None] - 1
    step = 1.25 / np.sqrt(shape + marks)
    top = 2.5 * means.max() * (1 + marks / shape)
    rates = np.exp(np.arange(np.log(0.25), np.log(top), step))
    scaled = shape * rates / means
    density = step * np.exp(shape * np.log(scaled) - scaled - gammaln(shape))
    coefficients = np.zeros((len(counts.rungs), len(rates) + 2))
    coefficients[2:, 2:] = density * (1 + shape / means - (shape - 1) / rates)
    # The first two rungs hold exactly 0 and 1 accidentals: Q and Q + Q' at a rate of 0.
    coefficients[:2, :2] = np.array([[1, 0], [1 - 1 / _SMALL_RATE, 1 / _SMALL_RATE]])
    scales = counts.weights @ np.abs(coefficients) + 1e-250
    rates = np.concatenate([[_SMALL_RATE, 2 * _SMALL_RATE], rates])
    return Quadrature(rates, np.log(scales), coefficients / scales, counts.weights)

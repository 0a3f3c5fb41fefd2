"""From a chance under Poisson counts to the chance under the count that is wanted.

If Q(z) is the chance when the count is Poisson with mean z, the chance with exactly N accidentals
is N! times the coefficient of z^N in exp(z) Q(z). Both that and the average over the population's
counts are weighted sums of Q at a few rates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from shoemodel.model.counts import COMPONENT_SHAPE, CountDistribution

_SMALL_RATE = 1e-6
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Component c has the chance ``Re sum(coefficients[c] * exp(log_scales) * Q(rates))``."""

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
    low, high = np.log(1e-2), np.log(1e3 * (count + 1))
    for _ in range(3):
        log_rates = np.linspace(low, high, 24)
        rates = np.exp(log_rates[:, None] + [-1e-3, 0, 1e-3])
        before, at, after = (log_chance(rates.ravel()).reshape(-1, 3) + rates).T
        above = int(np.clip(np.sum((after - before) / 2e-3 < count + 0.5), 1, len(rates) - 1))
        low, high = log_rates[above - 1 : above + 1]
    spread = np.sqrt(np.clip((after + before - 2 * at)[above] / 1e-6, 0, None))
    points = 2 * int(5 * spread + 6) + 1
    angles = 2 * np.pi * np.arange(points // 2 + 1) / points
    angles = angles[spread**2 * (1 - np.cos(angles)) < 30]
    log_rates = high + 1j * angles
    # Each point but the first stands for its mirror image too.
    coefficients = np.where(angles > 0, 2.0, 1.0)[None] / points
    log_scales = gammaln(count + 1) + np.exp(log_rates) - count * log_rates
    return Quadrature(np.exp(log_rates), log_scales, coefficients, np.ones(1))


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

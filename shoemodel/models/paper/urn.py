"""One shoe's density with scores, as a Polya urn that takes its accidentals in turn.

With ``t = u g / (1 + u g)``, the joint density of x, Z and log u is::

    prod_a (1 + u g)^-q / Gamma(N) * prod_n  k(x_n - Z_n) t(Z_n) (q + earlier accidentals in Z_n)

Drawing each Z in proportion to its factor gives an unbiased estimate of the sum over Z. Sharing
each accidental among its cells in that proportion gives an approximation with no noise, which is
exact where no more than two accidentals can meet. The last axis of an array runs over draws.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln, gammaln

from shoemodel.core.intensity import Draws
from shoemodel.core.kernel import two_sided
from shoemodel.models.paper.observations import Observations

_LEAST_SHAPE = 0.1  # below this, a gamma variate can round to 0


class Columns(NamedTuple):
    """The parameters, with a column for each draw."""

    w: np.ndarray  # [regions, draws]
    phi: np.ndarray  # [shapes, draws]
    q: np.ndarray  # [draws]
    kernel: np.ndarray  # [window, draws]

    @classmethod
    def of(cls, draws: Draws) -> "Columns":
        ones = np.ones((len(draws["q"]), 1))
        along, across = (two_sided(draws.get(name, ones).T) for name in ("kappa_v", "kappa_h"))
        kernel = (along[:, None] * across[None]).reshape(-1, len(ones))
        w, phi = (np.ascontiguousarray(draws.get(name, ones).T) for name in ("w", "phi"))
        return cls(w, phi, np.asarray(draws["q"]), kernel)

    def at(self, chosen: np.ndarray) -> "Columns":
        return Columns(*(values.take(chosen, axis=-1) for values in self))


class BetaPrime(NamedTuple):
    """A law for u, under which ``u / scale`` is a ratio of gamma variates with these shapes."""

    accidentals: int
    shape: np.ndarray
    scale: np.ndarray

    def at(self, chosen: np.ndarray) -> "BetaPrime":
        return BetaPrime(self.accidentals, self.shape[chosen], self.scale[chosen])

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return (
            self.scale * rng.gamma(self.accidentals, size=len(self.shape)) / rng.gamma(self.shape)
        )

    def log_density_of_log(self, u: np.ndarray) -> np.ndarray:
        ratio, (count, shape, _) = u / self.scale, self
        return count * np.log(ratio) - (count + shape) * np.log1p(ratio) - betaln(count, shape)


class Urn(NamedTuple):
    """One shoe. Its kinds of cell are those that it has, and a last one for outside the support."""

    regions: np.ndarray  # [kinds]
    shapes: np.ndarray  # [kinds]
    sizes: np.ndarray  # [kinds], how many cells
    kinds: np.ndarray  # [cells], of those that an accidental can have come from
    windows: np.ndarray  # [accidentals, window], indices of those cells

    @classmethod
    def of(cls, observed: Observations) -> "Urn":
        sizes = observed.cells[0]
        present = np.flatnonzero(sizes)
        kinds = np.empty(observed.window_ids.max() + 1, int)
        kinds[observed.window_ids] = np.searchsorted(present, observed.window_kinds)
        regions, shapes = np.unravel_index(present, sizes.shape)
        by_kind = (np.append(part, 0) for part in (regions, shapes, sizes[regions, shapes]))
        return cls._make([*by_kind, kinds, observed.window_ids])

    def approximate(self, columns: Columns) -> tuple[np.ndarray, BetaPrime]:
        """``log p(x)`` with no noise, and the approximate posterior of u that gave it."""
        count, q, g = len(self.windows), columns.q, self.g(columns)
        u = count / (q * (self.sizes @ g))  # the mode, were all cells alike
        log_joint, t, arisen = self._fill(columns, np.multiply(u, g, out=g), None)
        # As u is multiplied by s, each cell contributes (1 + (s - 1) t)^-(q + C). Cells that are
        # all alike, with the same sums of t and t^2, would give a beta prime.
        first = q * (self.sizes @ t) + np.einsum("cd,cd->d", arisen, t[self.kinds])
        t *= t
        second = q * (self.sizes @ t) + np.einsum("cd,cd->d", arisen, t[self.kinds])
        shape = np.maximum(first**2 / second - count, _LEAST_SHAPE)
        law = BetaPrime(count, shape, u * (first / second - 1))
        return log_joint - law.log_density_of_log(u), law

    def log_weights(self, rng: np.random.Generator, columns: Columns, law: BetaPrime) -> np.ndarray:
        """Logs of unbiased estimates of ``p(x)``, each from one proposal of u and Z."""
        u, g = law.sample(rng), self.g(columns)
        return self._fill(columns, np.multiply(u, g, out=g), rng)[0] - law.log_density_of_log(u)

    def g(self, columns: Columns) -> np.ndarray:
        g = columns.w[self.regions]
        g *= columns.phi[self.shapes]
        g[-1] = 0
        return g

    def _fill(
        self, columns: Columns, ug: np.ndarray, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-density of x and log u, t by kind and C by cell. With no rng, Z is shared.

        It overwrites ``ug``: fresh arrays of that size would double the time.
        """
        q, each = columns.q, np.arange(len(columns.q))
        spare = 1 + ug
        t = np.divide(ug, spare, out=ug)
        log_joint = -q * (self.sizes @ np.log(spare, out=spare)) - gammaln(len(self.windows))
        arisen = np.zeros((len(self.kinds), len(q)))
        for window, kinds in zip(self.windows, self.kinds[self.windows], strict=True):
            before = arisen[window]
            chances = (q + before) * t[kinds] * columns.kernel
            total = chances.sum(axis=0)
            log_joint += np.log(total)
            if rng is None:
                arisen[window] = before + chances / total
            else:
                running = chances.cumsum(axis=0)
                chosen = (running < (1 - rng.random(len(q))) * running[-1]).sum(axis=0)
                arisen[window[chosen], each] += 1
        return log_joint, t, arisen

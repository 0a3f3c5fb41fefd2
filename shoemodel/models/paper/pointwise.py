"""Each shoe's density at every draw, for the paper's model with scores.

The urn's approximation follows the density from draw to draw with no noise. Unbiased estimates at
a few pilot draws give its offset, and their scatter about that offset bounds the error that is
left. Where that is large, and sampling at every draw would do better, that is done instead.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from shoemodel.core.family import ShoeLikelihood
from shoemodel.core.intensity import Draws
from shoemodel.data.shoes import Shoes
from shoemodel.models.paper.observations import observe
from shoemodel.models.paper.urn import BetaPrime, Columns, Urn
from shoemodel.models.paper.variants import Variant

_PILOTS = 16
_AIM = 0.1  # for the error in a log-density
# Particles for each pilot, and the error at which to stop. The slow stages allow more, since only
# crowded shoes reach them, whose densities vary far more than that between draws.
_STAGES = {16: _AIM, 64: _AIM, 256: 2.5 * _AIM, 1024: 0.0}
_MOST_VISITS = 4_000_000  # accidentals times particles times draws, when every draw is sampled
_BATCH = 128  # columns at a time, so that a shoe's arrays stay in the cache
_ANCHORED = "a Polya urn approximation, anchored by importance sampling"
_SAMPLED = "sequential importance sampling at every draw"


def shoe_likelihoods(
    variant: Variant, draws: Draws, shoes: Shoes, seed: int
) -> Iterator[ShoeLikelihood]:
    columns = Columns.of(draws)
    for number, shoe in enumerate(shoes):
        rng = np.random.default_rng([seed, int(shoe.fingerprint, 16)])
        yield _shoe_likelihood(rng, Urn.of(observe(shoes.select([number]), variant)), columns)


def _shoe_likelihood(rng: np.random.Generator, urn: Urn, columns: Columns) -> ShoeLikelihood:
    total, count = len(columns.q), len(urn.windows)
    everyone = np.arange(total)
    parts, laws = zip(*(urn.approximate(columns.at(b)) for b in _batches(everyone)), strict=True)
    smooth = np.concatenate(parts)
    law = BetaPrime(count, *np.concatenate([(law.shape, law.scale) for law in laws], axis=1))

    def sampled(chosen: np.ndarray, particles: int) -> tuple[np.ndarray, float]:
        """The log-density at the chosen draws, and the root mean square of its errors."""
        batches = _batches(chosen.repeat(particles))
        logs = np.concatenate([urn.log_weights(rng, columns.at(b), law.at(b)) for b in batches])
        logs = logs.reshape(len(chosen), particles)
        means = logsumexp(logs, axis=1) - np.log(particles)
        variances = np.exp(logs - means[:, None]).var(axis=1, ddof=1) / particles
        return means, float(np.sqrt(variances.mean()))

    # The approximation's error depends mostly on q, so the pilots span it, out to its extremes.
    pilots = np.argsort(columns.q)[np.linspace(0, total - 1, _PILOTS).round().astype(int)]
    for particles, enough in _STAGES.items():
        estimates, error = sampled(pilots, particles)
        offsets = estimates - smooth[pilots]
        noise = float(offsets.std(ddof=1) * np.sqrt(1 + 1 / _PILOTS))
        if noise <= enough or error < noise / 3:  # or the approximation itself is at fault
            break
    affordable = min(_MOST_VISITS // (total * (count + 10)), max(_STAGES))
    variance = error**2 * particles  # of one particle's weight
    if noise > _AIM and affordable >= min(_STAGES) and variance / affordable < noise**2 / 2:
        needed = int(np.clip(variance / _AIM**2, min(_STAGES), affordable))
        return ShoeLikelihood(*sampled(everyone, needed), _SAMPLED)
    return ShoeLikelihood(smooth + np.median(offsets), noise, _ANCHORED)


def _batches(indices: np.ndarray) -> list[np.ndarray]:
    return np.split(indices, range(_BATCH, len(indices), _BATCH))

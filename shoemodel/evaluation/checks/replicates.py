"""The simulated shoes that a predictive check sets beside each real one."""

import hashlib

import numpy as np

from shoemodel.core.support import check_grid
from shoemodel.data.frame import Mask, Points
from shoemodel.data.shoes import Shoe, Shoes
from shoemodel.errors import InputError
from shoemodel.inference.fit import Fit


class UniformReplicates:
    """Accidentals spread evenly over a support."""

    name = "uniform"

    def __init__(self, support: Mask) -> None:
        self.corners = np.argwhere(support)[:, ::-1]

    def __call__(self, rng: np.random.Generator, shoe: Shoe, soles: int, points: int) -> Points:
        cells = rng.integers(len(self.corners), size=(soles, points))
        return self.corners[cells] + 1 - rng.random((soles, points, 2))


class FitReplicates:
    """Accidentals from a fit's posterior predictive."""

    def __init__(self, fit: Fit) -> None:
        self.name = fit.model + " (approximate draws)" * fit.convergence.approximate
        self.fit = fit

    def __call__(self, rng: np.random.Generator, shoe: Shoe, soles: int, points: int) -> Points:
        """``[soles, points, 2]``, given the shoe's contact and count but not its accidentals."""
        counts = np.full(soles, len(shoe.accidentals))
        return np.stack(list(self.fit.simulate(rng, self.fit.sole(shoe.contact), counts, points)))


Replicates = FitReplicates | UniformReplicates


def replicates_for(fit: Fit, shoes: Shoes) -> list[Replicates]:
    """Simulators of the fit and of the uniform model on its support, once both suit the shoes."""
    if not isinstance(fit, Fit) or not isinstance(shoes, Shoes):
        raise InputError(
            f"A check needs a Fit and Shoes, not {type(fit).__name__} and {type(shoes).__name__}. "
            "Read files with load_fit and load_shoes."
        )
    for shoe in shoes:
        check_grid(shoe.contact, fit.support, f"Shoe {shoe.name}")
    fit.warn_if_unconverged()
    fit.warn_if_trained_on(shoes)
    return [FitReplicates(fit), UniformReplicates(fit.support)]


def streams(seed: int, shoe: Shoe, count: int) -> list[np.random.Generator]:
    """Generators that depend on the shoe's name, not on its accidentals or its place in a set."""
    name = hashlib.sha256(shoe.name.encode(errors="backslashreplace")).digest()
    return np.random.default_rng([seed, int.from_bytes(name[:16])]).spawn(count)

"""The interface of a model. Code outside ``models`` sees a model through this alone."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import jax
import numpy as np

from shoemodel.core.intensity import TYPICAL_COUNT, Array, Draw, Draws, Intensity, Sole
from shoemodel.core.priors import JointPrior
from shoemodel.core.sampler import Sampler
from shoemodel.core.shapes import shape_codes
from shoemodel.data.frame import Mask
from shoemodel.data.shoes import Shoes
from shoemodel.errors import InputError


class Family(ABC):
    """A model's specification: a frozen dataclass of plain values, so static under ``jit``.

    ``variables`` below are those of one fit, since an older fit may lack some.
    """

    name: str
    held_out_draws: ClassVar[int] = 1000  # how many posterior draws a score takes by default

    @property
    @abstractmethod
    def reach(self) -> int:
        """How many cells an accidental can move from where it arose."""

    @property
    @abstractmethod
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        """The names of the axes of each variable that a fit stores."""

    @abstractmethod
    def intensity(self, draw: Draw, sole: Sole, count: Array = TYPICAL_COUNT) -> Intensity:
        """The law of a shoe with ``count`` accidentals. Pure JAX."""

    @abstractmethod
    def prior(self, priors: Any, support: Mask) -> JointPrior:
        """The user's ``priors``, checked. None stands for the defaults."""

    @abstractmethod
    def sampler(self, name: str, prior: JointPrior, support: Mask) -> Sampler:
        """Import it here: BlackJAX is slow to load, and starts JAX."""

    @abstractmethod
    def held_out(self, draws: Draws, shoes: Shoes, seed: int) -> np.ndarray:
        """``[shoes, draws]``: logs of unbiased estimates of ``p(x | N, draw)``, per cell area."""

    @abstractmethod
    def caveat(self, variables: Collection[str]) -> str:
        """What the model is known to get wrong on real shoes, for the reader of a report."""

    def sole(self, contact: Mask, support: Mask, visible: Mask | None = None) -> Sole:
        """On the host: what ``intensity`` reads of a contact surface."""
        return Sole(np.asarray(contact, bool), support, np.asarray(shape_codes(contact)), visible)

    def reads_count(self, variables: Collection[str]) -> bool:
        """Whether where a shoe's accidentals fall depends on how many it has."""
        return False

    def stored(self, values: Draw) -> dict[str, jax.Array]:
        """The variables that a fit stores, from those that the priors are on."""
        return dict(values)

    def shape_weights(self, draws: Draws) -> tuple[np.ndarray, str] | None:
        """For a picture: ``[draws, 32]`` and its label, if the model weighs shape codes."""
        return None

    def spatial_factor(self, draws: Draws, support: Mask) -> tuple[np.ndarray, np.ndarray] | None:
        """For a picture: ``[draws, regions]`` and each cell's region, if the model has regions."""
        return None

    def log_density(self, prior: JointPrior, shoes: Shoes) -> Any:
        """The posterior's log-density, for samplers of the user's own."""
        raise InputError(f"log_density serves the paper's model and its variants, not {self.name}.")

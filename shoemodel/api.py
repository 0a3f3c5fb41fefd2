"""The front door: a model, joined to its sampler."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

from shoemodel.core.family import Family
from shoemodel.data.files.atomic import PathLike
from shoemodel.data.shoes import Shoes
from shoemodel.errors import require_integer, require_seed
from shoemodel.inference.fit import Fit
from shoemodel.inference.fitting import fit_model, prior_fit
from shoemodel.inference.options import DEFAULTS, MAX_SWEEPS, FitOptions
from shoemodel.models.registry import DEFAULT_MODEL, family_named

if TYPE_CHECKING:
    from shoemodel.models import LogDensity

MAX_REACH = 10


@dataclass(frozen=True)
class Model:
    """A model of where accidentals fall.

    Args:
        name: ``full`` (the paper's), ``no-scores``, ``no-kernel``, ``no-scores-kernel``, ``no-w``,
            ``no-phi`` or ``clustered``.
        priors: ``Priors``, or ``ClusteredPriors`` for ``clustered``. None gives the defaults.
        block: The side, in cells, of the squares on which w is constant. The paper's is 10.
        reach: How many cells the kernel can move an accidental. The paper's is 3.

    The size of the grid is that of the shoes.
    """

    name: str = DEFAULT_MODEL
    _: KW_ONLY
    priors: Any = None
    block: int | None = None
    reach: int | None = None

    def __post_init__(self) -> None:
        self.family  # noqa: B018  (refuses a wrong name or size now, not at the first fit)

    @property
    def family(self) -> Family:
        """The specification, which a fit carries with it."""
        options = {}
        if self.block is not None:
            options["block"] = require_integer("block", self.block, 1)
        if self.reach is not None:
            options["kernel_reach"] = require_integer("reach", self.reach, 0, MAX_REACH)
        return family_named(self.name, **options)

    def fit(
        self,
        shoes: Shoes,
        *,
        sampler: str = DEFAULTS.sampler,
        chains: int = DEFAULTS.chains,
        warmup: int | None = None,
        draws: int | None = None,
        max_draws: int | None = None,
        seed: int = DEFAULTS.seed,
        precision: str = DEFAULTS.precision,
        progress: bool = True,
        checkpoint: PathLike | None = None,
        empty_examined: bool = DEFAULTS.empty_examined,
    ) -> Fit:
        """Draw from the posterior.

        Args:
            sampler: ``tuned``, or ``published`` for the paper's own sweep.
            chains: How many chains to run. They spread over JAX's devices.
            warmup: Sweeps of each chain to discard. None gives the sampler's default.
            draws: Sweeps of each chain to keep. None runs until the chains have converged.
            max_draws: The cap on such a run. None gives the sampler's default.
            seed: The same seed, data and settings give the same draws on the same machine.
            precision: ``float64``, or ``float32``, which TPUs need.
            progress: Whether to show a progress bar on standard error.
            checkpoint: A file to save progress in, and to resume from if it exists. It stays
                when the run ends.
            empty_examined: Whether shoes with no accidentals were examined, and so count as zeros
                in the distribution of counts.
        """
        options = FitOptions(
            sampler=sampler,
            chains=chains,
            warmup=warmup,
            draws=draws,
            max_draws=max_draws,
            seed=seed,
            precision=precision,
            empty_examined=empty_examined,
        )
        return fit_model(self.family, self.priors, shoes, options, progress, checkpoint)

    def log_density(self, shoes: Shoes) -> "LogDensity":
        """The augmented posterior's log-density, for ``jit``, ``vmap`` and ``grad``."""
        return self.family.log_density(self.family.prior(self.priors, shoes.support), shoes)

    def prior_predictive(self, shoes: Shoes, *, draws: int = 200, seed: int = 0) -> Fit:
        """Draws of the priors as a fit, to simulate and plot from. Using it warns that it is one.

        Only the support and the distribution of counts come from ``shoes``.
        """
        draws = require_integer("draws", draws, 1, MAX_SWEEPS)
        return prior_fit(self.family, self.priors, shoes, draws, require_seed(seed))

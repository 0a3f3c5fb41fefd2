from .clustered.priors import ClusteredPriors as ClusteredPriors
from .custom.family import Custom as Custom
from .paper.likelihood import Latents as Latents
from .paper.likelihood import Parameters as Parameters
from .paper.likelihood import log_likelihood as log_likelihood
from .paper.log_density import LogDensity as LogDensity
from .paper.priors import Priors as Priors
from .paper.priors import smoothing_prior as smoothing_prior

"""What one trace of the user's function on a grid shows, and keeps.

A fit answers from this trace and never calls the function again. So editing a global that the
function reads cannot change a fit that is already made.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from numpyro import handlers

from shoemodel.core.fingerprint import fingerprint_of
from shoemodel.core.intensity import Draw, Draws, Sole
from shoemodel.core.precision import in_float64
from shoemodel.inference.diagnostics import label_of
from shoemodel.models.custom.dependence import dependences, fingerprint_of_outputs
from shoemodel.models.custom.function import Function, Returned, of_the_tread
from shoemodel.models.custom.prior import FunctionPrior

_TRIALS = 3
_MOST_DERIVED = 1000  # elements in a deterministic site that a fit stores


@dataclass(frozen=True, eq=False)
class Traced:
    sole: Sole  # a made-up one
    other: Sole  # a second
    trace: ClosedJaxpr  # from the parameters and a sole to ``Returned``, in float64
    fingerprint: str
    trials: list[Draws]  # plausible values, at which a fault may show. None can rule one out.
    shapes: dict[str, tuple[int, ...]]  # of all that a fit stores
    constants: frozenset[str]
    shared_parts: frozenset[int]  # the leaves of a sole that the prior or the kernel can read

    @classmethod
    @in_float64
    def of(cls, function: Function, sole: Sole, other: Sole) -> "Traced":
        prior = FunctionPrior.of(function, sole)
        centre, spread = prior.centre_and_spread
        noise = np.random.default_rng(0).normal(size=(_TRIALS, len(centre)))
        positions = centre + np.minimum(spread, 1.0) * noise / 2

        @jax.jit
        def run(position: jax.Array, sole: Sole) -> tuple[Draw, jax.Array, Returned]:
            here = FunctionPrior(prior.fingerprint, function, sole, prior.shapes, {}, False)
            values = here.constrain(position)
            sites = values | derived_sites(function, values, sole)
            return sites, here.unconstrained_log_prob(position), function.at(values, sole)

        runs = [jax.device_get(run(at, sole)) for at in positions]
        for _, density, returned in runs:
            function.check(returned, sole.support, "a trial sole")
            if not np.isfinite(density):
                raise function.error("has a prior with no finite density. Check its arguments.")
        found = dependences(jax.make_jaxpr(run)(positions[0], sole))
        parts = [frozenset(number - 1 for number in one.inputs - {0}) for one in found]
        by_site, by_prior, by_returned = jax.tree.unflatten(jax.tree.structure(runs[0]), parts)
        sites = {name: np.array([one[0][name] for one in runs], float) for name in by_site}
        # A derived site is stored if it is the same on every sole, as a parameter is.
        sites = {
            name: values
            for name, values in sites.items()
            if name in prior.shapes
            or (
                values[0].size <= _MOST_DERIVED
                and not by_site[name] & of_the_tread(sole)
                and not np.isnan(values).any()
            )
        }
        trials = [{name: sites[name][trial] for name in prior.shapes} for trial in range(_TRIALS)]
        traced = jax.make_jaxpr(lambda *inputs: function.at(*inputs))(trials[0], sole)
        # The trace would share the arrays that the function closes over.
        traced = ClosedJaxpr(traced.jaxpr, [np.array(const) for const in traced.consts])
        covariates = b"".join(map(bytes, map(np.ravel, jax.tree.leaves([sole, other]))))
        names = repr(sorted(sites)).encode()
        return cls(
            sole=sole,
            other=other,
            trace=traced,
            fingerprint=hashlib.sha256(
                fingerprint_of(traced).encode() + names + covariates
            ).hexdigest(),
            trials=trials,
            shapes={name: values.shape[1:] for name, values in sites.items()},
            constants=frozenset(
                label_of(name, index)
                for name, values in sites.items()
                for index, spread in np.ndenumerate(np.ptp(values, axis=0))
                if name not in prior.shapes or spread <= 1e-14 * abs(values[0][index])
            ),
            shared_parts=by_prior.union(*by_returned[1:], *map(by_site.get, prior.shapes)),
        )

    @property
    def reach(self) -> int:
        return int(self.trace.out_avals[1].shape[0]) - 1

    @cached_property
    def weights_fingerprint(self) -> str:
        """The same for functions that differ only in their priors, under one version of JAX."""
        return fingerprint_of_outputs(self.trace)

    def shares_its_parameters_with(self, sole: Sole) -> bool:
        """Whether the prior and the kernel are sure to be the same on it as on the made-up sole."""
        own, others = (jax.tree.leaves(one._replace(visible=None)) for one in (self.sole, sole))
        return all(np.array_equal(own[part], others[part]) for part in self.shared_parts)

    def __call__(self, draw: Draw, sole: Sole) -> Returned:
        inputs = {name: draw[name] for name in self.trials[0]}, sole._replace(visible=None)
        return Returned(*jaxpr_as_fun(self.trace)(*jax.tree.leaves(inputs)))


def derived_sites(function: Function, values: Draw, sole: Sole) -> dict[str, jax.Array]:
    with handlers.block(), handlers.trace() as sites, handlers.substitute(data=values):
        function(sole)
    return {name: site["value"] for name, site in sites.items() if site["type"] == "deterministic"}

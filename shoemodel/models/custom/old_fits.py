"""Judging a stored fit whose shortcut was chosen by trial, as up to release 0.7.0.

Those releases took the most compact layout that gave every cell its weight at three trial values
of the parameters. A fit holds no shoes, so the choice is made again on the made-up soles.
"""

import jax
import jax.numpy as jnp
import numpy as np

from shoemodel.core.intensity import Draw, Draws
from shoemodel.core.precision import in_float64
from shoemodel.models.custom.likelihood import Layout, lay_out, parts_read
from shoemodel.models.custom.traced import Traced

_ROUNDING = 1e-5  # of a log-weight, in a fit that may have been in float32


@in_float64
def took_a_wrong_shortcut(traced: Traced, draws: Draws) -> bool:
    """Whether the layout that passes at the trial values gives other weights at these draws."""
    soles, parts = [traced.sole, traced.other], parts_read(traced)
    trials = jax.tree.map(lambda *values: np.stack(values), *traced.trials)
    values = {name: np.concatenate([trials[name], draws[name]]) for name in trials}

    def log_weights(layout: Layout) -> np.ndarray:
        kind_of, places, sheets = lay_out(layout, soles, parts)

        def at(draw: Draw) -> jax.Array:
            on_sheets = jax.vmap(lambda sheet: traced(draw, sheet).log_weights)(sheets)
            return jnp.ravel(on_sheets)[places[kind_of].ravel()]

        return np.asarray(jax.lax.map(at, values))

    truth = log_weights(Layout.WHOLE_SOLES)
    for layout in map(Layout, range(Layout.proved_for(traced))):
        agree = np.isclose(log_weights(layout), truth, _ROUNDING, _ROUNDING, True).all(axis=1)
        if agree[: len(traced.trials)].all():
            return not agree.all()
    return False

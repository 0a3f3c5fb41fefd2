"""Shape codes: the pattern of contact in a cell and its four neighbours."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

SHAPES = 32

# Indexed [row, column] with rows upward: below 1, left 2, itself 4, right 8, above 16.
SHAPE_BITS = ((0, 1, 0), (2, 4, 8), (0, 16, 0))
SHAPE_NAMES = tuple(
    "+".join(
        name
        for bit, name in enumerate(("below", "left", "itself", "right", "above"))
        if code >> bit & 1
    )
    or "none"
    for code in range(SHAPES)
)


@jax.jit
def shape_codes(contact: ArrayLike) -> jax.Array:
    """The code, 0 to 31, of every cell of ``[..., rows, columns]``. Off the grid is no contact."""
    surfaces = jnp.asarray(contact).astype(jnp.float32)
    images = surfaces.reshape(-1, 1, *surfaces.shape[-2:])
    bits = jnp.array(SHAPE_BITS, jnp.float32)[None, None]
    codes = jax.lax.conv(images, bits, (1, 1), "SAME", precision=jax.lax.Precision.HIGHEST)
    return jnp.round(codes).astype(jnp.int32).reshape(surfaces.shape)

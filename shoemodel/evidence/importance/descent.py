"""Limited-memory BFGS, for a proposal's mode.

SciPy has one, but importing its optimisers takes a tenth of the time of ``rmp``. The mode only
steers the sampling, so stopping short of it biases nothing.
"""

from collections.abc import Callable

import numpy as np

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the value and its gradient
Secant = tuple[np.ndarray, np.ndarray]  # a step, and the change that it made to the gradient

_MEMORY = 10
_HALVINGS = 20
_LEAST_FALL = 1e-4  # as a share of what the gradient promises


def minimum(loss: Loss, start: np.ndarray, tolerance: float, most_steps: int) -> np.ndarray:
    """A point no higher than ``start``, where no element of the gradient passes ``tolerance``."""
    point, (value, gradient) = start, loss(start)
    secants: list[Secant] = []
    for _ in range(most_steps):
        if np.abs(gradient).max() <= tolerance:
            break
        step = -_by_inverse_curvature(gradient, secants[-_MEMORY:])
        for _ in range(_HALVINGS):
            new_value, new_gradient = loss(point + step)
            if new_value <= value + _LEAST_FALL * (gradient @ step):
                break
            step /= 2
        else:
            break
        if step @ (new_gradient - gradient) > 0:
            secants.append((step, new_gradient - gradient))
        point, value, gradient = point + step, new_value, new_gradient
    return point


def _by_inverse_curvature(gradient: np.ndarray, secants: list[Secant]) -> np.ndarray:
    """Nocedal's two loops. With nothing learnt yet, the result is at most of unit length."""
    if not secants:
        return gradient / max(np.linalg.norm(gradient), 1.0)
    result, shares = gradient.copy(), []
    for step, change in reversed(secants):
        shares.append(step @ result / (step @ change))
        result -= shares[-1] * change
    step, change = secants[-1]
    result *= step @ change / (change @ change)
    for step, change in secants:
        result += (shares.pop() - change @ result / (step @ change)) * step
    return result

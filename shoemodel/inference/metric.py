"""The metric of a Hamiltonian move, learnt in warm-up."""

import numpy as np

LEAST_SPREAD = 1e-6


def scales_from(draws: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Each coordinate's sd, from draws and their log-density's gradients, one by one."""
    return np.sqrt((draws.std(axis=0) + LEAST_SPREAD) / (slopes.std(axis=0) + LEAST_SPREAD))


def covariance_from(draws: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The geometric mean of the draws' covariance and the inverse of their slopes'.

    For a Gaussian it is exact from few draws, even ones that have not yet filled it out.
    """
    units = scales_from(draws, slopes)
    ridge = 4 / len(draws) * np.eye(draws.shape[1])
    of_draws, of_slopes = (np.cov(x.T) + ridge for x in (draws / units, slopes * units))
    root, inverse_root = matrix_power(of_slopes, 0.5), matrix_power(of_slopes, -0.5)
    return (
        inverse_root
        @ matrix_power(root @ of_draws @ root, 0.5)
        @ inverse_root
        * np.outer(units, units)
    )


def matrix_power(matrix: np.ndarray, exponent: float, least: float = 1e-12) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, least) ** exponent) @ vectors.T

"""The density of an accidental that leans, from its definition and with no code of the package."""

import numpy as np


def leaning_density(contact):
    """On the grid of 4 x 4 parts a cell, with the mean 1 in every cell."""
    density = np.ones(np.multiply(contact.shape, 4))
    touching = np.argwhere(contact)
    parts = (np.argwhere(np.ones((4, 4))) + 0.5) / 4
    for row, column in np.ndindex(contact.shape):
        around = touching[abs(touching - (row, column)).max(axis=1) <= 1] + 0.5
        if len(around):
            squares = (((row, column) + parts[:, None] - around) ** 2).sum(axis=-1)
            heights = np.exp(-squares / (2 * 0.6**2)).sum(axis=1).reshape(4, 4) ** 2
            density[4 * row : 4 * row + 4, 4 * column : 4 * column + 4] = heights / heights.mean()
    return density

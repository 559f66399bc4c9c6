"""Measures of n velocity fields, each given by the mean velocities of the cells: (n, cells, 2)."""

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.models.collapse.elements import Triangles

_MOVING = 0.2  # of the speed that is typical of a mechanism
_UPWARD = 0.7  # of the mean speed


def moving_cells(triangles: Triangles, velocities: Floats) -> Bools:
    """Mark the (n, cells) cells that move at over a fifth of their mechanism's typical speed."""
    speeds = np.linalg.norm(velocities, axis=2)
    weights = speeds * triangles.areas
    # Average the logarithm, since a footing's edge can move a hundred times as fast as the rest.
    mean_log = np.sum(weights * np.log(speeds + 1e-300), axis=1) / (weights.sum(axis=1) + 1e-300)
    return speeds > _MOVING * np.exp(mean_log)[:, None]


def focus(triangles: Triangles, velocities: Floats) -> Floats:
    """The (n, 2) point that locates each mechanism: the centroid of greatest speed times size."""
    prominence = np.linalg.norm(velocities, axis=2) * np.sqrt(triangles.areas)
    return triangles.centroids[np.argmax(prominence, axis=1)]


def rises(triangles: Triangles, velocities: Floats) -> Bools:
    """True for each of the n mechanisms that moves mostly upward."""
    speeds = np.linalg.norm(velocities, axis=2)
    return velocities[..., 1] @ triangles.areas > _UPWARD * (speeds @ triangles.areas)

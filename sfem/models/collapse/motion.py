"""Plain facts about velocity fields, each given as the (n, cells, 2) mean velocities of the cells."""

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.models.collapse.elements import Triangles

_MOVING = 0.2  # of the speed that is typical of a mechanism
_UPWARD = 0.7  # of the mean speed


def moving_cells(triangles: Triangles, velocities: Floats) -> Bools:
    """Which of the (n, cells) cells move."""
    speeds = np.linalg.norm(velocities, axis=2)
    motion = speeds * triangles.areas
    # The mean of the logarithm, since the speed at a footing's edge can be a hundred times that of the rest.
    typical = np.exp(
        np.sum(motion * np.log(speeds + 1e-300), axis=1) / (motion.sum(axis=1) + 1e-300)
    )
    return speeds > _MOVING * typical[:, None]


def heart(triangles: Triangles, velocities: Floats) -> Floats:
    """The (n, 2) centroids of the cells with the greatest product of speed and size."""
    return triangles.centroids[
        np.argmax(np.linalg.norm(velocities, axis=2) * np.sqrt(triangles.areas), axis=1)
    ]


def rises(triangles: Triangles, velocities: Floats) -> Bools:
    """Whether each of the n mechanisms moves mostly upward."""
    speeds = np.linalg.norm(velocities, axis=2)
    return velocities[..., 1] @ triangles.areas > _UPWARD * (speeds @ triangles.areas)

"""`min_depth` and `within`: cohesion that is added so that the failures which do not count cannot occur.

Outside `within` the soil is made so strong that it does not move, and so does no work.

Above `min_depth` the skin gets a cohesion c_s that fades with depth. It acts as the Lagrange multiplier of the
constraint on the depth: it is raised until the mechanism is deep enough, and no further. A deep slide must still cut
through the skin, and the multipliers give what that adds to its factor. So the factor that is reported::

    F - c_s dF/dc_s

is that of the same mechanism in the soil as it is.

The skin adds more to a slide that only just reaches `min_depth` than to a far deeper one, and so could hide it. Where
the skin's cohesion had to be raised and a far deeper slide then governs, there is a second search with the deep soil
held. The lower result counts.
"""

import numpy as np

from sfem.basics.arrays import Floats
from sfem.models.collapse.elements import Triangles
from sfem.models.collapse.ground import Ground

FIRST_SKIN_COHESION = 0.02
"""As a share of the overburden at `min_depth`."""
MOST_RAISES = 10
"""How often the skin's cohesion may be raised for one sample."""

FAR_DEEPER = 1.6
"""A slide that is so many times deeper than `min_depth` calls for the second search."""
HELD_BELOW = 2.5
"""In that search, the soil deeper than so many times `min_depth` does not move."""
LEAST_RAISE = 1.4

_GREATEST_RAISE = 4.0
_AT_LOAD_EDGES = 0.25  # of the load's pressure


def skin_profile(triangles: Triangles, ground: Ground, min_depth: float) -> Floats:
    """The skin's cohesion at each stress point, as a share of c_s.

    It is max(1 - depth / min_depth, 0), with the right mean in a cell that is thicker than the skin.
    """
    corners = triangles.points[triangles.corners]
    corners = corners + 1e-6 * (
        triangles.centroids[:, None] - corners
    )  # to the cell's own side of a vertical face
    linear = 1 - ground.depths(corners) / min_depth

    # The mean of the positive part of a linear function on a triangle.
    low, middle, high = np.sort(linear, axis=1).T
    with np.errstate(divide="ignore", invalid="ignore"):
        one_positive = high**3 / (3 * (high - middle) * (high - low))
        two_positive = linear.mean(axis=1) - low**3 / (3 * (high - low) * (middle - low))
    means = np.select(
        [high <= 0, middle <= 0, low < 0], [0.0, one_positive, two_positive], linear.mean(axis=1)
    )

    positive = np.maximum(linear, 0)
    return (positive * (means / (positive.mean(axis=1) + 1e-300))[:, None]).ravel()


def edge_profile(triangles: Triangles, edges: Floats, min_depth: float) -> Floats:
    """The cohesion at each stress point round the (m, 2) edges of a load, as a share of the load's pressure.

    Without it, holding those edges would take far more cohesion in all the skin than its slides need.
    """
    distances = np.linalg.norm(triangles.points[:, None] - edges, axis=2).min(
        axis=1, initial=np.inf
    )
    coarseness = np.maximum(np.sqrt(triangles.areas) / min_depth, 1)
    return (
        _AT_LOAD_EDGES
        * (
            np.maximum(1 - distances / min_depth, 0)[triangles.corners] / coarseness[:, None]
        ).ravel()
    )


def raised(cohesion: Floats, depths: Floats, min_depth: float) -> Floats:
    """The next cohesion to try, for slides that reached only `depths`. A slide's depth grows about as its root."""
    wanted = (min_depth / np.maximum(depths, 1e-3 * min_depth)) ** 2
    return cohesion * np.clip(wanted, LEAST_RAISE, _GREATEST_RAISE)

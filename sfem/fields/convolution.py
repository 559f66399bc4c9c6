"""A factor of the Gaussian correlation, as smoothed white noise.

White noise on a lattice is smoothed by a Gaussian of half the variance. Such a field is too smooth
for near neighbours to screen off the far ones, as a Vecchia factor needs. But a sum over a lattice
gives the convolution of two Gaussians almost exactly, at any point.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from sfem.basics.arrays import Floats
from sfem.fields.correlation import pieces
from sfem.fields.normal_map import MatrixMap, NormalMap
from sfem.runtime.memory import require_memory

# Both are in correlation lengths, and each leaves an error below 1e-3.
_SPACING = 0.5  # of the lattice
_REACH = 1.9  # of the smoothing
_MOST_NODES_PER_POINT = 8


def convolution_factor(points: Floats) -> NormalMap | None:
    """Factorise the correlation exp(-‖Δ‖²) at (p, axes) points.

    Returns None if the points lie so far apart that the lattice would need too many nodes.
    """
    size, dimension = points.shape

    # Find the lattice nodes within reach of any point, one axis at a time.
    cells = np.unique(np.floor(points / _SPACING).astype(np.int64), axis=0)
    steps = int(_REACH / _SPACING) + 1
    for shift in np.eye(dimension, dtype=np.int64):
        cells = np.unique(
            np.vstack([cells + step * shift for step in range(1 - steps, steps + 1)]), axis=0
        )
        if len(cells) > _MOST_NODES_PER_POINT * size:
            return None

    # Weight the nodes around each point by the Gaussian, and scale to unit variance.
    require_memory(30 * size * 6.5**dimension, f"A random field on {size:,} points")
    lattice = KDTree(cells * _SPACING)
    blocks = []
    for part in pieces(size, 1, 4096):
        near = KDTree(points[part]).sparse_distance_matrix(lattice, _REACH, output_type="ndarray")
        weights = np.exp(-2 * near["v"] ** 2)
        weights /= np.sqrt(np.bincount(near["i"], weights**2))[near["i"]]
        indices = near["i"].astype(np.int32), near["j"].astype(np.int32)
        blocks.append(
            sparse.csr_array((weights, indices), shape=(part.stop - part.start, lattice.n))
        )

    # Nodes that reach no point need no variable.
    matrix = sparse.vstack(blocks, format="csr")
    return MatrixMap(matrix[:, np.flatnonzero(matrix.sum(axis=0))].T, "smoothed white noise")

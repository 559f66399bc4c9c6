"""A factor of the Gaussian correlation: white noise on a lattice, smoothed by a Gaussian of half the variance.

Such a field is too smooth for near neighbours to screen off the far ones, as a Vecchia factor needs. But a sum over a
lattice gives the convolution of two Gaussians almost exactly, at any point.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from sfem.basics.arrays import Floats
from sfem.fields.correlation import pieces
from sfem.fields.normal_map import MatrixMap, NormalMap
from sfem.runtime.memory import require_memory

_SPACING, _REACH = 0.5, 1.9  # in correlation lengths; each leaves an error below 1e-3
_MOST_NODES_PER_POINT = 8


def convolution_factor(points: Floats) -> NormalMap | None:
    """The factor of exp(-‖Δ‖²) at (p, axes) points, or None where they lie so far apart that it needs too many."""
    size, dimension = points.shape
    cells = np.unique(np.floor(points / _SPACING).astype(np.int64), axis=0)
    steps = int(_REACH / _SPACING) + 1
    for shift in np.eye(dimension, dtype=np.int64):
        cells = np.unique(
            np.vstack([cells + step * shift for step in range(1 - steps, steps + 1)]), axis=0
        )
        if len(cells) > _MOST_NODES_PER_POINT * size:
            return None
    require_memory(30 * size * 6.5**dimension, f"A random field on {size:,} points")
    lattice, blocks = KDTree(cells * _SPACING), []
    for part in pieces(size, 1, 4096):
        near = KDTree(points[part]).sparse_distance_matrix(lattice, _REACH, output_type="ndarray")
        weights = np.exp(-2 * near["v"] ** 2)
        weights /= np.sqrt(np.bincount(near["i"], weights**2))[near["i"]]
        indices = near["i"].astype(np.int32), near["j"].astype(np.int32)
        blocks.append(
            sparse.csr_array((weights, indices), shape=(part.stop - part.start, lattice.n))
        )
    matrix = sparse.vstack(blocks, format="csr")
    return MatrixMap(matrix[:, np.flatnonzero(matrix.sum(axis=0))].T, "smoothed white noise")

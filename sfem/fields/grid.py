"""Products with a stationary correlation matrix, by the FFT on a regular grid."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import fft, sparse

from sfem.basics.arrays import Floats, Ints
from sfem.calculus.quadrature import Quadrature
from sfem.fields.correlation import Correlation

_STENCIL = 4
_MOST_NODES = 1 << 19
_FEWEST_NODES = 10_000
_NODES_PER_MODE = 200
_RESOLVES_KERNEL = 0.2  # a spacing, in correlation lengths
_NEGLIGIBLE = 1e-9


class GridProduct:
    """Multiplies by a correlation matrix on any points, approximated as P G Pᵀ + D.

    G is the correlation on a regular grid, P interpolates from the grid to the points, and D
    restores the unit diagonal. This is right for vectors that are smooth on the grid, as the
    leading modes are. It must not be used to sample a field.
    """

    def __init__(self, correlation: Correlation, spacing: float) -> None:
        points = correlation.points - correlation.points.min(axis=0)
        extent = points.max(axis=0)
        self._shape = _grid_shape(extent, spacing)
        steps = np.where(extent > 0, extent, 1) / (np.array(self._shape) - 1)

        # P: cubic interpolation from the nodes around each point.
        offsets = np.array(list(itertools.product(range(_STENCIL), repeat=len(extent))))
        corners, weights = _cubic_weights(points / steps, self._shape, offsets)
        nodes = np.add.outer(
            np.ravel_multi_index(corners.T, self._shape),
            np.ravel_multi_index(offsets.T, self._shape),
        )
        self._interpolation = sparse.csr_array(
            (weights.ravel(), nodes.ravel(), np.arange(len(points) + 1) * len(offsets)),
            shape=(len(points), math.prod(self._shape)),
        )

        # D: the variance that interpolation loses.
        local = correlation.at_lags([axis[:, None] - axis for axis in (offsets * steps).T])
        self._diagonal = 1 - np.einsum("ij,ij->i", weights @ local, weights)

        # G: its spectrum on a padded, periodic grid.
        self._padded = [
            _padded_size(correlation, size, steps, axis) for axis, size in enumerate(self._shape)
        ]
        lags = [
            fft.fftfreq(size, 1 / size) * step
            for size, step in zip(self._padded, steps, strict=True)
        ]
        self._spectrum = fft.rfftn(
            correlation.at_lags(list(np.meshgrid(*lags, indexing="ij", sparse=True)))
        ).real

    def __call__(self, rows: Floats) -> Floats:
        """Multiply (k, p) rows by the matrix."""
        grids = (rows @ self._interpolation).reshape(len(rows), *self._shape)
        convolved = np.array([self._convolved(grid).ravel() for grid in grids])
        return convolved @ self._interpolation.T + rows * self._diagonal

    def _convolved(self, grid: Floats) -> Floats:
        """Multiply by G, one axis at a time so as to transform as little padding as possible."""
        *leading, last = self._padded
        waves = fft.rfft(grid, last)
        for axis, size in reversed(list(enumerate(leading))):
            waves = fft.fft(waves, size, axis, overwrite_x=True)
        waves *= self._spectrum
        for axis, size in enumerate(self._shape[:-1]):
            unpadded = (slice(None),) * axis + (slice(size),)
            waves = fft.ifft(waves, axis=axis, overwrite_x=True)[unpadded]
        return fft.irfft(waves, last)[..., : self._shape[-1]]


def halved_product(
    correlation: Correlation, cells: Quadrature, offsets: Floats
) -> Callable[[Floats], Floats]:
    """Return a function that multiplies rows exactly by the correlation on halved cells.

    The `cells` form a regular grid, and the new points lie at the `offsets` from their centres. The
    matrix is that between the centres of the sub-cells, listed cell by cell. The product uses the
    FFT.
    """
    points = (cells.points[:, None] + offsets).reshape(-1, offsets.shape[1])
    steps = np.ptp(offsets, axis=0)
    places = np.rint((points - points.min(axis=0)) / np.where(steps, steps, np.inf)).astype(int).T

    # Embed the points' grid in a periodic one of twice the size.
    shape = [fft.next_fast_len(2 * int(indices.max()) + 1, real=True) for indices in places]
    lags = np.meshgrid(
        *(fft.fftfreq(n, 1 / n) * step for n, step in zip(shape, steps, strict=True)), indexing="ij"
    )
    spectrum = fft.rfftn(correlation.at_offsets(np.stack(lags, axis=-1))).real

    def convolved(row: Floats) -> Floats:
        grid = np.zeros(shape)
        grid[*places] = row
        return np.asarray(fft.irfftn(fft.rfftn(grid) * spectrum, shape)[*places])

    return lambda rows: np.array([convolved(row) for row in rows])


def grid_spacings(points: Floats, modes: int) -> list[float]:
    """List the grid spacings to try for finding this number of `modes`, the widest first.

    They run from one that should resolve the kernel and the modes, to the finest that is
    affordable. They are in correlation lengths, and each is about half the one before.
    """
    points = points - points.min(axis=0)
    extent = points.max(axis=0)
    wanted = max(_NODES_PER_MODE * modes, _FEWEST_NODES)
    spacings = [float(extent.max()) / _STENCIL or 1.0]
    while extent.any() and math.prod(_grid_shape(extent, spacings[-1] / 1.1)) <= _MOST_NODES:
        spacings.append(spacings[-1] / 1.1)
    enough = (
        spacing
        for spacing in spacings
        if spacing <= _RESOLVES_KERNEL and math.prod(_grid_shape(extent, spacing)) >= wanted
    )
    first = spacings.index(next(enough, spacings[-1]))
    return sorted({*spacings[first::7], spacings[-1]}, reverse=True)


def _grid_shape(extent: Floats, spacing: float) -> tuple[int, ...]:
    """The number of nodes along each axis of a grid with at most this spacing."""
    return tuple(max(math.ceil(length / spacing - 1e-6) + 1, _STENCIL) for length in extent)


def _cubic_weights(positions: Floats, shape: tuple[int, ...], offsets: Ints) -> tuple[Ints, Floats]:
    """Return each point's first stencil node, and the Lagrange weights at `offsets` from it.

    The stencil has four nodes along each axis of a grid of this `shape`. `positions` are in grid
    steps.
    """
    corners = np.clip(np.floor(positions).astype(np.int64) - 1, 0, np.array(shape) - _STENCIL)
    lagrange = np.linalg.inv(np.vander(np.arange(_STENCIL)))
    weights = np.ones((len(positions), len(offsets)))
    for along, nodes in zip((positions - corners).T, offsets.T, strict=True):
        weights *= (np.vander(along, _STENCIL) @ lagrange)[:, nodes]
    return corners, weights


def _padded_size(correlation: Correlation, size: int, steps: Floats, axis: int) -> int:
    """The grid's size plus the kernel's reach, so that the circular convolution does not wrap."""
    reach = np.count_nonzero(correlation.at_lags([np.arange(size) * steps[axis]]) > _NEGLIGIBLE)
    return int(fft.next_fast_len(size + reach - 1, real=True))

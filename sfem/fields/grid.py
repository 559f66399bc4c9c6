"""Products with a stationary correlation matrix on any points, through a regular grid and the FFT."""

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
_FEWEST_NODES, _NODES_PER_MODE = 10_000, 200
_RESOLVES_KERNEL = 0.2
_NEGLIGIBLE = 1e-9


class GridProduct:
    """Multiplies by P G Pᵀ + D, where G is the correlation on a grid, P interpolates, and D restores the diagonal.

    This is right for vectors that are smooth on the grid, as the leading modes are. It is no way to sample a field.
    """

    def __init__(self, correlation: Correlation, spacing: float) -> None:
        points = correlation.points - correlation.points.min(axis=0)
        extent = points.max(axis=0)
        self._shape = _grid_shape(extent, spacing)
        steps = np.where(extent > 0, extent, 1) / (np.array(self._shape) - 1)
        offsets = np.array(list(itertools.product(range(_STENCIL), repeat=len(extent))))
        corners, weights = _cubic_weights(points / steps, self._shape, offsets)
        nodes = np.add.outer(
            *(np.ravel_multi_index(each.T, self._shape) for each in (corners, offsets))
        )
        self._interpolation = sparse.csr_array(
            (weights.ravel(), nodes.ravel(), np.arange(len(points) + 1) * len(offsets)),
            shape=(len(points), math.prod(self._shape)),
        )
        local = correlation.at_lags([axis[:, None] - axis for axis in (offsets * steps).T])
        self._diagonal = 1 - np.einsum("ij,ij->i", weights @ local, weights)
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
        """The products of (k, p) rows with the matrix."""
        grids = (rows @ self._interpolation).reshape(len(rows), *self._shape)
        convolved = np.array([self._convolved(grid).ravel() for grid in grids])
        return convolved @ self._interpolation.T + rows * self._diagonal

    def _convolved(self, grid: Floats) -> Floats:
        """One axis at a time, so that the padding is transformed no more than it must be."""
        *leading, last = self._padded
        waves = fft.rfft(grid, last)
        for axis, size in reversed(list(enumerate(leading))):
            waves = fft.fft(waves, size, axis, overwrite_x=True)
        waves *= self._spectrum
        for axis, size in enumerate(self._shape[:-1]):
            waves = fft.ifft(waves, axis=axis, overwrite_x=True)[
                (slice(None),) * axis + (slice(size),)
            ]
        return fft.irfft(waves, last)[..., : self._shape[-1]]


def halved_product(
    correlation: Correlation, cells: Quadrature, offsets: Floats
) -> Callable[[Floats], Floats]:
    """Multiplies rows exactly by the correlation at the `offsets` from the centre of each cell of a regular grid."""
    points = (cells.points[:, None] + offsets).reshape(-1, offsets.shape[1])
    steps = np.ptp(offsets, axis=0)
    places = np.rint((points - points.min(axis=0)) / np.where(steps, steps, np.inf)).astype(int).T
    shape = [fft.next_fast_len(2 * int(each.max()) + 1, real=True) for each in places]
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
    """Spacings to try, falling: from one that should resolve the kernel and its modes, to the finest afforded."""
    points = points - points.min(axis=0)
    extent, wanted = points.max(axis=0), max(_NODES_PER_MODE * modes, _FEWEST_NODES)
    spacings = [float(extent.max()) / _STENCIL or 1.0]
    while extent.any() and math.prod(_grid_shape(extent, spacings[-1] / 1.1)) <= _MOST_NODES:
        spacings.append(spacings[-1] / 1.1)
    enough = (
        h for h in spacings if h <= _RESOLVES_KERNEL and math.prod(_grid_shape(extent, h)) >= wanted
    )
    first = spacings.index(next(enough, spacings[-1]))
    return sorted({*spacings[first::7], spacings[-1]}, reverse=True)


def _grid_shape(extent: Floats, spacing: float) -> tuple[int, ...]:
    return tuple(max(math.ceil(each / spacing - 1e-6) + 1, _STENCIL) for each in extent)


def _cubic_weights(positions: Floats, shape: tuple[int, ...], offsets: Ints) -> tuple[Ints, Floats]:
    """The first node of each point's stencil, and the Lagrange weights of the nodes at `offsets` from it."""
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

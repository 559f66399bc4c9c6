"""An exact factor of the separable exponential correlation, for points on few parallel lines.

Along one axis such a field is a Markov process, whose state is its value on every line. With the
points sorted along that axis, the Cholesky factor is therefore a Kalman filter: a block of points
needs only its normals and that state. A mapped mesh has few lines, since its cells stand in rows,
however irregular it is along them.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from sfem.basics.arrays import Floats, Ints
from sfem.fields.normal_map import MOST_ENTRIES, NormalMap

_BLOCK = 64
_ROUND_OFF = 1e-12


class _Step(NamedTuple):
    """One step of the recursion, for a block of `points` that lie on these `lines`.

    The shares `carried` of the state pass on to their values, and `decay` to the next state.
    `matrix` takes the block's normals to what they add to its values, and then to the state.
    """

    points: slice
    lines: Ints
    carried: Floats
    decay: float
    matrix: Floats


class _MarkovFactor(NormalMap):
    """The Kalman filter for points at the sorted positions `along` their `lines`.

    `across` is the correlation matrix of the lines.
    """

    method = "Markov recursion"

    def __init__(self, along: Floats, lines: Ints, across: Floats) -> None:
        self.dimension = len(along)
        self._line_count = len(across)
        self._steps = []
        # The covariance of the state's estimate, and the position at which it holds.
        known = np.zeros_like(across)
        position = along[0]
        for start in range(0, len(along), _BLOCK):
            points = slice(start, start + _BLOCK)
            x = along[points, None]
            line = lines[points]
            carried = np.exp(position - x)
            decay = np.exp(position - x[-1, 0])

            # Factorise the block's covariance, given the earlier blocks.
            own = np.exp(-np.abs(x - x.T)) * across[np.ix_(line, line)]
            own = own + _ROUND_OFF * np.eye(len(x))
            factor = np.linalg.cholesky(own - carried * known[np.ix_(line, line)] * carried.T)

            # Update the state at the block's end by the Kalman gain.
            toward_state = np.exp(x - x[-1]) * across[line] - decay * carried * known[line]
            gain = linalg.solve_triangular(factor, toward_state, lower=True).T
            known = decay**2 * known + gain @ gain.T
            position = x[-1, 0]
            self._steps.append(_Step(points, line, carried, decay, np.vstack([factor, gain])))

    def apply(self, u: Floats) -> Floats:
        """Return ``u A`` by running the recursion forwards over the blocks of points."""
        values = np.empty(u.shape[::-1])
        state = np.zeros((self._line_count, len(u)))
        for points, lines, carried, decay, matrix in self._steps:
            added = matrix @ u[:, points].T
            np.add(carried * state[lines], added[: len(lines)], out=values[points])
            state *= decay
            state += added[len(lines) :]
        return values.T

    def transpose(self, derivatives: Floats) -> Floats:
        """Return ``derivatives Aᵀ`` by running the recursion backwards."""
        gradients = np.empty(derivatives.shape)
        state = np.zeros((self._line_count, len(derivatives)))
        for points, lines, carried, decay, matrix in reversed(self._steps):
            gradients[:, points] = np.hstack([derivatives[:, points], state.T]) @ matrix
            state *= decay
            np.add.at(state, lines, carried * derivatives[:, points].T)
        return gradients


def markov_factor(points: Floats) -> NormalMap | None:
    """Factorise exp(-Σ|Δ|) at (p, axes) points; None if they lie on too many lines.

    The lines are parallel to one axis. Too many is over p / 8, or more than can be stored.
    """
    size, dimension = points.shape

    # Choose the axis along which the points lie on the fewest lines.
    others = (
        np.column_stack([np.delete(points, axis, axis=1).round(9), np.zeros(size)])
        for axis in range(dimension)
    )
    found = [np.unique(across, axis=0, return_inverse=True) for across in others]
    axis = int(np.argmin([len(places) for places, _ in found]))
    places, lines = found[axis]
    if len(places) > size / 8 or (len(places) + _BLOCK) * size > MOST_ENTRIES:
        return None
    order = np.lexsort([lines, points[:, axis].round(9)])
    along = np.maximum.accumulate(points[order, axis])
    across = np.exp(-cdist(places, places, "cityblock"))
    return _MarkovFactor(along, lines[order], across).at(np.argsort(order), size)

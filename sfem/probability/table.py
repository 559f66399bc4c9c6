"""Cubic tables of quantiles, for the distributions whose inverse needs iteration."""

from collections.abc import Callable

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.runtime.compiled import kernel

_REACH = 6.0


class QuantileTable:
    """Cubic pieces of one or several rising functions of a standard normal z.

    Parameters
    ----------
    exact
        Gives the (k, m) values and slopes of the m functions at (k, 1) points.
    step
        The width of a piece.
    tolerance
        The error in z that a piece may have at its middle. One that has more is left out.
    """

    def __init__(
        self, exact: Callable[[Floats], tuple[Floats, Floats]], step: float, tolerance: float
    ) -> None:
        values, slopes = (
            each.T for each in exact(np.arange(-_REACH, _REACH + step / 4, step / 2)[:, None])
        )
        with np.errstate(all="ignore"):
            rise, left, right = (
                np.diff(values[:, ::2]),
                step * slopes[:, :-1:2],
                step * slopes[:, 2::2],
            )
            pieces = np.stack(
                [values[:, :-1:2], left, 3 * rise - 2 * left - right, left + right - 2 * rise],
                axis=-1,
            )
            error = np.abs(pieces @ 0.5 ** np.arange(4) - values[:, 1::2])
            pieces[~(error <= tolerance * slopes[:, 1::2] + 1e-15 * np.abs(values[:, 1::2]))] = (
                np.nan
            )
        self._pieces, self._step = np.ascontiguousarray(pieces), step

    def __call__(self, z: Floats, functions: Ints) -> Floats:
        """The values at (n, p) points, each column by its own function; NaN where the table has none."""
        return _look_up(self._pieces, self._step, np.array(z, order="C"), functions)


@kernel
def _look_up(pieces: Floats, step: float, z: Floats, functions: Ints) -> Floats:
    for row in range(z.shape[0]):
        for column in range(z.shape[1]):
            position = (z[row, column] + _REACH) / step
            if 0 <= position < pieces.shape[1]:
                c, t = pieces[functions[column], int(position)], position - int(position)
                z[row, column] = c[0] + t * (c[1] + t * (c[2] + t * c[3]))
            else:
                z[row, column] = np.nan
    return z

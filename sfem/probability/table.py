"""Cubic tables of quantiles, for the distributions whose inverse needs iteration."""

from collections.abc import Callable

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.runtime.compiled import kernel

_REACH = 6.0  # the tables span z from -6 to 6


class QuantileTable:
    """A piecewise cubic table of one or several increasing functions of a standard normal z.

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
        # The ends of the pieces are the even columns, and their middles the odd ones.
        z = np.arange(-_REACH, _REACH + step / 4, step / 2)
        values, slopes = (array.T for array in exact(z[:, None]))
        with np.errstate(all="ignore"):
            # The Hermite cubic of each piece, in powers of t from 0 to 1.
            rise = np.diff(values[:, ::2])
            left = step * slopes[:, :-1:2]
            right = step * slopes[:, 2::2]
            pieces = np.stack(
                [values[:, :-1:2], left, 3 * rise - 2 * left - right, left + right - 2 * rise],
                axis=-1,
            )
            # Leave out the pieces that miss the exact value at their middle.
            error = np.abs(pieces @ 0.5 ** np.arange(4) - values[:, 1::2])
            allowed = tolerance * slopes[:, 1::2] + 1e-15 * np.abs(values[:, 1::2])
            pieces[~(error <= allowed)] = np.nan
        self._pieces = np.ascontiguousarray(pieces)
        self._step = step

    def __call__(self, z: Floats, functions: Ints) -> Floats:
        """Return the values at (n, p) points, or NaN where the table has none.

        `functions`, (p,), says which function each column takes.
        """
        return _look_up(self._pieces, self._step, np.array(z, order="C"), functions)


@kernel
def _look_up(pieces: Floats, step: float, z: Floats, functions: Ints) -> Floats:
    """Overwrite each z with the value of its cubic piece, or with NaN outside the table."""
    for row in range(z.shape[0]):
        for column in range(z.shape[1]):
            position = (z[row, column] + _REACH) / step
            if 0 <= position < pieces.shape[1]:
                c = pieces[functions[column], int(position)]
                t = position - int(position)
                z[row, column] = c[0] + t * (c[1] + t * (c[2] + t * c[3]))
            else:
                z[row, column] = np.nan
    return z

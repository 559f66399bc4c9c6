"""Orderings of points in which the first few, however many, cover the domain evenly."""

import numpy as np

from sfem.basics.arrays import Floats, Ints

_LEVELS = 20


def spread(count: int, among: int) -> Ints:
    """Pick up to `count` different numbers below `among`, evenly spread.

    They follow the golden-ratio sequence, so they never fall into step with a mesh's numbering.
    """
    return np.argsort(np.arange(1, among + 1) * (np.sqrt(5) - 1) / 2 % 1)[:count]


def coarse_to_fine(points: Floats) -> list[Ints]:
    """Sort the points into levels, each half as widely spaced as the one before.

    Returns the points' numbers for each level. A grid is halved again and again, and each cell that
    has no point yet takes the one nearest to its middle.
    """
    # Map the points into the unit cube, a little off its grid so that no mesh has ties.
    unit = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
    unit = unit * 0.9871 + np.array([0.00317, 0.00731, 0.00523])[: points.shape[1]]

    taken = np.zeros(len(points), dtype=bool)
    levels = []
    for level in range(_LEVELS):
        # Find the points in cells that hold no point of an earlier level.
        cells, within = np.divmod(unit * 2**level, 1)
        keys = np.ravel_multi_index(cells.astype(np.int64).T, (2**level,) * points.shape[1])
        free = np.flatnonzero(~np.isin(keys, keys[taken]))

        # Take the most central one of each such cell.
        free = free[np.argsort(((within[free] - 0.5) ** 2).sum(axis=1), kind="stable")]
        chosen = free[np.unique(keys[free], return_index=True)[1]]
        levels.append(chosen[spread(len(chosen), len(chosen))])
        taken[chosen] = True
        if taken.all():
            break
    return [members for members in (*levels, np.flatnonzero(~taken)) if len(members)]

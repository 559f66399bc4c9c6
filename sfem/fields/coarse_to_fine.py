"""Orders of points in which any first few cover the domain evenly."""

import numpy as np

from sfem.basics.arrays import Floats, Ints

_LEVELS = 20


def spread(count: int, among: int) -> Ints:
    """Up to `count` different numbers below `among`, evenly spread and out of step with any mesh's numbering."""
    return np.argsort(np.arange(1, among + 1) * (np.sqrt(5) - 1) / 2 % 1)[:count]


def coarse_to_fine(points: Floats) -> list[Ints]:
    """The points' numbers by level, each level spaced half as widely as the one before.

    A grid is halved again and again. Each cell that has no point yet takes the one nearest to its middle.
    """
    unit = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
    unit = (
        unit * 0.9871 + np.array([0.00317, 0.00731, 0.00523])[: points.shape[1]]
    )  # so that no mesh has ties
    taken, levels = np.zeros(len(points), dtype=bool), []
    for level in range(_LEVELS):
        cells, within = np.divmod(unit * 2**level, 1)
        keys = np.ravel_multi_index(cells.astype(np.int64).T, (2**level,) * points.shape[1])
        free = np.flatnonzero(~np.isin(keys, keys[taken]))
        free = free[np.argsort(((within[free] - 0.5) ** 2).sum(axis=1), kind="stable")]
        chosen = free[np.unique(keys[free], return_index=True)[1]]
        levels.append(chosen[spread(len(chosen), len(chosen))])
        taken[chosen] = True
        if taken.all():
            break
    return [each for each in (*levels, np.flatnonzero(~taken)) if len(each)]

"""The profiles that tell soils apart: the friction ratio and the soil behaviour type index Ic."""

from collections.abc import Sequence

import numpy as np

from sfem.basics.arrays import Floats
from sfem.site.relations import Relation
from sfem.site.sounding import Sounding

UNIT_WEIGHT = 18.0
_AREA_RATIO = 0.8
_HIGHEST_WATER = 1e6


def elevations(soundings: Sequence[Sounding]) -> list[Floats]:
    """Return each sounding's elevations; minus its depths, unless all have a ground level."""
    is_levelled = all(sounding.ground is not None for sounding in soundings)
    return [
        ((sounding.ground or 0.0) if is_levelled else 0.0) - sounding.vertical_depth
        for sounding in soundings
    ]


def friction_ratio(sounding: Sounding) -> Floats:
    """Return 100 fs/qc at each row, in percent; NaN where it has no value."""
    if sounding.fs is None:
        return np.full(len(sounding.qc), np.nan)
    return np.asarray(100 * sounding.fs / np.where(sounding.qc > 0, sounding.qc, np.nan))


def behaviour_index(
    sounding: Sounding, unit_weight: float = UNIT_WEIGHT, water_level: float | None = None
) -> Floats:
    """Return Robertson's Ic at each row; NaN where it has no value.

    The water table is at the ground unless its level is given. A net area ratio of 0.8 is assumed
    where one is needed and the sounding gives none.
    """
    level = _HIGHEST_WATER if water_level is None else water_level
    relation = Relation(
        "Ic", 0.0, unit_weight=unit_weight, water_level=level, area_ratio=_AREA_RATIO
    )
    if sounding.fs is None:
        return np.full(len(sounding.qc), np.nan)
    index = relation.values(sounding)
    return np.where(np.isfinite(index), index, np.nan)

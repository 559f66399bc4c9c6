"""Groups from arrays of whole numbers on cells or nodes, which are all that some formats have."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.arrays import Ints
from sfem.mesh.entities import joined
from sfem.mesh.formats.raw import RawMesh, RawSet, by_value, dimension_of

# The array whose name matches the earliest of these gives the tags.
_TAGS = (
    "physical",
    "^mat(erial)?s?[ _-]?(ids?|index|number)?$",
    "entityids|:ref|:index|:material|:tag|:zone",
    "mat(erial|_?id)|region|domain|zone|layer|group|marker|tags?$|label|propert|block|attribute"
    "|name_to_read",
)
_BOOKKEEPING = re.compile("^vtk|global|original|dim_tags|geometrical|^bulk_", re.IGNORECASE)
MOST_VALUES = 100
"""An array with more distinct values is taken for data, unless its name suggests tags."""


def tagged_sets(
    raw: RawMesh,
    cell_data: Mapping[str, ArrayLike],
    point_data: Mapping[str, ArrayLike],
    names: Mapping[tuple[int, int], str] | None = None,
) -> list[RawSet]:
    """Turn the arrays of whole numbers on a mesh into sets, one for each value.

    The likeliest array on the elements gives tags. Each other array gives sets called
    ``array=value``. Left out are a tag of 0 or less on all elements of a dimension, any other array
    that is constant, and the value 0 on nodes.

    Parameters
    ----------
    names
        The names of the tags, by dimension and tag.
    """
    arrays = _markers(cell_data, sum(map(len, raw.blocks)))
    sets = []
    if arrays:
        tags = arrays.pop(min(arrays, key=_rank))
        dimensions = joined(np.full(len(block), dimension_of(block.type)) for block in raw.blocks)
        for dimension, rows in by_value(dimensions):
            for tag, chosen in by_value(tags[rows]):
                if tag > 0 or len(chosen) < len(rows):
                    sets.append(RawSet((names or {}).get((dimension, tag), ""), tag, rows[chosen]))
    for name, values in arrays.items():
        sets += [
            RawSet(f"{name}={value}", elements=rows)
            for value, rows in by_value(values)
            if np.ptp(values)
        ]
    for name, values in _markers(point_data, len(raw.points)).items():
        sets += [
            RawSet(f"{name}={value}", nodes=rows)
            for value, rows in by_value(values)
            if value and np.ptp(values)
        ]
    return sets


def _rank(name: str) -> int:
    """Rank an array by how strongly its name suggests tags: 0 is best, `len(_TAGS)` worst."""
    return next(
        (rank for rank, pattern in enumerate(_TAGS) if re.search(pattern, name, re.IGNORECASE)),
        len(_TAGS),
    )


def _markers(data: Mapping[str, ArrayLike], count: int) -> dict[str, Ints]:
    """Return the arrays of `count` whole numbers that seem to label groups.

    Their names suggest tags, or they have few distinct values. Bookkeeping arrays are left out.
    """
    markers = {}
    for name, given in data.items():
        values = np.ravel(given)
        named_as_tags = _rank(name) < len(_TAGS)
        if not count or len(values) != count or _BOOKKEEPING.search(name):
            continue
        if (
            values.dtype.kind == "f"
            and named_as_tags
            and (np.abs(values) < 2**31).all()
            and (values % 1 == 0).all()
        ):
            values = values.astype(np.int64)
        if values.dtype.kind in "biu" and (named_as_tags or len(np.unique(values)) <= MOST_VALUES):
            markers[name] = values.astype(np.int64)
    return markers

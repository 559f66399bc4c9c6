"""A regular mesh of an interval, a rectangle or a box."""

import math
from collections.abc import Sequence

import numpy as np

from sfem.basics.errors import InputError
from sfem.mesh.capacity import require_room
from sfem.mesh.cell_types import CELL_TYPES, MOST_SIDES
from sfem.mesh.entities import Block, Facets, Group
from sfem.mesh.mesh import Mesh

# By dimension: the names of the groups at the low and the high end of each axis.
_SIDE_NAMES = {
    1: [("left", "right")],
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}


def box_mesh(lengths: Sequence[float], cells: Sequence[int]) -> Mesh:
    """Fill a box that has one corner at the origin with equal lines, quadrilaterals or hexahedra.

    Parameters
    ----------
    lengths, cells
        The size of the box, and the number of cells, along each of one to three axes.

    Returns
    -------
    Mesh
        With the groups ``left`` and ``right`` (x), ``bottom`` and ``top`` (the last axis),
        ``front`` and ``back``.
    """
    counts = _checked_counts(lengths, cells)
    kind = CELL_TYPES[("line", "quad", "hexahedron")[len(counts) - 1]]
    require_room(math.prod(counts), math.prod(counts) * kind.corners, with_model=True)

    # Nodes and cells are numbered along x first.
    shape = [count + 1 for count in counts]
    points = np.indices(shape).reshape(len(shape), -1, order="F").T / counts * lengths
    index = np.indices(counts).reshape(len(shape), -1, order="F").T
    strides = np.cumprod([1, *shape[:-1]])
    nodes = (index @ strides)[:, None] + kind.reference.astype(np.int64) @ strides

    # Each side of the box is made of the same local side of its outermost cells.
    groups = {}
    for axis, names in enumerate(_SIDE_NAMES[len(counts)]):
        for end, name in enumerate(names):
            at_end = [(kind.reference[side.nodes, axis] == end).all() for side in kind.sides]
            outermost = np.flatnonzero(index[:, axis] == end * (counts[axis] - 1))
            groups[name] = Group(facets=Facets(outermost * MOST_SIDES + at_end.index(True)))
    if len(counts) == 1:  # x is the last axis too
        groups |= {"bottom": groups["left"], "top": groups["right"]}
    return Mesh(np.ascontiguousarray(points), (Block(kind.name, nodes),), groups)


def _checked_counts(lengths: Sequence[float], cells: Sequence[int]) -> list[int]:
    """Check a box's lengths and numbers of cells, and return the numbers as integers."""
    if (
        np.ndim(lengths) != 1
        or len(lengths) not in _SIDE_NAMES
        or np.shape(cells) != np.shape(lengths)
    ):
        raise InputError("a box needs a list of one to three lengths, and as many element counts")
    if not all(1e-30 <= length <= 1e30 for length in lengths):
        raise InputError("the lengths of a box must be positive, from 1e-30 to 1e30", "box")
    if not all(1 <= count < math.inf and count == int(count) for count in cells):
        raise InputError("element counts must be whole numbers, at least 1", "cells")
    return [int(count) for count in cells]

"""A regular mesh of an interval, a rectangle or a box."""

import math
from collections.abc import Sequence

import numpy as np

from sfem.basics.errors import InputError
from sfem.mesh.capacity import require_room
from sfem.mesh.cell_types import CELL_TYPES, MOST_SIDES
from sfem.mesh.entities import Block, Facets, Group
from sfem.mesh.mesh import Mesh

_ENDS = {
    1: [("left", "right")],
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}


def box_mesh(lengths: Sequence[float], cells: Sequence[int]) -> Mesh:
    """Equal lines, quadrilaterals or hexahedra that fill a box with one corner at the origin.

    Parameters
    ----------
    lengths, cells
        The size of the box, and the number of cells, along each of one to three axes.

    Returns
    -------
    Mesh
        With the groups ``left`` and ``right`` (x), ``bottom`` and ``top`` (the last axis), ``front`` and ``back``.
    """
    counts = _checked(lengths, cells)
    kind = CELL_TYPES[("line", "quad", "hexahedron")[len(counts) - 1]]
    require_room(math.prod(counts), math.prod(counts) * kind.corners, with_model=True)
    shape = [count + 1 for count in counts]
    points = np.indices(shape).reshape(len(shape), -1, order="F").T / counts * lengths
    index = np.indices(counts).reshape(len(shape), -1, order="F").T
    strides = np.cumprod([1, *shape[:-1]])
    nodes = (index @ strides)[:, None] + kind.reference.astype(np.int64) @ strides
    groups = {}
    for axis, names in enumerate(_ENDS[len(counts)]):
        for end, name in enumerate(names):
            side = next(
                i
                for i, each in enumerate(kind.sides)
                if (kind.reference[each.nodes, axis] == end).all()
            )
            outermost = np.flatnonzero(index[:, axis] == end * (counts[axis] - 1))
            groups[name] = Group(facets=Facets(outermost * MOST_SIDES + side))
    if len(counts) == 1:  # x is the last axis too
        groups |= {"bottom": groups["left"], "top": groups["right"]}
    return Mesh(np.ascontiguousarray(points), (Block(kind.name, nodes),), groups)


def _checked(lengths: Sequence[float], cells: Sequence[int]) -> list[int]:
    if np.ndim(lengths) != 1 or len(lengths) not in _ENDS or np.shape(cells) != np.shape(lengths):
        raise InputError("a box needs a list of one to three lengths, and as many element counts")
    if not all(1e-30 <= length <= 1e30 for length in lengths):
        raise InputError("the lengths of a box must be positive, from 1e-30 to 1e30", "box")
    if not all(1 <= count < math.inf and count == int(count) for count in cells):
        raise InputError("element counts must be whole numbers, at least 1", "cells")
    return [int(count) for count in cells]

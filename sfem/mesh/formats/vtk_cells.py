"""VTK's cell types, for its legacy and XML files."""

from collections.abc import Mapping

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.mesh.entities import Block, joined
from sfem.mesh.formats.raw import RawMesh, by_value, damaged
from sfem.mesh.formats.tags import tagged_sets

POLY_VERTEX = 2
POLY_LINE = 4
STRIP = 6
POLYGON = 7

# meshio's names, by VTK's type and the number of nodes. At some numbers of nodes, polygons and
# Lagrange cells are ordinary cells.
_TYPES = {
    (1, 1): "vertex",
    (2, 1): "vertex",
    (3, 2): "line",
    (4, 2): "line",
    (21, 3): "line3",
    (5, 3): "triangle",
    (6, 3): "triangle",
    (7, 3): "triangle",
    (22, 6): "triangle6",
    (7, 4): "quad",
    (8, 4): "quad",
    (9, 4): "quad",
    (23, 8): "quad8",
    (28, 9): "quad9",
    (10, 4): "tetra",
    (24, 10): "tetra10",
    (13, 6): "wedge",
    (26, 15): "wedge15",
    (32, 18): "wedge18",
    (11, 8): "hexahedron",
    (12, 8): "hexahedron",
    (25, 20): "hexahedron20",
    (29, 27): "hexahedron27",
    (14, 5): "pyramid",
    (27, 13): "pyramid13",
    (68, 2): "line",
    (68, 3): "line3",
    (69, 3): "triangle",
    (69, 6): "triangle6",
    (70, 4): "quad",
    (70, 9): "quad9",
    (71, 4): "tetra",
    (71, 10): "tetra10",
    (72, 8): "hexahedron",
    (73, 6): "wedge",
}
_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels
_OTHERS = {
    POLY_VERTEX: "poly-vertices",
    POLY_LINE: "polylines",
    STRIP: "triangle strips",
    POLYGON: "polygons",
    42: "polyhedra",
}


def vtk_mesh(
    points: Floats,
    cells: tuple[Ints, Ints, Ints, Ints],
    cell_data: Mapping[str, np.ndarray],
    point_data: Mapping[str, np.ndarray],
) -> RawMesh:
    """Build a mesh from VTK's arrays, with the arrays of whole numbers as groups.

    `cells` is one flat array of nodes, and for each cell its start in that array, its size and its
    type.
    """
    nodes, starts, sizes, types = cells
    if (
        len(types) != len(sizes)
        or (starts < 0).any()
        or (sizes < 0).any()
        or (starts + sizes > len(nodes)).any()
    ):
        raise damaged("among its elements")
    blocks = []
    order = []
    for code, rows in by_value(types):
        for size, chosen in by_value(sizes[rows]):
            if (code, size) not in _TYPES:
                named = _OTHERS.get(code, f"elements of VTK's type {code}")
                raise InputError(
                    "it has elements that sfem cannot use: "
                    f"{len(chosen):,} {named} with {size} nodes"
                )
            indices = starts[rows[chosen], None] + _ORDERS.get(code, range(size))
            blocks.append(Block(_TYPES[code, size], nodes[indices]))
            order.append(rows[chosen])
    places = joined(order)
    raw = RawMesh(points, blocks, labels=places, positions=places)
    arrays = {
        name: values[places] for name, values in cell_data.items() if len(values) == len(places)
    }
    raw.sets = tagged_sets(raw, arrays, point_data)
    return raw

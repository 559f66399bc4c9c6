"""Medit's text files, as FreeFEM, Mmg, TetGen and Gmsh write them."""

import re

import numpy as np

from sfem.basics.arrays import Ints
from sfem.basics.diagnostics import Message
from sfem.basics.errors import InputError
from sfem.mesh.entities import Block, joined
from sfem.mesh.formats.numbers import Cursor, parse_numbers, whole
from sfem.mesh.formats.raw import RawMesh, RawSet, by_value, cut_off, damaged
from sfem.mesh.formats.tags import tagged_sets

# Gmsh writes quadrilaterals of second order under the same keyword as those of first order.
_QUADS = {4: "quad", 8: "quad8", 9: "quad9"}
# meshio's names, by Medit's keyword and the number of nodes.
_ELEMENTS = {
    "edges": {2: "line"},
    "edgesp2": {3: "line3"},
    "triangles": {3: "triangle"},
    "trianglesp2": {6: "triangle6"},
    "quadrilaterals": _QUADS,
    "quadrangles": _QUADS,
    "quadrilateralsq2": {9: "quad9"},
    "tetrahedra": {4: "tetra"},
    "tetrahedrap2": {10: "tetra10"},
    "pyramids": {5: "pyramid"},
    "prisms": {6: "wedge"},
    "pentahedra": {6: "wedge"},
    "hexahedra": {8: "hexahedron"},
    "hexaedra": {8: "hexahedron"},
}
_UNUSABLE = re.compile(
    r"(edges|triangles|quadrilaterals|tetrahedra|prisms|pyramids|hexahedra)[pq]\d|poly"
)

NO_END = Message("mesh.medit_no_end", "the mesh file has no End:", "check that it is not cut off")


def read_medit(text: str) -> RawMesh:
    """Read the mesh, with the reference numbers of its elements and vertices as tags."""
    # Drop comments and quoted text, and split the rest at the keywords.
    bare = re.sub(r'#.*|"[^"\n]*"', "", text)
    pieces = re.split(r"\s([A-Za-z]{3}\w*)(?<!nan|NaN|inf)", "\n" + bare)
    sections = [(name.lower(), body) for name, body in zip(pieces[1::2], pieces[2::2], strict=True)]
    dimension = 3
    vertices = np.zeros((0, 4))
    blocks: list[Block] = []
    references: list[Ints] = []
    for name, body in sections:
        if name == "dimension":
            given = Cursor(parse_numbers(body, "after Dimension"), "after Dimension").one()
            dimension = min(max(given, 1), 3)
        elif name == "vertices":
            # BAMG may put the geometry, with its own vertices and edges, in front of the mesh.
            if len(vertices):
                blocks = []
                references = []
            vertices = _table(name, body, [dimension + 1], float)
        elif name in _ELEMENTS:
            rows = _table(name, body, [count + 1 for count in _ELEMENTS[name]], int)
            blocks.append(Block(_ELEMENTS[name][rows.shape[1] - 1], rows[:, :-1] - 1))
            references.append(rows[:, -1])
        elif _UNUSABLE.match(name):
            raise InputError(f"sfem cannot use Medit's {name}; mesh with elements of order 1 or 2")
    raw = RawMesh(vertices[:, :-1], blocks)
    raw.sets = tagged_sets(raw, {"medit:ref": joined(references)}, {})
    marks = whole(vertices[:, -1], "under Vertices")
    raw.sets += [
        RawSet(tag=tag, nodes=rows)
        for tag, rows in by_value(marks)
        if tag and len(rows) < len(marks)
    ]
    if not any(name == "end" for name, _ in sections):
        if not text.rstrip(" \t").endswith("\n"):
            raise cut_off("before End")
        raw.warnings.append(NO_END())
    return raw


def _table(name: str, body: str, widths: list[int], dtype: type) -> np.ndarray:
    """Parse the section `name`, which is a count and then that many rows, into a table.

    The rows have whichever of the `widths` fits the count.
    """
    where = f"under {name.capitalize()}"
    values = parse_numbers(body, where, dtype)
    for width in widths if len(values) else ():
        if len(values) == 1 + values[0].item() * width:
            return values[1:].reshape(-1, width)
    raise damaged(where)

"""MED files, as Salome, Code_Aster and Gmsh write them.

Each node and element belongs to one *family*, and each family to any number of groups.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.basics.files import decode
from sfem.mesh.entities import Block, joined
from sfem.mesh.formats.hdf5 import loaded, open_hdf5
from sfem.mesh.formats.raw import RawMesh, RawSet, by_value, dimension_of

_TYPES = {
    "PO1": "vertex",
    "SE2": "line",
    "SE3": "line3",
    "TR3": "triangle",
    "TR6": "triangle6",
    "TR7": "triangle7",
    "QU4": "quad",
    "QU8": "quad8",
    "QU9": "quad9",
    "TE4": "tetra",
    "T10": "tetra10",
    "HE8": "hexahedron",
    "H20": "hexahedron20",
    "H27": "hexahedron27",
    "PE6": "wedge",
    "P15": "wedge15",
    "P18": "wedge18",
    "PY5": "pyramid",
    "P13": "pyramid13",
}
# MED's solids are mirror images of meshio's, and the mesh's checks reorient them. Beyond that, only
# the middles of this type's faces differ in order.
_HEXAHEDRON27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]
_NAME_BYTES = 80


def read_med(path: Path) -> RawMesh:
    """Read the file's only mesh, with the groups of its families."""
    with open_hdf5(path) as file:
        names = [*file.get("ENS_MAA", ())]
        if len(names) != 1:
            raise InputError(
                f"it holds {len(names)} meshes ({', '.join(names[:8]) or 'none'}); "
                "export exactly one"
            )
        mesh = file["ENS_MAA"][names[0]]
        step = mesh if "NOE" in mesh else mesh[min(name for name in mesh if "NOE" in mesh[name])]
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})
        points: Floats = _table(step["NOE"]["COO"]).astype(float)
        blocks = []
        tags = []
        for code, cells in sorted(step.get("MAI", {}).items(), key=lambda item: _rank(item[0])):
            if code not in _TYPES:
                raise InputError(
                    f"sfem cannot use MED's elements of type {code}, such as polygons and polyhedra"
                )
            nodes = _table(cells["NOD"]).astype(np.int64) - 1
            blocks.append(Block(_TYPES[code], nodes[:, _HEXAHEDRON27] if code == "H27" else nodes))
            tags.append(_families(cells, len(nodes)))
        sets = [
            RawSet(name, elements=rows)
            for name, rows in _groups(families.get("ELEME", {}), joined(tags))
        ]
        node_tags = _families(step["NOE"], len(points))
        sets += [
            RawSet(name, nodes=rows) for name, rows in _groups(families.get("NOEUD", {}), node_tags)
        ]
    return RawMesh(points, blocks, sets)


def _rank(code: str) -> tuple[int, int]:
    """Return the key that sorts types as MED numbers them: by dimension, then by node count."""
    return dimension_of(_TYPES.get(code, "")), int("0" + "".join(filter(str.isdecimal, code)))


def _table(dataset: Any) -> np.ndarray:
    """Load a table that MED stores column by column, with a row for each node or element."""
    return loaded(dataset).reshape(int(dataset.attrs["NBR"]), -1, order="F")


def _families(holder: Any, count: int) -> Ints:
    """Return the MED family number of each of `count` nodes or elements; 0 if the file gives none.

    A family stands for a combination of groups. `holder` is the HDF5 group of those members.
    """
    if "FAM" not in holder:
        return np.zeros(count, np.int64)
    return loaded(holder["FAM"]).astype(np.int64).reshape(count)


def _groups(families: Any, tags: Ints) -> list[tuple[str, Ints]]:
    """Return each group's name and members, given each member's family in `tags`."""
    members = dict(by_value(tags))
    groups = defaultdict(list)
    for family in families.values():
        rows = members.get(int(family.attrs["NUM"])) if "GRO" in family else None
        if rows is None:
            continue
        names = loaded(family["GRO"]["NOM"]).tobytes()
        for start in range(0, len(names), _NAME_BYTES):
            name = decode(names[start : start + _NAME_BYTES].partition(b"\0")[0]).strip()
            groups[name].append(rows)
    return [(name, joined(parts)) for name, parts in groups.items() if name]

"""Meshes that scikit-fem holds in memory."""

from typing import Any

import numpy as np

from sfem.basics.errors import InputError
from sfem.mesh.cell_types import CELL_TYPES, MOST_SIDES
from sfem.mesh.entities import Block
from sfem.mesh.formats.raw import RawMesh, RawSet


def from_scikit_fem(mesh: Any) -> RawMesh:
    """Convert a mesh of scikit-fem, with its subdomains and boundaries as sets.

    The cells keep their order.
    """
    kind = next((known for known in CELL_TYPES.values() if known.element_class is mesh.elem), None)
    if kind is None:
        raise InputError(f"scikit-fem's {type(mesh).__name__} is not supported")
    nodes = mesh.dofs.element_dofs.T[:, np.argsort(kind.permutation)].astype(np.int64)
    sets = [
        RawSet(str(name), elements=np.asarray(cells))
        for name, cells in (mesh.subdomains or {}).items()
    ]
    if mesh.boundaries:
        # Match scikit-fem's local sides to those of `CellType.sides`, by their corners.
        corners = [set(side.nodes[side.nodes < kind.corners].tolist()) for side in kind.sides]
        sides_by_facet = [
            corners.index(set(kind.permutation[facet].tolist()))
            for facet in mesh.elem.refdom.facets
        ]
        ours = np.array(sides_by_facet)
        for name, facets in mesh.boundaries.items():
            cells = mesh.f2t[getattr(facets, "ori", 0), facets].astype(np.int64)
            sides = ours[(mesh.t2f[:, cells] == np.asarray(facets)).argmax(axis=0)]
            sets.append(RawSet(str(name), sides=cells * MOST_SIDES + sides))
    return RawMesh(np.array(mesh.doflocs.T, dtype=float), [Block(kind.name, nodes)], sets)

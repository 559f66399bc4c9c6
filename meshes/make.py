"""Makes the shipped meshes: ``python meshes/make.py``. Each function also makes finer ones, for benchmarks."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from sfem.mesh.assemble import mesh_from_arrays
from sfem.mesh.box import box_mesh
from sfem.mesh.mesh import Mesh
from sfem.mesh.parts import Block, Group

GMSH_TYPES = {"line": 1, "triangle": 2, "quad": 3, "hexahedron": 5, "line3": 8, "triangle6": 9}


def plate(cells: int = 16) -> Mesh:
    """The unit square in `cells` by `cells` quadrilaterals."""
    sides = {"left": "x == 0", "right": "x == 1", "bottom": "y == 0", "top": "y == 1"}
    return named(box_mesh([1.0, 1.0], [cells, cells]), sides, {"plate": None})


def dam(across: int = 54, up: int = 20) -> Mesh:
    """An embankment 20 m high, 110 m wide at the base and 10 m at the crest, in ``2 * across * up`` triangles."""
    square = box_mesh([1.0, 1.0], [across, up])
    along, height = square.points.T
    points = np.column_stack([50 * height + along * (110 - 100 * height), 20 * height])
    quads, left = square.blocks[0].nodes, square.centroids[:, :1] < 0.5
    triangles = np.where(left, quads[:, [0, 1, 3, 1, 2, 3]], quads[:, [0, 1, 2, 0, 2, 3]]).reshape(-1, 3)
    sides = {"base": "y == 0", "crest": "y == 20", "upstream": "x == 2.5 * y", "downstream": "x == 110 - 2.5 * y"}
    return named(mesh_from_arrays(points, {"triangle": triangles}), sides, {"fill": None})


def named(mesh: Mesh, sides: Mapping[str, str], regions: Mapping[str, str | None]) -> Mesh:
    """The mesh with groups of boundary facets and of cells, each given by a condition on the coordinates."""
    groups = {name: Group(facets=mesh.select_facets(where=where)) for name, where in sides.items()}
    groups |= {name: Group(cells=mesh.select_cells(where=where)) for name, where in regions.items()}
    return replace(mesh, groups=groups)


def write_gmsh(path: Path, mesh: Mesh) -> None:
    """Write the mesh's groups in Gmsh's format 2.2; every cell must be in one."""
    names, elements = [], []
    for tag, (name, group) in enumerate(mesh.groups.items(), 1):
        parts = mesh.cell_blocks(group.cells) if len(group.cells) else mesh.facet_blocks(group.facets)
        blocks: list[Block] = [part[0] for part in parts]
        names.append(f'{blocks[0].cell_type.dimension} {tag} "{name}"')
        for block in blocks:
            head = f"{GMSH_TYPES[block.type]} 2 {tag} {tag} "
            elements += [head + " ".join(map(str, row)) for row in (block.nodes + 1).tolist()]
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension))).tolist()
    sections = {
        "PhysicalNames": names,
        "Nodes": [f"{number} {x:.14g} {y:.14g} {z:.14g}" for number, (x, y, z) in enumerate(points, 1)],
        "Elements": [f"{number} {line}" for number, line in enumerate(elements, 1)],
    }
    text = "".join("\n".join([f"${name}", str(len(rows)), *rows, f"$End{name}\n"]) for name, rows in sections.items())
    path.write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + text, newline="\n")


SHIPPED = (plate, dam)

if __name__ == "__main__":
    for make in SHIPPED:
        write_gmsh(Path(__file__).with_name(f"{make.__name__}.msh"), make())

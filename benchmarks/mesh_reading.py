"""Reading or making a mesh and setting a model up on it, against the same for a mesh ten times
larger.
"""

import runpy
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from harness import Row, show

from sfem.mesh.box import box_mesh
from sfem.mesh.mesh import Mesh
from sfem.mesh.read import read_mesh
from sfem.mesh.section import section_mesh
from sfem.models.continuum.model import PlaneStrain
from sfem.models.description.loads import Pressure
from sfem.models.description.supports import Fixed

MAKE = runpy.run_path(str(Path(__file__).parents[1] / "meshes" / "make.py"))
FORMATS = {
    "Gmsh 4.1, binary": ("b.msh", "gmsh"),
    "Abaqus": ("a.inp", "abaqus"),
    "Nastran": ("a.bdf", "nastran"),
    "VTU": ("a.vtu", "vtu"),
    "Netgen": ("a.vol", "netgen"),
    "Kratos": ("a.mdpa", "mdpa"),
}
MOST = 15  # "about ten times", with room for sorting and for the processor's caches


def cost(work: Callable[[Any], object], path: Any) -> tuple[float, int]:
    """The least processor time of two calls, and the peak of the memory that Python and NumPy take
    in a third.
    """
    times = []
    for _ in range(2):
        start = time.process_time()
        work(path)
        times.append(time.process_time() - start)
    tracemalloc.start()
    work(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(times), peak


def growth(subject: str, work: Callable[[Any], object], small: Any, large: Any) -> Row:
    """How time and memory grow from the small mesh to the large one."""
    (before, was), (after, now) = cost(work, small), cost(work, large)
    return Row(
        subject,
        f"{after:.2f} s, {now / 1e6:.0f} MB",
        f"a tenth: {before:.3f} s, {was / 1e6:.0f} MB",
        f"{after / before:.1f}x time, {now / was:.1f}x memory",
        "about 10x",
        max(after / before, now / was) < MOST,
    )


def set_up(path: Path) -> object:
    """All that comes before the first factorisation."""
    loads = [Pressure("crest", 30.0)]
    model = PlaneStrain(
        read_mesh(path), young=3e4, poisson=0.3, supports=[Fixed("base")], loads=loads
    )
    return model.exceeds("von_mises", 100.0)


def slope(cells: int) -> Mesh:
    """A section with two layers."""
    ground = [[0, 10], [12, 10], [32, 0], [52, 0]]
    return section_mesh(ground, -5, regions={"rock": {"below": [[0, -3], [52, -4]]}}, cells=cells)


def written(path: Path, mesh: Mesh, kind: str) -> Path:
    """The mesh as meshio writes it."""
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension))).round(6)
    meshio.write(
        path, meshio.Mesh(points, [(block.type, block.nodes) for block in mesh.blocks]), kind
    )
    return path


def measure() -> list[Row]:
    dams = [MAKE["dam"](200, 50), MAKE["dam"](500, 200)]
    boxes = [box_mesh([1.0] * 3, [20, 20, 25]), box_mesh([1.0] * 3, [50, 50, 40])]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = [folder / "small.msh", folder / "large.msh"]
        for path, mesh in zip(files, dams, strict=True):
            MAKE["write_gmsh"](path, mesh)
        rows = [
            growth("mesh a section in 100,000 triangles", slope, 10_000, 100_000),
            growth("read and set up 200,000 triangles: Gmsh 2.2", set_up, *files),
            growth("read 200,000 triangles: Gmsh 2.2", read_mesh, *files),
        ]
        for title, (file, kind) in FORMATS.items():
            files = [written(folder / f"{i}{file}", mesh, kind) for i, mesh in enumerate(dams)]
            rows.append(growth(f"read 200,000 triangles: {title}", read_mesh, *files))
        files = [written(folder / f"{i}.vtu", mesh, "vtu") for i, mesh in enumerate(boxes)]
        return [*rows, growth("read 100,000 hexahedra: VTU", read_mesh, *files)]


if __name__ == "__main__":
    show("Reading meshes", measure())

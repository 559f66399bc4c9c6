"""Reading a mesh from a file of any format, or from another library."""

import os
from pathlib import Path

import skfem

from sfem.errors import InputError
from sfem.files import read_bytes
from sfem.mesh.assemble import assemble
from sfem.mesh.formats.gmsh import read_gmsh
from sfem.mesh.formats.scikit_fem import from_scikit_fem
from sfem.mesh.limits import MAX_FILE_BYTES
from sfem.mesh.mesh import Mesh


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read and check a mesh."""
    raw = read_gmsh(read_bytes(Path(path), MAX_FILE_BYTES))
    raw.files.insert(0, Path(path))
    return assemble(raw)


def as_mesh(mesh: object) -> Mesh:
    """A `Mesh` from a mesh of scikit-fem or meshio, or from a file's path; a `Mesh` is returned as it is."""
    if isinstance(mesh, Mesh):
        return mesh
    if isinstance(mesh, str | os.PathLike):
        return read_mesh(mesh)
    if isinstance(mesh, skfem.Mesh):
        return assemble(from_scikit_fem(mesh))
    raise InputError(f"a mesh is needed, not {type(mesh).__name__}; get one from read_mesh or box_mesh", "mesh")

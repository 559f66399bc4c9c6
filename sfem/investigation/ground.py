"""The ground of a 2D model as a sounding meets it: its materials, and the fields in each."""

from collections.abc import Iterable, Iterator

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.calculus.expressions import Expression
from sfem.fields.inputs import RandomInputs
from sfem.mesh.entities import union
from sfem.mesh.mesh import Mesh
from sfem.mesh.triangles import triangulated
from sfem.models.on_mesh.places import cells_of
from sfem.models.problem import NO_SECTION
from sfem.reliability.limit_state import LimitState, problem_of


class Ground:
    """The section of a collapse or continuum model, in which y is the vertical axis.

    Attributes
    ----------
    mesh, random
        The mesh as it was given, and the model's random inputs.
    material_cells
        The cells of each material.
    field_cells
        The cells of the materials that use each field. A field of a load alone is left out.
    """

    def __init__(self, limit_state: LimitState) -> None:
        problem = problem_of(limit_state)
        mesh = getattr(problem, "mesh", None)
        materials = getattr(problem, "materials", None)
        if not isinstance(mesh, Mesh) or materials is None:
            raise InputError(NO_SECTION)
        if mesh.dimension != 2:
            raise InputError(
                f"next_sounding needs a 2D section, and this mesh is {mesh.dimension}D"
            )

        self.mesh = mesh
        self.random: RandomInputs = problem.limit_state.random
        self.material_cells = cells_of(mesh, materials)
        self.field_cells: dict[str, Ints] = {}
        used = {name: set(_names_in(list(vars(part).values()))) for name, part in materials.items()}
        for field in self.random.fields:
            regions = [cells for name, cells in self.material_cells.items() if field in used[name]]
            if regions:
                self.field_cells[field] = union(regions)
        if not self.field_cells:
            raise InputError(
                "next_sounding needs a material with a random field for a sounding to measure"
            )

        triangles, self._parents = triangulated(mesh)
        self._corners = triangles.points[triangles.blocks[0].corners]

    def triangles(self, cells: Ints) -> Floats:
        """The (n, 3, 2) corners of triangles that cover some cells."""
        return self._corners[np.isin(self._parents, cells)]

    def extent(self, fields: Iterable[str]) -> tuple[float, float]:
        """The least and the greatest x at which any of these fields is used."""
        x = self.triangles(union(self.field_cells[name] for name in fields))[:, :, 0]
        return float(x.min()), float(x.max())

    def intervals(self, x: float, cells: Ints | None = None) -> Floats:
        """The (n, 2) ranges of y, lowest first, in which the vertical at x lies in some cells."""
        corners = self._corners if cells is None else self.triangles(cells)
        tolerance = self.mesh.tolerance

        # Move a vertical on the mesh's side just inside it.
        left, right = self.mesh.bounds[:, 0]
        x = min(max(x, left + tolerance), right - tolerance)
        starts = corners[(corners[:, :, 0].min(axis=1) <= x) & (corners[:, :, 0].max(axis=1) > x)]
        if not len(starts):
            return np.empty((0, 2))

        # The vertical crosses two edges of each of these triangles.
        ends = np.roll(starts, 1, axis=1)
        crossed = (starts[:, :, 0] <= x) != (ends[:, :, 0] <= x)
        start = starts[crossed]
        edge = ends[crossed] - start
        levels = start[:, 1] + (x - start[:, 0]) / edge[:, 0] * edge[:, 1]
        pieces = np.sort(levels.reshape(-1, 2), axis=1)

        # Join the pieces that touch.
        pieces = pieces[np.argsort(pieces[:, 0])]
        tops = np.maximum.accumulate(pieces[:, 1])
        is_gap = pieces[1:, 0] > tops[:-1] + tolerance
        return np.column_stack([pieces[np.r_[True, is_gap], 0], tops[np.r_[is_gap, True]]])


def _names_in(value: object) -> Iterator[str]:
    """The names that an expression uses, or those of a list or a table of expressions."""
    if isinstance(value, Expression):
        yield from value.names
    elif isinstance(value, dict):
        yield from _names_in(list(value.values()))
    elif isinstance(value, list):
        for item in value:
            yield from _names_in(item)

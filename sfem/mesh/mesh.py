"""A checked mesh with named groups."""

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.mesh import selection
from sfem.mesh.entities import Facets
from sfem.mesh.geometry import spot
from sfem.mesh.plain import PlainMesh
from sfem.mesh.refine import refine
from sfem.mesh.selection import On, Where

_OUTSIDE = 0.02  # of a cell's size: a point on a curved boundary may lie this far beyond the cells that stand for it


class Mesh(PlainMesh):
    """Cells of one dimension, with named groups. Get one from `read_mesh`, `section_mesh` or `box_mesh`.

    Attributes
    ----------
    points
        Coordinates in the user's units, shape (nodes, dimension). Every node belongs to a cell.
    blocks
        One for each type of cell, positively oriented. Cells are numbered through the blocks in order.
    groups
        By name, or by tag where they have no name.
    warnings
        What in the file was left aside or looks unintended.
    files
        Every file that was read, the main one first.
    """

    def select_cells(self, on: On = None, where: Where = None) -> Ints:
        """The cells in the groups `on` whose centroids meet the condition `where`; all cells if neither is given."""
        return selection.select_cells(self, on, where)

    def select_facets(self, on: On = None, where: Where = None) -> Facets:
        """The facets in the groups `on`, or else of the boundary, that meet `where` from end to end.

        A group of nodes stands for the boundary facets between them, or failing those, the interior ones.
        """
        return selection.select_facets(self, on, where)

    def select_nodes(self, on: On = None, where: Where = None, *, boundary: bool = False) -> Ints:
        """The nodes in the groups `on` that meet `where`. Without `on`: among all nodes, or those of the `boundary`."""
        return selection.select_nodes(self, on, where, boundary)

    def locate(self, point: ArrayLike) -> tuple[Ints, Floats]:
        """The cells that hold a point (several if it lies where they meet), and its reference coordinates in each."""
        target = np.atleast_1d(np.asarray(point, dtype=float))
        if target.shape != (self.dimension,):
            raise InputError(
                f"a point on this mesh has {self.dimension} coordinates, not {target.size}"
            )
        near = np.flatnonzero(np.abs(self.centroids - target).max(axis=1) <= 1.5 * self.diameters)
        at, overshoot = self.pull_back(near, np.tile(target, (len(near), 1)))
        if (least := overshoot.min(initial=np.inf)) > _OUTSIDE:
            raise InputError(
                f"the point {spot(target)} lies outside the mesh; {selection.extent(self)}"
            )
        holds = overshoot <= max(least, 0) + 1e-6
        return near[holds], at[holds]

    def refined(self) -> "Mesh":
        """The mesh with every edge halved, and the same groups. Cell ``c`` comes from cell ``c // 2**dimension``."""
        return Mesh(*refine(self), self.warnings, self.files)

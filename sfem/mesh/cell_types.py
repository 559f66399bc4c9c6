"""The types of cell that sfem can use: their reference shapes, sides and scikit-fem elements.

Nodes are in meshio's order.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import skfem
from numpy.typing import ArrayLike
from skfem.quadrature import get_quadrature

from sfem.basics.arrays import Floats, Ints

MOST_SIDES = 6
"""The most sides that a cell has. A facet's number is ``cell * MOST_SIDES + side``."""


class Side(NamedTuple):
    """A side of a cell: its type, and its local nodes in the order that gives an outward normal."""

    type: str
    nodes: Ints


@dataclass(frozen=True, eq=False)
class CellType:
    """A reference cell.

    Attributes
    ----------
    name, linear
        meshio's names for this type, and for the type made of its corners alone.
    reference
        Coordinates of the nodes in the unit cell, corners first, shape (nodes, dimension).
    """

    name: str
    linear: str
    reference: Floats
    element_class: Any

    @property
    def dimension(self) -> int:
        """The dimension of the cell, from 0 to 3."""
        return self.reference.shape[1]

    @property
    def order(self) -> int:
        """The degree of the shape functions along an edge."""
        return 1 if self.name == self.linear else 2

    @property
    def corners(self) -> int:
        """The number of corner nodes."""
        return len(CELL_TYPES[self.linear].reference)

    @property
    def centre(self) -> Floats:
        """The centroid of the unit cell."""
        return self.reference[: self.corners].mean(axis=0)

    @cached_property
    def sides(self) -> tuple[Side, ...]:
        """The cell's sides, by their local numbers."""
        return tuple(self._side(self.reference[list(corners)]) for corners in _SIDES[self.linear])

    @cached_property
    def permutation(self) -> Ints:
        """The order of nodes that scikit-fem's `element` has: use ``nodes[:, permutation]``."""
        return self.nodes_at(self.element().doflocs)

    @cached_property
    def mirror(self) -> Ints:
        """The order of nodes that reverses a cell's orientation: use ``nodes[:, mirror]``."""
        if self.dimension < 2:
            return self.nodes_at(1 - self.reference)
        return self.nodes_at(self.reference[:, [1, 0, 2][: self.dimension]])

    def element(self) -> Any:
        """Return a new scalar scikit-fem element on the same unit cell."""
        return self.element_class()

    def values(self, at: ArrayLike) -> Floats:
        """Evaluate the shape functions, (points, nodes), at reference points (points, axes)."""
        return self._basis(at, 0).T if self.dimension else np.ones((len(np.asarray(at)), 1))

    def gradients(self, at: ArrayLike) -> Floats:
        """Evaluate the shape functions' gradients in the unit cell, (points, nodes, dimension)."""
        return self._basis(at, 1).transpose(2, 0, 1)

    def quadrature(self, degree: int) -> tuple[Floats, Floats]:
        """Return the points (points, dimension) and weights of a rule that is exact to `degree`."""
        if not self.dimension:
            return np.zeros((1, 0)), np.ones(1)
        if self.linear == "wedge":
            # scikit-fem's rule for a wedge has points outside the cell, and half the weight.
            base, areas = CELL_TYPES["triangle"].quadrature(degree)
            heights, lengths = CELL_TYPES["line"].quadrature(degree)
            points = np.array([[*xy, *z] for xy in base for z in heights])
            return points, np.outer(areas, lengths).ravel()
        points, weights = get_quadrature(self.element().refdom, degree)
        return points.T, weights

    def overshoot(self, at: Floats) -> Floats:
        """Return how far reference points lie outside the unit cell: zero or less if inside.

        The measure is the largest violation of any of the cell's bounds, in reference coordinates.
        """
        # The number of leading coordinates whose sum is at most 1.
        simplex = {"triangle": 2, "wedge": 2, "tetra": 3}.get(self.linear, 1)
        return np.maximum(np.maximum(-at, at - 1).max(axis=1), at[:, :simplex].sum(axis=1) - 1)

    def nodes_at(self, at: Floats) -> Ints:
        """Return the local node at each reference point, or -1 where there is none."""
        same = np.asarray(np.isclose(at[:, None], self.reference).all(axis=2))
        return np.where(same.any(axis=1), same.argmax(axis=1), -1)

    def _basis(self, at: ArrayLike, derivative: int) -> Floats:
        """Evaluate scikit-fem's basis (0) or its gradient (1), with the nodes in meshio's order."""
        element = self.element()
        points = np.asarray(at, dtype=float).T
        return np.array(
            [element.lbasis(points, i)[derivative] for i in np.argsort(self.permutation)],
            dtype=float,
        )

    def _side(self, corners: Floats) -> Side:
        """Return the side on these corners, as the type with the most nodes that the cell has."""
        sides = []
        for shape in CELL_TYPES.values():
            if shape.corners == len(corners) and shape.dimension < 3:
                positions = CELL_TYPES[shape.linear].values(shape.reference) @ corners
                sides.append(Side(shape.name, self.nodes_at(positions)))
        return [side for side in sides if side.nodes.min() >= 0][-1]


def _family(corners: list[str], *members: tuple[str, Any, str]) -> dict[str, CellType]:
    """Build the cell types that share the same corners, from the lowest order up.

    A corner is written as its coordinates, such as "01". A member is its name, its scikit-fem
    element, and the nodes that it adds to the member before. Each of those is written as the
    corners whose mean it is, such as "12".
    """
    unit = np.array([[float(digit) for digit in corner] for corner in corners])
    types = {}
    nodes = list(unit)
    for name, element, added in members:
        nodes += [
            unit[[int(corner) for corner in between]].mean(axis=0) for between in added.split()
        ]
        types[name] = CellType(name, members[0][0], np.array(nodes), element)
    return types


CELL_TYPES: dict[str, CellType] = {
    **_family([""], ("vertex", None, "")),
    **_family(["0", "1"], ("line", skfem.ElementLineP1, ""), ("line3", skfem.ElementLineP2, "01")),
    **_family(
        ["00", "10", "01"],
        ("triangle", skfem.ElementTriP1, ""),
        ("triangle6", skfem.ElementTriP2, "01 12 20"),
    ),
    **_family(
        ["00", "10", "11", "01"],
        ("quad", skfem.ElementQuad1, ""),
        ("quad8", skfem.ElementQuadS2, "01 12 23 30"),
        ("quad9", skfem.ElementQuad2, "0123"),
    ),
    **_family(
        ["000", "100", "010", "001"],
        ("tetra", skfem.ElementTetP1, ""),
        ("tetra10", skfem.ElementTetP2, "01 12 20 03 13 23"),
    ),
    **_family(
        ["000", "100", "110", "010", "001", "101", "111", "011"],
        ("hexahedron", skfem.ElementHex1, ""),
        ("hexahedron20", skfem.ElementHexS2, "01 12 23 30 45 56 67 74 04 15 26 37"),
        ("hexahedron27", skfem.ElementHex2, "0374 1265 0154 3267 0123 4567 01234567"),
    ),
    **_family(["000", "100", "010", "001", "101", "011"], ("wedge", skfem.ElementWedge1, "")),
}
"""The cell types by meshio's names. A ``vertex`` is only ever the side of a line."""

# The corners of each side. In surfaces and solids, the sides have the order of Abaqus's S1, S2, ...
_SIDES: dict[str, tuple[tuple[int, ...], ...]] = {
    "vertex": (),
    "line": ((0,), (1,)),
    "triangle": ((0, 1), (1, 2), (2, 0)),
    "quad": ((0, 1), (1, 2), (2, 3), (3, 0)),
    "tetra": ((0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2)),
    "hexahedron": (
        (0, 3, 2, 1),
        (4, 5, 6, 7),
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (3, 0, 4, 7),
    ),
    "wedge": ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
}

"""The two triangles of limit analysis, in one layout.

Each has a stress point at every vertex; point ``3 * cell + i`` lies at vertex i. A point puts the force
``stress . g`` on each of a few nodes, and the same vectors g give its strain rate from the nodes' velocities.
Side s of a cell runs from its vertex s to the next.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.mesh.entities import Facets
from sfem.mesh.mesh import Mesh
from sfem.mesh.triangles import edges_of

GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
"""The shares of a side's length at which a traction is read. It is taken as linear through those two values."""

_NEXT, _PREVIOUS = [1, 2, 0], [2, 0, 1]
_WITHIN = 1e-6


class Triangles:
    """The geometry of a mesh of three-node triangles.

    Attributes
    ----------
    corners, areas, centroids
        Of the cells.
    normals
        (cells, 3, 2), outward and as long as their sides.
    ends, edges
        The (edges, 2) vertices of each edge, and the (cells, 3) edge of each side.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.points, self.corners = mesh.points, mesh.blocks[0].nodes
        sides = self.points[self.corners[:, _NEXT]] - self.points[self.corners]
        self.normals = np.stack([sides[..., 1], -sides[..., 0]], axis=-1)
        self.areas = np.sum(self.normals[:, 1] * sides[:, 0], axis=1) / 2
        self.centroids = self.points[self.corners].mean(axis=1)
        self.ends, self.edges = edges_of(mesh)

    def __len__(self) -> int:
        return len(self.corners)

    @property
    def angles(self) -> Floats:
        """(cells, 3), in degrees."""
        normals = self.normals @ [1, 1j]
        return 180 - np.abs(np.angle(normals / normals[:, _PREVIOUS], deg=True))

    @cached_property
    def pressure_gradient(self) -> sparse.csr_array:
        """(edges, 2 * cells): from the mean pressure along each edge to the mean gradient in each cell, by Gauss."""
        weights = (self.normals / self.areas[:, None, None]).swapaxes(1, 2)
        return sparse.csr_array(
            _rows(weights.reshape(-1, 3), np.repeat(self.edges, 2, axis=0), len(self.ends)).T
        )

    def edges_within(self) -> Floats:
        """The (edges, 2, 2) ends of the edges, each moved a very little into one of its cells."""
        owners = np.empty(len(self.ends), dtype=int)
        owners[self.edges] = np.arange(len(self))[:, None]
        ends = self.points[self.ends]
        return ends + _WITHIN * (self.centroids[owners, None] - ends)

    def vertices(self, facets: Facets) -> Ints:
        """The (facets, 2) first and second vertex of some sides."""
        return self.corners[facets.cells[:, None], (facets.sides[:, None] + np.arange(2)) % 3]

    def gauss_points(self, facets: Facets) -> Floats:
        """The (2 * facets, 2) points at which tractions on some sides are read."""
        first, second = self.points[self.vertices(facets).T]
        return (first[:, None] + GAUSS[:, None] * (second - first)[:, None]).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Element:
    """One of the two discretisations of a mesh.

    Attributes
    ----------
    positions
        (nodes, 2). A force on a node has the right moment if it acts there.
    vectors
        (points, nodes), the vectors g as complex numbers ``gx + i gy``.
    side_nodes, side_shares
        The (cells, 3, k) nodes of each side, and the (2, k) part of its length that each takes of a Gauss point's
        traction.
    body
        (cells, nodes), the area that each node takes of a body force.
    """

    positions: Floats
    vectors: sparse.csr_array
    side_nodes: Ints
    side_shares: Floats
    body: sparse.csr_array

    def nodes_on(self, facets: Facets) -> Ints:
        """The (facets, k) nodes of some sides."""
        return self.side_nodes[facets.cells, facets.sides]

    def traction(self, facets: Facets, directions: Floats) -> sparse.csr_array:
        """(2 * facets, unknowns) forces of unit values at the Gauss points; `directions` are as long as the sides."""
        forces = self.side_shares[None, :, :, None] * directions[:, None, None, :]
        unknowns = np.broadcast_to(
            2 * self.nodes_on(facets)[:, None, :, None] + np.arange(2), forces.shape
        )
        return _rows(
            forces.reshape(-1, 2 * self.side_shares.shape[1]), unknowns, 2 * len(self.positions)
        )

    def body_force(self, direction: tuple[float, float]) -> sparse.csr_array:
        """(cells, unknowns) forces of a unit body force."""
        return sparse.csr_array(sparse.kron(self.body, np.array([direction])))

    def seepage_force(self, triangles: Triangles, sealed: Facets) -> sparse.csr_array:
        """(edges, unknowns) forces on the soil's skeleton from a unit mean pore pressure along each edge.

        Equilibrium is in effective stress, so each cell's mean gradient of the pressure acts as a body force. In still
        water that force is vertical, wherever the water line crosses the cell. Free water balances the pressure on the
        outline, except on the `sealed` facets.
        """
        in_cells = -triangles.pressure_gradient @ sparse.kron(self.body, np.eye(2), format="csr")
        edges = np.repeat(triangles.edges[sealed.cells, sealed.sides], 2)
        at_gauss_points = _rows(np.ones((len(edges), 1)), edges, len(triangles.ends))
        outward = self.traction(sealed, triangles.normals[sealed.cells, sealed.sides])
        return sparse.csr_array(in_cells + at_gauss_points.T @ outward)


def upper_element(triangles: Triangles) -> Element:
    """Six-node velocities with straight sides (Makrodimopoulos and Martin 2007).

    The strain rate is linear, so the flow rule holds everywhere if it does at the vertices.
    """
    count, vertices = len(triangles), len(triangles.points)
    middles = vertices + triangles.edges
    # A third of the area times the gradient of each area coordinate, and from that of each shape function.
    own = -triangles.normals[:, _NEXT] / 6
    following, previous = own[:, _NEXT], own[:, _PREVIOUS]
    vectors = np.stack([3 * own, -following, -previous, 4 * following, 4 * previous], axis=2)
    corners = triangles.corners
    nodes = np.stack(
        [corners, corners[:, _NEXT], corners[:, _PREVIOUS], middles, middles[:, _PREVIOUS]], axis=2
    )
    size = vertices + len(triangles.ends)
    shapes = np.column_stack(
        [(1 - GAUSS) * (1 - 2 * GAUSS), GAUSS * (2 * GAUSS - 1), 4 * GAUSS * (1 - GAUSS)]
    )
    return Element(
        positions=np.vstack([triangles.points, triangles.points[triangles.ends].mean(axis=1)]),
        vectors=_rows((vectors @ [1, 1j]).reshape(3 * count, -1), nodes, size),
        side_nodes=np.stack([corners, corners[:, _NEXT], middles], axis=2),
        side_shares=shapes / 2,
        body=_rows(np.repeat(triangles.areas[:, None] / 3, 3, axis=1), middles, size),
    )


def lower_element(triangles: Triangles) -> Element:
    """Linear stresses that may jump between cells (Sloan 1988).

    Each end of an edge has a node, at which the tractions balance, and each cell one for its divergence.
    """
    count, corners, edges = len(triangles), triangles.corners, triangles.edges
    backwards = triangles.ends[edges, 0] != corners
    starts, stops = 2 * edges + backwards, 2 * edges + ~backwards
    own = 2 * len(triangles.ends) + np.arange(count)
    nodes = np.stack([starts, stops[:, _PREVIOUS], np.repeat(own[:, None], 3, axis=1)], axis=2)
    vectors = (
        np.stack(
            [triangles.normals, triangles.normals[:, _PREVIOUS], triangles.normals[:, _NEXT]],
            axis=2,
        )
        / 2
    )
    ends, size = triangles.points[triangles.ends], own[-1] + 1
    return Element(
        positions=np.vstack([((2 * ends + ends[:, ::-1]) / 3).reshape(-1, 2), triangles.centroids]),
        vectors=_rows((vectors @ [1, 1j]).reshape(3 * count, -1), nodes, size),
        side_nodes=np.stack([starts, stops], axis=2),
        side_shares=np.linalg.inv(np.array([1 - GAUSS, GAUSS])) / 2,
        body=_rows(triangles.areas[:, None], own, size),
    )


@dataclass(frozen=True, eq=False)
class Unknowns:
    """An element's unknowns once supports and rigid footings have had their say.

    Attributes
    ----------
    positions, vectors
        As in `Element`, with two more nodes for each footing: one moves with it, and one holds its rotation.
    free
        (nodes, 2).
    spread
        (the element's unknowns, these unknowns): the velocities of the element's nodes.
    """

    positions: Floats
    vectors: sparse.csr_array
    free: Bools
    spread: sparse.csr_array

    @classmethod
    def of(cls, element: Element, free: Bools) -> "Unknowns":
        """With supports alone."""
        spread = sparse.csr_array(sparse.diags_array(free.ravel().astype(float)))
        return cls(element.positions, element.vectors, free, spread)

    def with_footing(self, nodes: Ints, normal: int, rough: bool, halved: bool) -> "Unknowns":
        """Tie nodes on a line across the axis `normal` to a rigid footing. Half of one neither slides nor turns."""
        count, along = len(self.positions), 1 - normal
        places = self.positions[nodes]
        centre = (places.min(axis=0) + places.max(axis=0)) / 2
        motions = np.zeros((count, 2))
        motions[nodes] = np.column_stack(
            [np.ones(len(nodes)), (places - centre)[:, along] / np.ptp(places[:, along])]
        )
        moving = np.zeros((2, 2), dtype=bool)
        moving[0, normal], moving[0, along], moving[1, normal] = (
            True,
            rough and not halved,
            not halved,
        )
        tied, shapes = self.free.copy(), sparse.csr_array(motions)
        tied[nodes, slice(None) if rough else normal] = False
        columns = sparse.kron(shapes, np.eye(2)) @ sparse.diags_array(moving.ravel().astype(float))
        columns.resize(self.spread.shape[0], 4)
        return replace(
            self,
            positions=np.vstack([self.positions, centre, centre]),
            vectors=sparse.hstack([self.vectors, self.vectors @ shapes], format="csr"),
            free=np.vstack([tied, moving]),
            spread=sparse.hstack(
                [self.spread @ sparse.diags_array(tied.ravel() * 1.0), columns], format="csr"
            ),
        )


def _rows(values: Floats, columns: Ints, size: int) -> sparse.csr_array:
    """A matrix with as many entries in each row."""
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), size))

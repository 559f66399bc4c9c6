"""Walls of no thickness: finding their facets in a generated mesh, and slitting it along them."""

from dataclasses import replace

import numpy as np
import shapely
from scipy import sparse

from sfem.basics.arrays import Ints
from sfem.basics.errors import InputError
from sfem.mesh.cell_types import MOST_SIDES
from sfem.mesh.entities import Block, Facets, Group, joined
from sfem.mesh.mesh import Mesh
from sfem.mesh.triangles import ends_of


def wall_faces(
    mesh: Mesh, edges: Ints, wall: shapely.LineString, tolerance: float
) -> tuple[Ints, Ints]:
    """Return the facets on a wall's left and those on its right, in matching order.

    `edges`, (edges, 2), are those of the drawing's lines. Snapping may have moved the wall aside,
    so it is found as the shortest path along them that keeps close to the wall as drawn.
    """
    # An edge from node a to node b has the key a * count + b.
    count = len(mesh.points)
    ends = ends_of(mesh, Facets(mesh.neighbours[:, 0]))
    keys = np.sort(ends, axis=1) @ [count, 1]
    drawn = np.flatnonzero(np.isin(keys, np.sort(edges, axis=1) @ [count, 1]))

    # An edge costs its length times its distance from the wall.
    places = shapely.points(mesh.points[ends[drawn]])
    costs = shapely.distance(*places.T) * (tolerance + shapely.distance(wall, places).sum(axis=1))
    network = sparse.csr_array((costs, tuple(ends[drawn].T)), shape=(count, count))

    # Follow the cheapest path through the nodes nearest to the wall's own points.
    stops = [
        np.linalg.norm(mesh.points - point, axis=1).argmin()
        for point in shapely.get_coordinates(wall)
    ]
    path = [stops[0]]
    for stop in stops[1:]:
        towards = sparse.csgraph.dijkstra(network, False, stop, return_predecessors=True)[1]
        while towards[path[-1]] >= 0:
            path.append(towards[path[-1]])

    # A facet that runs the same way as the path has its cell on the wall's left.
    steps = np.column_stack([path[:-1], path[1:]])
    directed = ends @ [count, 1]
    forward = np.isin(directed, steps @ [count, 1])
    backward = np.isin(directed, steps @ [1, count])
    pairs = np.vstack([mesh.neighbours[forward], mesh.neighbours[backward, ::-1]])
    return pairs[:, 0], pairs[:, 1]


def wall_groups(name: str, left: Ints, right: Ints) -> dict[str, Group]:
    """Return a wall's three groups of facets: both faces, the left one and the right one."""
    if not len(left):
        raise InputError(
            "the wall runs along the section's outline; it needs soil on both sides",
            f"walls.{name}",
        )
    faces = {name: joined([left, right]), f"{name}_left": left, f"{name}_right": right}
    return {group: Group(facets=Facets(np.sort(facets))) for group, facets in faces.items()}


def slit(mesh: Mesh, cuts: Ints) -> Mesh:
    """Open the mesh along the interior facets `cuts`, by doubling nodes.

    Two cells keep a node in common only if facets that are not cut still join them around it. Cells
    keep their numbers, but all nodes are renumbered. With no cuts the mesh is returned as it is.
    """
    if not len(cuts):
        return mesh
    # Across each facet that is not cut, link the corners that coincide. Corners are 3 * cell + k.
    uncut = mesh.neighbours[~np.isin(mesh.neighbours, cuts).any(axis=1)]
    cells, sides = np.divmod(uncut, MOST_SIDES)
    starts = 3 * cells + sides
    stops = 3 * cells + (sides + 1) % 3
    links = (starts.ravel(), stops[:, ::-1].ravel())
    graph = sparse.coo_array(
        (np.ones(starts.size, dtype=bool), links), shape=(3 * mesh.cell_count,) * 2
    )

    # Each set of linked corners is one node.
    count, nodes = sparse.csgraph.connected_components(graph, directed=False)
    points = np.empty((count, 2))
    points[nodes] = mesh.points[mesh.blocks[0].nodes.ravel()]
    corners = nodes.astype(np.int64).reshape(-1, 3)
    return replace(mesh, points=points, blocks=(Block("triangle", corners),))

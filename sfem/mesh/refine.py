"""Uniform refinement of any mesh, by one rule stated on the unit cell."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.mesh.capacity import require_room
from sfem.mesh.cell_types import CELL_TYPES, MOST_SIDES
from sfem.mesh.entities import Block, Facets, Group, Groups, joined, numbered, union, unlisted
from sfem.mesh.plain import PlainMesh
from sfem.mesh.topology import facet_blocks, row_keys

# A simplex's children, as nodes of its second-order type.
# Bey's order keeps tetrahedra from growing thin.
_TRIANGLES = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [4, 5, 3]]
_TETRAHEDRA = [[0, 4, 6, 7], [4, 1, 5, 8], [6, 5, 2, 9], [7, 8, 9, 3]]
_TETRAHEDRA += [[4, 6, 7, 8], [4, 8, 5, 6], [6, 7, 8, 9], [6, 9, 8, 5]]
_PARTS = 64  # every new node is a mean of its parent's corners, with weights in whole 64ths


class _Rule(NamedTuple):
    """How one type of cell is cut into children."""

    at: Floats  # reference coordinates of the children's nodes, once each
    children: Ints  # (children, nodes), as rows of `at`
    weights: Ints  # (rows of `at`, corners), in 64ths
    sides: Ints  # (sides, facets of the children on each), as facet numbers within the parent


def refine(mesh: PlainMesh) -> tuple[Floats, tuple[Block, ...], dict[str, Group]]:
    """Halve every edge of a mesh, and return the new points, blocks and groups."""
    children = 2**mesh.dimension
    require_room(
        children * mesh.cell_count, children * sum(block.nodes.size for block in mesh.blocks)
    )

    # Number the new nodes, once for all the cells that share them.
    keys = np.concatenate([_node_keys(block, 2**mesh.dimension) for block in mesh.blocks])
    _, first, numbers = np.unique(row_keys(keys), return_index=True, return_inverse=True)

    # Make the children, and the matrix that interpolates from the old nodes to the new ones.
    blocks = []
    maps = []
    start = 0
    for block in mesh.blocks:
        rule = _rule(block.type)
        stop = start + len(block) * len(rule.at)
        nodes = numbers[start:stop].reshape(len(block), -1)[:, rule.children]
        blocks.append(Block(block.type, nodes.reshape(-1, block.nodes.shape[1])))
        # A new node is interpolated in the first cell that has it.
        new = np.flatnonzero((first >= start) & (first < stop))
        cells, rows = np.divmod(first[new] - start, len(rule.at))
        weights = block.cell_type.values(rule.at)[rows].round(12)
        entries = weights.ravel(), (np.repeat(new, weights.shape[1]), block.nodes[cells].ravel())
        maps.append(sparse.csr_array(entries, shape=(len(first), len(mesh.points))))
        start = stop
    interpolation = sum(maps[1:], maps[0])

    # New nodes on chords lie between nodes of the boundary, but inside the body.
    on_boundary = union(
        part.block.nodes for part in facet_blocks(blocks, _child_facets(mesh, mesh.boundary))
    )
    chords = _interpolated_from(interpolation, mesh.nodes_of(mesh.boundary))
    chords[on_boundary] = False

    def children_of(group: Group) -> Group:
        """Return the group on the refined mesh."""
        return Group(
            (group.cells[:, None] * children + np.arange(children)).ravel(),
            _child_facets(mesh, group.facets),
            _child_nodes(mesh, group, interpolation, chords),
            group.tags,
            group.fault,
        )

    listed = {name: children_of(group) for name, group in mesh.groups.items()}
    hidden = {name: children_of(group) for name, group in unlisted(mesh.groups).items()}
    return interpolation @ mesh.points, tuple(blocks), Groups(listed, hidden)


def _node_keys(block: Block, width: int) -> Ints:
    """Return a row of `width` integers for each new node of each cell.

    The row encodes the corners that the node lies between, and their weights. So it is the same
    from every cell that shares the node.
    """
    weights = _rule(block.type).weights
    keys = np.where(weights > 0, block.corners[:, None] * _PARTS + weights, 0)
    keys = keys.reshape(-1, weights.shape[1])
    return np.sort(np.pad(keys, ((0, 0), (0, width - weights.shape[1]))), axis=1)[:, ::-1]


def _child_facets(mesh: PlainMesh, facets: Facets) -> Facets:
    """Return the facets of the refined mesh that lie on the given ones."""
    parts = []
    for block, start in numbered(mesh.blocks):
        own = facets[(facets.cells >= start) & (facets.cells < start + len(block))]
        first_child = own.cells[:, None] * 2**mesh.dimension
        parts.append((first_child * MOST_SIDES + _rule(block.type).sides[own.sides]).ravel())
    return Facets(np.sort(joined(parts)))


def _child_nodes(
    mesh: PlainMesh, group: Group, interpolation: sparse.csr_array, chords: Bools
) -> Ints:
    """Return a group's nodes in the refined mesh.

    A new node joins the set if all the nodes that it lies between belong to it. But a set on the
    boundary takes no node on the `chords`, which cut across corners. `interpolation` maps the old
    nodes to the new ones. `chords` is the mask of the new nodes that lie between boundary nodes,
    but inside the body. A group that also has cells, or that holds every node, does take them.
    """
    if not len(group.nodes):
        return group.nodes
    inside = _interpolated_from(interpolation, group.nodes)
    solid = len(group.cells) or len(group.nodes) == len(mesh.points)
    return np.flatnonzero(inside if solid else inside & ~chords)


def _interpolated_from(interpolation: sparse.csr_array, nodes: Ints) -> Bools:
    """Return the mask of the new nodes that are interpolated from the old `nodes` alone."""
    others = np.ones(interpolation.shape[1])
    others[nodes] = 0
    return abs(interpolation) @ others == 0


@cache
def _rule(name: str) -> _Rule:
    """Derive the rule that cuts a type of cell, from the corners of its children."""
    kind = CELL_TYPES[name]
    linear = CELL_TYPES[kind.linear]
    nodes = linear.values(kind.reference) @ _child_corners(kind.linear)
    at, children = np.unique(nodes.reshape(-1, kind.dimension), axis=0, return_inverse=True)
    children = children.reshape(nodes.shape[:2])
    weights = np.rint(_PARTS * linear.values(at)).astype(np.int64)

    # A child's side lies on a parent's side if its nodes have all their weight on that side.
    sides = []
    for parent in linear.sides:
        on_parent = weights[:, parent.nodes].sum(axis=1) == _PARTS
        candidates = product(range(len(children)), enumerate(kind.sides))
        sides.append(
            [
                child * MOST_SIDES + number
                for child, (number, side) in candidates
                if on_parent[children[child, side.nodes]].all()
            ]
        )
    return _Rule(at, children, weights, np.array(sides))


def _child_corners(name: str) -> Floats:
    """Return the children's corners in the unit cell, shape (children, corners, dimension)."""
    if name == "triangle":
        return CELL_TYPES["triangle6"].reference[_TRIANGLES]
    if name == "tetra":
        return CELL_TYPES["tetra10"].reference[_TETRAHEDRA]
    if name == "wedge":
        bases = _child_corners("triangle")
        wedges = []
        for bottom, base in product((0, 0.5), bases):
            wedges.append([[*xy, z] for z in (bottom, bottom + 0.5) for xy in base])
        return np.array(wedges)
    corners = CELL_TYPES[name].reference
    return (corners[:, None] + corners) / 2

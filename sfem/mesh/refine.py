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

# A simplex's children, as nodes of its second-order type. Bey's order keeps tetrahedra from growing thin.
_TRIANGLES = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [4, 5, 3]]
_TETRAHEDRA = [[0, 4, 6, 7], [4, 1, 5, 8], [6, 5, 2, 9], [7, 8, 9, 3]]
_TETRAHEDRA += [[4, 6, 7, 8], [4, 8, 5, 6], [6, 7, 8, 9], [6, 9, 8, 5]]
_PARTS = 64  # every new node is a mean of its parent's corners, with weights in whole 64ths


class _Rule(NamedTuple):
    at: Floats  # reference coordinates of the children's nodes, once each
    children: Ints  # (children, nodes), as rows of `at`
    weights: Ints  # (rows of `at`, corners), in 64ths
    sides: Ints  # (sides, facets of the children on each), as facet numbers within the parent


def refine(mesh: PlainMesh) -> tuple[Floats, tuple[Block, ...], dict[str, Group]]:
    """Points, blocks and groups of the mesh with every edge halved."""
    children = 2**mesh.dimension
    require_room(
        children * mesh.cell_count, children * sum(block.nodes.size for block in mesh.blocks)
    )
    keys = np.concatenate([_node_keys(block, 2**mesh.dimension) for block in mesh.blocks])
    _, first, numbers = np.unique(row_keys(keys), return_index=True, return_inverse=True)
    blocks, maps, start = [], [], 0
    for block in mesh.blocks:
        rule = _rule(block.type)
        stop = start + len(block) * len(rule.at)
        nodes = numbers[start:stop].reshape(len(block), -1)[:, rule.children]
        blocks.append(Block(block.type, nodes.reshape(-1, block.nodes.shape[1])))
        new = np.flatnonzero((first >= start) & (first < stop))
        cells, rows = np.divmod(first[new] - start, len(rule.at))
        weights = block.cell_type.values(rule.at)[rows].round(12)
        entries = weights.ravel(), (np.repeat(new, weights.shape[1]), block.nodes[cells].ravel())
        maps.append(sparse.csr_array(entries, shape=(len(first), len(mesh.points))))
        start = stop
    interpolation = sum(maps[1:], maps[0])
    on_boundary = union(
        part.block.nodes for part in facet_blocks(blocks, _child_facets(mesh, mesh.boundary))
    )
    chords = _made_from(interpolation, mesh.nodes_of(mesh.boundary))
    chords[on_boundary] = False

    def children_of(group: Group) -> Group:
        return Group(
            (group.cells[:, None] * children + np.arange(children)).ravel(),
            _child_facets(mesh, group.facets),
            _child_nodes(mesh, group, interpolation, chords),
            group.tags,
            group.fault,
        )

    groups = (
        {name: children_of(group) for name, group in each.items()}
        for each in (mesh.groups, unlisted(mesh.groups))
    )
    return interpolation @ mesh.points, tuple(blocks), Groups(*groups)


def _node_keys(block: Block, width: int) -> Ints:
    """Each new node as its corners and their weights, which is the same from every cell that shares it."""
    weights = _rule(block.type).weights
    keys = np.where(weights > 0, block.corners[:, None] * _PARTS + weights, 0).reshape(
        -1, weights.shape[1]
    )
    return np.sort(np.pad(keys, ((0, 0), (0, width - weights.shape[1]))), axis=1)[:, ::-1]


def _child_facets(mesh: PlainMesh, facets: Facets) -> Facets:
    parts = []
    for block, start in numbered(mesh.blocks):
        own = facets[(facets.cells >= start) & (facets.cells < start + len(block))]
        parts.append(
            (
                own.cells[:, None] * 2**mesh.dimension * MOST_SIDES
                + _rule(block.type).sides[own.sides]
            ).ravel()
        )
    return Facets(np.sort(joined(parts)))


def _child_nodes(
    mesh: PlainMesh, group: Group, interpolation: sparse.csr_array, chords: Bools
) -> Ints:
    """New nodes join the set that surrounds them, but a set on the boundary does not spread across a corner."""
    if not len(group.nodes):
        return group.nodes
    inside = _made_from(interpolation, group.nodes)
    solid = len(group.cells) or len(group.nodes) == len(mesh.points)
    return np.flatnonzero(inside if solid else inside & ~chords)


def _made_from(interpolation: sparse.csr_array, nodes: Ints) -> Bools:
    others = np.ones(interpolation.shape[1])
    others[nodes] = 0
    return abs(interpolation) @ others == 0


@cache
def _rule(name: str) -> _Rule:
    kind = CELL_TYPES[name]
    linear = CELL_TYPES[kind.linear]
    nodes = linear.values(kind.reference) @ _child_corners(kind.linear)
    at, children = np.unique(nodes.reshape(-1, kind.dimension), axis=0, return_inverse=True)
    children = children.reshape(nodes.shape[:2])
    weights = np.rint(_PARTS * linear.values(at)).astype(np.int64)
    sides = [
        [
            child * MOST_SIDES + number
            for child, (number, side) in product(range(len(children)), enumerate(kind.sides))
            if (weights[children[child, side.nodes]][:, parent.nodes].sum(axis=1) == _PARTS).all()
        ]
        for parent in linear.sides
    ]
    return _Rule(at, children, weights, np.array(sides))


def _child_corners(name: str) -> Floats:
    """Shape (children, corners, dimension)."""
    if name == "triangle":
        return CELL_TYPES["triangle6"].reference[_TRIANGLES]
    if name == "tetra":
        return CELL_TYPES["tetra10"].reference[_TETRAHEDRA]
    if name == "wedge":
        bases = _child_corners("triangle")
        return np.array(
            [[[*xy, z + up] for up in (0, 0.5) for xy in base] for z in (0, 0.5) for base in bases]
        )
    corners = CELL_TYPES[name].reference
    return (corners[:, None] + corners) / 2

"""Meshes of every type of cell, for the tests of the finite elements."""

from itertools import permutations

import numpy as np

from sfem.mesh.box import box_mesh
from sfem.mesh.cell_types import CELL_TYPES
from sfem.mesh.entities import Block
from sfem.mesh.mesh import Mesh

TYPES = [name for name in CELL_TYPES if name != "vertex"]
MIXTURES = [("triangle", "quad"), ("triangle6", "quad9"), ("wedge", "hexahedron")]
EVERY = [(name,) for name in TYPES] + MIXTURES


def dimension_of(types):
    return CELL_TYPES[types[0]].dimension


def pieces(linear):
    """The corners of the cells of one type that fill the unit box, positively oriented."""
    corners = CELL_TYPES[linear].reference
    if linear == "tetra":
        paths = [
            np.cumsum([np.zeros(3), *np.eye(3)[list(order)]], axis=0)
            for order in permutations(range(3))
        ]
        return np.array(
            [path if np.linalg.det(path[1:]) > 0 else path[[0, 2, 1, 3]] for path in paths]
        )
    if linear in ("triangle", "wedge"):
        return np.array([corners, np.c_[1 - corners[:, :2], corners[:, 2:]]])
    return corners[None]


def grid(types, lengths, cells, move=None, jitter=0.0):
    """A box whose columns of cells take the types in turn. `jitter` shifts inner corners; `move`
    maps every node.
    """
    box = box_mesh(lengths, cells)
    corners, step = box.points.copy(), np.divide(lengths, cells)
    inner = np.setdiff1d(np.arange(len(corners)), box.nodes_of(box.boundary))
    corners[inner] += jitter * step * np.random.default_rng(1).uniform(-1, 1, corners[inner].shape)
    turn = (box.centroids[:, 0] // step[0]) % len(types)
    nodes = []
    for number, name in enumerate(types):
        linear = CELL_TYPES[CELL_TYPES[name].linear]
        shares = [box.blocks[0].cell_type.values(piece) for piece in pieces(linear.name)]
        boxes = corners[box.blocks[0].nodes[turn == number]]
        nodes.append(
            np.concatenate(
                [linear.values(CELL_TYPES[name].reference) @ each @ boxes for each in shares]
            )
        )
    every = np.concatenate([each.reshape(-1, len(cells)) for each in nodes])
    _, first, numbers = np.unique(every.round(9), axis=0, return_index=True, return_inverse=True)
    parts = np.split(numbers.ravel(), np.cumsum([each[..., 0].size for each in nodes])[:-1])
    blocks = tuple(
        Block(name, part.reshape(n.shape[:2]))
        for name, part, n in zip(types, parts, nodes, strict=True)
    )
    return Mesh(every[first] if move is None else move(every[first]), blocks)


def distorted(types, **options):
    """A box of 2 by 1 by 1 with a few irregular cells."""
    size = dimension_of(types)
    return grid(types, [2.0, 1.0, 1.0][:size], [4, 2, 2][:size], jitter=0.2, **options)

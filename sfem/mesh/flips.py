"""Lawson's edge flips, which remove the slivers that repeated cuts leave among triangles."""

from dataclasses import replace

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.mesh.cell_types import MOST_SIDES
from sfem.mesh.entities import Block, Facets
from sfem.mesh.mesh import Mesh

_MOST_ROUNDS = 12
_LEAST_GAIN = 1.1  # the factor by which a flip must raise the least angle of its two cells


def without_slivers(mesh: Mesh, least_angle: float, widest: Floats, lines: list[Bools]) -> Mesh:
    """Return the mesh with edges flipped where that raises an angle below `least_angle` by 10%.

    Angles are in degrees. Nodes and cells keep their numbers and their groups, since no edge that
    bounds or belongs to a group is flipped.

    Parameters
    ----------
    widest
        (nodes,) the widest angle that a flip may leave at the two nodes from which it takes an
        edge.
    lines
        For each further line that edges must follow, the mask (nodes,) of the nodes on it.
    """
    points = mesh.points @ [1, 1j]  # as complex numbers
    corners = mesh.blocks[0].nodes.copy()
    count = len(points)

    # Cells are in one region if they belong to exactly the same groups.
    regions = np.zeros(len(corners), dtype=np.int64)
    for group in mesh.groups.values():
        if len(group.cells):
            in_group = np.isin(np.arange(len(corners)), group.cells)
            regions = np.unique(2 * regions + in_group, return_inverse=True)[1]
    keys = _side_keys(corners, count)
    grouped = {
        name: keys[3 * group.facets.cells + group.facets.sides]
        for name, group in mesh.groups.items()
    }
    kept_sides = np.concatenate([keys[:0], *grouped.values()])

    for _ in range(_MOST_ROUNDS):
        # Each side a -> b of a sliver a b c, with the cell b a d across it.
        keys = _side_keys(corners, count)
        least = _angles(*points[corners.T]).min(axis=0)
        sides = np.flatnonzero(np.repeat(least < least_angle, 3))
        a, b, c = (corners[sides // 3, (sides + step) % 3] for step in range(3))
        across = _find(keys, b * count + a)
        cells = np.stack([sides // 3, across // 3])
        d = corners[cells[1], (across + 2) % 3]

        # The cells a d c and b c d would take their place.
        first = _angles(points[a], points[d], points[c])
        second = _angles(points[b], points[c], points[d])
        least_after = np.minimum(first.min(axis=0), second.min(axis=0))
        gains = least_after - _LEAST_GAIN * least[cells].min(axis=0)
        allowed = (across >= 0) & (regions[cells[0]] == regions[cells[1]]) & (gains > 0)
        allowed &= (first[0] <= widest[a]) & (second[0] <= widest[b])
        allowed &= ~np.isin(keys[sides], kept_sides) & ~np.isin(keys[across], kept_sides)
        for on_line in lines:
            allowed &= ~(on_line[a] & on_line[b])
        flips = np.flatnonzero(allowed)
        if not len(flips):
            break

        # A cell takes part in one flip at a time: the one that gains most.
        flips = flips[np.argsort(-gains[flips].round(6), kind="stable")]
        ranks = np.arange(len(flips))
        best = np.full(len(corners), len(flips))
        np.minimum.at(best, cells[:, flips].ravel(), np.tile(ranks, 2))
        flips = flips[(best[cells[:, flips]] == ranks).all(axis=0)]
        corners[cells[0, flips]] = np.column_stack([a, d, c])[flips]
        corners[cells[1, flips]] = np.column_stack([b, c, d])[flips]

    # Find the groups' facets again by their nodes, since the cells' sides have new numbers.
    keys = _side_keys(corners, count)
    groups = {}
    for name, group in mesh.groups.items():
        cells, sides = np.divmod(_find(keys, grouped[name]), 3)
        groups[name] = replace(group, facets=Facets(np.sort(cells * MOST_SIDES + sides)))
    return replace(mesh, blocks=(Block("triangle", corners),), groups=groups)


def _side_keys(corners: Ints, count: int) -> Ints:
    """Return ``first node * count + second node`` for each side of each cell, as a flat array."""
    return (corners * count + np.roll(corners, -1, axis=1)).ravel()


def _find(keys: Ints, wanted: Ints) -> Ints:
    """Return the index in `keys` of each wanted key, or -1."""
    order = np.argsort(keys)
    places = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    return np.where(keys[places] == wanted, places, -1)


def _angles(first: Floats, second: Floats, third: Floats) -> Floats:
    """Return the (3, n) angles, in degrees, of triangles whose corners are complex numbers.

    They are negative in an inverted triangle.
    """
    corners = np.stack([first, second, third])
    to_previous = np.roll(corners, 1, axis=0) - corners
    to_next = np.roll(corners, -1, axis=0) - corners
    return np.angle(to_previous * np.conj(to_next), deg=True)

"""From what a file holds to a checked mesh."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from sfem.basics.arrays import Bools, Ints
from sfem.basics.errors import InputError
from sfem.mesh import validation
from sfem.mesh.capacity import require_room
from sfem.mesh.cell_types import CELL_TYPES
from sfem.mesh.degenerate import simplified
from sfem.mesh.entities import Block, Listing, joined, numbered
from sfem.mesh.flatten import flattened
from sfem.mesh.formats.raw import Damaged, RawMesh, dimension_of
from sfem.mesh.groups import Elements, Grouping
from sfem.mesh.mesh import Mesh
from sfem.mesh.topology import corner_keys

_STRAY_NODES = 8  # so many unused nodes may be reference points; more, in a file with no end mark, mean lost cells
_MIDSIDE = 0.05  # of a side: how far from its middle a midside node may lie


def mesh_from_arrays(points: ArrayLike, cells: Mapping[str, ArrayLike]) -> Mesh:
    """A checked mesh without groups, from coordinates (nodes, axes) and node numbers by meshio's type names."""
    blocks = [Block(kind, np.asarray(nodes, dtype=np.int64)) for kind, nodes in cells.items()]
    return checked_mesh(RawMesh(np.asarray(points, dtype=float), blocks))


def checked_mesh(raw: RawMesh) -> Mesh:
    """The mesh of a file's elements of the highest dimension. The others only mark facets and nodes."""
    elements = _by_type(raw)
    dimension = max(each.block.cell_type.dimension for each in elements)
    if not dimension:
        raise InputError("the file holds points but no elements")
    top = [each for each in elements if each.block.cell_type.dimension == dimension]
    lower = [each for each in elements if each not in top]
    blocks, cell_of, sources = _distinct(top, sum(map(len, raw.blocks)))
    used = _used(len(raw.points), blocks)
    node_of = np.where(used, np.cumsum(used) - 1, -1)
    warnings = [*raw.warnings, *_unused_nodes(raw, elements)]
    if (repeated := sum(len(each.block) for each in top) - len(sources)) and not raw.repeats:
        warnings.append(
            f"elements that are listed more than once count once: {repeated:,} left out"
        )
    points, notes = flattened(raw.points[used], dimension)
    labels = sources + 1 if raw.labels is None else raw.labels[sources]
    blocks, doubts = validation.oriented(
        points, [Block(block.type, node_of[block.nodes]) for block in blocks], labels
    )
    mesh = Mesh(points, tuple(blocks), listing=_listing(raw, cell_of))
    doubts += validation.connections(mesh, labels)
    grouping = Grouping(raw, mesh, lower, cell_of, node_of)
    groups = grouping.groups()
    whole = replace(
        mesh,
        groups=groups,
        warnings=(*warnings, *notes, *doubts, *grouping.warnings),
        files=(*raw.files,),
    )
    vars(whole).update(
        vars(mesh) | vars(whole)
    )  # keep the geometry and topology that the checks worked out
    return whole


def _by_type(raw: RawMesh) -> list[Elements]:
    """One block for each type, with degenerate cells as what they are."""
    filled = [(block, start) for block, start in numbered(raw.blocks) if len(block)]
    if not filled:
        kind = InputError if len(raw.spare_nodes) else Damaged  # springs alone are no sign of a cut
        raise kind(
            f"the file holds no elements; {raw.warnings[0] if raw.warnings else 'was it saved before meshing?'}"
        )
    _require_known([block for block, _ in filled])
    require_room(sum(map(len, raw.blocks)), sum(block.nodes.size for block in raw.blocks))
    given, found = defaultdict(list), defaultdict(list)
    for block, start in filled:
        if block.nodes.shape[1:] != (len(block.cell_type.reference),):
            raise InputError(
                f"a {block.type} element needs {len(block.cell_type.reference)} nodes; the file is damaged"
            )
        if block.nodes.min() < 0 or block.nodes.max() >= len(raw.points):
            raise Damaged("an element refers to a node that is not defined")
        given[block.type].append(Elements(block, start + np.arange(len(block))))
    for parts in given.values():
        whole = _stacked(parts)
        for block, rows in simplified(whole.block):
            found[block.type].append(Elements(block, whole.places[rows]))
    return [_stacked(parts) for parts in found.values()]


def _stacked(parts: list[Elements]) -> Elements:
    if len(parts) == 1:
        return parts[0]
    nodes = np.concatenate([part.block.nodes for part in parts])
    return Elements(Block(parts[0].block.type, nodes), joined(part.places for part in parts))


def _require_known(blocks: list[Block]) -> None:
    unknown: Counter[str] = Counter()
    for block in blocks:
        if block.type not in CELL_TYPES:
            unknown[block.type] += len(block)
    if unknown:
        top = max(map(dimension_of, unknown))
        named = ", ".join(
            f"{count:,} {kind}" for kind, count in unknown.items() if dimension_of(kind) == top
        )
        usable = ", ".join(name for name, kind in CELL_TYPES.items() if kind.dimension == top)
        raise InputError(
            f"it has elements that sfem cannot use: {named}. Mesh with these types: {usable}"
        )


def _distinct(top: list[Elements], count: int) -> tuple[list[Block], Ints, Ints]:
    """The cells once each, the cell of each of the file's elements or -1, and the element of each cell."""
    blocks: list[Block] = []
    sources, cell_of = [], np.full(count, -1)
    for each in top:
        _, first, same = np.unique(
            corner_keys([each.block]), return_index=True, return_inverse=True
        )
        kept = np.zeros(len(each.block), dtype=bool)
        kept[first] = True
        cell_of[each.places] = sum(map(len, blocks)) + (np.cumsum(kept) - 1)[first][same]
        blocks.append(Block(each.block.type, each.block.nodes[kept]))
        sources.append(each.places[kept])
    return blocks, cell_of, joined(sources)


def _listing(raw: RawMesh, cell_of: Ints) -> Listing:
    """A format that repeats an element for each of its groups still means one cell."""
    elements = (
        np.arange(len(cell_of))
        if raw.positions is None
        else np.argsort(raw.positions, kind="stable")
    )
    elements = elements[cell_of[elements] >= 0]
    if raw.repeats and raw.files:
        elements = elements[np.sort(np.unique(cell_of[elements], return_index=True)[1])]
    return Listing(
        cell_of[elements],
        np.arange(len(elements)) + 1 if raw.labels is None else raw.labels[elements],
    )


def _used(count: int, blocks: list[Block]) -> Bools:
    used = np.zeros(count, dtype=bool)
    for block in blocks:
        used[block.nodes] = True
    return used


def _stray_count(raw: RawMesh, unused: Ints, elements: list[Elements]) -> int:
    """The unused nodes that may be those of lost elements: not spare ones, nor midside nodes of a lowered order."""
    points = raw.points[np.setdiff1d(unused, raw.spare_nodes)]
    if not len(points) or not np.isfinite(raw.points).all():
        return len(points)
    tree, stray = KDTree(points), np.ones(len(points), dtype=bool)
    for each in elements:
        for first, second in combinations(raw.points[each.block.corners.T], 2):
            distances, nearest = tree.query((first + second) / 2)
            stray[nearest[distances < _MIDSIDE * np.linalg.norm(first - second, axis=1)]] = False
    return int(stray.sum())


def _unused_nodes(raw: RawMesh, elements: list[Elements]) -> list[str]:
    unused = np.flatnonzero(~_used(len(raw.points), [each.block for each in elements]))
    if not len(unused):
        return []
    count = f"{len(unused):,} of its {len(raw.points):,} nodes"
    stray = _stray_count(raw, unused, elements) if raw.open_ended else 0
    if stray > _STRAY_NODES:
        raise InputError(
            f"the file seems cut off: it stops among its elements, and none of them uses {count}. "
            "If it is complete, remove those nodes, or end it with a comment (in Nastran, ENDDATA)"
        )
    doubt = "; if elements are missing there, the file was cut off" if stray else ""
    return [f"no element of the mesh uses {count}, which are left out{doubt}"]

"""Building a checked `Mesh` from the `RawMesh` that a reader returns.

An *element* is any entry of the file, of any dimension. The *cells* are the elements of the highest
dimension, each counted once.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from sfem.basics.arrays import Bools, Ints
from sfem.basics.diagnostics import Diagnostic, Message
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

# So many unused nodes may be reference points. More, in a file with no end mark, mean lost cells.
_MOST_UNEXPLAINED_NODES = 8
_MIDSIDE = (
    0.05  # how far a midside node may lie from the middle of its side, over that side's length
)

REPEATED_ELEMENTS = Message(
    "mesh.repeated_elements",
    "elements that are listed more than once count once: {count:,} left out",
)
UNUSED_NODES = Message(
    "mesh.unused_nodes",
    "no element of the mesh uses {count:,} of its {total:,} nodes, which are left out",
)
UNUSED_NODES_AT_CUT = Message(
    "mesh.unused_nodes_at_cut",
    UNUSED_NODES.text + "; if elements are missing there, the file was cut off",
)


def mesh_from_arrays(points: ArrayLike, cells: Mapping[str, ArrayLike]) -> Mesh:
    """Build a checked mesh without groups from arrays.

    `points` has the shape (nodes, axes). `cells` holds node numbers by meshio's names of the types.
    """
    blocks = [Block(kind, np.asarray(nodes, dtype=np.int64)) for kind, nodes in cells.items()]
    return checked_mesh(RawMesh(np.asarray(points, dtype=float), blocks))


def checked_mesh(raw: RawMesh) -> Mesh:
    """Check a file's contents, and build the mesh of its elements of the highest dimension.

    The other elements only mark facets and nodes. Repeated cells and unused nodes are dropped,
    every cell gets a positive Jacobian, and a plane or straight mesh loses its surplus coordinates.
    """
    elements = _by_type(raw)
    dimension = max(part.block.cell_type.dimension for part in elements)
    if not dimension:
        raise InputError("the file holds points but no elements")
    top = [part for part in elements if part.block.cell_type.dimension == dimension]
    lower = [part for part in elements if part not in top]

    # Keep each cell once, and only the nodes that cells use.
    blocks, cell_of, sources = _distinct_cells(top, sum(map(len, raw.blocks)))
    used = _used_nodes(len(raw.points), blocks)
    node_of = np.where(used, np.cumsum(used) - 1, -1)
    warnings = [*raw.warnings, *_check_unused_nodes(raw, elements)]
    repeated = sum(len(part.block) for part in top) - len(sources)
    if repeated and not raw.repeats:
        warnings.append(REPEATED_ELEMENTS(count=repeated))

    # Check the geometry of the cells, and how they are joined.
    points, axis_notes = flattened(raw.points[used], dimension)
    labels = sources + 1 if raw.labels is None else raw.labels[sources]
    renumbered = [Block(block.type, node_of[block.nodes]) for block in blocks]
    blocks, shape_warnings = validation.oriented(points, renumbered, labels)
    mesh = Mesh(points, tuple(blocks), listing=_listing(raw, cell_of))
    warnings += [*axis_notes, *shape_warnings, *validation.connections(mesh, labels)]

    grouping = Grouping(raw, mesh, lower, cell_of, node_of)
    groups = grouping.groups()
    whole = replace(
        mesh, groups=groups, warnings=(*warnings, *grouping.warnings), files=tuple(raw.files)
    )
    # Keep the geometry and the topology that the checks have cached.
    vars(whole).update(vars(mesh) | vars(whole))
    return whole


def _by_type(raw: RawMesh) -> list[Elements]:
    """Gather the elements into one block for each type, with degenerate ones as simpler types."""
    filled = [(block, start) for block, start in numbered(raw.blocks) if len(block)]
    if not filled:
        # A file that holds only springs shows no sign of being cut off.
        error_type = InputError if len(raw.spare_nodes) else Damaged
        cause = raw.warnings[0] if raw.warnings else "was it saved before meshing?"
        raise error_type(f"the file holds no elements; {cause}")
    _require_known_types([block for block, _ in filled])
    require_room(sum(map(len, raw.blocks)), sum(block.nodes.size for block in raw.blocks))
    given = defaultdict(list)
    for block, start in filled:
        if block.nodes.shape[1:] != (len(block.cell_type.reference),):
            raise InputError(
                f"a {block.type} element needs {len(block.cell_type.reference)} nodes; "
                "the file is damaged"
            )
        if block.nodes.min() < 0 or block.nodes.max() >= len(raw.points):
            raise Damaged("an element refers to a node that is not defined")
        given[block.type].append(Elements(block, start + np.arange(len(block))))
    found = defaultdict(list)
    for parts in given.values():
        whole = _stacked(parts)
        for block, rows in simplified(whole.block):
            found[block.type].append(Elements(block, whole.places[rows]))
    return [_stacked(parts) for parts in found.values()]


def _stacked(parts: list[Elements]) -> Elements:
    """Join several blocks of one type into one."""
    if len(parts) == 1:
        return parts[0]
    nodes = np.concatenate([part.block.nodes for part in parts])
    return Elements(Block(parts[0].block.type, nodes), joined(part.places for part in parts))


def _require_known_types(blocks: list[Block]) -> None:
    """Refuse the types of element that sfem lacks, and name those of the highest dimension."""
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


def _distinct_cells(top: list[Elements], count: int) -> tuple[list[Block], Ints, Ints]:
    """Merge the elements of the highest dimension, `top`, that have the same corners.

    Return the blocks of cells, the cell of each of the file's `count` elements (or -1), and the
    element of each cell.
    """
    blocks: list[Block] = []
    sources = []
    cell_of = np.full(count, -1)
    for part in top:
        _, first, same = np.unique(
            corner_keys([part.block]), return_index=True, return_inverse=True
        )
        kept = np.zeros(len(part.block), dtype=bool)
        kept[first] = True
        cell_of[part.places] = sum(map(len, blocks)) + (np.cumsum(kept) - 1)[first][same]
        blocks.append(Block(part.block.type, part.block.nodes[kept]))
        sources.append(part.places[kept])
    return blocks, cell_of, joined(sources)


def _listing(raw: RawMesh, cell_of: Ints) -> Listing:
    """Return the cells in the file's order, with the file's numbers for them.

    A format that repeats an element for each of its groups still means one cell. `cell_of` is the
    cell of each of the file's elements, or -1.
    """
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


def _used_nodes(count: int, blocks: list[Block]) -> Bools:
    """Return the mask (count,) of the nodes that some element uses."""
    used = np.zeros(count, dtype=bool)
    for block in blocks:
        used[block.nodes] = True
    return used


def _count_unexplained_nodes(raw: RawMesh, unused: Ints, elements: list[Elements]) -> int:
    """Count the `unused` nodes that may belong to elements lost from a file that is cut off.

    Nodes that the file names otherwise, such as the ends of springs, do not count. Nor do midside
    nodes left by lowering the elements' order.
    """
    points = raw.points[np.setdiff1d(unused, raw.spare_nodes)]
    if not len(points) or not np.isfinite(raw.points).all():
        return len(points)
    tree = KDTree(points)
    unexplained = np.ones(len(points), dtype=bool)
    for part in elements:
        for first, second in combinations(raw.points[part.block.corners.T], 2):
            distances, nearest = tree.query((first + second) / 2)
            at_middle = distances < _MIDSIDE * np.linalg.norm(first - second, axis=1)
            unexplained[nearest[at_middle]] = False
    return int(unexplained.sum())


def _check_unused_nodes(raw: RawMesh, elements: list[Elements]) -> list[Diagnostic]:
    """Warn of nodes that no element uses, or refuse the file if they show that it is cut off.

    Return a list of one warning, or an empty list if every node is used.
    """
    total = len(raw.points)
    unused = np.flatnonzero(~_used_nodes(total, [part.block for part in elements]))
    if not len(unused):
        return []
    unexplained = _count_unexplained_nodes(raw, unused, elements) if raw.open_ended else 0
    if unexplained > _MOST_UNEXPLAINED_NODES:
        raise InputError(
            "the file seems cut off: it stops among its elements, "
            f"and none of them uses {len(unused):,} of its {total:,} nodes. "
            "If it is complete, remove those nodes, or end it with a comment (in Nastran, ENDDATA)"
        )
    message = UNUSED_NODES_AT_CUT if unexplained else UNUSED_NODES
    return [message(count=len(unused), total=total)]

"""Netgen's text files, with their materials and boundary conditions."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Ints
from sfem.basics.diagnostics import Message
from sfem.basics.errors import InputError
from sfem.mesh.entities import Block, joined
from sfem.mesh.formats.numbers import parse_numbers, whole
from sfem.mesh.formats.raw import Damaged, RawMesh, RawSet, by_value, cut_off

# meshio's names, by dimension and the number of nodes.
_TYPES = {
    (0, 1): "vertex",
    (1, 2): "line",
    (2, 3): "triangle",
    (2, 4): "quad",
    (2, 6): "triangle6",
    (2, 8): "quad8",
    (3, 4): "tetra",
    (3, 5): "pyramid",
    (3, 6): "wedge",
    (3, 8): "hexahedron",
    (3, 10): "tetra10",
    (3, 12): "wedge12",
    (3, 13): "pyramid13",
    (3, 15): "wedge15",
    (3, 20): "hexahedron20",
}
_TO_MESHIO = {
    "triangle6": [0, 1, 2, 5, 3, 4],
    "quad8": [0, 1, 2, 3, 4, 7, 5, 6],
    "tetra10": [0, 1, 2, 3, 4, 7, 5, 6, 8, 9],
    "hexahedron20": [*range(9), 11, 9, 10, 12, 15, 13, 14, *range(16, 20)],
}
_NAMES = ("materials", "bcnames", "cd2names", "cd3names")  # by codimension

CURVED_ELEMENTS = Message(
    "mesh.netgen_curved_elements",
    "Netgen's curved elements are read with straight sides;",
    "for curved ones use SecondOrder()",
)


class _Rows(NamedTuple):
    """Elements of one dimension that have the same number of nodes."""

    dimension: int
    positions: Ints  # within their section
    nodes: Ints
    tags: Ints  # Netgen's index: the material or the boundary condition


def read_netgen(text: str) -> RawMesh:
    """Read the mesh, with Netgen's indices of materials and boundary conditions as tags.

    Indices that share a name make one group, and each tag still selects its own part.
    """
    body, *ending = re.split(r"(?im)^[ \t]*(endmesh|curvedelements)\b", text, maxsplit=1)
    if not ending:
        raise cut_off("before endmesh")
    bare = re.sub(r"(?m)^[ \t]*#.*", "", body)
    pieces = re.split(r"(?im)^[ \t]*(?!nan|inf)([a-z]\w*)(?=\s)", bare)
    sections = {
        name.lower(): content for name, content in zip(pieces[1::2], pieces[2::2], strict=True)
    }
    dimension = int(
        parse_numbers(sections.get("dimension", "").strip() or "3", "after dimension", int)[0]
    )
    raw = RawMesh(_table(sections, "points", 1), [])
    if ending[0].lower() == "curvedelements":
        raw.warnings.append(CURVED_ELEMENTS())

    members: dict[tuple[int, int], list[Ints]] = defaultdict(list)
    names = {dimension - below: _names(sections, section) for below, section in enumerate(_NAMES)}
    positions: list[Ints] = []
    for own, rows, nodes, index in _elements(sections, dimension):
        if own < dimension - 1:
            # Netgen lists every edge and vertex of the geometry. Keep only the named ones.
            named = np.isin(index, list(names.get(own, ())))
            rows = rows[named]
            nodes = nodes[named]
            index = index[named]
        kind = _TYPES.get((own, nodes.shape[1]))
        if kind is None:
            raise InputError(
                f"sfem cannot use Netgen's elements of dimension {own} with {nodes.shape[1]} nodes"
            )
        for tag, chosen in by_value(index):
            members[own, tag].append(sum(map(len, raw.blocks)) + chosen)
        raw.blocks.append(Block(kind, nodes[:, _TO_MESHIO.get(kind, slice(None))] - 1))
        positions.append(rows)
    raw.positions = joined(positions)
    raw.labels = raw.positions + 1

    uses = Counter(names.get(own, {}).get(tag) for own, tag in members)
    for (own, tag), parts in members.items():
        name = names.get(own, {}).get(tag, "")
        elements = joined(parts)
        if uses[name] > 1:
            raw.sets += [
                RawSet(name, None, elements),
                RawSet(f"{name} {tag}", tag, elements, listed=False),
            ]
        else:
            raw.sets.append(RawSet(name, tag, elements))
    return raw


def _elements(sections: dict[str, str], dimension: int) -> list[_Rows]:
    """Read the elements of every section, in a mesh of the given `dimension`."""
    found: list[_Rows] = []
    for name in sections:
        if name == "volumeelements":
            for rows, head, nodes in _counted_rows(sections, name, 1):
                found.append(_Rows(3, rows, nodes, head[:, 0]))
        elif name.startswith("surfaceelements"):
            for rows, head, nodes in _counted_rows(sections, name, 4):
                tags = _plane_materials(sections, head) if dimension == 2 else head[:, 1]
                found.append(_Rows(2, rows, nodes, tags))
        elif name == "edgesegmentsgi3":
            table = whole(_table(sections, name, 7)[:, [0, 1, 6]], f"under {name}")
            found.append(_Rows(1, np.arange(len(table)), table[:, :2], table[:, 2] + 1))
        elif name in ("edgesegments", "edgesegmentsgi", "edgesegmentsgi2"):
            column = 8 if dimension == 3 and name.endswith("2") else 0
            table = whole(
                _table(sections, name, max(column + 1, 4))[:, [2, 3, column]], f"under {name}"
            )
            found.append(_Rows(1, np.arange(len(table)), table[:, :2], table[:, 2]))
        elif name == "pointelements":
            table = whole(_table(sections, name, 2), f"under {name}")
            found.append(_Rows(0, np.arange(len(table)), table[:, :1], table[:, 1]))
        elif name.startswith("edgesegments"):
            raise InputError(
                f"Netgen's section {name[:30]} is not supported; export the mesh in Gmsh's format"
            )
    return found


def _plane_materials(sections: dict[str, str], heads: Ints) -> Ints:
    """Return the material number of each cell of a plane mesh.

    `heads` holds the four numbers before the nodes in each cell's row. The material is the number
    of the cell's face descriptor. In older files, it is that of its boundary condition.
    """
    index = heads[:, 1].copy()
    descriptors = _table(sections, "facedescriptors", 5)
    for number, (surface, inside, outside, _, condition, *_) in enumerate(descriptors, 1):
        index[(heads == (surface + 1, condition, inside, outside)).all(axis=1)] = number
    return index


def _lines(sections: dict[str, str], name: str) -> list[str]:
    """Return the lines of a section, after checking the count in its first line.

    The count's line and blank lines are left out. A missing section has no lines.
    """
    count, *lines = [line for line in sections.get(name, "").split("\n") if line.strip()] or ["0"]
    if parse_numbers(count, f"under {name}", int).tolist() != [len(lines)]:
        raise Damaged(f"{name} announces {count.strip()[:20]} lines, and has {len(lines):,}")
    return lines


def _table(sections: dict[str, str], name: str, least: int) -> np.ndarray:
    """Parse a section as rows of equal length, with at least `least` numbers.

    An empty or missing section gives a table with no rows.
    """
    lines = _lines(sections, name)
    if not lines:
        return np.zeros((0, least))
    values = parse_numbers("\n".join(lines), f"under {name}")
    width = len(lines[0].split())
    if width < least or len(values) != width * len(lines):
        raise Damaged(f"a line under {name} has too few or too many numbers")
    return values.reshape(-1, width)


def _counted_rows(sections: dict[str, str], name: str, width: int) -> list[tuple[Ints, Ints, Ints]]:
    """Parse the section `name`, whose lines list elements with varying numbers of nodes.

    A line has `width` header numbers, a node count, the nodes, and perhaps more. For each node
    count, return (the lines' positions, their header numbers, their nodes).
    """
    lines = _lines(sections, name)
    lengths = np.array([len(line.split()) for line in lines], dtype=np.int64)
    starts = lengths.cumsum() - lengths
    where = f"under {name}"
    values = parse_numbers("\n".join(lines), where)
    if (lengths <= width).any() or len(values) != lengths.sum():
        raise Damaged(f"a line {where} has too few numbers")
    found = []
    for count, rows in by_value(whole(values[starts + width], where)):
        if count < 1 or (lengths[rows] <= width + count).any():
            raise Damaged(f"a line {where} has too few numbers")
        table = whole(values[starts[rows, None] + np.arange(width + 1 + count)], where)
        found.append((rows, table[:, :width], table[:, width + 1 :]))
    return found


def _names(sections: dict[str, str], section: str) -> dict[int, str]:
    """Return the names in a section by their indices, except for Netgen's "default"."""
    rows = re.findall(r"(?m)^[ \t]*(\d{1,9})[ \t]+(\S.*)", "\n".join(_lines(sections, section)))
    return {int(index): name.strip() for index, name in rows if name.strip() != "default"}

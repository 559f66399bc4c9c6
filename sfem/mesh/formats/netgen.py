"""Netgen's text files, with their materials and boundary conditions."""

import re
from collections import Counter, defaultdict

import numpy as np

from sfem.basics.arrays import Ints
from sfem.basics.errors import InputError
from sfem.mesh.entities import Block, joined
from sfem.mesh.formats.numbers import parse_numbers, whole
from sfem.mesh.formats.raw import Damaged, RawMesh, RawSet, by_value, cut_off

# By dimension and the count of nodes.
_TYPES = {
    **{
        (0, 1): "vertex",
        (1, 2): "line",
        (2, 3): "triangle",
        (2, 4): "quad",
        (2, 6): "triangle6",
        (2, 8): "quad8",
    },
    **{
        (3, 4): "tetra",
        (3, 5): "pyramid",
        (3, 6): "wedge",
        (3, 8): "hexahedron",
        (3, 10): "tetra10",
    },
    **{(3, 12): "wedge12", (3, 13): "pyramid13", (3, 15): "wedge15", (3, 20): "hexahedron20"},
}
_TO_MESHIO = {
    "triangle6": [0, 1, 2, 5, 3, 4],
    "quad8": [0, 1, 2, 3, 4, 7, 5, 6],
    "tetra10": [0, 1, 2, 3, 4, 7, 5, 6, 8, 9],
    "hexahedron20": [*range(9), 11, 9, 10, 12, 15, 13, 14, *range(16, 20)],
}
_NAMES = ("materials", "bcnames", "cd2names", "cd3names")  # by codimension
_Rows = tuple[
    int, Ints, Ints, Ints
]  # elements' dimension, places in their section, nodes, and index


def read_netgen(text: str) -> RawMesh:
    """The mesh, with its indices as tags. Those of one name make one group, and each tag keeps to its own part."""
    body, *ending = re.split(r"(?im)^[ \t]*(endmesh|curvedelements)\b", text, maxsplit=1)
    if not ending:
        raise cut_off("before endmesh")
    pieces = re.split(
        r"(?im)^[ \t]*(?!nan|inf)([a-z]\w*)(?=\s)", re.sub(r"(?m)^[ \t]*#.*", "", body)
    )
    sections = {
        name.lower(): content for name, content in zip(pieces[1::2], pieces[2::2], strict=True)
    }
    dimension = int(
        parse_numbers(sections.get("dimension", "").strip() or "3", "after dimension", int)[0]
    )
    raw = RawMesh(_table(sections, "points", 1), [])
    if ending[0].lower() == "curvedelements":
        raw.warnings.append(
            "Netgen's curved elements are read with straight sides; for curved ones use SecondOrder()"
        )
    members: dict[tuple[int, int], list[Ints]] = defaultdict(list)
    names = {dimension - below: _names(sections, section) for below, section in enumerate(_NAMES)}
    positions: list[Ints] = []
    for own, rows, nodes, index in _elements(sections, dimension):
        if (
            own < dimension - 1
        ):  # Netgen lists every edge and vertex of the geometry, and only the named are places
            named = np.isin(index, list(names.get(own, ())))
            rows, nodes, index = rows[named], nodes[named], index[named]
        if (kind := _TYPES.get((own, nodes.shape[1]))) is None:
            raise InputError(
                f"sfem cannot use Netgen's elements of dimension {own} with {nodes.shape[1]} nodes"
            )
        for tag, held in by_value(index):
            members[own, tag].append(sum(map(len, raw.blocks)) + held)
        raw.blocks.append(Block(kind, nodes[:, _TO_MESHIO.get(kind, slice(None))] - 1))
        positions.append(rows)
    raw.positions = joined(positions)
    raw.labels = raw.positions + 1
    uses = Counter(names.get(own, {}).get(tag) for own, tag in members)
    for (own, tag), parts in members.items():
        name, elements = names.get(own, {}).get(tag, ""), joined(parts)
        if uses[name] > 1:
            raw.sets += [
                RawSet(name, None, elements),
                RawSet(f"{name} {tag}", tag, elements, listed=False),
            ]
        else:
            raw.sets.append(RawSet(name, tag, elements))
    return raw


def _elements(sections: dict[str, str], dimension: int) -> list[_Rows]:
    found: list[_Rows] = []
    for name in sections:
        if name == "volumeelements":
            found += [
                (3, rows, nodes, head[:, 0])
                for rows, head, nodes in _counted_rows(sections, name, 1)
            ]
        elif name.startswith("surfaceelements"):
            for rows, head, nodes in _counted_rows(sections, name, 4):
                found.append(
                    (2, rows, nodes, _domains(sections, head) if dimension == 2 else head[:, 1])
                )
        elif name == "edgesegmentsgi3":
            table = whole(_table(sections, name, 7)[:, [0, 1, 6]], f"under {name}")
            found.append((1, np.arange(len(table)), table[:, :2], table[:, 2] + 1))
        elif name in ("edgesegments", "edgesegmentsgi", "edgesegmentsgi2"):
            column = 8 if dimension == 3 and name.endswith("2") else 0
            table = whole(
                _table(sections, name, max(column + 1, 4))[:, [2, 3, column]], f"under {name}"
            )
            found.append((1, np.arange(len(table)), table[:, :2], table[:, 2]))
        elif name == "pointelements":
            table = whole(_table(sections, name, 2), f"under {name}")
            found.append((0, np.arange(len(table)), table[:, :1], table[:, 1]))
        elif name.startswith("edgesegments"):
            raise InputError(
                f"Netgen's section {name[:30]} is not supported; export the mesh in Gmsh's format"
            )
    return found


def _domains(sections: dict[str, str], heads: Ints) -> Ints:
    """In a plane, a cell's material is the number of its face descriptor, which in older files is its condition's."""
    index = heads[:, 1].copy()
    for number, (surface, inside, outside, _, condition, *_) in enumerate(
        _table(sections, "facedescriptors", 5), 1
    ):
        index[(heads == (surface + 1, condition, inside, outside)).all(axis=1)] = number
    return index


def _lines(sections: dict[str, str], name: str) -> list[str]:
    """The lines of a section, after the one that counts them."""
    count, *lines = [line for line in sections.get(name, "").split("\n") if line.strip()] or ["0"]
    if parse_numbers(count, f"under {name}", int).tolist() != [len(lines)]:
        raise Damaged(f"{name} announces {count.strip()[:20]} lines, and has {len(lines):,}")
    return lines


def _table(sections: dict[str, str], name: str, least: int) -> np.ndarray:
    if not (lines := _lines(sections, name)):
        return np.zeros((0, least))
    values = parse_numbers("\n".join(lines), f"under {name}")
    if (width := len(lines[0].split())) < least or len(values) != width * len(lines):
        raise Damaged(f"a line under {name} has too few or too many numbers")
    return values.reshape(-1, width)


def _counted_rows(sections: dict[str, str], name: str, width: int) -> list[tuple[Ints, Ints, Ints]]:
    """Lines of `width` numbers, a count and so many nodes, and perhaps more: their places, heads and nodes by count."""
    lines = _lines(sections, name)
    lengths = np.array([len(line.split()) for line in lines], dtype=np.int64)
    values, starts, where = (
        parse_numbers("\n".join(lines), f"under {name}"),
        lengths.cumsum() - lengths,
        f"under {name}",
    )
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
    rows = re.findall(r"(?m)^[ \t]*(\d{1,9})[ \t]+(\S.*)", "\n".join(_lines(sections, section)))
    return {int(index): name.strip() for index, name in rows if name.strip() != "default"}

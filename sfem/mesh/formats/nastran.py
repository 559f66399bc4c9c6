"""Nastran bulk data, in small, large and free fields.

A *card* is one entry, such as GRID. Its *row* is the list of its data fields, as text.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.diagnostics import Message
from sfem.basics.errors import InputError
from sfem.mesh.cell_types import CELL_TYPES, MOST_SIDES
from sfem.mesh.entities import Block, joined
from sfem.mesh.formats.includes import Includes
from sfem.mesh.formats.nastran_cards import Cards, with_exponents
from sfem.mesh.formats.numbers import parse_numbers
from sfem.mesh.formats.raw import Damaged, Numbering, RawMesh, RawSet, by_value, cut_off

_FLAGS = re.IGNORECASE | re.MULTILINE
_INCLUDE = re.compile(
    r"""^[ \t]*include[ \t]+(?P<name>'[^']{1,1000}'|"[^"]{1,1000}"|\S+).*""", _FLAGS
)
_TRIANGLES = {3: "triangle", 6: "triangle6"}
_QUADS = {4: "quad", 8: "quad8", 9: "quad9"}
# For each card, how many of its fields may hold nodes, and its type by the number that do.
_ELEMENTS: dict[str, tuple[int, dict[int, str]]] = {
    **dict.fromkeys(["CROD", "CBAR", "CBEAM", "CTUBE"], (2, {2: "line"})),
    "CBEAM3": (3, {2: "line", 3: "line3"}),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"], (3, _TRIANGLES)),
    **dict.fromkeys(["CTRIA6", "CPLSTN6", "CPLSTS6"], (6, _TRIANGLES)),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"], (4, _QUADS)),
    **dict.fromkeys(["CQUAD8", "CPLSTN8", "CPLSTS8"], (8, _QUADS)),
    **dict.fromkeys(["CQUAD", "CQUAD9"], (9, _QUADS)),
    "CTETRA": (10, {4: "tetra", 10: "tetra10"}),
    "CPENTA": (15, {6: "wedge", 15: "wedge15"}),
    "CHEXA": (20, {8: "hexahedron", 20: "hexahedron20"}),
    **dict.fromkeys(["CPYRAM", "CPYRA"], (13, {5: "pyramid", 13: "pyramid13"})),
}
_HEXAHEDRON20 = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15]
_UNUSABLE = re.compile("C(TRIA|TRAX|QUAD|HEX|TET|PENT|PYR|IF|CONE|GEN)")
_NO_CELLS = re.compile(
    "RB[AE]|RROD|RSPL|MPC$|CON(M|ROD)|C(ELAS|BUSH|DAMP|MASS|GAP|WELD|FAST|VISC|BEND)|BG?C?T?SET"
)
_READ = re.compile("|".join([*_ELEMENTS, "GRID", "CORD2[RCS]", "SPC1?", "FORCE", "SET3", "PLOAD4"]))
# The comments in which HyperMesh, ANSA, Femap and Patran name a property.
_PROPERTY_NAMES = (
    r'^\$HMNAME PROP\s+(?P<tag>\d+)\s*"(?P<name>[^"\n]+)"',
    r"^\$ANSA_NAME_COMMENT;(?P<tag>\d+);P\w+;(?P<name>[^;\n]+);",
    r"^\$ Femap.* Property (?P<tag>\d+) : (?P<name>.+)",
    r"^\$ Elements and Element Properties for region : (?P<name>.+)\n"
    r"(?:\$.*\n)*P\w+[* ,]+(?P<tag>\d+)",
)

UNUSED_ENTRIES = Message(
    "mesh.nastran_unused_entries",
    "entries that are not elements of the body are left out: {counts}",
)
NO_ENDDATA = Message(
    "mesh.nastran_no_enddata", "the mesh file has no ENDDATA:", "check that it is not cut off"
)
NO_BULK_MARKS = Message(
    "mesh.nastran_no_bulk_marks", "the mesh file has no ENDDATA: nothing shows that it is complete"
)


def read_nastran(text: str, path: Path) -> RawMesh:
    """Read the mesh, with property numbers as tags, and sets, supports and loads as groups."""
    includes = Includes(_INCLUDE)
    text = includes.expanded(text, path)
    begin = re.search(r"^[ \t]*begin[ \t]+bulk.*", text, _FLAGS)
    end = re.search(r"^[ \t]*enddata", text, _FLAGS)
    cards = Cards(text[begin.end() if begin else 0 : end.start() if end else None], _READ)
    among_cells = not end and (cards.last in _ELEMENTS or cards.last == "GRID")
    if begin and not end and (among_cells or not text.endswith("\n")):
        raise cut_off("before ENDDATA")

    labels = _column(cards["GRID"], 0, "GRID")
    points = _points(cards)
    if len(np.unique(labels)) < len(labels):  # included files may repeat the nodes that they share
        distinct = np.unique(np.c_[labels, points], axis=0, return_index=True)[1]
        labels = labels[distinct]
        points = points[distinct]
    nodes = Numbering(labels, "node")
    blocks, heads = _elements(cards, nodes)
    raw = RawMesh(
        points,
        blocks,
        labels=heads[:, 0],
        positions=heads[:, 2],
        files=includes.files,
        structural=True,
    )
    raw.open_ended = not end

    names = {}
    for pattern in _PROPERTY_NAMES:
        for found in re.finditer(pattern, text, _FLAGS):
            names[int(found["tag"])] = found["name"].strip()
    raw.sets = [RawSet(names.get(tag, ""), tag, rows) for tag, rows in by_value(heads[:, 1]) if tag]
    elements = Numbering(heads[:, 0] if cards["SET3"] or cards["PLOAD4"] else joined(), "element")
    raw.sets += _sets_and_loads(cards, raw, nodes, elements)

    left_out = [f"{len(rows):,} {name}" for name, rows in cards.items() if _NO_CELLS.match(name)]
    if left_out:
        raw.warnings.append(UNUSED_ENTRIES(counts=", ".join(left_out)))
    if not end:
        raw.warnings.append(NO_ENDDATA() if begin else NO_BULK_MARKS())
    return raw


def _column(rows: list[list[str]], index: int, name: str, dtype: type = int) -> np.ndarray:
    """Parse the field `index` of each row as a number. A blank or missing field is zero.

    `rows` are the bulk data entries of the type `name`, such as GRID.
    """
    text = "\n".join(row[index].strip() or "0" if index < len(row) else "0" for row in rows)
    if dtype is float:
        text = with_exponents(text)
    values = parse_numbers(text, f"in a {name} entry", dtype)
    if len(values) != len(rows):
        raise InputError(
            f"a field of a {name} entry holds two numbers; each takes 8 columns, "
            f"or 16 after {name}*"
        )
    return values


def _table(rows: list[list[str]], indices: range, name: str, dtype: type = int) -> np.ndarray:
    """Parse several fields of each row as numbers, shape (rows, fields)."""
    return np.column_stack([_column(rows, index, name, dtype) for index in indices])


def _points(cards: Cards) -> Floats:
    """Return the coordinates of the GRID entries in the basic system, shape (nodes, 3)."""
    grids = cards["GRID"]
    has_points = any("." in field for row in grids for field in row)
    if not has_points and any("".join(row[6:]).strip() for row in grids):
        raise InputError(
            "its GRID entries have no decimal points; are they written with decimal commas?"
        )
    points = _table(grids, range(2, 5), "GRID", float)
    systems = _column(grids, 1, "GRID")
    if cards["GRDSET"]:  # it gives the system for the entries that leave theirs blank
        systems[[not row[1].strip() for row in grids]] = _column(cards["GRDSET"], 1, "GRDSET")[0]
    defined = {}
    for kind in "RCS":
        for row in cards[f"CORD2{kind}"]:
            defined[int(_column([row], 0, f"CORD2{kind}")[0])] = (kind, row)
    for system, rows in by_value(systems):
        points[rows] = _in_basic(points[rows], system, defined)
    return points


def _in_basic(points: Floats, system: int, defined: dict[int, tuple[str, list[str]]]) -> Floats:
    """Convert points from a coordinate `system` to the basic one.

    `defined` holds each system's kind (R, C or S) and its CORD2 row. That gives its origin, a point
    on its z axis and one in its xz plane, all in a reference system.
    """
    # Follow the references back to the basic system, which is 0.
    chain: list[tuple[str, list[str]]] = []
    while system:
        if system not in defined or len(chain) > len(defined):
            raise InputError(
                f"nodes are given in coordinate system {system}, which no CORD2R, "
                "CORD2C or CORD2S defines"
            )
        chain.append(defined[system])
        system = _column([chain[-1][1]], 1, "CORD2")[0]

    # Build each system's axes in turn, from the basic one outward.
    origin = np.zeros(3)
    axes = np.eye(3)
    kind = "R"
    for next_kind, row in reversed(chain):
        given = _table([row], range(2, 11), "CORD2", float).reshape(3, 3)
        origin, on_z, in_xz = origin + _cartesian(given, kind) @ axes
        y = np.cross(on_z - origin, in_xz - origin)
        axes = np.array([np.cross(y, on_z - origin), y, on_z - origin])
        kind = next_kind
        if not y.any():
            raise InputError(
                f"the three points of coordinate system {row[0].strip()} lie on one line"
            )
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    return origin + _cartesian(points, kind) @ axes


def _cartesian(points: Floats, kind: str) -> Floats:
    """Convert rectangular (R), cylindrical (C) or spherical (S) coordinates to x, y and z.

    A row is (radius, azimuth, z) or (radius, angle from the z axis, azimuth), with the angles in
    degrees.
    """
    radius = points[:, 0]
    first = np.radians(points[:, 1])
    second = np.radians(points[:, 2])
    if kind == "C":
        return np.column_stack([radius * np.cos(first), radius * np.sin(first), points[:, 2]])
    if kind == "S":
        across = radius * np.sin(first)
        return np.column_stack(
            [across * np.cos(second), across * np.sin(second), radius * np.cos(first)]
        )
    return points


def _elements(cards: Cards, nodes: Numbering) -> tuple[list[Block], Ints]:
    """Return the blocks of elements, and an (elements, 3) table of their identifiers.

    Its columns are the element's number, its property number and its position in the file.
    """
    blocks = []
    heads = [np.zeros((0, 3), dtype=np.int64)]
    for name, rows in cards.items():
        if name not in _ELEMENTS:
            if _UNUSABLE.match(name):
                raise InputError(f"sfem cannot use Nastran's {name} elements")
            continue
        most, kinds = _ELEMENTS[name]
        table = _table(rows, range(2 + min(most, max(map(len, rows)))), name)
        for count, chosen in by_value(np.count_nonzero(table[:, 2:], axis=1)):
            labels = table[chosen, 2 : 2 + count]
            if count not in kinds or not labels.all():
                needs = " or ".join(str(allowed) for allowed in kinds if allowed <= most)
                raise Damaged(f"{name} {table[chosen[0], 0]} has {count} nodes, not {needs}")
            if count == 20:
                labels = labels[:, _HEXAHEDRON20]
            blocks.append(Block(kinds[count], nodes.places(labels)))
            heads.append(
                np.column_stack([table[chosen, :2], np.array(cards.positions[name])[chosen]])
            )
    return blocks, np.concatenate(heads)


def _sets_and_loads(
    cards: Cards, raw: RawMesh, nodes: Numbering, elements: Numbering
) -> list[RawSet]:
    """Make a group for each SET3, SPC, FORCE and PLOAD4 number.

    Bulk data has no named boundaries, so these stand in for them.
    """
    listed: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name, label, span in (
        ("SPC1", "SPC", slice(2, None)),
        ("SPC", "SPC", slice(1, 5, 3)),
        ("FORCE", "FORCE", slice(1, 2)),
    ):
        for row in cards[name]:
            listed[f"{label} {row[0].strip()}", "nodes"] += row[span]
    for row in cards["SET3"]:
        kind = {"GRID": "nodes", "ELEM": "elements"}.get(row[1].strip())
        if kind:
            listed[f"SET {row[0].strip()}", kind] += row[2:]
    sets = [
        RawSet.of(name, kind, _listed_members(words, nodes if kind == "nodes" else elements))
        for (name, kind), words in listed.items()
    ]
    return sets + _pressed_faces(cards["PLOAD4"], raw.blocks, nodes, elements)


def _listed_members(fields: list[str], numbering: Numbering) -> Ints:
    """Return the indices of the labels and ``THRU`` ranges in some fields, where they exist."""
    text = " ".join(fields)
    ranges = re.findall(r"\b(\d{1,16})\s+THRU\s+(\d{1,16})\b", text)
    places = numbering.find(np.array(re.findall(r"\b\d{1,16}\b", text), dtype=np.int64))
    return joined(
        [places[places >= 0], *(numbering.between(int(first), int(last)) for first, last in ranges)]
    )


def _pressed_faces(
    rows: list[list[str]], blocks: list[Block], nodes: Numbering, elements: Numbering
) -> list[RawSet]:
    """Return the faces of solids that each PLOAD4 number acts on.

    An entry names a face by one corner and the corner diagonally across it. On a tetrahedron the
    second is the corner off the face, and on a wedge's triangle it is blank. The result is one set
    for each number. Entries that match no face are skipped.
    """
    rows = [row for row in rows if "".join(row[6:7]).strip().isdecimal()]
    loads, labels, first, second = (_column(rows, index, "PLOAD4") for index in (0, 1, 6, 7))
    places = elements.find(labels)
    first = nodes.find(first)
    second = nodes.find(second)
    sides = np.full(len(rows), -1)
    start = 0
    for block in blocks:
        own = np.flatnonzero((places >= start) & (places < start + len(block)))
        for number, side in enumerate(block.cell_type.sides if block.type in CELL_TYPES else ()):
            face = block.nodes[places[own] - start][:, side.nodes]
            has_first = (face == first[own, None]).any(axis=1)
            has_second = (face == second[own, None]).any(axis=1)
            if block.cell_type.linear == "tetra":
                has_second = ~has_second
            elif side.type == "triangle":
                has_second = second[own] < 0
            sides[own[has_first & has_second]] = number
        start += len(block)
    found = np.flatnonzero(sides >= 0)
    numbers = places[found] * MOST_SIDES + sides[found]
    return [
        RawSet(f"PLOAD4 {load}", sides=numbers[chosen]) for load, chosen in by_value(loads[found])
    ]

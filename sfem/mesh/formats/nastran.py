"""Nastran bulk data, in small, large and free fields."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from sfem.basics.arrays import Floats, Ints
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
_TRIANGLES, _QUADS = {3: "triangle", 6: "triangle6"}, {4: "quad", 8: "quad8", 9: "quad9"}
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
_PROPERTY_NAMES = (
    r'^\$HMNAME PROP\s+(?P<tag>\d+)\s*"(?P<name>[^"\n]+)"',
    r"^\$ANSA_NAME_COMMENT;(?P<tag>\d+);P\w+;(?P<name>[^;\n]+);",
    r"^\$ Femap.* Property (?P<tag>\d+) : (?P<name>.+)",
    r"^\$ Elements and Element Properties for region : (?P<name>.+)\n(?:\$.*\n)*P\w+[* ,]+(?P<tag>\d+)",
)


def read_nastran(text: str, path: Path) -> RawMesh:
    """The mesh, with property numbers as tags, and with the places of sets, supports and loads as groups."""
    includes = Includes(_INCLUDE)
    text = includes.expanded(text, path)
    begin, end = (
        re.search(r"^[ \t]*begin[ \t]+bulk.*", text, _FLAGS),
        re.search(r"^[ \t]*enddata", text, _FLAGS),
    )
    cards = Cards(text[begin.end() if begin else 0 : end.start() if end else None], _READ)
    among_cells = not end and (cards.last in _ELEMENTS or cards.last == "GRID")
    if begin and not end and (among_cells or not text.endswith("\n")):
        raise cut_off("before ENDDATA")
    labels, points = _column(cards["GRID"], 0, "GRID"), _points(cards)
    if len(np.unique(labels)) < len(labels):  # included files may repeat the nodes that they share
        distinct = np.unique(np.c_[labels, points], axis=0, return_index=True)[1]
        labels, points = labels[distinct], points[distinct]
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
    names = {
        int(found["tag"]): found["name"].strip()
        for p in _PROPERTY_NAMES
        for found in re.finditer(p, text, _FLAGS)
    }
    raw.sets = [RawSet(names.get(tag, ""), tag, rows) for tag, rows in by_value(heads[:, 1]) if tag]
    elements = Numbering(heads[:, 0] if cards["SET3"] or cards["PLOAD4"] else joined(), "element")
    raw.sets += _places(cards, raw, nodes, elements)
    if left := [f"{len(rows):,} {name}" for name, rows in cards.items() if _NO_CELLS.match(name)]:
        raw.warnings.append(
            f"entries that are not elements of the body are left out: {', '.join(left)}"
        )
    if not end:
        doubt = "check that it is not cut off" if begin else "nothing shows that it is complete"
        raw.warnings.append(f"the mesh file has no ENDDATA: {doubt}")
    return raw


def _column(rows: list[list[str]], index: int, name: str, dtype: type = int) -> np.ndarray:
    """One field of each entry. A blank one is zero."""
    text = "\n".join(row[index].strip() or "0" if index < len(row) else "0" for row in rows)
    if dtype is float:
        text = with_exponents(text)
    if len(values := parse_numbers(text, f"in a {name} entry", dtype)) != len(rows):
        raise InputError(
            f"a field of a {name} entry holds two numbers; each takes 8 columns, or 16 after {name}*"
        )
    return values


def _table(rows: list[list[str]], indices: range, name: str, dtype: type = int) -> np.ndarray:
    return np.column_stack([_column(rows, index, name, dtype) for index in indices])


def _points(cards: Cards) -> Floats:
    grids = cards["GRID"]
    if not any("." in field for row in grids for field in row) and any(
        "".join(row[6:]).strip() for row in grids
    ):
        raise InputError(
            "its GRID entries have no decimal points; are they written with decimal commas?"
        )
    points, systems = _table(grids, range(2, 5), "GRID", float), _column(grids, 1, "GRID")
    if cards["GRDSET"]:
        systems[[not row[1].strip() for row in grids]] = _column(cards["GRDSET"], 1, "GRDSET")[0]
    defined = {
        int(_column([row], 0, f"CORD2{k}")[0]): (k, row)
        for k in "RCS"
        for row in cards[f"CORD2{k}"]
    }
    for system, rows in by_value(systems):
        points[rows] = _in_basic(points[rows], system, defined)
    return points


def _in_basic(points: Floats, system: int, defined: dict[int, tuple[str, list[str]]]) -> Floats:
    """Each system is given by its origin, a point on its z axis and one in its xz plane, in the system before it."""
    chain: list[tuple[str, list[str]]] = []
    while system:
        if system not in defined or len(chain) > len(defined):
            raise InputError(
                f"nodes are given in coordinate system {system}, which no CORD2R, CORD2C or CORD2S defines"
            )
        chain.append(defined[system])
        system = _column([chain[-1][1]], 1, "CORD2")[0]
    origin, axes, kind = np.zeros(3), np.eye(3), "R"
    for next_kind, row in reversed(chain):
        given = _table([row], range(2, 11), "CORD2", float).reshape(3, 3)
        origin, on_z, in_xz = origin + _cartesian(given, kind) @ axes
        y = np.cross(on_z - origin, in_xz - origin)
        axes, kind = np.array([np.cross(y, on_z - origin), y, on_z - origin]), next_kind
        if not y.any():
            raise InputError(
                f"the three points of coordinate system {row[0].strip()} lie on one line"
            )
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    return origin + _cartesian(points, kind) @ axes


def _cartesian(points: Floats, kind: str) -> Floats:
    radius, first, second = points[:, 0], np.radians(points[:, 1]), np.radians(points[:, 2])
    if kind == "C":
        return np.column_stack([radius * np.cos(first), radius * np.sin(first), points[:, 2]])
    if kind == "S":
        across = radius * np.sin(first)
        return np.column_stack(
            [across * np.cos(second), across * np.sin(second), radius * np.cos(first)]
        )
    return points


def _elements(cards: Cards, nodes: Numbering) -> tuple[list[Block], Ints]:
    """Blocks, and each element's number, property and place in the file."""
    blocks, heads = [], [np.zeros((0, 3), dtype=np.int64)]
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
                needs = " or ".join(str(each) for each in kinds if each <= most)
                raise Damaged(f"{name} {table[chosen[0], 0]} has {count} nodes, not {needs}")
            blocks.append(
                Block(
                    kinds[count], nodes.places(labels[:, _HEXAHEDRON20] if count == 20 else labels)
                )
            )
            heads.append(
                np.column_stack([table[chosen, :2], np.array(cards.positions[name])[chosen]])
            )
    return blocks, np.concatenate(heads)


def _places(cards: Cards, raw: RawMesh, nodes: Numbering, elements: Numbering) -> list[RawSet]:
    """Bulk data has no named boundaries, so each SET3, SPC, FORCE and PLOAD4 number makes a group."""
    listed: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name, label, span in (
        ("SPC1", "SPC", slice(2, None)),
        ("SPC", "SPC", slice(1, 5, 3)),
        ("FORCE", "FORCE", slice(1, 2)),
    ):
        for row in cards[name]:
            listed[f"{label} {row[0].strip()}", "nodes"] += row[span]
    for row in cards["SET3"]:
        if kind := {"GRID": "nodes", "ELEM": "elements"}.get(row[1].strip()):
            listed[f"SET {row[0].strip()}", kind] += row[2:]
    sets = [
        RawSet(name, **{kind: _listed(words, nodes if kind == "nodes" else elements)})  # type: ignore[arg-type]
        for (name, kind), words in listed.items()
    ]
    return sets + _pressed_faces(cards["PLOAD4"], raw.blocks, nodes, elements)


def _listed(fields: list[str], numbering: Numbering) -> Ints:
    text = " ".join(fields)
    ranges = re.findall(r"\b(\d{1,16})\s+THRU\s+(\d{1,16})\b", text)
    places = numbering.find(np.array(re.findall(r"\b\d{1,16}\b", text), dtype=np.int64))
    return joined(
        [places[places >= 0], *(numbering.between(int(first), int(last)) for first, last in ranges)]
    )


def _pressed_faces(
    rows: list[list[str]], blocks: list[Block], nodes: Numbering, elements: Numbering
) -> list[RawSet]:
    """PLOAD4 names a solid's face by a corner and the one across it; on a tetrahedron, by the corner off the face."""
    rows = [row for row in rows if "".join(row[6:7]).strip().isdecimal()]
    loads, labels, first, second = (_column(rows, index, "PLOAD4") for index in (0, 1, 6, 7))
    places, first, second = elements.find(labels), nodes.find(first), nodes.find(second)
    sides, start = np.full(len(rows), -1), 0
    for block in blocks:
        own = np.flatnonzero((places >= start) & (places < start + len(block)))
        for number, side in enumerate(block.cell_type.sides if block.type in CELL_TYPES else ()):
            face = block.nodes[places[own] - start][:, side.nodes]
            has_first, has_second = (
                (face == each[own, None]).any(axis=1) for each in (first, second)
            )
            if block.cell_type.linear == "tetra":
                has_second = ~has_second
            elif side.type == "triangle":
                has_second = second[own] < 0
            sides[own[has_first & has_second]] = number
        start += len(block)
    found = np.flatnonzero(sides >= 0)
    numbers = places[found] * MOST_SIDES + sides[found]
    return [RawSet(f"PLOAD4 {load}", sides=numbers[held]) for load, held in by_value(loads[found])]

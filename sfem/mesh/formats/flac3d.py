"""Itasca's grid files, of FLAC3D and FLAC2D, as text or binary.

Itasca calls nodes *gridpoints*, and cells *zones*. A *slot* holds groups that do not overlap.
"""

import re
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.diagnostics import Message
from sfem.basics.errors import InputError
from sfem.basics.files import decode
from sfem.mesh.entities import Block, joined
from sfem.mesh.formats.numbers import Cursor, parse_numbers, whole
from sfem.mesh.formats.raw import Damaged, Numbering, RawMesh, RawSet, by_value
from sfem.mesh.formats.tags import MOST_VALUES

# By Itasca's code: meshio's name, and the order that gives meshio's nodes.
_TYPES = {
    "B8": ("hexahedron", [0, 1, 4, 2, 3, 6, 7, 5]),
    "B7": ("degenerate bricks", [*range(7)]),
    "DB": ("degenerate bricks", [*range(7)]),
    "W6": ("wedge", [0, 1, 3, 2, 4, 5]),
    "P5": ("pyramid", [0, 1, 4, 2, 3]),
    "T4": ("tetra", [0, 1, 2, 3]),
    "Q4": ("quad", [0, 1, 2, 3]),
    "T3": ("triangle", [0, 1, 2]),
    "L2": ("line", [0, 1]),
}
_BY_COUNT = {"zone": {8: "B8", 7: "B7", 6: "W6", 5: "P5", 4: "T4"}, "face": {4: "Q4", 3: "T3"}}
_FLAGS = re.IGNORECASE | re.MULTILINE
_POINT = re.compile(r"^[ \t]*G(?:RIDPOINT)?[ \t,]+(.*)", _FLAGS)
_ELEMENT = re.compile(r"^[ \t]*(?:(Z)(?:ONE)?|F(?:ACE)?)\b[ \t,]*(\w*)(.*)", _FLAGS)
_WORD = r"""("[^"\n]*"|'[^'\n]*'|\S+)"""
_GROUP = re.compile(
    rf"^[ \t]*([ZFG])P?GROUP[ \t]*{_WORD}(?:[ \t]+SLOT[ \t]+{_WORD})?(.*(?:\n(?![ \t]*[A-Z]).*)*)",
    _FLAGS,
)
_KNOWN = re.compile(r"G|GRIDPOINT|Z|ZONE|F|FACE|[ZFG]P?GROUP", re.IGNORECASE)
_KINDS = {"Z": "zone", "F": "face", "G": "gridpoint"}

UNKNOWN_LINES = Message(
    "mesh.unknown_lines", "lines that begin with {word} are not understood, and are left out"
)


class _Elements(NamedTuple):
    """The zones or the faces of one type."""

    kind: str  # zone or face
    code: str
    positions: Ints  # their order in the file
    rows: Ints  # each one's number, then its gridpoints


class _Group(NamedTuple):
    """A group of zones, faces or gridpoints, by their numbers in the file."""

    kind: str
    name: str
    slot: str  # as the file has it, perhaps in quotes
    members: Ints


def read_flac3d(data: bytes) -> RawMesh:
    """Read the zones and faces, with their groups.

    With several slots, ``slot=name`` tells groups of one name apart.
    """
    if b"\0" in data[:8] and "\0" in decode(data[:400]):
        cursor = Cursor(data, "among its gridpoints, zones and groups", 8, to_end=True)
        return _assemble(*_parse_binary(cursor))
    with_comments = decode(data)
    text = re.sub(r"(?m)^[ \t]*\*.*", "", with_comments)
    raw = _assemble(*_parse_text(text))
    raw.open_ended = bool(_ELEMENT.match(with_comments.rstrip().rpartition("\n")[2]))
    first_words = dict.fromkeys(re.findall(r"(?m)^[ \t]*([A-Za-z]+)", text))
    others = [word for word in first_words if not _KNOWN.fullmatch(word)]
    if others:
        raw.warnings.append(UNKNOWN_LINES(word=others[0][:20]))
    return raw


def _parse_text(text: str) -> tuple[Ints, Floats, list[_Elements], list[_Group]]:
    """Return a text file's gridpoint numbers, coordinates, elements and groups."""
    points = _rows(_POINT.findall(text), (3, 4), "gridpoint", float)
    lines = defaultdict(list)
    positions = defaultdict(list)
    for position, (zone, code, numbers) in enumerate(_ELEMENT.findall(text)):
        key = ("zone" if zone else "face", code.upper())
        lines[key].append(numbers)
        positions[key].append(position)
    elements = []
    for (kind, code), given in lines.items():
        if code not in _TYPES:
            raise Damaged(
                f"a {kind} is of the type '{code[:20]}', which is none of {', '.join(_TYPES)}"
            )
        rows = _rows(given, (1 + len(_TYPES[code][1]),), f"{code} {kind}", int)
        elements.append(_Elements(kind, code, np.array(positions[kind, code]), rows))
    groups = [
        _Group(
            _KINDS[letter.upper()],
            name.strip("\"'"),
            slot,
            parse_numbers(members.replace(",", " "), f"in the group {name[:40]}", int),
        )
        for letter, name, slot, members in _GROUP.findall(text)
    ]
    return whole(points[:, 0], "as a gridpoint's number"), points[:, 1:], elements, groups


def _rows(lines: list[str], widths: tuple[int, ...], what: str, dtype: type) -> np.ndarray:
    """Parse lines into a table with one of the `widths`. Commas between numbers are optional.

    `what` names one row's item in error messages, such as "gridpoint".
    """
    values = parse_numbers("\n".join(lines).replace(",", " "), f"in a {what}", dtype)
    width = len(lines[0].replace(",", " ").split()) if lines else widths[-1]
    if width in widths and len(values) == width * len(lines):
        return values.reshape(-1, width)
    if dtype is float and not any("." in line for line in lines) and re.search(r"\d,\d", lines[0]):
        raise InputError(
            "its gridpoints seem to have decimal commas; export the mesh with decimal points"
        )
    raise Damaged(f"a {what} has too few or too many numbers")


def _parse_binary(cursor: Cursor) -> tuple[Ints, Floats, list[_Elements], list[_Group]]:
    """Return a binary file's gridpoint numbers, coordinates, elements and groups."""
    labels, points = cursor.labelled_rows(cursor.one("u4"), 3)
    elements = []
    groups = []
    for kind, codes in _BY_COUNT.items():
        # Each element is its number, its count of gridpoints, and those. Find where each starts.
        starts = []
        first = cursor.position + 4
        for _ in range(cursor.one("u4")):
            starts.append((cursor.position - first) // 4)
            cursor.take(int(cursor.take(2, "u4")[1]), "u4")

        # Then read them all at once, and sort them by their counts.
        values = Cursor(cursor.source, "", first).ints((cursor.position - first) // 4, "u4")
        at = np.array(starts, dtype=int)
        for count, rows in by_value(values[at + 1]):
            if count not in codes:
                raise Damaged(f"a {kind} has {count} gridpoints")
            table = values[at[rows, None] + np.r_[0, 2 : 2 + count]]
            elements.append(_Elements(kind, codes[count], rows, table))

        for _ in range(cursor.one("u4")):
            name = decode(cursor.take(cursor.one("u2"), "u1").tobytes())
            slot = decode(cursor.take(cursor.one("u2"), "u1").tobytes())
            groups.append(_Group(kind, name, slot, cursor.ints(cursor.one("u4"), "u4")))
    return labels, points, elements, groups


def _assemble(
    labels: Ints, points: Floats, elements: list[_Elements], groups: list[_Group]
) -> RawMesh:
    """Build the mesh from the parsed tables, with the zones before the faces."""
    if not elements and len(points):
        raise InputError(
            "the file holds gridpoints but no zones; export the whole grid into one file"
        )
    elements = sorted(elements, key=lambda table: table.kind != "zone")
    nodes = Numbering(labels, "gridpoint")
    blocks = []
    for table in elements:
        kind, order = _TYPES[table.code]
        corners = nodes.places(table.rows[:, 1:], f"a {table.kind}")[:, order]
        blocks.append(Block(kind, _uncrossed(corners, points) if kind == "quad" else corners))
    raw = RawMesh(points, blocks, labels=joined(table.rows[:, 0] for table in elements))
    raw.positions = joined(table.positions for table in elements)

    # Zones, faces and gridpoints are each numbered on their own.
    numbers = {
        kind: joined(table.rows[:, 0] for table in elements if table.kind == kind)
        for kind in _BY_COUNT
    }
    numberings = {kind: Numbering(own, kind) for kind, own in numbers.items()}
    numberings["gridpoint"] = nodes
    slots = {
        kind: {_slot(group.slot) for group in groups if group.kind == kind} for kind in numberings
    }
    for kind, name, slot, members in groups:
        places = numberings[kind].places(members, f"the group '{name[:40]}'")
        first = len(numbers["zone"]) if kind == "face" else 0
        group = (
            RawSet(name, nodes=places)
            if kind == "gridpoint"
            else RawSet(name, elements=first + places)
        )
        meshio_name = f"{kind}:{name}:{slot}"
        raw.sets += [group, replace(group, name=meshio_name, listed=False)]
        if len(slots[kind]) > 1:
            raw.sets.append(replace(group, name=f"{_slot(slot)}={name}"))

    # meshio gives the zones' numbers as an array, and so as tags.
    zones = numbers["zone"]
    if len(zones) <= MOST_VALUES:
        raw.sets += [RawSet(tag=tag, elements=rows, listed=False) for tag, rows in by_value(zones)]
    return raw


def _slot(given: str) -> str:
    """Return the name of a slot (a set of disjoint groups) without quotes; "Default" if empty."""
    return given.strip("\"'") or "Default"


def _uncrossed(quads: Ints, points: Floats) -> Ints:
    """Put the corners of quadrilaterals in order around them.

    Some files list two opposite sides in turn, as they do for bricks.
    """
    a, b, c, d = points[quads.T]
    crossed = np.sum((b - a) * (d - c), axis=1) > 0
    return np.where(crossed[:, None], quads[:, [0, 1, 3, 2]], quads)

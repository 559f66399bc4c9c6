"""Itasca's grid files, of FLAC3D and FLAC2D, as text or binary."""

import re
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.basics.files import decode
from sfem.mesh.entities import Block, joined
from sfem.mesh.formats.numbers import Cursor, parse_numbers, whole
from sfem.mesh.formats.raw import Damaged, Numbering, RawMesh, RawSet, by_value
from sfem.mesh.formats.tags import MOST_VALUES

# Itasca's code: meshio's name, and the order that gives meshio's nodes.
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


class _Elements(NamedTuple):
    kind: str  # zone or face
    code: str
    positions: Ints
    rows: Ints  # its number, then its gridpoints


class _Group(NamedTuple):
    kind: str
    name: str
    slot: str  # as the file has it, perhaps in quotes
    members: Ints


def read_flac3d(data: bytes) -> RawMesh:
    """The zones and faces, with their groups. With several slots, ``slot=name`` tells groups of one name apart."""
    if b"\0" in data[:8] and "\0" in decode(data[:400]):
        return _mesh(
            *_binary(Cursor(data, "among its gridpoints, zones and groups", 8, to_end=True))
        )
    text = re.sub(r"(?m)^[ \t]*\*.*", "", whole_text := decode(data))
    raw = _mesh(*_text(text))
    raw.open_ended = bool(_ELEMENT.match(whole_text.rstrip().rpartition("\n")[2]))
    if others := [
        word
        for word in dict.fromkeys(re.findall(r"(?m)^[ \t]*([A-Za-z]+)", text))
        if not _KNOWN.fullmatch(word)
    ]:
        raw.warnings.append(
            f"lines that begin with {others[0][:20]} are not understood, and are left out"
        )
    return raw


def _text(text: str) -> tuple[Ints, Floats, list[_Elements], list[_Group]]:
    points = _rows(_POINT.findall(text), (3, 4), "gridpoint", float)
    lines, positions = defaultdict(list), defaultdict(list)
    for position, (zone, code, numbers) in enumerate(_ELEMENT.findall(text)):
        lines[key := ("zone" if zone else "face", code.upper())].append(numbers)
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
    """Commas between numbers are optional."""
    values = parse_numbers("\n".join(lines).replace(",", " "), f"in a {what}", dtype)
    width = len(lines[0].replace(",", " ").split()) if lines else widths[-1]
    if width in widths and len(values) == width * len(lines):
        return values.reshape(-1, width)
    if dtype is float and not any("." in line for line in lines) and re.search(r"\d,\d", lines[0]):
        raise InputError(
            "its gridpoints seem to have decimal commas; export the mesh with decimal points"
        )
    raise Damaged(f"a {what} has too few or too many numbers")


def _binary(cursor: Cursor) -> tuple[Ints, Floats, list[_Elements], list[_Group]]:
    labels, points = cursor.labelled_rows(cursor.one("u4"), 3)
    elements, groups = [], []
    for kind, codes in _BY_COUNT.items():
        starts, first = [], cursor.position + 4
        for _ in range(cursor.one("u4")):
            starts.append((cursor.position - first) // 4)
            cursor.take(int(cursor.take(2, "u4")[1]), "u4")
        values, at = (
            Cursor(cursor.source, "", first).ints((cursor.position - first) // 4, "u4"),
            np.array(starts, dtype=int),
        )
        for count, rows in by_value(values[at + 1]):
            if count not in codes:
                raise Damaged(f"a {kind} has {count} gridpoints")
            elements.append(
                _Elements(
                    kind, codes[count], rows, values[at[rows, None] + np.r_[0, 2 : 2 + count]]
                )
            )
        for _ in range(cursor.one("u4")):
            name, slot = (decode(cursor.take(cursor.one("u2"), "u1").tobytes()) for _ in range(2))
            groups.append(_Group(kind, name, slot, cursor.ints(cursor.one("u4"), "u4")))
    return labels, points, elements, groups


def _mesh(labels: Ints, points: Floats, elements: list[_Elements], groups: list[_Group]) -> RawMesh:
    if not elements and len(points):
        raise InputError(
            "the file holds gridpoints but no zones; export the whole grid into one file"
        )
    elements = sorted(elements, key=lambda each: each.kind != "zone")
    nodes, blocks = Numbering(labels, "gridpoint"), []
    for each in elements:
        kind, order = _TYPES[each.code]
        corners = nodes.places(each.rows[:, 1:], f"a {each.kind}")[:, order]
        blocks.append(Block(kind, _uncrossed(corners, points) if kind == "quad" else corners))
    raw = RawMesh(points, blocks, labels=joined(each.rows[:, 0] for each in elements))
    raw.positions = joined(each.positions for each in elements)
    numbers = {
        kind: joined(each.rows[:, 0] for each in elements if each.kind == kind)
        for kind in _BY_COUNT
    }
    numberings = {kind: Numbering(each, kind) for kind, each in numbers.items()} | {
        "gridpoint": nodes
    }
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
        raw.sets += [
            group,
            replace(group, name=f"{kind}:{name}:{slot}", listed=False),
        ]  # meshio's name for it
        if len(slots[kind]) > 1:
            raw.sets.append(replace(group, name=f"{_slot(slot)}={name}"))
    if (
        len(zones := numbers["zone"]) <= MOST_VALUES
    ):  # meshio gives the zones' numbers as an array, and so as tags
        raw.sets += [RawSet(tag=tag, elements=rows, listed=False) for tag, rows in by_value(zones)]
    return raw


def _slot(given: str) -> str:
    return given.strip("\"'") or "Default"


def _uncrossed(quads: Ints, points: Floats) -> Ints:
    """Quadrilaterals in order round them, also where they list two opposite sides in turn, as bricks do."""
    a, b, c, d = points[quads.T]
    crossed = np.sum((b - a) * (d - c), axis=1) > 0
    return np.where(crossed[:, None], quads[:, [0, 1, 3, 2]], quads)

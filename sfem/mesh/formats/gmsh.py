"""Gmsh files of versions 2, 4.0 and 4.1, as text or binary."""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import Literal

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.basics.files import decode
from sfem.mesh.entities import Block, joined
from sfem.mesh.formats.numbers import Cursor, parse_numbers
from sfem.mesh.formats.raw import (
    Damaged,
    Numbering,
    RawMesh,
    RawSet,
    by_value,
    cut_off,
    damaged,
    dimension_of,
    first_few,
)

_TYPES = {
    **{
        1: ("line", 2),
        2: ("triangle", 3),
        3: ("quad", 4),
        4: ("tetra", 4),
        5: ("hexahedron", 8),
        6: ("wedge", 6),
    },
    **{
        7: ("pyramid", 5),
        8: ("line3", 3),
        9: ("triangle6", 6),
        10: ("quad9", 9),
        11: ("tetra10", 10),
    },
    **{
        12: ("hexahedron27", 27),
        13: ("wedge18", 18),
        14: ("pyramid14", 14),
        15: ("vertex", 1),
        16: ("quad8", 8),
    },
    **{17: ("hexahedron20", 20), 18: ("wedge15", 15), 19: ("pyramid13", 13)},
}
_HEXAHEDRON = [*range(8), 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_TO_MESHIO = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": _HEXAHEDRON[:20],
    "hexahedron27": _HEXAHEDRON,
}
_OPENING = re.compile(rb"\$(\w+)[ \t]*\r?\n")
_NAME = re.compile(
    r"^[ \t]*(?:(\d)[ \t]+)?-?(\d{1,18})[ \t]+(\S.*)$", re.MULTILINE
)  # version 2.0 gives no dimension
_FORMAT = re.compile(
    rb"\$MeshFormat\s+(\d)(?:[.,](\d))?\s+([01])\s+([48])[ \t\r]*\n", re.IGNORECASE
)


def read_gmsh(data: bytes) -> RawMesh:
    """The mesh in a Gmsh file, with its physical groups."""
    header = _FORMAT.search(data, 0, 100_000)
    if not (header and header[3] == b"1"):
        data = decode(data).encode()
        header = _FORMAT.search(data, 0, 100_000)
    if not header:
        raise damaged("in its $MeshFormat")
    if header[1] not in b"24":
        raise InputError(
            f"Gmsh's format {header[1].decode()} is not supported; save the mesh as version 4.1 or 2.2"
        )
    return _File(data, header).read()


class _File:
    """Gathers the sections of one file."""

    def __init__(self, data: bytes, header: re.Match[bytes]) -> None:
        self.data, self.start = data, header.start()
        self.version = 2 if header[1] == b"2" else 41 if header[2] == b"1" else 40
        self.binary, self.size = header[3] == b"1", f"i{header[4].decode()}"
        self.byte_order: Literal["<", ">"] = (
            ">" if data[header.end() : header.end() + 4] == b"\0\0\0\1" else "<"
        )
        self.names: dict[tuple[int, int], str] = {}
        self.physicals: dict[tuple[int, int], list[int]] = {}
        self.members: dict[tuple[int, int], list[Ints]] = defaultdict(list)
        self.nodes: list[tuple[Ints, Floats]] = []
        self.blocks: list[Block] = []
        self.labels: list[Ints] = []
        self.positions: list[Ints] = []
        self.meshed: set[tuple[int, int]] = set()
        self.count, self.partitioned = 0, False

    def read(self) -> RawMesh:
        position = self.start
        while opening := _OPENING.search(self.data, position):
            name = opening[1].decode()
            closing = re.compile(rb"\$End" + opening[1], re.IGNORECASE).search(
                self.data, opening.end()
            )
            if not closing:
                raise Damaged(f"its ${name[:40]} has no $End{name[:40]}")
            self._section(name, self.data[opening.end() : closing.start()])
            position = closing.end()
        if self.data[position:].lstrip().startswith(b"$"):
            raise cut_off("after its last complete section")
        if not self.nodes or not self.blocks:
            raise Damaged(
                f"the file holds no {'elements' if self.nodes else 'nodes'}; was it saved before meshing?"
            )
        numbering = Numbering(joined(labels for labels, _ in self.nodes), "node")
        blocks = [Block(block.type, numbering.places(block.nodes)) for block in self.blocks]
        sets = [
            RawSet(
                self.names.get(key) or self.names.get((-1, key[1]), ""),
                key[1],
                joined(self.members.get(key, [])),
            )
            for key in sorted({*self.members, *self.names})
        ]
        points = np.concatenate([points for _, points in self.nodes])
        raw = RawMesh(
            points, blocks, sets, joined(self.labels), self._unsaved(), repeats=self.version == 2
        )
        raw.positions = joined(self.positions) if self.positions else None
        return raw

    def _unsaved(self) -> list[str]:
        """What Gmsh left out. It saves only what is in a physical group, but version 4 lists the other entities."""
        if self.version == 2 and self.names and not self.members:
            return [
                "Gmsh's format 2 loses the groups when all elements are saved; save the mesh as version 4.1"
            ]
        top = max((dimension for dimension, _ in self.meshed), default=0)
        tags = [
            str(tag)
            for dimension, tag in self.physicals
            if dimension == top and (top, tag) not in self.meshed
        ]
        if not tags or self.partitioned:
            return []
        entity = ("point", "curve", "surface", "volume")[min(top, 3)]
        listed = first_few(tags)
        return [
            f"the file has no elements for Gmsh's {entity} {listed}: put it in a physical group, unless it is a void"
        ]

    def _section(self, name: str, body: bytes) -> None:
        old, where = self.version == 2, f"in its ${name}"
        reader: Callable[[Cursor], None]
        dtype: type
        match name.lower():
            case "physicalnames":
                for dimension, tag, text in _NAME.findall(decode(body)):
                    self.names[int(dimension or -1), int(tag)] = _name(text)
                return
            case "entities" if not old:
                reader, dtype = self._entities, float
            case "partitionedentities":
                reader, dtype = self._partitioned_entities, float
            case "nodes":
                reader, dtype = self._old_nodes if old else self._nodes, float
            case "parametricnodes":
                raise InputError(
                    "nodes with parametric coordinates need format 4.1; save the mesh so, or without them"
                )
            case "elements":
                reader, dtype = self._old_elements if old else self._elements, int
            case _:
                return
        source = body if self.binary else parse_numbers(body.decode(), where, dtype)
        reader(cursor := Cursor(source, where, byte_order=self.byte_order))
        if len(body[cursor.position :].strip() if self.binary else source[cursor.position :]):
            raise InputError(
                f"its ${name} holds more than its first line announces; the file is damaged"
            )

    def _partitioned_entities(self, cursor: Cursor) -> None:
        cursor.one(self.size)
        cursor.ints(2 * cursor.one(self.size))
        self.partitioned = True
        self._entities(cursor)

    def _entities(self, cursor: Cursor) -> None:
        for dimension, count in enumerate(cursor.ints(4, self.size)):
            for _ in range(count):
                tag, parent = cursor.one(), dimension
                if self.partitioned:
                    parent = cursor.ints(2)[0]
                    cursor.ints(cursor.one(self.size))
                cursor.floats(6 if dimension or self.version == 40 else 3)
                physicals = np.abs(cursor.ints(cursor.one(self.size))).tolist()
                self.physicals[dimension, tag] = physicals if parent == dimension else []
                if dimension:
                    cursor.ints(cursor.one(self.size))

    def _block_heads(self, cursor: Cursor) -> range:
        return range(cursor.ints(4 if self.version == 41 else 2, self.size)[0])

    def _block_head(self, cursor: Cursor) -> tuple[int, int, int, int]:
        """The entity's dimension and tag, a code, and the number of rows."""
        first, second, code = cursor.ints(3).tolist()
        dimension, tag = (first, second) if self.version == 41 else (second, first)
        return dimension, tag, code, cursor.one(self.size)

    def _nodes(self, cursor: Cursor) -> None:
        for _ in self._block_heads(cursor):
            dimension, _, parametric, count = self._block_head(cursor)
            width = 3 + min(max(dimension, 0), 3) * bool(parametric)
            if self.version == 40:
                labels, rows = cursor.labelled_rows(count, width)
            else:
                labels, rows = (
                    cursor.ints(count, self.size),
                    cursor.floats(count * width).reshape(count, width),
                )
            self.nodes.append((labels, rows[:, :3]))

    def _elements(self, cursor: Cursor) -> None:
        for _ in self._block_heads(cursor):
            dimension, tag, code, count = self._block_head(cursor)
            width = 1 + _type(code)[1]
            rows = cursor.ints(count * width, self.size if self.version == 41 else "i4").reshape(
                count, width
            )
            places = self._add(code, rows[:, 0], rows[:, 1:])
            self.meshed.add((dimension, tag))
            for physical in self.physicals.get((dimension, tag), []):
                self.members[dimension, physical].append(places)

    def _old_count(self, cursor: Cursor) -> int:
        """In version 2 a section's count is text, even in a binary file."""
        if not isinstance(cursor.source, bytes):
            return cursor.one()
        if not (count := re.match(rb"\s*(\d+)\r?\n", cursor.source)):
            raise damaged(cursor.where)
        cursor.position = count.end()
        return int(count[1])

    def _old_nodes(self, cursor: Cursor) -> None:
        self.nodes.append(cursor.labelled_rows(self._old_count(cursor), 3))

    def _old_elements(self, cursor: Cursor) -> None:
        count = self._old_count(cursor)
        values = cursor.ints((len(cursor.source) - cursor.position) // (4 if self.binary else 1))
        try:
            starts, end = _row_starts(values, count, self.binary)
        except IndexError:
            raise damaged(cursor.where) from None
        if end != len(values):
            raise damaged(cursor.where)
        for (code, tags), rows in starts.items():
            self.positions.append(np.array(rows))
            first = np.array(rows) + (1 if self.binary else 3)
            places = self._add(
                code, values[rows], values[(first + tags)[:, None] + np.arange(_type(code)[1])]
            )
            for physical, held in by_value(np.abs(values[first])) if tags else ():
                if physical:
                    self.members[dimension_of(_type(code)[0]), physical].append(places[held])

    def _add(self, code: int, labels: Ints, nodes: Ints) -> Ints:
        name = _type(code)[0]
        self.blocks.append(Block(name, nodes[:, _TO_MESHIO.get(name, slice(None))]))
        self.labels.append(labels)
        self.count += len(labels)
        return np.arange(self.count - len(labels), self.count)


def _row_starts(
    numbers: Ints, count: int, binary: bool
) -> tuple[dict[tuple[int, int], list[int]], int]:
    """Where the elements of version 2 begin, by their type and number of tags, and where the last one ends."""
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)
    values, at = np.ascontiguousarray(numbers).data, 0
    while count > 0:
        code, rows, tags = (
            values[at : at + 3]
            if binary and at + 3 <= len(values)
            else (values[at + 1], 1, values[at + 2])
        )
        width = _type(code)[1] + tags + (1 if binary else 3)
        at += 3 * binary
        if rows < 1 or tags < 0 or at + rows * width > len(values):
            raise IndexError
        starts[code, tags] += range(at, at + rows * width, width)
        at, count = at + rows * width, count - rows
    return starts, at


def _name(text: str) -> str:
    """What stands between the quotes. Gmsh ignores the rest of the line, where libMesh keeps notes."""
    quoted = re.match(r'"([^"]*)"', text)
    return (quoted[1] if quoted else text.strip().strip('"')).strip()


def _type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise InputError(
            f"Gmsh's element type {code} is not supported; mesh with elements of order 1 or 2"
        )
    return _TYPES[code]

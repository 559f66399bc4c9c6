"""Gmsh files of versions 2, 4.0 and 4.1, as text or binary."""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import Literal

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.diagnostics import Message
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

# By Gmsh's code: meshio's name, and the number of nodes.
_TYPES = {
    1: ("line", 2),
    2: ("triangle", 3),
    3: ("quad", 4),
    4: ("tetra", 4),
    5: ("hexahedron", 8),
    6: ("wedge", 6),
    7: ("pyramid", 5),
    8: ("line3", 3),
    9: ("triangle6", 6),
    10: ("quad9", 9),
    11: ("tetra10", 10),
    12: ("hexahedron27", 27),
    13: ("wedge18", 18),
    14: ("pyramid14", 14),
    15: ("vertex", 1),
    16: ("quad8", 8),
    17: ("hexahedron20", 20),
    18: ("wedge15", 15),
    19: ("pyramid13", 13),
}
_HEXAHEDRON = [*range(8), 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_TO_MESHIO = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": _HEXAHEDRON[:20],
    "hexahedron27": _HEXAHEDRON,
}
_OPENING = re.compile(rb"\$(\w+)[ \t]*\r?\n")
# A physical name's dimension, tag and text. Version 2.0 gives no dimension.
_NAME = re.compile(r"^[ \t]*(?:(\d)[ \t]+)?-?(\d{1,18})[ \t]+(\S.*)$", re.MULTILINE)
_FORMAT = re.compile(
    rb"\$MeshFormat\s+(\d)(?:[.,](\d))?\s+([01])\s+([48])[ \t\r]*\n", re.IGNORECASE
)

LOST_GROUPS = Message(
    "mesh.gmsh_lost_groups",
    "Gmsh's format 2 loses the groups when all elements are saved;",
    "save the mesh as version 4.1",
)
UNSAVED_ENTITIES = Message(
    "mesh.gmsh_unsaved_entities",
    "the file has no elements for Gmsh's {entity} {tags}:",
    "put it in a physical group, unless it is a void",
)


def read_gmsh(data: bytes) -> RawMesh:
    """Read the mesh in a Gmsh file, with its physical groups."""
    header = _FORMAT.search(data, 0, 100_000)
    if not (header and header[3] == b"1"):
        data = decode(data).encode()
        header = _FORMAT.search(data, 0, 100_000)
    if not header:
        raise damaged("in its $MeshFormat")
    if header[1] not in b"24":
        raise InputError(
            f"Gmsh's format {header[1].decode()} is not supported; "
            "save the mesh as version 4.1 or 2.2"
        )
    return _GmshFile(data, header).read()


class _GmshFile:
    """Reads the sections of a Gmsh file in turn.

    An *entity* is a point, curve, surface or volume of the geometry. Entities and physical groups
    are both keyed by (dimension, tag).
    """

    def __init__(self, data: bytes, header: re.Match[bytes]) -> None:
        self.data = data
        self.start = header.start()
        self.version = 2 if header[1] == b"2" else 41 if header[2] == b"1" else 40
        self.binary = header[3] == b"1"
        self.size = f"i{header[4].decode()}"  # NumPy's code for the file's size_t
        self.byte_order: Literal["<", ">"] = (
            ">" if data[header.end() : header.end() + 4] == b"\0\0\0\1" else "<"
        )
        # The physical groups' names, each entity's physical tags, and each group's elements.
        self.names: dict[tuple[int, int], str] = {}
        self.physicals: dict[tuple[int, int], list[int]] = {}
        self.members: dict[tuple[int, int], list[Ints]] = defaultdict(list)
        self.nodes: list[tuple[Ints, Floats]] = []
        self.blocks: list[Block] = []
        self.labels: list[Ints] = []
        self.positions: list[Ints] = []
        self.meshed: set[tuple[int, int]] = set()  # the entities that have elements
        self.count = 0
        self.partitioned = False

    def read(self) -> RawMesh:
        """Read every section, and return the mesh."""
        position = self.start
        while opening := _OPENING.search(self.data, position):
            name = opening[1].decode()
            closing = re.compile(rb"\$End" + opening[1], re.IGNORECASE).search(
                self.data, opening.end()
            )
            if not closing:
                raise Damaged(f"its ${name[:40]} has no $End{name[:40]}")
            self._read_section(name, self.data[opening.end() : closing.start()])
            position = closing.end()
        if self.data[position:].lstrip().startswith(b"$"):
            raise cut_off("after its last complete section")
        if not self.nodes or not self.blocks:
            lacking = "elements" if self.nodes else "nodes"
            raise Damaged(f"the file holds no {lacking}; was it saved before meshing?")

        numbering = Numbering(joined(labels for labels, _ in self.nodes), "node")
        blocks = [Block(block.type, numbering.places(block.nodes)) for block in self.blocks]
        sets = []
        for dimension, tag in sorted({*self.members, *self.names}):
            name = self.names.get((dimension, tag)) or self.names.get((-1, tag), "")
            sets.append(RawSet(name, tag, joined(self.members.get((dimension, tag), []))))
        points = np.concatenate([points for _, points in self.nodes])
        raw = RawMesh(
            points,
            blocks,
            sets,
            joined(self.labels),
            self._warn_of_unsaved(),
            repeats=self.version == 2,
        )
        raw.positions = joined(self.positions) if self.positions else None
        return raw

    def _warn_of_unsaved(self) -> list[str]:
        """Return warnings about what Gmsh left out of the file.

        It saves only what is in a physical group, but version 4 lists the other entities too.
        """
        if self.version == 2 and self.names and not self.members:
            return [LOST_GROUPS()]
        top = max((dimension for dimension, _ in self.meshed), default=0)
        tags = [
            str(tag)
            for dimension, tag in self.physicals
            if dimension == top and (top, tag) not in self.meshed
        ]
        if not tags or self.partitioned:
            return []
        entity = ("point", "curve", "surface", "volume")[min(top, 3)]
        return [UNSAVED_ENTITIES(entity=entity, tags=first_few(tags))]

    def _read_section(self, name: str, body: bytes) -> None:
        """Read one section, or skip it if it says nothing about the mesh."""
        is_v2 = self.version == 2
        where = f"in its ${name}"
        reader: Callable[[Cursor], None]
        dtype: type
        match name.lower():
            case "physicalnames":
                for dimension, tag, text in _NAME.findall(decode(body)):
                    self.names[int(dimension or -1), int(tag)] = _physical_name(text)
                return
            case "entities" if not is_v2:
                reader = self._read_entities
                dtype = float
            case "partitionedentities":
                reader = self._read_partitioned_entities
                dtype = float
            case "nodes":
                reader = self._read_v2_nodes if is_v2 else self._read_nodes
                dtype = float
            case "parametricnodes":
                raise InputError(
                    "nodes with parametric coordinates need format 4.1; save the mesh so, "
                    "or without them"
                )
            case "elements":
                reader = self._read_v2_elements if is_v2 else self._read_elements
                dtype = int
            case _:
                return
        source = body if self.binary else parse_numbers(body.decode(), where, dtype)
        cursor = Cursor(source, where, byte_order=self.byte_order)
        reader(cursor)
        if len(body[cursor.position :].strip() if self.binary else source[cursor.position :]):
            raise InputError(
                f"its ${name} holds more than its first line announces; the file is damaged"
            )

    def _read_partitioned_entities(self, cursor: Cursor) -> None:
        """Skip the number of partitions and the ghost entities, and read the entities."""
        cursor.one(self.size)
        cursor.ints(2 * cursor.one(self.size))
        self.partitioned = True
        self._read_entities(cursor)

    def _read_entities(self, cursor: Cursor) -> None:
        """Read the physical tags of each entity."""
        for dimension, count in enumerate(cursor.ints(4, self.size)):
            for _ in range(count):
                tag = cursor.one()
                parent = dimension
                if self.partitioned:
                    parent = cursor.ints(2)[0]
                    cursor.ints(cursor.one(self.size))  # its partitions
                cursor.floats(6 if dimension or self.version == 40 else 3)  # its bounding box
                physicals = np.abs(cursor.ints(cursor.one(self.size))).tolist()
                # An interface between partitions only inherits the tags of its parent.
                self.physicals[dimension, tag] = physicals if parent == dimension else []
                if dimension:
                    cursor.ints(cursor.one(self.size))  # the entities that bound it

    def _block_range(self, cursor: Cursor) -> range:
        """Read the first line of a section in version 4, and return the range of its blocks."""
        return range(cursor.ints(4 if self.version == 41 else 2, self.size)[0])

    def _read_block_head(self, cursor: Cursor) -> tuple[int, int, int, int]:
        """Read a block's header, and return (entity dimension, entity tag, code, number of rows).

        The code is the type of the elements or, for nodes, whether they are parametric.
        """
        first, second, code = cursor.ints(3).tolist()
        dimension, tag = (first, second) if self.version == 41 else (second, first)
        return dimension, tag, code, cursor.one(self.size)

    def _read_nodes(self, cursor: Cursor) -> None:
        """Read the nodes of version 4, without their parametric coordinates."""
        for _ in self._block_range(cursor):
            dimension, _, parametric, count = self._read_block_head(cursor)
            width = 3 + min(max(dimension, 0), 3) * bool(parametric)
            if self.version == 40:
                labels, rows = cursor.labelled_rows(count, width)
            else:
                labels = cursor.ints(count, self.size)
                rows = cursor.floats(count * width).reshape(count, width)
            self.nodes.append((labels, rows[:, :3]))

    def _read_elements(self, cursor: Cursor) -> None:
        """Read the elements of version 4, and add them to the physical groups of their entities."""
        for _ in self._block_range(cursor):
            dimension, tag, code, count = self._read_block_head(cursor)
            width = 1 + _element_type(code)[1]
            integer = self.size if self.version == 41 else "i4"
            rows = cursor.ints(count * width, integer).reshape(count, width)
            places = self._add_block(code, rows[:, 0], rows[:, 1:])
            self.meshed.add((dimension, tag))
            for physical in self.physicals.get((dimension, tag), []):
                self.members[dimension, physical].append(places)

    def _read_v2_count(self, cursor: Cursor) -> int:
        """Read the count that opens a section of version 2. It is text even in a binary file."""
        if not isinstance(cursor.source, bytes):
            return cursor.one()
        count = re.match(rb"\s*(\d+)\r?\n", cursor.source)
        if not count:
            raise damaged(cursor.where)
        cursor.position = count.end()
        return int(count[1])

    def _read_v2_nodes(self, cursor: Cursor) -> None:
        """Read the nodes of version 2."""
        self.nodes.append(cursor.labelled_rows(self._read_v2_count(cursor), 3))

    def _read_v2_elements(self, cursor: Cursor) -> None:
        """Read the elements of version 2, whose first tag is their physical group."""
        count = self._read_v2_count(cursor)
        values = cursor.ints((len(cursor.source) - cursor.position) // (4 if self.binary else 1))
        try:
            starts, end = _row_starts(values, count, self.binary)
        except IndexError:
            raise damaged(cursor.where) from None
        if end != len(values):
            raise damaged(cursor.where)
        for (code, tags), rows in starts.items():
            self.positions.append(np.array(rows))
            name, node_count = _element_type(code)
            first_tag = np.array(rows) + (1 if self.binary else 3)
            nodes = values[(first_tag + tags)[:, None] + np.arange(node_count)]
            places = self._add_block(code, values[rows], nodes)
            if not tags:
                continue
            for physical, chosen in by_value(np.abs(values[first_tag])):
                if physical:
                    self.members[dimension_of(name), physical].append(places[chosen])

    def _add_block(self, code: int, labels: Ints, nodes: Ints) -> Ints:
        """Add elements of one type, and return their indices among all the file's elements.

        `code` is Gmsh's element type, and `labels` are the file's numbers for the elements.
        """
        name = _element_type(code)[0]
        self.blocks.append(Block(name, nodes[:, _TO_MESHIO.get(name, slice(None))]))
        self.labels.append(labels)
        self.count += len(labels)
        return np.arange(self.count - len(labels), self.count)


def _row_starts(
    numbers: Ints, count: int, binary: bool
) -> tuple[dict[tuple[int, int], list[int]], int]:
    """Find where each of `count` elements of version 2 begins among the `numbers`.

    Return the starts by the type and the number of tags, and the end of the last element. Raise
    `IndexError` if the numbers do not fit.
    """
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)
    values = np.ascontiguousarray(numbers).data  # a memoryview is faster to index than an array
    at = 0
    while count > 0:
        if binary and at + 3 <= len(values):
            # One header serves a run of elements.
            code, rows, tags = values[at : at + 3]
        else:
            code = values[at + 1]
            rows = 1
            tags = values[at + 2]
        width = _element_type(code)[1] + tags + (1 if binary else 3)
        at += 3 * binary
        if rows < 1 or tags < 0 or at + rows * width > len(values):
            raise IndexError
        starts[code, tags] += range(at, at + rows * width, width)
        at += rows * width
        count -= rows
    return starts, at


def _physical_name(text: str) -> str:
    """Return the name between the quotes.

    Gmsh ignores the rest of the line, where libMesh keeps notes. With no quotes, return all the
    text, stripped.
    """
    quoted = re.match(r'"([^"]*)"', text)
    return (quoted[1] if quoted else text.strip().strip('"')).strip()


def _element_type(code: int) -> tuple[str, int]:
    """Return meshio's name and the number of nodes for one of Gmsh's element codes."""
    if code not in _TYPES:
        raise InputError(
            f"Gmsh's element type {code} is not supported; mesh with elements of order 1 or 2"
        )
    return _TYPES[code]

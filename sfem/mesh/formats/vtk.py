"""VTK's legacy files of unstructured grids and polygons, as text or binary."""

import re
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from sfem.basics.arrays import Ints
from sfem.basics.errors import InputError
from sfem.basics.files import decode
from sfem.mesh.entities import joined
from sfem.mesh.formats.numbers import Cursor, parse_numbers, whole
from sfem.mesh.formats.raw import Damaged, RawMesh, cut_off, damaged
from sfem.mesh.formats.vtk_cells import POLY_LINE, POLY_VERTEX, POLYGON, STRIP, vtk_mesh

# NumPy's codes for VTK's types.
_CODES = {
    "char": "i1",
    "signed_char": "i1",
    "short": "i2",
    "int": "i4",
    "long": "i8",
    "vtkidtype": "i4",
    "unsigned_char": "u1",
    "unsigned_short": "u2",
    "unsigned_int": "u4",
    "unsigned_long": "u8",
    "bit": "u1",
    "float": "f4",
    "double": "f8",
    **{f"vtktypeint{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"vtktypeuint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
}
# The keywords that list cells, each with its cell type. Those under CELLS have their own types.
_LISTS = {
    "vertices": POLY_VERTEX,
    "lines": POLY_LINE,
    "polygons": POLYGON,
    "triangle_strips": STRIP,
    "cells": 0,
}
# The attributes that are skipped, each with its number of components.
_WIDTHS = {
    "vectors": 3,
    "normals": 3,
    "tensors": 9,
    "tensors6": 6,
    "global_ids": 1,
    "pedigree_ids": 1,
    "edge_flags": 1,
}
_HEAD = re.compile(rb"^[ \t]*(ascii|binary)\s+dataset\s+(\w+)", re.IGNORECASE | re.MULTILINE)
_LINE = re.compile(rb"\s*(.*)\n?")
_WORD = re.compile(rb"\s(?=[^\s\d+.,-])(?!(?:nan|inf)\b|\xe2\x88\x92)", re.IGNORECASE)
_METADATA = re.compile(rb"\s*METADATA\b.*?(\n[ \t\r]*\n|\Z)", re.DOTALL | re.IGNORECASE)


class _CellList(NamedTuple):
    """One flat array of nodes, and for each cell its start in that array and its size."""

    nodes: Ints
    starts: Ints
    sizes: Ints


def read_vtk(data: bytes) -> RawMesh | None:
    """Read the mesh, with its arrays of whole numbers as groups; None for a structured grid."""
    head = _HEAD.search(data, 0, 2000)
    binary = bool(head and head[1].lower() == b"binary")
    if not binary:
        data = decode(data).encode()
        head = _HEAD.search(data, 0, 2000)
    if not head:
        raise damaged("in its header")
    if head[2].lower() not in (b"unstructured_grid", b"polydata"):
        return None
    try:
        return _LegacyFile(data, head.end(), binary).read()
    except InputError:
        raise
    except (IndexError, KeyError, ValueError):
        raise damaged("in the heading of an array") from None


class _LegacyFile:
    """Reads the keywords and arrays that follow the header of a legacy VTK file."""

    def __init__(self, data: bytes, position: int, binary: bool) -> None:
        self.data = data
        self.position = position
        self.binary = binary
        # The arrays by name: those of the whole data set, of the cells and of the points.
        self.arrays: dict[str, dict[str, np.ndarray]] = {"": {}, "cell_data": {}, "point_data": {}}

    def read(self) -> RawMesh:
        """Read to the end of the file, and return the mesh."""
        points = np.zeros((0, 3))
        types = joined()
        lists = {}
        # What the attributes that follow belong to, and how many rows they have.
        holder = ""
        count = 0
        while words := self._line():
            keyword = words[0].lower()
            if keyword == "points":
                points = (
                    self._values(3 * int(words[1]), words[2], keyword).astype(float).reshape(-1, 3)
                )
            elif keyword in _LISTS:
                lists[keyword] = self._cells(keyword, int(words[1]), int(words[2]))
            elif keyword == "cell_types":
                types = self._ints(int(words[1]), "int", keyword)
            elif keyword in self.arrays:
                holder = keyword
                count = int(words[1])
                if not self.data[self.position :].strip() and not self.data.endswith(b"\n"):
                    raise cut_off(f"under {keyword.upper()}")
            else:
                self.arrays[holder] |= self._attribute(keyword, words, count)
        cells = _joined_lists(lists, types)
        return vtk_mesh(points, cells, self.arrays["cell_data"], self.arrays["point_data"])

    def _line(self) -> list[str]:
        """Read the words of the next line that has any, skipping a block of metadata.

        At the end of the file, the list is empty.
        """
        metadata = _METADATA.match(self.data, self.position)
        if metadata:
            self.position = metadata.end()
        line = _LINE.match(self.data, self.position)
        assert line
        self.position = line.end()
        return decode(line[1]).split()

    def _follows(self, keyword: bytes) -> bool:
        """True if the next word begins with `keyword`, in any letter case."""
        return self.data[self.position : self.position + 80].lstrip().lower().startswith(keyword)

    def _values(self, count: int, kind: str, name: str) -> np.ndarray:
        """Read `count` values of VTK's type `kind`, under the keyword `name`. Text is skipped.

        An array of strings gives an empty result.
        """
        where = f"under {name.upper()}"
        if kind.lower() in ("string", "utf8_string", "variant"):
            self._skip_text(count, self.binary and kind.lower() != "variant", where)
            return np.zeros(0)
        if kind.lower() == "bit" and self.binary:
            return np.unpackbits(self._values(-(-count // 8), "unsigned_char", name))[:count]
        if kind.lower() not in _CODES:
            raise Damaged(f"arrays of type '{kind[:20]}', as {where}, cannot be read")
        code = _CODES[kind.lower()]
        if self.binary:
            cursor = Cursor(self.data, where, self.position, ">", to_end=True)
            values = cursor.take(count, code)
            self.position = cursor.position
            return values

        # In a text file, the numbers run up to the next word.
        word = _WORD.search(self.data, self.position - 1)
        end = word.start() if word else len(self.data)
        values = parse_numbers(
            self.data[self.position : end].decode(), where, float if code[0] == "f" else int
        )
        if len(values) != count:
            raise cut_off(where) if len(values) < count and not word else damaged(where)
        self.position = end
        return values

    def _ints(self, count: int, kind: str, name: str) -> Ints:
        """Read `count` values that must be whole numbers."""
        return whole(self._values(count, kind, name), f"under {name.upper()}")

    def _cells(self, keyword: str, count: int, size: int) -> _CellList:
        """Read a list of cells, whose heading gives the two numbers `count` and `size`.

        `count` is the number of cells (from version 5, of offsets), and `size` the length of the
        connectivity array.
        """
        if self._follows(b"offsets"):
            offsets = self._ints(count, self._line()[1], keyword)
            nodes = self._ints(size, self._line()[1], keyword)
            return _CellList(nodes, offsets[:-1], np.diff(offsets))

        # Before version 5, each cell's size stands in front of its nodes.
        nodes = self._ints(size, "int", keyword)
        values = np.ascontiguousarray(nodes).data  # a memoryview is faster to index than an array
        starts = []
        at = 0
        for _ in range(min(count, size)):
            starts.append(at)
            at += 1 + values[at]
        heads = np.array(starts, dtype=np.int64)
        return _CellList(nodes, heads + 1, nodes[heads])

    def _attribute(self, keyword: str, words: list[str], count: int) -> dict[str, np.ndarray]:
        """Read the attribute with the heading `words`. Return its scalar or field arrays by name.

        Other attributes are skipped. They give an empty dict. `count` is the number of cells or
        points.
        """
        if keyword == "scalars":
            if self._follows(b"lookup_table"):
                self._line()
            components = int(words[3]) if len(words) > 3 else 1
            return {unquote(words[1]): self._values(count * components, words[2], keyword)}
        if keyword == "field":
            arrays: dict[str, np.ndarray] = {}
            for _ in range(int(words[2])):
                arrays |= self._field(self._line())
            return arrays
        colour = "unsigned_char" if self.binary else "float"
        if keyword in _WIDTHS:
            self._values(count * _WIDTHS[keyword], words[2], keyword)
        elif keyword in ("color_scalars", "texture_coordinates"):
            self._values(count * int(words[2]), [*words, colour][3], keyword)
        elif keyword == "lookup_table":
            self._values(4 * int(words[2]), colour, keyword)
        else:
            raise damaged(f"at '{words[0][:20]}'")
        return {}

    def _field(self, words: list[str]) -> dict[str, np.ndarray]:
        """Read the array of a field with the heading `words`, and return it by its name.

        A NULL_ARRAY gives an empty dict.
        """
        if words == ["NULL_ARRAY"]:
            return {}
        name, width, rows, kind = words
        return {unquote(name): self._values(int(width) * int(rows), kind, "field")}

    def _skip_text(self, count: int, lengths: bool, where: str) -> None:
        """Skip `count` strings. Each is a line or, if `lengths` is true, has a length prefix.

        The first two bits of a length say whether it takes 8, 4, 2 or 1 bytes.
        """
        for _ in range(count):
            if self.position >= len(self.data):
                raise cut_off(where)
            if lengths:
                size = 8 >> (self.data[self.position] >> 6)
                prefix = int.from_bytes(self.data[self.position : self.position + size])
                length = prefix % 2 ** (8 * size - 2)
                self.position += size + length
            else:
                self.position = self.data.find(b"\n", self.position) + 1 or len(self.data)


def _joined_lists(lists: dict[str, _CellList], cell_types: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Join the lists of cells in VTK's order, and return their nodes, starts, sizes and types."""
    nodes: list[Ints] = []
    starts = []
    sizes = []
    types = []
    for keyword, code in _LISTS.items():
        if keyword in lists:
            cells = lists[keyword]
            starts.append(cells.starts + sum(map(len, nodes)))
            nodes.append(cells.nodes)
            sizes.append(cells.sizes)
            types.append(cell_types if keyword == "cells" else np.full(len(cells.sizes), code))
    return joined(nodes), joined(starts), joined(sizes), joined(types)

"""VTK's legacy files of unstructured grids and polygons, as text or binary."""

import re
from urllib.parse import unquote

import numpy as np

from sfem.basics.arrays import Ints
from sfem.basics.errors import InputError
from sfem.basics.files import decode
from sfem.mesh.entities import joined
from sfem.mesh.formats.numbers import Cursor, parse_numbers, whole
from sfem.mesh.formats.raw import Damaged, RawMesh, cut_off, damaged
from sfem.mesh.formats.vtk_cells import POLY_LINE, POLY_VERTEX, POLYGON, STRIP, vtk_mesh

_CODES = {
    **{
        "char": "i1",
        "signed_char": "i1",
        "short": "i2",
        "int": "i4",
        "long": "i8",
        "vtkidtype": "i4",
    },
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"bit": "u1", "float": "f4", "double": "f8"},
    **{
        f"vtktype{sign}int{8 * size}": f"{sign or 'i'}{size}"
        for sign in ("", "u")
        for size in (1, 2, 4, 8)
    },
}
_LISTS = {
    "vertices": POLY_VERTEX,
    "lines": POLY_LINE,
    "polygons": POLYGON,
    "triangle_strips": STRIP,
    "cells": 0,
}
_WIDTHS = {"vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6} | dict.fromkeys(
    ["global_ids", "pedigree_ids", "edge_flags"], 1
)
_HEAD = re.compile(rb"^[ \t]*(ascii|binary)\s+dataset\s+(\w+)", re.IGNORECASE | re.MULTILINE)
_LINE = re.compile(rb"\s*(.*)\n?")
_WORD = re.compile(rb"\s(?=[^\s\d+.,-])(?!(?:nan|inf)\b|\xe2\x88\x92)", re.IGNORECASE)
_METADATA = re.compile(rb"\s*METADATA\b.*?(\n[ \t\r]*\n|\Z)", re.DOTALL | re.IGNORECASE)


def read_vtk(data: bytes) -> RawMesh | None:
    """The mesh, with its arrays of whole numbers as groups; None for a structured grid."""
    head = _HEAD.search(data, 0, 2000)
    if not (binary := bool(head and head[1].lower() == b"binary")):
        head = _HEAD.search(data := decode(data).encode(), 0, 2000)
    if not head:
        raise damaged("in its header")
    if head[2].lower() not in (b"unstructured_grid", b"polydata"):
        return None
    try:
        return _File(data, head.end(), binary).read()
    except InputError:
        raise
    except (IndexError, KeyError, ValueError):
        raise damaged("in the heading of an array") from None


class _File:
    def __init__(self, data: bytes, position: int, binary: bool) -> None:
        self.data, self.position, self.binary = data, position, binary
        self.arrays: dict[str, dict[str, np.ndarray]] = {"": {}, "cell_data": {}, "point_data": {}}

    def read(self) -> RawMesh:
        points, types, lists, holder, count = np.zeros((0, 3)), joined(), {}, "", 0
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
                holder, count = keyword, int(words[1])
                if not self.data[self.position :].strip() and not self.data.endswith(b"\n"):
                    raise cut_off(f"under {keyword.upper()}")
            else:
                self.arrays[holder] |= self._attribute(keyword, words, count)
        given = [(keyword, *lists[keyword]) for keyword in _LISTS if keyword in lists]
        offsets = np.cumsum([0, *(len(nodes) for _, nodes, _, _ in given)])
        cells = (
            joined(nodes for _, nodes, _, _ in given),
            joined(
                starts + offset for (_, _, starts, _), offset in zip(given, offsets, strict=False)
            ),
            joined(sizes for *_, sizes in given),
            joined(
                types if keyword == "cells" else np.full(len(sizes), _LISTS[keyword])
                for keyword, *_, sizes in given
            ),
        )
        return vtk_mesh(points, cells, self.arrays["cell_data"], self.arrays["point_data"])

    def _line(self) -> list[str]:
        if metadata := _METADATA.match(self.data, self.position):
            self.position = metadata.end()
        line = _LINE.match(self.data, self.position)
        assert line
        self.position = line.end()
        return decode(line[1]).split()

    def _follows(self, keyword: bytes) -> bool:
        return self.data[self.position : self.position + 80].lstrip().lower().startswith(keyword)

    def _values(self, count: int, kind: str, name: str) -> np.ndarray:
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
            values = (cursor := Cursor(self.data, where, self.position, ">", to_end=True)).take(
                count, code
            )
            self.position = cursor.position
            return values
        end = (
            word.start() if (word := _WORD.search(self.data, self.position - 1)) else len(self.data)
        )
        values = parse_numbers(
            self.data[self.position : end].decode(), where, float if code[0] == "f" else int
        )
        if len(values) != count:
            raise cut_off(where) if len(values) < count and not word else damaged(where)
        self.position = end
        return values

    def _ints(self, count: int, kind: str, name: str) -> Ints:
        return whole(self._values(count, kind, name), f"under {name.upper()}")

    def _cells(self, keyword: str, count: int, size: int) -> tuple[Ints, Ints, Ints]:
        """Nodes, starts and sizes. Before version 5, each cell's size stands in front of its nodes."""
        if self._follows(b"offsets"):
            offsets = self._ints(count, self._line()[1], keyword)
            return self._ints(size, self._line()[1], keyword), offsets[:-1], np.diff(offsets)
        nodes = self._ints(size, "int", keyword)
        values, starts, at = np.ascontiguousarray(nodes).data, [], 0
        for _ in range(min(count, size)):
            starts.append(at)
            at += 1 + values[at]
        heads = np.array(starts, dtype=np.int64)
        return nodes, heads + 1, nodes[heads]

    def _attribute(self, keyword: str, words: list[str], count: int) -> dict[str, np.ndarray]:
        """The arrays under one keyword that have one component."""
        if keyword == "scalars":
            if self._follows(b"lookup_table"):
                self._line()
            return {
                unquote(words[1]): self._values(count * int([*words, "1"][3]), words[2], keyword)
            }
        if keyword == "field":
            return {
                name: each
                for _ in range(int(words[2]))
                for name, each in self._field(self._line()).items()
            }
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
        if words == ["NULL_ARRAY"]:
            return {}
        name, width, rows, kind = words
        return {unquote(name): self._values(int(width) * int(rows), kind, "field")}

    def _skip_text(self, count: int, lengths: bool, where: str) -> None:
        """Each string is a line, or follows its length, whose first two bits say if that takes 8, 4, 2 or 1 bytes."""
        for _ in range(count):
            if self.position >= len(self.data):
                raise cut_off(where)
            if lengths:
                size = 8 >> (self.data[self.position] >> 6)
                length = int.from_bytes(self.data[self.position : self.position + size]) % 2 ** (
                    8 * size - 2
                )
                self.position += size + length
            else:
                self.position = self.data.find(b"\n", self.position) + 1 or len(self.data)

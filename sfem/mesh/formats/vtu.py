"""VTK's XML files of unstructured grids: text, base64 or raw, compressed or not, in any number of pieces."""

import base64
import lzma
import re
import zlib
from itertools import pairwise
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from sfem.basics.errors import InputError
from sfem.mesh.capacity import require_readable
from sfem.mesh.entities import joined
from sfem.mesh.formats.numbers import parse_numbers, whole
from sfem.mesh.formats.raw import RawMesh, cut_off, damaged
from sfem.mesh.formats.vtk_cells import vtk_mesh
from sfem.mesh.formats.xml import parse_xml

_DECOMPRESSORS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


def read_vtu(data: bytes) -> RawMesh:
    """The mesh, with its arrays of whole numbers as groups."""
    try:
        return _File(data).read()
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, zlib.error, lzma.LZMAError):
        raise damaged("in one of its arrays") from None


class _File:
    def __init__(self, data: bytes) -> None:
        self.appended, self.raw = memoryview(b""), False
        if found := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            if (end := data.rfind(b"</AppendedData>")) < 0:
                raise cut_off("in its appended data")
            self.appended, self.raw = memoryview(data)[found.end() : end], b"raw" in found[1]
            data = data[: found.start()] + b"</VTKFile>"
        self.root = parse_xml(data)
        if not self.raw and not found:
            self.appended = memoryview(self.root.findtext("AppendedData", "").strip()[1:].encode())
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.header = self._dtype(self.root.get("header_type", "UInt32"))
        self.compressor = self.root.get("compressor")
        if self.compressor and self.compressor not in _DECOMPRESSORS:
            raise InputError(
                f"its {self.compressor} is not supported; save it with ZLib, or without compression"
            )
        if (kind := self.root.get("type")) != "UnstructuredGrid":
            raise InputError(
                f"it holds VTK's {kind}; save it as an unstructured grid in one .vtu file"
            )

    def read(self) -> RawMesh:
        pieces = [
            piece
            for piece in self.root.iterfind("UnstructuredGrid/Piece")
            if int(piece.attrib["NumberOfCells"])
        ]
        points, nodes, sizes, types = [np.zeros((0, 3))], [], [], []
        for piece in pieces:
            cells = {
                each.get("Name", "").lower(): each for each in piece.iterfind("Cells/DataArray")
            }
            listed, ends, kinds = (
                whole(self._array(cells[name]), "among its elements")
                for name in ("connectivity", "offsets", "types")
            )
            if len(ends) != int(piece.attrib["NumberOfCells"]) or ends[-1] != len(listed):
                raise damaged("among its elements")
            nodes.append(listed + sum(map(len, points)))
            sizes.append(np.diff(ends, prepend=0))
            types.append(kinds)
            given = self._array(piece.findall("Points/DataArray")[0]).reshape(
                int(piece.attrib["NumberOfPoints"]), -1
            )
            points.append(np.pad(given.astype(float), ((0, 0), (0, 3 - given.shape[1]))))
        counts = joined(sizes)
        arrays = (self._scalars(pieces, holder) for holder in ("CellData", "PointData"))
        return vtk_mesh(
            np.concatenate(points),
            (joined(nodes), counts.cumsum() - counts, counts, joined(types)),
            *arrays,
        )

    def _scalars(self, pieces: list[Element], holder: str) -> dict[str, np.ndarray]:
        found: dict[str, list[np.ndarray]] = {}
        for array in (array for piece in pieces for array in piece.iterfind(f"{holder}/DataArray")):
            if int(array.get("NumberOfComponents") or 1) == 1 and array.get("type") not in (
                "String",
                "Bit",
            ):
                found.setdefault(array.get("Name", ""), []).append(self._array(array))
        return {name: np.concatenate(parts) for name, parts in found.items()}

    def _dtype(self, name: str) -> np.dtype:
        if not re.fullmatch(r"u?int(8|16|32|64)|float(32|64)", name.lower()):
            raise InputError(
                f"the file has an array of the type '{name:.20}', which is no type of number"
            )
        return np.dtype(name.lower()).newbyteorder(self.order)  # type: ignore[arg-type]

    def _array(self, array: Element) -> np.ndarray:
        dtype, form = self._dtype(array.attrib["type"]), array.get("format", "ascii").lower()
        text = "".join([array.text or "", *(child.tail or "" for child in array)])
        if form == "ascii":
            return parse_numbers(
                text, f"in the array '{array.get('Name', '')}'", float if dtype.kind == "f" else int
            )
        if form == "binary":
            return np.frombuffer(
                self._unpacked(memoryview("".join(text.split()).encode()), raw=False), dtype
            )
        return np.frombuffer(
            self._unpacked(self.appended[int(array.attrib["offset"]) :], self.raw), dtype
        )

    def _unpacked(self, stream: memoryview, raw: bool) -> bytes:
        """A header gives the size, or else the number of compressed blocks, their full sizes and their own."""
        step = self.header.itemsize
        first = int(np.frombuffer(_first_bytes(stream, step, raw), self.header)[0])
        if not self.compressor:
            return _after_header(stream, step, first, raw)
        _, full, _, *sizes = np.frombuffer(
            _first_bytes(stream, (3 + first) * step, raw), self.header
        ).tolist()
        require_readable(full * max(first - 1, 0))
        packed, ends = (
            _after_header(stream, (3 + first) * step, sum(sizes), raw),
            np.cumsum([0, *sizes]).tolist(),
        )
        unpack = _DECOMPRESSORS[self.compressor]
        return b"".join(unpack().decompress(packed[a:b], max(full, 1)) for a, b in pairwise(ends))


def _first_bytes(stream: memoryview, count: int, raw: bool) -> bytes:
    found = bytes(stream[:count]) if raw else base64.b64decode(stream[: _encoded(count)])[:count]
    if len(found) != count:
        raise damaged("in one of its arrays")
    return found


def _after_header(stream: memoryview, header: int, count: int, raw: bool) -> bytes:
    """Some writers encode the header apart from the data, which shows in its padding."""
    if not raw and stream[_encoded(header) - 1] == ord("="):
        return _first_bytes(stream[_encoded(header) :], count, raw)
    return _first_bytes(stream, header + count, raw)[header:]


def _encoded(count: int) -> int:
    return -(-count // 3) * 4

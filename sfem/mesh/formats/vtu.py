"""VTK's XML files of unstructured grids.

Their arrays may be text, base64 or raw bytes, compressed or not, in any number of pieces.
"""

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
    """Read the mesh, with its arrays of whole numbers as groups."""
    try:
        return _VtuFile(data).read()
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, zlib.error, lzma.LZMAError):
        raise damaged("in one of its arrays") from None


class _VtuFile:
    """Reads the pieces and arrays of a VTU file."""

    def __init__(self, data: bytes) -> None:
        # Appended data need not be valid XML, so it is cut out before the rest is parsed.
        self.appended = memoryview(b"")
        self.raw = False
        found = re.search(rb"<AppendedData([^>]*)>\s*_", data)
        if found:
            end = data.rfind(b"</AppendedData>")
            if end < 0:
                raise cut_off("in its appended data")
            self.appended = memoryview(data)[found.end() : end]
            self.raw = b"raw" in found[1]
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
        kind = self.root.get("type")
        if kind != "UnstructuredGrid":
            raise InputError(
                f"it holds VTK's {kind}; save it as an unstructured grid in one .vtu file"
            )

    def read(self) -> RawMesh:
        """Return the mesh of all the pieces that have cells."""
        pieces = [
            piece
            for piece in self.root.iterfind("UnstructuredGrid/Piece")
            if int(piece.attrib["NumberOfCells"])
        ]
        points = [np.zeros((0, 3))]
        nodes = []
        sizes = []
        types = []
        for piece in pieces:
            cells = {
                array.get("Name", "").lower(): array for array in piece.iterfind("Cells/DataArray")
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
            coordinates = self._array(piece.findall("Points/DataArray")[0])
            given = coordinates.reshape(int(piece.attrib["NumberOfPoints"]), -1)
            points.append(np.pad(given.astype(float), ((0, 0), (0, 3 - given.shape[1]))))
        counts = joined(sizes)
        return vtk_mesh(
            np.concatenate(points),
            (joined(nodes), counts.cumsum() - counts, counts, joined(types)),
            self._scalars(pieces, "CellData"),
            self._scalars(pieces, "PointData"),
        )

    def _scalars(self, pieces: list[Element], holder: str) -> dict[str, np.ndarray]:
        """Return the numeric arrays of one component under `holder`, joined over the pieces.

        `holder` is "CellData" or "PointData".
        """
        found: dict[str, list[np.ndarray]] = {}
        for piece in pieces:
            for array in piece.iterfind(f"{holder}/DataArray"):
                is_scalar = int(array.get("NumberOfComponents") or 1) == 1
                if is_scalar and array.get("type") not in ("String", "Bit"):
                    found.setdefault(array.get("Name", ""), []).append(self._array(array))
        return {name: np.concatenate(parts) for name, parts in found.items()}

    def _dtype(self, name: str) -> np.dtype:
        """Return NumPy's type for one of VTK's, in the file's byte order."""
        if not re.fullmatch(r"u?int(8|16|32|64)|float(32|64)", name.lower()):
            raise InputError(
                f"the file has an array of the type '{name:.20}', which is no type of number"
            )
        return np.dtype(name.lower()).newbyteorder(self.order)  # type: ignore[arg-type]

    def _array(self, array: Element) -> np.ndarray:
        """Decode a data array, whether it is text, inline base64 or appended, as flat numbers."""
        dtype = self._dtype(array.attrib["type"])
        form = array.get("format", "ascii").lower()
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
        """Return the bytes of the array at the start of a stream, which is `raw` or base64.

        Its header gives its size. If it is compressed, the header gives the number of blocks, the
        unpacked sizes of a full block and of the last one, and each block's packed size.
        """
        step = self.header.itemsize
        first = int(np.frombuffer(_first_bytes(stream, step, raw), self.header)[0])
        if not self.compressor:
            return _after_header(stream, step, first, raw)
        header_size = (3 + first) * step
        header = np.frombuffer(_first_bytes(stream, header_size, raw), self.header)
        _, full, _, *sizes = header.tolist()
        require_readable(full * max(first - 1, 0))
        packed = _after_header(stream, header_size, sum(sizes), raw)
        ends = np.cumsum([0, *sizes]).tolist()
        unpack = _DECOMPRESSORS[self.compressor]
        return b"".join(unpack().decompress(packed[a:b], max(full, 1)) for a, b in pairwise(ends))


def _first_bytes(stream: memoryview, count: int, raw: bool) -> bytes:
    """Return the first `count` bytes of a stream, which is `raw` or base64."""
    found = (
        bytes(stream[:count]) if raw else base64.b64decode(stream[: _base64_length(count)])[:count]
    )
    if len(found) != count:
        raise damaged("in one of its arrays")
    return found


def _after_header(stream: memoryview, header: int, count: int, raw: bool) -> bytes:
    """Return the `count` bytes that follow a header of `header` bytes.

    Some writers encode the header apart from the data, which shows in its padding.
    """
    if not raw and stream[_base64_length(header) - 1] == ord("="):
        return _first_bytes(stream[_base64_length(header) :], count, raw)
    return _first_bytes(stream, header + count, raw)[header:]


def _base64_length(count: int) -> int:
    """Return the number of characters that `count` bytes take in base64."""
    return -(-count // 3) * 4

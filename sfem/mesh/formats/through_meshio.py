"""The formats that are left to meshio, and meshes that it holds in memory."""

import io
import re
import tempfile
import warnings
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from sfem.basics.diagnostics import Message
from sfem.basics.errors import InputError
from sfem.basics.files import decode, read_text
from sfem.mesh.capacity import MAX_FILE_BYTES
from sfem.mesh.entities import Block, joined, numbered
from sfem.mesh.formats.hdf5 import NEEDS_H5PY
from sfem.mesh.formats.includes import beside
from sfem.mesh.formats.raw import Damaged, RawMesh, RawSet, cut_off, damaged
from sfem.mesh.formats.tags import tagged_sets

_TEXT = ("avsucd", "obj", "off", "permas", "su2", "tecplot", "wkt")
_TEXT_OR_BINARY = ("ansys", "ply", "stl")
_NO_END_MARK = ("obj", "permas")
_POINT = r"(?:\s*+[+-]?(?>\d+\.?\d*|\.\d+)(?![^\s,)])){3,4}+\s*+"
_TIN = re.compile(rf"TIN\s*\((?>\s*\(\s*\({_POINT}(?:,{_POINT}){{3}}\)\s*\)\s*,?)*+\s*\)")

READ_BY_MESHIO = Message(
    "mesh.read_by_meshio",
    "meshio read this {format} file, and sfem has not checked how it reads that format: "
    "groups may be missing",
)
MESHIO_OUTPUT = Message("mesh.meshio_output", "meshio, reading the mesh: {output}")


def meshio_format(path: Path) -> str | None:
    """Return meshio's name for the format that a file's suffix stands for, or None."""
    import meshio

    name = path.name.lower()
    for suffix, kinds in meshio.extension_to_filetypes.items():
        if name.endswith(suffix):
            return kinds[0]
    return None


def read_with_meshio(data: bytes, path: Path, kind: str) -> RawMesh:
    """Read a file with meshio's reader for its format. What that prints becomes a warning.

    `meshio.read` is avoided, since it prints and exits.
    """
    from meshio._helpers import reader_map

    printed = io.StringIO()
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            with redirect_stdout(printed), redirect_stderr(printed):
                raw = from_meshio(reader_map[kind](_source(data, path, kind, stack)))
        except InputError:
            raise
        except ImportError as error:
            raise InputError(
                NEEDS_H5PY if error.name == "h5py" else f"this format needs {error.name}"
            ) from None
        except (Exception, SystemExit) as error:
            # meshio's readers raise whatever their first failing line does.
            cause = f" ({' '.join(str(error).split())[:100]})" if str(error) else ""
            raise Damaged(f"meshio cannot read it as {kind}{cause}") from None
    raw.files = _tetgen_files(path, kind)
    raw.open_ended = kind in _NO_END_MARK
    raw.warnings.append(READ_BY_MESHIO(format=kind))
    output = " ".join(printed.getvalue().split())
    if output:
        raw.warnings.append(MESHIO_OUTPUT(output=output[:300]))
    return raw


def _source(data: bytes, path: Path, kind: str, stack: ExitStack) -> Any:
    """Return the path or the open file to hand to meshio's reader.

    Text is copied as plain UTF-8, and opened so that a reader cannot wait for ever at its end. The
    copy lasts as long as the `stack`. `kind` is meshio's name for the format.
    """
    packed = path.suffix.lower() == ".gz"
    is_text = kind in (*_TEXT, *_TEXT_OR_BINARY, "tetgen")
    if not packed and not is_text:
        return str(path)
    copy = Path(
        stack.enter_context(tempfile.TemporaryDirectory()),
        (path.stem if packed else path.name).lower(),
    )
    if not is_text:
        copy.write_bytes(data)
        return str(copy)
    if kind == "tetgen":
        for part in _tetgen_files(path, kind):
            text = read_text(part, MAX_FILE_BYTES)
            if not re.search(r"^[ \t]*\d", text, re.MULTILINE):
                raise cut_off(f"in '{part.name}'")
            copy.with_suffix(part.suffix.lower()).write_bytes(text.encode())
        return str(copy)
    text = decode(data)
    copy.write_bytes(data if kind in _TEXT_OR_BINARY and "\0" in text else text.encode())
    # On a damaged list, meshio's own pattern would take for ever to fail.
    if kind == "wkt" and not _TIN.fullmatch(text.strip()):
        raise damaged("in its list of triangles")
    if kind == "stl":  # it opens the file itself, more than once
        return str(copy)
    if kind in _TEXT:
        return stack.enter_context(_TextFile(copy.open("rb"), "utf-8"))
    return stack.enter_context(_BinaryFile(io.FileIO(copy)))


def _tetgen_files(path: Path, kind: str) -> list[Path]:
    """Return the .node and .ele files of a TetGen mesh; none for any other format."""
    if kind != "tetgen":
        return []
    return [beside(path, path.stem + suffix) for suffix in (".node", ".ele")]


class _StopsAtEnd:
    """A mixin for files, which raises an error after many reads at the end of the file.

    Several of meshio's readers wait for a closing line, and would never leave a file that is cut
    off.
    """

    _empty_reads = 0

    def read(self, size: int | None = -1, /) -> Any:
        return self._counted(super().read(size))  # type: ignore[misc]

    def readline(self, size: int | None = -1, /) -> Any:
        return self._counted(super().readline(size))  # type: ignore[misc]

    def _counted(self, content: Any) -> Any:
        """Return `content`, but raise `InputError` once over 100 reads have given nothing."""
        self._empty_reads += not content
        if self._empty_reads > 100:
            raise cut_off("before its last section ends")
        return content


class _TextFile(_StopsAtEnd, io.TextIOWrapper):
    """A text file that cannot be read for ever."""


class _BinaryFile(_StopsAtEnd, io.BufferedReader):
    """A binary file that cannot be read for ever."""


def from_meshio(mesh: Any) -> RawMesh:
    """Convert a mesh of meshio. Its sets and its integer data arrays become `RawSet`s."""
    polytopes = [block.type for block in mesh.cells if block.type.startswith("poly")]
    if polytopes:
        raise InputError(f"it has elements that sfem cannot use: {polytopes[0]}")
    blocks = [Block(block.type, np.asarray(block.data, dtype=np.int64)) for block in mesh.cells]
    raw = RawMesh(
        np.array(mesh.points, dtype=float), blocks, repeats="gmsh:physical" in mesh.cell_data
    )
    on_cells = {
        name: np.concatenate([np.ravel(part) for part in parts])
        for name, parts in mesh.cell_data.items()
    }
    # meshio keeps Gmsh's physical names as field data, each a pair of tag and dimension.
    pairs = {name: value for name, value in mesh.field_data.items() if np.shape(value) == (2,)}
    names = {(int(dimension), int(tag)): name for name, (tag, dimension) in pairs.items()}
    raw.sets = tagged_sets(raw, on_cells, mesh.point_data, names)
    for name, parts in mesh.cell_sets.items():
        if not name.startswith("gmsh:"):
            by_block = zip(numbered(blocks), parts, strict=False)
            rows = (
                start + np.arange(len(block))[_indices(part)] for (block, start), part in by_block
            )
            raw.sets.append(RawSet(name, elements=joined(rows)))
    nodes = np.arange(len(raw.points))
    raw.sets += [
        RawSet(name, nodes=nodes[_indices(members)]) for name, members in mesh.point_sets.items()
    ]
    return raw


def _indices(members: Any) -> np.ndarray:
    """Convert the members of one of meshio's sets, which may be None, to an array.

    None gives an empty array.
    """
    return np.asarray([] if members is None else members, dtype=np.int64)

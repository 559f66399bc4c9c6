"""The formats that are left to meshio, and meshes that it holds in memory."""

import io
import re
import tempfile
import warnings
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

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


def meshio_format(path: Path) -> str | None:
    """meshio's name for the format that a file's suffix stands for."""
    import meshio

    name = path.name.lower()
    return next(
        (
            kinds[0]
            for suffix, kinds in meshio.extension_to_filetypes.items()
            if name.endswith(suffix)
        ),
        None,
    )


def read_with_meshio(data: bytes, path: Path, kind: str) -> RawMesh:
    """Read with a format's own reader, since `meshio.read` prints and exits. What it prints becomes a warning."""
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
        except (
            Exception,
            SystemExit,
        ) as error:  # its readers raise whatever their first failing line does
            cause = f" ({' '.join(str(error).split())[:100]})" if str(error) else ""
            raise Damaged(f"meshio cannot read it as {kind}{cause}") from None
    raw.files, raw.open_ended = _parts(path, kind), kind in _NO_END_MARK
    raw.warnings.append(
        f"meshio read this {kind} file, and sfem has not checked how it reads that format: groups may be missing"
    )
    if said := " ".join(printed.getvalue().split()):
        raw.warnings.append(f"meshio, reading the mesh: {said[:300]}")
    return raw


def _source(data: bytes, path: Path, kind: str, stack: ExitStack) -> Any:
    """What to hand to the reader: text is copied as plain UTF-8, and opened so that it cannot be read for ever."""
    packed, is_text = path.suffix.lower() == ".gz", kind in (*_TEXT, *_TEXT_OR_BINARY, "tetgen")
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
        for part in _parts(path, kind):
            if not re.search(r"^[ \t]*\d", text := read_text(part, MAX_FILE_BYTES), re.MULTILINE):
                raise cut_off(f"in '{part.name}'")
            copy.with_suffix(part.suffix.lower()).write_bytes(text.encode())
        return str(copy)
    text = decode(data)
    copy.write_bytes(data if kind in _TEXT_OR_BINARY and "\0" in text else text.encode())
    if kind == "wkt" and not _TIN.fullmatch(
        text.strip()
    ):  # meshio's pattern would take for ever to fail
        raise damaged("in its list of triangles")
    if kind == "stl":  # it opens the file itself, more than once
        return str(copy)
    if kind in _TEXT:
        return stack.enter_context(_TextFile(copy.open("rb"), "utf-8"))
    return stack.enter_context(_BinaryFile(io.FileIO(copy)))


def _parts(path: Path, kind: str) -> list[Path]:
    return (
        [beside(path, path.stem + suffix) for suffix in (".node", ".ele")]
        if kind == "tetgen"
        else []
    )


class _Ending:
    """Several of meshio's readers wait for a closing line, and would read on at the end of a cut-off file."""

    _misses = 0

    def read(self, size: int | None = -1, /) -> Any:
        return self._counted(super().read(size))  # type: ignore[misc]

    def readline(self, size: int | None = -1, /) -> Any:
        return self._counted(super().readline(size))  # type: ignore[misc]

    def _counted(self, content: Any) -> Any:
        self._misses += not content
        if self._misses > 100:
            raise cut_off("before its last section ends")
        return content


class _TextFile(_Ending, io.TextIOWrapper):
    pass


class _BinaryFile(_Ending, io.BufferedReader):
    pass


def from_meshio(mesh: Any) -> RawMesh:
    """Its cells, with its sets and its arrays of whole numbers as sets."""
    if odd := [block.type for block in mesh.cells if block.type.startswith("poly")]:
        raise InputError(f"it has elements that sfem cannot use: {odd[0]}")
    blocks = [Block(block.type, np.asarray(block.data, dtype=np.int64)) for block in mesh.cells]
    raw = RawMesh(
        np.array(mesh.points, dtype=float), blocks, repeats="gmsh:physical" in mesh.cell_data
    )
    on_cells = {
        name: np.concatenate([np.ravel(each) for each in parts])
        for name, parts in mesh.cell_data.items()
    }
    pairs = {name: value for name, value in mesh.field_data.items() if np.shape(value) == (2,)}
    names = {(int(dimension), int(tag)): name for name, (tag, dimension) in pairs.items()}
    raw.sets = tagged_sets(raw, on_cells, mesh.point_data, names)
    for name, parts in mesh.cell_sets.items():
        if not name.startswith("gmsh:"):
            held = zip(numbered(blocks), parts, strict=False)
            rows = (start + np.arange(len(block))[_indices(part)] for (block, start), part in held)
            raw.sets.append(RawSet(name, elements=joined(rows)))
    nodes = np.arange(len(raw.points))
    raw.sets += [
        RawSet(name, nodes=nodes[_indices(members)]) for name, members in mesh.point_sets.items()
    ]
    return raw


def _indices(members: Any) -> np.ndarray:
    return np.asarray([] if members is None else members, dtype=np.int64)

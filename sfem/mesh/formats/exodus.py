"""Exodus II files, as Cubit, MOOSE and SEACAS write them (Schoof and Yarberry, 1994)."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.basics.files import decode
from sfem.mesh.capacity import require_readable
from sfem.mesh.cell_types import CELL_TYPES, MOST_SIDES
from sfem.mesh.entities import Block, joined, numbered
from sfem.mesh.formats.hdf5 import is_truncated
from sfem.mesh.formats.raw import Damaged, RawMesh, RawSet, cut_off, dimension_of
from sfem.mesh.formats.tags import tagged_sets
from sfem.mesh.topology import Sides

# By the start of Exodus's name of a type: meshio's name, and the number of corners.
_SHAPES = {
    "SPH|CIR|POINT|NODE": ("vertex", 1),
    "BAR|BEA|TRU|EDG|ROD|LINE": ("line", 2),
    "TRI": ("triangle", 3),
    "QUA|SHE": ("quad", 4),
    "TET": ("tetra", 4),
    "PYR": ("pyramid", 5),
    "WED": ("wedge", 6),
    "HEX": ("hexahedron", 8),
}
# The order that gives meshio's nodes.
_HEXAHEDRON = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]
# Exodus's sides 1, 2, ... as indices into `CellType.sides`.
_SIDES = {
    "line": [0, 1],
    "triangle": [0, 1, 2],
    "quad": [0, 1, 2, 3],
    "tetra": [1, 2, 3, 0],
    "wedge": [2, 3, 4, 0, 1],
    "hexahedron": [2, 3, 4, 5, 0, 1],
}
# A side that stands for its whole element: a face of a shell, or a side of a bar in a larger mesh.
_ITSELF = -1


def read_exodus(data: bytes) -> RawMesh:
    """Read the mesh, with its blocks and its side, node and element sets as groups.

    The groups have the file's names and numbers.
    """
    with _opened(data) as variables:
        return _ExodusFile(variables).read()


class _StrictBytes(io.BytesIO):
    """Bytes in memory that refuse a read past their end, which SciPy would let pass."""

    def read(self, size: int | None = -1, /) -> bytes:
        found = super().read(size)
        if len(found) < (size or 0):
            raise cut_off("in one of its arrays")
        return found


@contextmanager
def _opened(data: bytes) -> Iterator[dict[str, Any]]:
    """Open a netCDF file and yield its variables.

    SciPy reads the classic kinds, and only the others need netCDF4.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if data[:4] in (b"CDF\1", b"CDF\2"):
                from scipy.io import netcdf_file

                yield netcdf_file(_StrictBytes(data)).variables
                return
            if is_truncated(data):
                raise cut_off("in its HDF5 data")
            import netCDF4

            with netCDF4.Dataset("mesh", memory=data) as file:
                file.set_auto_mask(False)
                file.set_auto_chartostring(False)
                yield file.variables
    except InputError:
        raise
    except ImportError:
        raise InputError(
            "this kind of Exodus file needs netCDF4: pip install 'sfem[netcdf]'"
        ) from None
    except (
        OSError,
        KeyError,
        IndexError,
        ValueError,
        RuntimeError,
        TypeError,
        AttributeError,
        OverflowError,
    ):
        raise Damaged("its netCDF data is not that of an Exodus mesh") from None


class _ExodusFile:
    """Reads a mesh from the netCDF variables of an Exodus file."""

    def __init__(self, variables: dict[str, Any]) -> None:
        self.variables = variables
        self.blocks: list[Block] = []
        self.type_names: list[str] = []

    def read(self) -> RawMesh:
        """Return the mesh with its sets."""
        raw = RawMesh(self._points(), self.blocks, structural=True)
        blocks = list(self._entities("eb", "connect"))
        for number, _, _ in blocks:
            self._add_block(f"connect{number}")

        # Variables of whole numbers give tags too. Where they give a block's number to other
        # elements, the block goes by its name alone.
        on_blocks = [f"eb{number}" for number, _, _ in blocks]
        marked = tagged_sets(raw, self._results("elem", on_blocks), self._results("nod", [""]))
        for (_, name, tag), (block, start) in zip(blocks, numbered(self.blocks), strict=True):
            rows = start + np.arange(len(block))
            same_tag = [raw_set for raw_set in marked if raw_set.tag == tag]
            if any(not np.array_equal(raw_set.elements, rows) for raw_set in same_tag):
                raw.sets.append(RawSet(name or f"block {tag}", None, rows))
            else:
                raw.sets.append(RawSet(name, tag, rows))
        taken = {raw_set.tag for raw_set in raw.sets} - {None}
        raw.sets += [raw_set for raw_set in marked if raw_set.tag not in taken]

        count = sum(map(len, self.blocks))
        if "elem_num_map" in self.variables:
            raw.labels = self._array("elem_num_map").astype(np.int64).reshape(count)
        raw.sets += self._side_sets(count, raw.points.shape[1])
        node_sets = [
            RawSet(name, tag, nodes=self._indices(f"node_ns{number}", len(raw.points)))
            for number, name, tag in self._entities("ns", "node_ns")
        ]
        raw.sets += node_sets
        unnamed = [node_set for node_set in node_sets if not node_set.name]
        if len(unnamed) == 1:
            # meshio calls such a set "None", so that name selects it too.
            raw.sets.append(RawSet("None", nodes=unnamed[0].nodes, listed=False))
        for number, name, tag in self._entities("els", "elem_els"):
            raw.sets.append(
                RawSet(name or f"set {tag}", elements=self._indices(f"elem_els{number}", count))
            )
        return raw

    def _array(self, name: str) -> np.ndarray:
        """Load a variable, after checking that it fits in memory."""
        require_readable(8 * int(np.prod(self.variables[name].shape, dtype=float)))
        return np.asarray(self.variables[name][:])

    def _indices(self, name: str, count: int) -> Ints:
        """Load a variable of numbers from 1 to `count`, as indices from 0."""
        places = self._array(name).astype(np.int64) - 1
        if places.size and not 0 <= places.min() <= places.max() < count:
            raise Damaged(f"its {name} lists a member that does not exist")
        return places

    def _points(self) -> Floats:
        """Return the coordinates, which are one variable or one for each axis."""
        if "coord" in self.variables:
            return self._array("coord").T.astype(float)
        axes = [f"coord{axis}" for axis in "xyz" if f"coord{axis}" in self.variables]
        if not axes:
            raise InputError("this netCDF file is no Exodus mesh: it has no coordinates")
        return np.column_stack([self._array(axis) for axis in axes]).astype(float)

    def _entities(self, kind: str, members: str) -> Iterator[tuple[int, str, int]]:
        """Yield the position (from 1), name and tag of each block or set that is not empty.

        `kind` is the prefix of their names and tags in the file, and `members` that of their
        contents.
        """
        tags = self._array(f"{kind}_prop1").tolist() if f"{kind}_prop1" in self.variables else []
        names = self._names(f"{kind}_names")
        matches = (re.fullmatch(rf"{members}(\d+)", key) for key in self.variables)
        for number in sorted(int(found[1]) for found in matches if found):
            name = names[number - 1] if number <= len(names) else ""
            yield number, name, tags[number - 1] if number <= len(tags) else number

    def _names(self, key: str) -> list[str]:
        """Decode a variable of zero-terminated names; there are none if it is missing."""
        rows = self._array(key) if key in self.variables else ()
        return [decode(row.tobytes().partition(b"\0")[0]).strip() for row in rows]

    def _results(self, kind: str, parts: list[str]) -> dict[str, np.ndarray]:
        """Return, by name, the result variables at the first time step, joined over the `parts`.

        `kind` is "elem" or "nod". `parts` are the suffixes of the netCDF names: one for each
        element block, such as "eb1", or "" for the nodes. A variable that any of them lacks is left
        out.
        """
        results = {}
        for number, name in enumerate(self._names(f"name_{kind}_var"), 1):
            steps: list[Any] = [
                self.variables.get(f"vals_{kind}_var{number}{part}") for part in parts
            ]
            if steps and all(series is not None and series.shape[0] for series in steps):
                results[name] = np.concatenate([series[0] for series in steps])
        return results

    def _add_block(self, key: str) -> None:
        """Add the block of elements whose connectivity is the variable `key`.

        Its nodes are numbered from 0, and put in meshio's order.
        """
        given = self.variables[key].elem_type
        nodes = self._array(key).astype(np.int64) - 1
        name = (decode(given) if isinstance(given, bytes) else given).strip("\0 ").upper()
        shape, corners = next(
            (known for start, known in _SHAPES.items() if re.match(start, name)), ("", 0)
        )
        if not shape:
            raise InputError(f"sfem cannot use Exodus's elements of type {name[:30]}")
        count = nodes.shape[1]
        # A shell with so few nodes is really a line or a triangle.
        if name.startswith("SHE") and count in (2, 3, 6):
            shape, corners = (
                ("line", 2) if count == 2 or "coordz" not in self.variables else ("triangle", 3)
            )
        kind = shape if count == corners else f"{shape}{count}"
        if kind in ("hexahedron20", "hexahedron27"):
            nodes = nodes[:, _HEXAHEDRON[:count]]
        self.blocks.append(Block(kind, nodes))
        self.type_names.append(name)

    def _side_sets(self, count: int, axes: int) -> list[RawSet]:
        """Return the side sets of a mesh with `count` elements and `axes` coordinates.

        There are none if any block has a type of element that sfem cannot use.
        """
        entities = list(self._entities("ss", "elem_ss"))
        elements = [self._indices(f"elem_ss{number}", count) for number, _, _ in entities]
        given = joined(self._indices(f"side_ss{number}", MOST_SIDES) for number, _, _ in entities)
        if not entities or any(block.type not in CELL_TYPES for block in self.blocks):
            return []

        # Translate Exodus's side numbers, block by block.
        owners = joined(elements)
        sides = np.empty_like(given)
        top = max(dimension_of(block.type) for block in self.blocks)
        for (block, start), name in zip(numbered(self.blocks), self.type_names, strict=True):
            own = (owners >= start) & (owners < start + len(block))
            kind = block.cell_type
            table = _SIDES.get(kind.linear, [])
            if kind.dimension < min(top, 2):
                table = [_ITSELF] * MOST_SIDES
            elif (
                kind.dimension == 2
                and axes == 3
                and _is_shell(name, top, block, owners[own] - start, given[own])
            ):
                table = [_ITSELF, _ITSELF, *table]
            if given[own].max(initial=-1) >= len(table):
                raise Damaged(f"a side set names side {given[own].max() + 1} of a {name[:30]}")
            sides[own] = np.array(table, dtype=np.int64)[given[own]]

        sets = []
        parts = np.split(sides, np.cumsum([len(members) for members in elements]))
        for (_, name, tag), members, numbers in zip(entities, elements, parts, strict=False):
            itself = numbers == _ITSELF
            facets = (members * MOST_SIDES + numbers)[~itself]
            sets.append(RawSet(name, tag, elements=members[itself], sides=facets))
        return sets


def _is_shell(name: str, top: int, block: Block, cells: Ints, sides: Ints) -> bool:
    """True if a surface element in space counts its two faces first, and its edges from 3.

    SEACAS takes every triangle in space for a shell, and libMesh none, so there the sides
    themselves must tell. `name` is Exodus's element type, and `top` the mesh's highest dimension.
    `cells` (rows of `block`) and `sides` (from 0) are the members of the side sets.
    """
    if "SHELL" in name or sides.max(initial=0) >= block.cell_type.corners:
        return True
    if block.cell_type.corners == 4 or top == 3:
        return block.cell_type.corners == 3
    # Side 3 is a shell's first edge, or a plane triangle's last. See which lies on the boundary.
    outer = Sides([block]).boundary().numbers
    as_shell = np.isin(cells * MOST_SIDES, outer).sum()
    as_plane = np.isin(cells * MOST_SIDES + 2, outer).sum()
    return bool((sides == 2).all() and as_shell > as_plane)

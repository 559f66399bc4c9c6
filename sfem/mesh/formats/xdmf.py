"""XDMF 2 and 3, as meshio, FEniCS, OpenGeoSys and ParaView write them.

The data may be inline, in HDF5 or in a binary file.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.basics.files import read_bytes
from sfem.mesh.capacity import MAX_FILE_BYTES
from sfem.mesh.entities import Block, joined
from sfem.mesh.formats.hdf5 import loaded, open_hdf5
from sfem.mesh.formats.includes import beside
from sfem.mesh.formats.numbers import parse_numbers, whole
from sfem.mesh.formats.raw import RawMesh, RawSet, damaged, dimension_of
from sfem.mesh.formats.tags import tagged_sets
from sfem.mesh.formats.xml import parse_xml

# By the code in a mixed topology: meshio's name, the number of nodes, and XDMF's names.
_TYPES = {
    1: ("vertex", 1, "polyvertex"),
    2: ("line", 2, "polyline"),
    4: ("triangle", 3, "triangle"),
    5: ("quad", 4, "quadrilateral"),
    6: ("tetra", 4, "tetrahedron"),
    7: ("pyramid", 5, "pyramid"),
    8: ("wedge", 6, "wedge"),
    9: ("hexahedron", 8, "hexahedron"),
    34: ("line3", 3, "edge_3"),
    35: ("quad9", 9, "quadrilateral_9 quad_9"),
    36: ("triangle6", 6, "triangle_6 tri_6"),
    37: ("quad8", 8, "quadrilateral_8 quad_8"),
    38: ("tetra10", 10, "tetrahedron_10 tet_10"),
    40: ("wedge15", 15, "wedge_15"),
    48: ("hexahedron20", 20, "hexahedron_20 hex_20"),
    50: ("hexahedron27", 27, "hexahedron_27 hex_27"),
}


def read_xdmf(data: bytes, path: Path) -> RawMesh:
    """Read the mesh of all grids, with their sets and arrays of whole numbers as groups."""
    try:
        return _XdmfFile(parse_xml(data), path).read()
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError):
        raise damaged("in one of its data items") from None


class _XdmfFile:
    """Reads the grids of an XDMF file, and notes the other files that hold their data."""

    def __init__(self, root: Element, path: Path) -> None:
        self.root = root
        self.path = path
        self.files: list[Path] = []

    def read(self) -> RawMesh:
        """Join all grids into one mesh. Of a series in time, only the first step is read.

        A grid with no points of its own, or with the same points as the grid before, marks cells or
        facets of that grid.
        """
        for series in self.root.iterfind(".//Grid[@CollectionType='Temporal']"):
            series[:] = series.findall("Grid")[:1]
        pieces = set(self.root.iterfind(".//Grid[@GridType='Collection']/Grid"))
        mesh = RawMesh(np.zeros((0, 3)), [], files=self.files, repeats=True)
        points = np.zeros((0, 3))
        positions = []
        marks = []
        for grid in self.root.iterfind(".//Grid[Topology]"):
            geometry = grid.find("Geometry[DataItem]")
            if geometry is not None:
                own = self._points(geometry)
                if not np.array_equal(points, own):
                    mesh.points = np.concatenate([mesh.points, own])
                    points = own

            # Append the grid's elements and sets to those of the grids before.
            part, order = self._grid(grid, points)
            first_node = len(mesh.points) - len(points)
            first_element = sum(map(len, mesh.blocks))
            dimensions = joined(
                np.full(len(block), dimension_of(block.type)) for block in part.blocks
            )
            mesh.blocks += [Block(block.type, block.nodes + first_node) for block in part.blocks]
            positions.append(order + first_element)
            for raw_set in part.sets:
                # A bare tag may clash with another grid's, except among the pieces of a collection.
                mark = None
                if grid not in pieces and not raw_set.name and len(raw_set.elements):
                    mark = (first_node, int(dimensions[raw_set.elements[0]]), raw_set.tag)
                marks.append((grid, mark))
                elements = raw_set.elements + first_element
                nodes = raw_set.nodes + first_node
                mesh.sets.append(RawSet(raw_set.name, raw_set.tag, elements, nodes))
        mesh.positions = joined(positions)
        mesh.sets = _told_apart(mesh.sets, marks)
        return mesh

    def _points(self, geometry: Element) -> Floats:
        """Return the points of a geometry, shape (points, 3)."""
        kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise InputError(
                f"XDMF's geometry {kind} is not supported; save the mesh as an unstructured grid"
            )
        items = [self._data(item) for item in geometry.iterfind("DataItem")]
        points = np.column_stack(items) if "_" in kind else items[0].reshape(-1, len(kind))
        return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))

    def _grid(self, grid: Element, points: Floats) -> tuple[RawMesh, Ints]:
        """Return the mesh of one grid, and the position of each of its cells in the file."""
        blocks, order = self._cells(grid.findall("Topology")[0])
        raw = RawMesh(points, blocks)
        arrays: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
        for attribute in grid.iterfind("Attribute[DataItem]"):
            is_scalar = attribute.get("AttributeType", "Scalar") == "Scalar"
            if is_scalar and not attribute.get("ItemType"):
                centre = attribute.get("Center", "Node")
                arrays[centre][attribute.get("Name", "")] = self._first_item(attribute)
        on_cells = {
            name: values[order]
            for name, values in arrays["Cell"].items()
            if len(values) == len(order)
        }

        # meshio keeps the names of the tags in the grid's information.
        information = "".join("".join(entry.itertext()) for entry in grid.iterfind("Information"))
        entries = re.findall(r'key="([^"]*)"\s+dim="(\d)">(\d+)<', information)
        names = {(int(dimension), int(tag)): name for name, dimension, tag in entries}
        raw.sets = tagged_sets(raw, on_cells, arrays["Node"], names)

        for xml_set in grid.iterfind("Set[DataItem]"):
            name = xml_set.get("Name") or "set"
            kind = xml_set.get("SetType") or xml_set.get("Type")
            members = whole(self._first_item(xml_set), "in a set")
            if kind == "Node":
                raw.sets.append(RawSet(name, nodes=np.arange(len(points))[members]))
            elif kind == "Cell":
                raw.sets.append(RawSet(name, elements=np.argsort(order)[members]))
            else:
                raise InputError(
                    f"the set '{name}' is of XDMF's type {kind}; "
                    "only sets of nodes or elements are read"
                )
        return raw, order

    def _cells(self, topology: Element) -> tuple[list[Block], Ints]:
        """Return the blocks of a topology, and the position of each of their cells in the file."""
        name = topology.get("TopologyType") or topology.get("Type") or ""
        known = [
            (kind, count) for kind, count, names in _TYPES.values() if name.lower() in names.split()
        ]
        if not known and name.lower() != "mixed":
            raise InputError(f"sfem cannot use XDMF's elements of type {name}")
        values = whole(self._first_item(topology), "in its topology")
        if not known:
            return _mixed(values)
        kind, count = known[0]
        nodes = values.reshape(-1, int(topology.get("NodesPerElement", count)))
        block = Block(kind, nodes - int(topology.get("BaseOffset", 0)))
        return [block], np.arange(len(nodes))

    def _first_item(self, holder: Element) -> np.ndarray:
        """Return the numbers of the first data item under an XML element."""
        return self._data(holder.findall("DataItem")[0])

    def _data(self, item: Element) -> np.ndarray:
        """Return a data item's numbers as a flat array, following references and hyperslabs."""
        reference = item.get("Reference")
        if reference:
            target = ((item.text or "") if reference == "XML" else reference).strip()
            item = self.root.findall("./" + target.split("/", 2)[2])[0]
        if item.get("ItemType", "").lower() == "hyperslab":
            selection, source = item.findall("DataItem")
            shape = [int(size) for size in source.attrib["Dimensions"].split()]
            slab = _slab(*whole(self._data(selection), "in a hyperslab").reshape(3, -1))
            return self._data(source).reshape(shape)[slab].ravel()
        if item.get("ItemType", "Uniform") != "Uniform":
            raise InputError(f"XDMF's data items of type {item.get('ItemType')} are not supported")
        text = (item.text or "").strip()
        form = item.get("Format", "XML").upper()
        code = "i" if "Int" in (item.get("DataType") or item.get("NumberType") or "") else "f"
        if form == "XML":
            values = parse_numbers(text, "in a data item", int if code == "i" else float)
        elif form == "BINARY":
            dtype = (
                f"{'>' if item.get('Endian') == 'Big' else '<'}{code}{item.get('Precision', '4')}"
            )
            values = np.frombuffer(
                read_bytes(self._file(text), MAX_FILE_BYTES), dtype, offset=int(item.get("Seek", 0))
            )
        else:
            return self._hdf5_data(text)
        count = np.prod([int(size) for size in item.attrib["Dimensions"].split()])
        if form == "BINARY":  # one file may hold several items
            values = values[:count]
        if values.size != count:
            raise damaged("in one of its data items")
        return values

    def _hdf5_data(self, text: str) -> np.ndarray:
        """Load an HDF5 dataset as a flat array.

        `text` is ``file:dataset``, perhaps followed by the hyperslab ``|start:stride:count:shape``.
        """
        address, _, selected = text.partition("|")
        name, _, inside = address.rpartition(":")
        slab: tuple[slice, ...] = ()
        if selected:
            parts = selected.split(":")[:3]
            slab = _slab(*(parse_numbers(part, "in a hyperslab", int) for part in parts))
        with open_hdf5(self._file(name)) as file:
            return loaded(file[inside], slab).ravel()

    def _file(self, name: str) -> Path:
        """Find a file of data beside the XDMF file, and note that it was read."""
        self.files.append(beside(self.path, name))
        return self.files[-1]


def _mixed(numbers: Ints) -> tuple[list[Block], Ints]:
    """Split a mixed topology into blocks, and return each cell's position in the file too.

    Each cell is its type and then its nodes. A polyline or polyvertex has its number of nodes
    between them.
    """
    values = np.ascontiguousarray(numbers).data  # a memoryview is faster to index than an array
    starts = defaultdict(list)
    at = 0
    while at < len(values):
        code = values[at]
        if code not in _TYPES or (code <= 2 and values[at + 1] != code):
            raise InputError(
                f"sfem cannot use XDMF's elements of type {code}, "
                "such as polygons and long polylines"
            )
        at += 1 + (code <= 2)
        starts[code].append(at)
        at += _TYPES[code][1]
    blocks = []
    for code, rows in starts.items():
        kind, count, _ = _TYPES[code]
        blocks.append(Block(kind, numbers[np.add.outer(rows, range(count))]))
    return blocks, joined(np.array(rows) for rows in starts.values()).argsort().argsort()


def _told_apart(sets: list[RawSet], marks: Sequence[tuple[Element, Hashable]]) -> list[RawSet]:
    """Rename to ``grid=tag`` the sets of grids that use one tag on the same kind of element.

    There the tag means different things. `marks` holds each set's grid, and a key that is equal for
    sets that clash, or None.
    """
    users = Counter(mark for _, mark in marks if mark)
    grids = list(dict.fromkeys(grid for grid, mark in marks if users[mark] > 1))
    names = [grid.get("Name") or "grid" for grid in grids]
    # Grids that share a name are numbered.
    labels = {}
    for place, (grid, name) in enumerate(zip(grids, names, strict=True)):
        number = names[: place + 1].count(name)
        labels[grid] = f"{name} {number}" if names.count(name) > 1 else name
    return [
        replace(raw_set, name=f"{labels[grid]}={raw_set.tag}")
        if mark and grid in labels
        else raw_set
        for raw_set, (grid, mark) in zip(sets, marks, strict=True)
    ]


def _slab(start: Ints, stride: Ints, count: Ints) -> tuple[slice, ...]:
    """Return the slices of a hyperslab, from its start, stride and count along each axis."""
    return tuple(
        slice(a, a + step * n, step)
        for a, step, n in zip(start.tolist(), stride.tolist(), count.tolist(), strict=True)
    )

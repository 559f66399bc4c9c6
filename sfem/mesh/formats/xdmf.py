"""XDMF 2 and 3, with data inline or in HDF5, as meshio, FEniCS, OpenGeoSys and ParaView write them."""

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

# The number in a mixed topology: meshio's name, the count of nodes, and XDMF's names.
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
    """The mesh of all its grids, with their arrays of whole numbers and their sets as groups."""
    try:
        return _File(parse_xml(data), path).read()
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError):
        raise damaged("in one of its data items") from None


class _File:
    def __init__(self, root: Element, path: Path) -> None:
        self.root, self.path = root, path
        self.files: list[Path] = []

    def read(self) -> RawMesh:
        """A grid without points of its own, or with the same as the one before, marks cells or facets of that one."""
        for series in self.root.iterfind(".//Grid[@CollectionType='Temporal']"):
            series[:] = series.findall("Grid")[:1]
        pieces = set(self.root.iterfind(".//Grid[@GridType='Collection']/Grid"))
        mesh, points = (
            RawMesh(np.zeros((0, 3)), [], files=self.files, repeats=True),
            np.zeros((0, 3)),
        )
        positions, marks = [], []
        for grid in self.root.iterfind(".//Grid[Topology]"):
            geometry = grid.find("Geometry[DataItem]")
            if geometry is not None and not np.array_equal(points, own := self._points(geometry)):
                mesh.points, points = np.concatenate([mesh.points, own]), own
            part, order = self._grid(grid, points)
            nodes, elements = len(mesh.points) - len(points), sum(map(len, mesh.blocks))
            dimensions = joined(
                np.full(len(block), dimension_of(block.type)) for block in part.blocks
            )
            mesh.blocks += [Block(block.type, block.nodes + nodes) for block in part.blocks]
            positions.append(order + elements)
            for each in part.sets:
                alone = grid not in pieces and not each.name and len(each.elements)
                marks.append(
                    (grid, (nodes, int(dimensions[each.elements[0]]), each.tag) if alone else None)
                )
                mesh.sets.append(
                    RawSet(each.name, each.tag, each.elements + elements, each.nodes + nodes)
                )
        mesh.positions, mesh.sets = joined(positions), _told_apart(mesh.sets, marks)
        return mesh

    def _points(self, geometry: Element) -> Floats:
        kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise InputError(
                f"XDMF's geometry {kind} is not supported; save the mesh as an unstructured grid"
            )
        items = [self._data(item) for item in geometry.iterfind("DataItem")]
        points = np.column_stack(items) if "_" in kind else items[0].reshape(-1, len(kind))
        return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))

    def _grid(self, grid: Element, points: Floats) -> tuple[RawMesh, Ints]:
        """One grid, and the place of each of its cells in the file."""
        blocks, order = self._cells(grid.findall("Topology")[0])
        raw = RawMesh(points, blocks)
        arrays: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
        for attribute in grid.iterfind("Attribute[DataItem]"):
            if attribute.get("AttributeType", "Scalar") == "Scalar" and not attribute.get(
                "ItemType"
            ):
                arrays[attribute.get("Center", "Node")][attribute.get("Name", "")] = self._first(
                    attribute
                )
        on_cells = {
            name: values[order]
            for name, values in arrays["Cell"].items()
            if len(values) == len(order)
        }
        information = "".join("".join(each.itertext()) for each in grid.iterfind("Information"))
        names = re.findall(r'key="([^"]*)"\s+dim="(\d)">(\d+)<', information)
        raw.sets = tagged_sets(
            raw, on_cells, arrays["Node"], {(int(d), int(tag)): name for name, d, tag in names}
        )
        for each in grid.iterfind("Set[DataItem]"):
            name, kind = each.get("Name") or "set", each.get("SetType") or each.get("Type")
            members = whole(self._first(each), "in a set")
            if kind == "Node":
                raw.sets.append(RawSet(name, nodes=np.arange(len(points))[members]))
            elif kind == "Cell":
                raw.sets.append(RawSet(name, elements=np.argsort(order)[members]))
            else:
                raise InputError(
                    f"the set '{name}' is of XDMF's type {kind}; only sets of nodes or elements are read"
                )
        return raw, order

    def _cells(self, topology: Element) -> tuple[list[Block], Ints]:
        """Blocks, and the place of each of their cells in the file."""
        name = topology.get("TopologyType") or topology.get("Type") or ""
        known = [
            (kind, count) for kind, count, names in _TYPES.values() if name.lower() in names.split()
        ]
        if not known and name.lower() != "mixed":
            raise InputError(f"sfem cannot use XDMF's elements of type {name}")
        values = whole(self._first(topology), "in its topology")
        if not known:
            return _mixed(values)
        nodes = values.reshape(-1, int(topology.get("NodesPerElement", known[0][1])))
        return [Block(known[0][0], nodes - int(topology.get("BaseOffset", 0)))], np.arange(
            len(nodes)
        )

    def _first(self, holder: Element) -> np.ndarray:
        return self._data(holder.findall("DataItem")[0])

    def _data(self, item: Element) -> np.ndarray:
        """The numbers of a data item, flat."""
        if reference := item.get("Reference"):
            target = ((item.text or "") if reference == "XML" else reference).strip()
            item = self.root.findall("./" + target.split("/", 2)[2])[0]
        if item.get("ItemType", "").lower() == "hyperslab":
            selection, source = item.findall("DataItem")
            shape = [int(size) for size in source.attrib["Dimensions"].split()]
            slab = _slab(*whole(self._data(selection), "in a hyperslab").reshape(3, -1))
            return self._data(source).reshape(shape)[slab].ravel()
        if item.get("ItemType", "Uniform") != "Uniform":
            raise InputError(f"XDMF's data items of type {item.get('ItemType')} are not supported")
        text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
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
            address, _, selected = text.partition(
                "|"
            )  # file:dataset, and perhaps |start:stride:count:shape
            name, _, inside = address.rpartition(":")
            slab = (
                _slab(
                    *(
                        parse_numbers(part, "in a hyperslab", int)
                        for part in selected.split(":")[:3]
                    )
                )
                if selected
                else ()
            )
            with open_hdf5(self._file(name)) as file:
                return loaded(file[inside], slab).ravel()
        count = np.prod([int(size) for size in item.attrib["Dimensions"].split()])
        if form == "BINARY":  # one file may hold several items
            values = values[:count]
        if values.size != count:
            raise damaged("in one of its data items")
        return values

    def _file(self, name: str) -> Path:
        self.files.append(beside(self.path, name))
        return self.files[-1]


def _mixed(numbers: Ints) -> tuple[list[Block], Ints]:
    """Each cell is its type and its nodes; a polyline or polyvertex has its count of nodes between."""
    values, starts, at = np.ascontiguousarray(numbers).data, defaultdict(list), 0
    while at < len(values):
        code = values[at]
        if code not in _TYPES or (code <= 2 and values[at + 1] != code):
            raise InputError(
                f"sfem cannot use XDMF's elements of type {code}, such as polygons and long polylines"
            )
        at += 1 + (code <= 2)
        starts[code].append(at)
        at += _TYPES[code][1]
    blocks = [
        Block(_TYPES[c][0], numbers[np.add.outer(rows, range(_TYPES[c][1]))])
        for c, rows in starts.items()
    ]
    return blocks, joined(np.array(rows) for rows in starts.values()).argsort().argsort()


def _told_apart(sets: list[RawSet], marks: Sequence[tuple[Element, Hashable]]) -> list[RawSet]:
    """Where several grids use one tag on the same kind of element, it means different things: they get ``grid=tag``."""
    users = Counter(mark for _, mark in marks if mark)
    grids = list(dict.fromkeys(grid for grid, mark in marks if users[mark] > 1))
    names = [grid.get("Name") or "grid" for grid in grids]
    labels = {
        grid: f"{name} {names[: place + 1].count(name)}" if names.count(name) > 1 else name
        for place, (grid, name) in enumerate(zip(grids, names, strict=True))
    }
    return [
        replace(each, name=f"{labels[grid]}={each.tag}") if mark and grid in labels else each
        for each, (grid, mark) in zip(sets, marks, strict=True)
    ]


def _slab(start: Ints, stride: Ints, count: Ints) -> tuple[slice, ...]:
    return tuple(
        slice(a, a + step * n, step)
        for a, step, n in zip(start.tolist(), stride.tolist(), count.tolist(), strict=True)
    )

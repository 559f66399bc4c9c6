"""Kratos's model parts (.mdpa), with their sub model parts."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.mesh.entities import Block, joined, union
from sfem.mesh.formats.numbers import parse_numbers, whole
from sfem.mesh.formats.raw import (
    Damaged,
    Numbering,
    RawMesh,
    RawSet,
    by_value,
    cut_off,
    ends_first,
    nodes_of_elements,
)

# meshio's names, by the dimension of the shape and the number of nodes.
_TYPES = {
    0: {1: "vertex"},
    1: {2: "line", 3: "line3", 4: "line4", 5: "line5"},
    2: {
        3: "triangle",
        4: "quad",
        6: "triangle6",
        8: "quad8",
        9: "quad9",
        10: "triangle10",
        15: "triangle15",
    },
    3: {
        4: "tetra",
        5: "pyramid",
        6: "wedge",
        8: "hexahedron",
        10: "tetra10",
        13: "pyramid13",
        15: "wedge15",
        20: "hexahedron20",
        27: "hexahedron27",
    },
}
_HEXAHEDRON = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 24, 22, 21, 23, 20, 25, 26]
# By dimension: the words in an element's name that tell its shape.
_SHAPES = {
    1: r"line(?!ar)|beam|truss|cable|spring|pipe|well",
    2: "triangle|quadrilateral|shell|membrane|surface|face(?<!interface)",
    3: "tetrahedr|hexahedr|prism|pyramid|solid",
}
_MARK = re.compile(r"^[ \t]*(begin|end)[ \t]+(\w+)(.*)", re.IGNORECASE | re.MULTILINE)
_PARTS = ("submodelpart", "mesh")
# The sections that list elements of some kind, each with the word for one of its entries.
_ELEMENT_SECTIONS = {"elements": "element", "conditions": "condition", "geometries": "geometry"}


def read_kratos(text: str) -> RawMesh:
    """Read the mesh, with each sub model part as a group and the elements' properties as tags."""
    nodes = [np.zeros((0, 4))]
    tables = []
    parts = defaultdict(list)
    for keyword, argument, body, path in _sections(re.sub(r"//.*|\xa0", " ", text)):
        listed_kind = keyword.removeprefix("submodelpart").removeprefix("mesh")
        if keyword == "nodes":
            nodes.append(_table(body, 4, "Nodes", float))
        elif keyword in _ELEMENT_SECTIONS and body.strip():
            tables.append((keyword, argument, body))
        elif listed_kind in ("nodes", *_ELEMENT_SECTIONS):
            # The members of a part belong to the parts around it too.
            for depth in range(len(path)):
                members = parse_numbers(body, f"in '{path[-1]}'", int)
                parts[".".join(path[: depth + 1])].append((listed_kind, members))

    table = np.unique(np.concatenate(nodes), axis=0)  # a node may be repeated as it is
    numberings = {"nodes": Numbering(whole(table[:, 0], "under Nodes"), "node")}
    raw = RawMesh(
        table[:, 1:], [], repeats=any(keyword == "geometries" for keyword, _, _ in tables)
    )

    # Elements, conditions and geometries are each numbered on their own.
    labels = []
    starts = {}
    properties = []
    for section, entry in _ELEMENT_SECTIONS.items():
        starts[section] = sum(map(len, raw.blocks))
        own = []
        for keyword, name, body in tables:
            if keyword != section:
                continue
            heads, block = _block(section, name, body, numberings["nodes"], raw.points)
            raw.blocks.append(block)
            own.append(heads[:, 0])
            if section == "elements":
                properties.append(heads[:, 1])
        numberings[section] = Numbering(joined(own), entry)
        labels += own
        if section == "elements":
            # Lines or points among other elements are structural members.
            is_line = {block.type.startswith(("line", "vertex")) for block in raw.blocks}
            raw.structural = len(is_line) > 1
    raw.labels = joined(labels)

    raw.sets = [RawSet(tag=tag, elements=rows) for tag, rows in by_value(joined(properties)) if tag]
    for name, lists in parts.items():
        places = [(kind, numberings[kind].places(members, f"'{name}'")) for kind, members in lists]
        elements = union(starts[kind] + indices for kind, indices in places if kind != "nodes")
        listed = union(indices for kind, indices in places if kind == "nodes")
        # A part lists the nodes of its own elements too, which does not make it a set of nodes.
        implied = np.isin(listed, nodes_of_elements(raw.blocks, elements)).all()
        raw.sets.append(RawSet(name, elements=elements, nodes=joined() if implied else listed))
    return raw


def _sections(text: str) -> Iterator[tuple[str, str, str, list[str]]]:
    """Yield (keyword, argument, text, path) for each Begin … End section.

    The path lists the names of the sub model parts that enclose it, outermost first.
    """
    opened: list[tuple[str, str, int]] = []
    for mark in _MARK.finditer(text):
        keyword = mark[2].lower()
        if mark[1].lower() == "begin":
            opened.append((keyword, mark[3].strip(), mark.end()))
        elif not opened or opened[-1][0] != keyword:
            raise Damaged(f"End {mark[2][:30]} closes no section")
        else:
            _, argument, start = opened.pop()
            path = [
                name if kind == "submodelpart" else f"mesh {name}"
                for kind, name, _ in opened
                if kind in _PARTS
            ]
            yield keyword, argument, text[start : mark.start()], path
    if opened:
        keyword, _, start = opened[-1]
        if keyword in _PARTS or not _MARK.search(text, start):
            raise cut_off(f"before the End of its {keyword[:30]}")
        raise Damaged(f"its {keyword[:30]} has no End")


def _table(body: str, width: int, name: str, dtype: type) -> np.ndarray:
    """Parse the section `name` as rows of `width` numbers."""
    values = parse_numbers(body, f"under {name}", dtype)
    if len(values) % width or len(body.lstrip().partition("\n")[0].split()) % width:
        raise Damaged(f"a line under {name} does not have {width} numbers")
    return values.reshape(-1, width)


def _block(
    section: str, name: str, body: str, nodes: Numbering, points: Floats
) -> tuple[Ints, Block]:
    """Read one table of elements, whose shape must be inferred from Kratos's `name` for them.

    Return the leading columns (each row's number and, except for geometries, its property) and the
    block.
    """
    # The number of nodes ends the name, as in Element2D3N. Otherwise the first row shows it.
    head = 1 if section == "geometries" else 2
    named = re.search(r"\dD(\d{1,2})N?$|(\d{1,2})N$", name, re.IGNORECASE)
    if named:
        count = int(named[1] or named[2])
    else:
        count = len(body.lstrip().partition("\n")[0].split()) - head
    if re.search("interface|joint", name, re.IGNORECASE) and section == "elements":
        raise InputError(f"sfem cannot use Kratos's interface elements, such as {name[:60]}")

    # The shape's dimension is one that the name suggests, or else the highest that fits the count.
    space = re.search(r"([123])D", name, re.IGNORECASE)
    dimension = int(space[1]) if space else 3 if points[:, 2].any() else 2
    suggested = [
        own
        for own, words in _SHAPES.items()
        if own <= dimension and re.search(words, name, re.IGNORECASE)
    ]
    usual = dimension - 1 if section == "conditions" else dimension
    fitting = [own for own in (*suggested[::-1], *range(usual, -1, -1)) if count in _TYPES[own]]
    if not fitting:
        raise InputError(f"sfem cannot use Kratos's {name[:60]}, of {count} nodes")

    rows = _table(body, head + count, name[:60], int)
    kind = _TYPES[fitting[0]][count]
    order = _HEXAHEDRON[:count] if count >= 20 else slice(None)
    block = Block(kind, nodes.places(rows[:, head:])[:, order])
    return rows[:, :head], ends_first(block, points) if kind == "line3" else block

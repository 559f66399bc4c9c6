"""Kratos's model parts (.mdpa), with their sub model parts."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.mesh.entities import Block, joined, union
from sfem.mesh.formats.numbers import parse_numbers, whole
from sfem.mesh.formats.raw import Damaged, Numbering, RawMesh, RawSet, by_value, cut_off, ends_first

# By the dimension of the shape and the count of nodes.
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
    }
    | {20: "hexahedron20", 27: "hexahedron27"},
}
_HEXAHEDRON = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 24, 22, 21, 23, 20, 25, 26]
_SHAPES = {
    1: r"line(?!ar)|beam|truss|cable|spring|pipe|well",
    2: "triangle|quadrilateral|shell|membrane|surface|face(?<!interface)",
    3: "tetrahedr|hexahedr|prism|pyramid|solid",
}
_MARK = re.compile(r"^[ \t]*(begin|end)[ \t]+(\w+)(.*)", re.IGNORECASE | re.MULTILINE)
_PARTS = ("submodelpart", "mesh")
_HOLDERS = {"elements": "element", "conditions": "condition", "geometries": "geometry"}


def read_kratos(text: str) -> RawMesh:
    """The mesh, with each sub model part as a group, and the elements' properties as tags."""
    nodes, tables, parts = [np.zeros((0, 4))], [], defaultdict(list)
    for keyword, argument, body, path in _sections(re.sub(r"//.*|\xa0", " ", text)):
        if keyword == "nodes":
            nodes.append(_table(body, 4, "Nodes", float))
        elif keyword in _HOLDERS and body.strip():
            tables.append((keyword, argument, body))
        elif (held := keyword.removeprefix("submodelpart").removeprefix("mesh")) in (
            "nodes",
            *_HOLDERS,
        ):
            for depth in range(len(path)):  # what a part holds, the parts round it hold too
                parts[".".join(path[: depth + 1])].append(
                    (held, parse_numbers(body, f"in '{path[-1]}'", int))
                )
    table = np.unique(np.concatenate(nodes), axis=0)  # a node may be repeated as it is
    numberings = {"nodes": Numbering(whole(table[:, 0], "under Nodes"), "node")}
    raw = RawMesh(
        table[:, 1:], [], repeats=any(keyword == "geometries" for keyword, _, _ in tables)
    )
    labels, starts, properties = [], {}, []
    for holder, what in _HOLDERS.items():
        starts[holder], own = sum(map(len, raw.blocks)), []
        for _, name, body in (each for each in tables if each[0] == holder):
            heads, block = _block(holder, name, body, numberings["nodes"], raw.points)
            raw.blocks.append(block)
            own.append(heads[:, 0])
            if holder == "elements":
                properties.append(heads[:, 1])
        numberings[holder] = Numbering(joined(own), what)
        labels += own
        if holder == "elements":
            raw.structural = (
                len({block.type.startswith(("line", "vertex")) for block in raw.blocks}) > 1
            )
    raw.labels = joined(labels)
    raw.sets = [RawSet(tag=tag, elements=rows) for tag, rows in by_value(joined(properties)) if tag]
    for name, lists in parts.items():
        places = [(held, numberings[held].places(members, f"'{name}'")) for held, members in lists]
        elements = union(starts[held] + each for held, each in places if held != "nodes")
        listed = union(each for held, each in places if held == "nodes")
        raw.sets.append(
            RawSet(name, elements=elements, nodes=_unless_implied(listed, elements, raw.blocks))
        )
    return raw


def _sections(text: str) -> Iterator[tuple[str, str, str, list[str]]]:
    """Each section's keyword, argument and text, with the names of the parts that it lies in."""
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
    values = parse_numbers(body, f"under {name}", dtype)
    if len(values) % width or len(body.lstrip().partition("\n")[0].split()) % width:
        raise Damaged(f"a line under {name} does not have {width} numbers")
    return values.reshape(-1, width)


def _block(
    holder: str, name: str, body: str, nodes: Numbering, points: Floats
) -> tuple[Ints, Block]:
    """Each row's number and property, and the cells."""
    head, named = (
        1 if holder == "geometries" else 2,
        re.search(r"\dD(\d{1,2})N?$|(\d{1,2})N$", name, re.IGNORECASE),
    )
    count = (
        int(named[1] or named[2]) if named else len(body.lstrip().partition("\n")[0].split()) - head
    )
    if re.search("interface|joint", name, re.IGNORECASE) and holder == "elements":
        raise InputError(f"sfem cannot use Kratos's interface elements, such as {name[:60]}")
    space = re.search(r"([123])D", name, re.IGNORECASE)
    dimension = int(space[1]) if space else 3 if points[:, 2].any() else 2
    worded = [
        own
        for own, words in _SHAPES.items()
        if own <= dimension and re.search(words, name, re.IGNORECASE)
    ]
    usual = dimension - 1 if holder == "conditions" else dimension
    fitting = [own for own in (*worded[::-1], *range(usual, -1, -1)) if count in _TYPES[own]]
    if not fitting:
        raise InputError(f"sfem cannot use Kratos's {name[:60]}, of {count} nodes")
    rows, kind = _table(body, head + count, name[:60], int), _TYPES[fitting[0]][count]
    block = Block(
        kind, nodes.places(rows[:, head:])[:, _HEXAHEDRON[:count] if count >= 20 else slice(None)]
    )
    return rows[:, :head], ends_first(block, points) if kind == "line3" else block


def _unless_implied(nodes: Ints, elements: Ints, blocks: list[Block]) -> Ints:
    """A part lists the nodes of its own elements too, which does not make it a set of nodes."""
    chosen = np.split(
        np.isin(np.arange(sum(map(len, blocks))), elements), np.cumsum([*map(len, blocks)])
    )
    implied = union(block.nodes[rows] for block, rows in zip(blocks, chosen, strict=False))
    return joined() if np.isin(nodes, implied).all() else nodes

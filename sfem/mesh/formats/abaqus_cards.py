"""The syntax of an Abaqus input file: keywords with their data, and the tables of nodes and elements."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.mesh.entities import Block
from sfem.mesh.formats.includes import Includes
from sfem.mesh.formats.numbers import parse_numbers, whole
from sfem.mesh.formats.raw import Damaged

_FLAGS = re.IGNORECASE | re.MULTILINE
_COMMENT = re.compile(r"\n[ \t]*\*\*.*")
_CONTINUED = re.compile(
    r"^([ \t]*\*.*,)[ \t]*\n(?=[ \t]*(?:[a-z][\w ]*=|(?:generate|internal|unsorted)\b))", _FLAGS
)
_INPUT = re.compile(
    r'^([ \t]*\*(?:node|element)[ \t]*(?:,.*)?),[ \t]*(input[ \t]*=(?:"[^"\n]*"|[^,\n])*)(.*)',
    _FLAGS,
)
_INCLUDE = re.compile(
    r'^[ \t]*\*include[ \t]*,[ \t]*input[ \t]*=(?P<name>(?:"[^"\n]*"|[^,\n])*).*', _FLAGS
)
_FIELD = re.compile(r'(?:"[^"\n]*"|[^,\n])+')

_SOLIDS = {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10", 15: "wedge15"}
_SOLIDS |= {20: "hexahedron20", 27: "hexahedron27"}
_SURFACES = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
_FAMILIES = (
    (r"(?:[ADE]?C3D|F3D|DCC3D|Q3D|SC|CSS)(\d+)", _SOLIDS),
    (r"(?:CPEG?|CPS|[AD]?CAX|CGAX|[AD]C2D|DCC2D|M3D|SFM3D|R3D|DS|STRI|S)(\d)(?!\d\d)", _SURFACES),
    (r"(?:[TR][23]D|RB[23]D|DC1D|AC1D|RAX)(\d)", {2: "line", 3: "line3"}),
    (r"(?:B[23]|PIPE[23]|[SM]AX)(\d)", {1: "line", 2: "line3", 3: "line"}),
)
_NO_CELLS = (
    "MASS",
    "ROTARYI",
    "HEATCAP",
    "SPRING",
    "DASHPOT",
    "CONN",
    "DCOUP",
    "GAP",
    "DGAP",
    "JOINT",
    "ITS",
)
_FULL_LINE = 16  # numbers
_HEXAHEDRON27 = [*range(20), 26, 24, 23, 25, 21, 22, 20]


class Card(NamedTuple):
    """A keyword and its parameters' names, in lower case and without spaces, and the lines that follow it."""

    keyword: str
    parameters: dict[str, str]
    data: str

    def rows(self) -> list[list[str]]:
        """The fields of each line."""
        return [row for line in self.data.split("\n") if (row := fields(line))]

    def numbers(self, dtype: type = float) -> np.ndarray:
        """All its data, which must be numbers."""
        return parse_numbers(self.data.replace(",", " "), f"under *{self.keyword.upper()}", dtype)

    def named(self, parameter: str) -> str:
        """A parameter that must be given."""
        if not (value := self.parameters.get(parameter)):
            raise Damaged(f"*{self.keyword.upper()} lacks {parameter.upper()}=")
        return value


def fields(text: str) -> list[str]:
    """The words between commas and line ends, without quotes."""
    return [word for field in _FIELD.findall(text) if (word := field.replace('"', "").strip())]


def read_cards(text: str, path: Path) -> tuple[list[Card], list[Path]]:
    """The cards of a file and of those that it includes, and the paths of those."""
    includes = Includes(_INCLUDE, _prepared)
    pieces = re.split(r"\n[ \t]*\*(.*)", "\n" + includes.expanded(text, path))
    cards = []
    for line, data in zip(pieces[1::2], pieces[2::2], strict=True):
        pairs = [
            ("".join(name.lower().split()), value.strip()) for name, _, value in _partitioned(line)
        ]
        cards.append(Card(pairs[0][0] if pairs else "", dict(pairs[1:]), data))
    return cards, includes.files


def _partitioned(line: str) -> list[tuple[str, str, str]]:
    return [field.partition("=") for field in fields(line)]


def _prepared(text: str) -> str:
    text = _COMMENT.sub("", "\n" + text)
    for _ in range(3):
        text, joins = _CONTINUED.subn(r"\1", text)
        if not joins:
            break
    return _INPUT.sub(r"\1\3\n*include, \2", text)


def node_table(card: Card) -> tuple[Ints, Floats]:
    """The labels and coordinates under ``*NODE``. Coordinates that are left out are zero."""
    lines = [line for each in card.data.split("\n") if (line := each.strip(" \t,"))]
    widths = {line.count(",") + 1 for line in lines}
    _require_points(card.data, max(widths, default=0))
    values = card.numbers()
    if len(widths) == 1 and len(values) == len(lines) * max(widths):
        rows = values.reshape(len(lines), -1)[:, :4]
        rows = np.pad(rows, ((0, 0), (0, 4 - rows.shape[1])))
    else:
        words = (line.split(",") if "," in line else line.split() for line in lines)
        filled = " ".join(word.strip() or "0" for row in words for word in [*row, "", "", ""][:4])
        rows = parse_numbers(filled, "under *NODE")
        if len(rows) != 4 * len(lines):
            raise InputError("a comma is missing between two numbers under *NODE")
        rows = rows.reshape(-1, 4)
    return whole(rows[:, 0], "under *NODE"), _cartesian(
        rows[:, 1:], card.parameters.get("system", "R").upper()
    )


def _require_points(data: str, width: int) -> None:
    """Whole coordinates may be spaced anyhow, so a bare comma counts only in too long a line, or in every line."""
    if "." in data or not (found := re.search(r"\d,\d", data)):
        return
    if width > 4 or all(
        re.match(r"\s*\d+[,;][ \t].*\d,\d", line) for line in data.split("\n") if line.strip()
    ):
        line = data[data.rfind("\n", 0, found.start()) + 1 :].partition("\n")[0].strip()
        raise InputError(
            f"'{line[:60]}' under *NODE seems to have decimal commas; export the mesh with decimal points"
        )


def _cartesian(given: Floats, system: str) -> Floats:
    if system == "R":
        return given
    radius, around, third = given[:, 0], np.radians(given[:, 1]), given[:, 2]
    if system == "S":
        radius, third = radius * np.cos(np.radians(third)), radius * np.sin(np.radians(third))
    return np.column_stack([radius * np.cos(around), radius * np.sin(around), third])


def element_table(card: Card) -> tuple[Ints, Block | None, int, Ints]:
    """The labels and node labels under ``*ELEMENT``, how many elements list surplus nodes, and the nodes left over.

    There is no block for springs, masses and the like, so all their nodes are left over.
    """
    name = card.named("type").upper()
    if (
        name.startswith(_NO_CELLS) or name == "D"
    ):  # the last is an element of a fluid network in CalculiX
        labels = " ".join(row[0] for row in card.rows())
        nodes = " ".join(word for row in card.rows() for word in row[1:] if word.isdecimal())
        return (
            parse_numbers(labels, "under *ELEMENT", int),
            None,
            0,
            parse_numbers(nodes, "under *ELEMENT", int),
        )
    kind, count = _cell_type(name)
    values, lines = (
        card.numbers(int),
        [line for each in card.data.split("\n") if (line := each.strip())],
    )
    if len(values) == (1 + count) * len(lines):
        starts = np.arange(0, len(values), 1 + count)
    elif (found := _element_starts(lines, 1 + count)) is not None:
        starts = found
    else:
        raise Damaged(
            f"an element under *ELEMENT, TYPE={name[:30]} has fewer than its {count} nodes"
        )
    rows = values[taken := starts[:, None] + np.arange(1 + count)]
    surplus = (
        0
        if kind.startswith("line")
        else np.count_nonzero(np.diff(starts, append=len(values)) > 1 + count)
    )
    block = Block(kind, rows[:, 1:][:, _HEXAHEDRON27 if count == 27 else slice(count)])
    return rows[:, 0], block, int(surplus), np.delete(values, taken.ravel())


def _element_starts(lines: list[str], width: int) -> Ints | None:
    """Where each element begins among the numbers, or None if one is short.

    An element runs on to the next line until it has its nodes. What else stands on its last line is surplus, such as
    the node that orients a beam. A surplus after a line that does not ask to be continued is the next element.
    """
    starts, at, missing, continued = [], 0, 0, True
    for line in lines:
        if not (length := len(line.replace(",", " ").split())):
            continue
        if missing <= 0:
            starts.append(at)
            missing = width
        elif length > missing and not continued:
            return None
        at, missing, continued = (
            at + length,
            missing - length,
            line.endswith(",") or length >= _FULL_LINE,
        )
    return None if missing > 0 else np.array(starts, dtype=np.int64)


def _cell_type(name: str) -> tuple[str, int]:
    for pattern, kinds in _FAMILIES:
        if (found := re.match(pattern, name)) and (kind := kinds.get(int(found[1]))):
            return kind, {"line": 2, "line3": 3}.get(kind, int(found[1]))
    raise InputError(
        f"sfem cannot use Abaqus's element type {name[:30]}; it takes continuum elements, such as CPE4"
    )

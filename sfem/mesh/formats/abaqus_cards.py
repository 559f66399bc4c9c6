"""The syntax of Abaqus input files: keywords with their data, and tables of nodes and elements."""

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
# Patterns for Abaqus's element types, each with meshio's types by the number in the name.
_FAMILIES = (
    (r"(?:[ADE]?C3D|F3D|DCC3D|Q3D|SC|CSS)(\d+)", _SOLIDS),
    (
        r"(?:CPEG?|CPS|[AD]?CAX|CGAX|[AD]C2D|DCC2D|M3D|SFM3D|R3D|DS|STRI|S)(\d)(?!\d\d)",
        _SURFACES,
    ),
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
_FULL_LINE = 16  # a line with this many numbers is continued, even without a comma at its end
_HEXAHEDRON27 = [*range(20), 26, 24, 23, 25, 21, 22, 20]  # the order that gives meshio's nodes


class Card(NamedTuple):
    """A keyword line with the data lines that follow it.

    The keyword and the names of its parameters are in lower case and without spaces.
    """

    keyword: str
    parameters: dict[str, str]
    data: str

    def rows(self) -> list[list[str]]:
        """Return the fields of each data line that has any."""
        rows = map(fields, self.data.split("\n"))
        return [row for row in rows if row]

    def numbers(self, dtype: type = float) -> np.ndarray:
        """Parse all the data as one flat array of numbers."""
        return parse_numbers(self.data.replace(",", " "), f"under *{self.keyword.upper()}", dtype)

    def named(self, parameter: str) -> str:
        """Return the value of a parameter that must be given."""
        value = self.parameters.get(parameter)
        if not value:
            raise Damaged(f"*{self.keyword.upper()} lacks {parameter.upper()}=")
        return value


def fields(text: str) -> list[str]:
    """Return the words between commas and line ends, without quotes.

    Blank fields are dropped.
    """
    words = (field.replace('"', "").strip() for field in _FIELD.findall(text))
    return [word for word in words if word]


def read_cards(text: str, path: Path) -> tuple[list[Card], list[Path]]:
    """Return the cards of a file and of the files that it includes, and the paths of those."""
    includes = Includes(_INCLUDE, _prepared)
    pieces = re.split(r"\n[ \t]*\*(.*)", "\n" + includes.expanded(text, path))
    cards = []
    for line, data in zip(pieces[1::2], pieces[2::2], strict=True):
        pairs = [_name_and_value(field) for field in fields(line)]
        cards.append(Card(pairs[0][0] if pairs else "", dict(pairs[1:]), data))
    return cards, includes.files


def _name_and_value(field: str) -> tuple[str, str]:
    """Split ``Name = value`` into the name, in lower case without spaces, and the value."""
    name, _, value = field.partition("=")
    return "".join(name.lower().split()), value.strip()


def _prepared(text: str) -> str:
    """Drop comments, join continued keyword lines, and rewrite ``INPUT=`` as ``*INCLUDE``."""
    text = _COMMENT.sub("", "\n" + text)
    for _ in range(3):
        text, joins = _CONTINUED.subn(r"\1", text)
        if not joins:
            break
    return _INPUT.sub(r"\1\3\n*include, \2", text)


def node_table(card: Card) -> tuple[Ints, Floats]:
    """Return the labels and the (nodes, 3) coordinates under ``*NODE``. Omitted ones are zero.

    Cylindrical and spherical coordinates are converted to x, y and z.
    """
    stripped = (line.strip(" \t,") for line in card.data.split("\n"))
    lines = [line for line in stripped if line]
    widths = {line.count(",") + 1 for line in lines}
    _refuse_decimal_commas(card.data, max(widths, default=0))
    values = card.numbers()
    if len(widths) == 1 and len(values) == len(lines) * max(widths):
        rows = values.reshape(len(lines), -1)[:, :4]
        rows = np.pad(rows, ((0, 0), (0, 4 - rows.shape[1])))
    else:
        # The lines differ in length or have blank fields, so fill each to four numbers.
        words = (line.split(",") if "," in line else line.split() for line in lines)
        filled = " ".join(word.strip() or "0" for row in words for word in [*row, "", "", ""][:4])
        rows = parse_numbers(filled, "under *NODE")
        if len(rows) != 4 * len(lines):
            raise InputError("a comma is missing between two numbers under *NODE")
        rows = rows.reshape(-1, 4)
    labels = whole(rows[:, 0], "under *NODE")
    return labels, _cartesian(rows[:, 1:], card.parameters.get("system", "R").upper())


def _refuse_decimal_commas(data: str, width: int) -> None:
    """Refuse coordinates that seem to have decimal commas. `width` is the most fields in a line.

    Whole coordinates may be spaced in any way. So a comma between digits counts only if a line is
    too long, or if every line has one.
    """
    found = None if "." in data else re.search(r"\d,\d", data)
    if not found:
        return
    if width > 4 or all(
        re.match(r"\s*\d+[,;][ \t].*\d,\d", line) for line in data.split("\n") if line.strip()
    ):
        line = data[data.rfind("\n", 0, found.start()) + 1 :].partition("\n")[0].strip()
        raise InputError(
            f"'{line[:60]}' under *NODE seems to have decimal commas; "
            "export the mesh with decimal points"
        )


def _cartesian(given: Floats, system: str) -> Floats:
    """Convert rectangular (R), cylindrical (C) or spherical (S) coordinates to x, y and z.

    A row is (radius, azimuth, z) or (radius, azimuth, elevation), with the angles in degrees.
    """
    if system == "R":
        return given
    radius = given[:, 0]
    around = np.radians(given[:, 1])
    z = given[:, 2]
    if system == "S":
        elevation = np.radians(given[:, 2])
        z = radius * np.sin(elevation)
        radius = radius * np.cos(elevation)
    return np.column_stack([radius * np.cos(around), radius * np.sin(around), z])


def element_table(card: Card) -> tuple[Ints, Block | None, int, Ints]:
    """Read the table under ``*ELEMENT``.

    Return the elements' labels, their block of node labels, the number of elements that list
    surplus nodes, and the nodes left over. Springs, masses and the like have no block, so all their
    nodes are left over.
    """
    name = card.named("type").upper()
    # D is an element of a fluid network in CalculiX.
    if name.startswith(_NO_CELLS) or name == "D":
        labels = " ".join(row[0] for row in card.rows())
        nodes = " ".join(word for row in card.rows() for word in row[1:] if word.isdecimal())
        return (
            parse_numbers(labels, "under *ELEMENT", int),
            None,
            0,
            parse_numbers(nodes, "under *ELEMENT", int),
        )
    kind, count = _cell_type(name)
    values = card.numbers(int)
    lines = [line for line in map(str.strip, card.data.split("\n")) if line]
    starts: Ints | None
    if len(values) == (1 + count) * len(lines):
        starts = np.arange(0, len(values), 1 + count)
    else:
        starts = _element_starts(lines, 1 + count)
    if starts is None:
        raise Damaged(
            f"an element under *ELEMENT, TYPE={name[:30]} has fewer than its {count} nodes"
        )
    taken = starts[:, None] + np.arange(1 + count)
    rows = values[taken]
    # A beam may list a further node that orients it, which needs no warning.
    too_long = np.diff(starts, append=len(values)) > 1 + count
    surplus = 0 if kind.startswith("line") else np.count_nonzero(too_long)
    block = Block(kind, rows[:, 1:][:, _HEXAHEDRON27 if count == 27 else slice(count)])
    return rows[:, 0], block, int(surplus), np.delete(values, taken.ravel())


def _element_starts(lines: list[str], width: int) -> Ints | None:
    """Return the index among all numbers at which each element begins, or None if one is short.

    An element runs on to the next line until it has its nodes. What else stands on its last line is
    surplus, such as the node that orients a beam. A surplus after a line that does not ask to be
    continued is the next element. `width` counts an element's label and its nodes.
    """
    starts = []
    at = 0
    missing = 0
    continued = True
    for line in lines:
        length = len(line.replace(",", " ").split())
        if not length:
            continue
        if missing <= 0:
            starts.append(at)
            missing = width
        elif length > missing and not continued:
            return None
        at += length
        missing -= length
        continued = line.endswith(",") or length >= _FULL_LINE
    return None if missing > 0 else np.array(starts, dtype=np.int64)


def _cell_type(name: str) -> tuple[str, int]:
    """Return meshio's name and the number of nodes for one of Abaqus's element types."""
    for pattern, kinds in _FAMILIES:
        found = re.match(pattern, name)
        if found and int(found[1]) in kinds:
            kind = kinds[int(found[1])]
            return kind, {"line": 2, "line3": 3}.get(kind, int(found[1]))
    raise InputError(
        f"sfem cannot use Abaqus's element type {name[:30]}; it takes continuum elements, "
        "such as CPE4"
    )

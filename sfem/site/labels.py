"""Reading a sounding's name, position and cone from labelled cells outside its table.

Such cells stand above the table, or on another sheet. What they give is here called a fact.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, repeat
from typing import Any, NamedTuple

from sfem.basics.diagnostics import Diagnostic, Message
from sfem.site.headings import Match, folded, heading_and_unit, heading_match, summary_label
from sfem.site.numbers import is_blank, is_number, number
from sfem.site.units import LENGTH_QUANTITIES, LENGTHS, known_unit, stated_unit

FACTS = ("name", "x", "y", "ground", "area_ratio", "predrilled", "longitude", "latitude")

_NO_FACT = re.compile("file(id|name|no|nr)?|location|[ne]")
_BARE = re.compile("[xyz]|level|name|id")
"""Labels whose meaning changes if another word precedes them, as in "Inclination, X, 0.3"."""

_POSITION = re.compile(r"(\w*coord\w*|position|location|utm\w*|grid|rd)")
_GRID_COORDINATE = re.compile(
    r"(?!.*(?:false|offset|origin|error|accuracy))[a-z]+(easting|northing)"
)
_IN_DEGREES = {"x": ("longitude", 180), "y": ("latitude", 90)}
_LONGEST_CELL = 300

UNCLEAR_NUMBER = Message(
    "labels.unclear_number", "{label:.30} is '{text:.20}', not clearly a number, and is not used"
)
CONFLICTING_LABELS = Message("labels.conflicting", "{chosen} is taken as {fact}, and not {rival}")


class _Part(NamedTuple):
    """A label or a value. `has_colon` says that a colon or an equals sign follows it."""

    text: str
    has_colon: bool = False


class _Statement(NamedTuple):
    """A label, its value, and the cell after the value, which may hold its unit."""

    label: str
    text: str
    after: str = ""


class _Fact(NamedTuple):
    """A candidate value of a fact, its label, and how surely the label names the fact."""

    value: str | float
    label: str
    match: Match


def labelled_facts(
    blocks: Sequence[list[list[str]]], mark: str | None
) -> tuple[dict[str, Any], list[Diagnostic]]:
    """Read a sounding's metadata (`FACTS`) from blocks of rows; return them with any notes.

    A label stands before its value, or in a row of labels above a row of values. Of two labels that
    give one fact, the surer one counts, or else the first. `mark` is the table's decimal mark, if
    known.
    """
    # Collect the candidates for each fact.
    found: dict[str, list[_Fact]] = {}
    notes = []
    for statement in (statement for rows in blocks for statement in _statements(rows)):
        fact, match = _fact_named(statement.label)
        if not fact or not statement.text:
            continue
        value = statement.text if fact == "name" else _value(fact, statement, mark)
        if value is not None:
            fact = _degrees_or(fact, statement.label, value)
            found.setdefault(fact, []).append(_Fact(value, statement.label, match))
        elif re.search(r"\d", statement.text):
            notes.append(UNCLEAR_NUMBER(label=statement.label, text=statement.text))

    # Choose among them.
    facts = {}
    for fact, candidates in found.items():
        chosen = max(candidates, key=lambda candidate: candidate.match)
        facts[fact] = chosen.value
        rivals = [other for other in candidates if other.value != chosen.value]
        rivals = [other for other in rivals if fact != "name" or other.match == chosen.match]
        if rivals:
            notes.append(
                CONFLICTING_LABELS(chosen=_quoted(chosen), fact=fact, rival=_quoted(rivals[0]))
            )
    return facts, notes


def _quoted(fact: _Fact) -> str:
    """Quote a label with its value, for a note."""
    value = fact.value if isinstance(fact.value, str) else f"{fact.value:.10g}"
    return f"'{fact.label:.30}' ({value:.30})"


def _statements(rows: list[list[str]]) -> Iterator[_Statement]:
    """Yield each label in some rows with its value, which follows it or stands below it."""
    rows = [row for row in rows if any(row)]
    for index, row in enumerate(rows):
        labels = _row_of_labels(row)
        if not labels:
            yield from _statements_in(row)
            continue
        below = [other if labels is row else " ".join(other).split() for other in rows[index + 1 :]]
        below = [
            other for other in below if not all(map(is_blank, other)) and not summary_label(other)
        ]
        has_units = (
            len(below) == 2 and any(map(known_unit, below[0])) and not any(map(is_number, below[0]))
        )
        if len(below) == 1 + has_units:  # further rows would be those of other soundings
            units = chain(below[0] if has_units else [], repeat(""))
            yield from map(_Statement, labels, below[-1], units)


def _row_of_labels(row: list[str]) -> list[str] | None:
    """Return the labels if a row holds nothing else, as cells or as words; otherwise None."""
    if any(map(is_number, row)) or any(cell.endswith(":") for cell in row):
        return None
    if sum(bool(_fact_named(cell)[0]) for cell in row) > 1:
        return row
    words = " ".join(row).split()
    facts = [_fact_named(word)[0] for word in words[: len(FACTS)]]
    return words if all(facts) and {"x", "y"} <= set(facts) else None


def _statements_in(row: list[str]) -> Iterator[_Statement]:
    """Yield each piece of a row's text that may be a label, with the value that follows it."""
    parts = [part for cell in row for part in _parts(cell[:_LONGEST_CELL].lstrip("# "))]
    expects_label = True
    for index, part in enumerate(parts[:-1]):
        value = parts[index + 1]
        after = parts[index + 2].text if index + 2 < len(parts) else ""
        if not value.has_colon and (
            expects_label or not _BARE.fullmatch(folded(heading_and_unit(part.text)[0]))
        ):
            yield _Statement(part.text, value.text, after)
        # Labels and values alternate. A unit, or a word such as "Coordinates" before x, takes no
        # turn.
        introduces = (
            _POSITION.fullmatch(folded(heading_and_unit(part.text)[0]))
            and _fact_named(value.text)[0]
        )
        if not (expects_label and (known_unit(part.text) or introduces)):
            expects_label = not expects_label


def _parts(cell: str) -> Iterator[_Part]:
    """Cut a cell such as "Easting: 1000 Northing: 2000" or "Level 5.2" into labels and values."""
    pieces = [piece.strip() for piece in re.split("[:=]", cell)]
    if len(pieces) == 1:
        yield from map(_Part, _without_colons(pieces[0]))
        return
    for index, piece in enumerate(pieces):
        is_last = index == len(pieces) - 1
        if index and not is_last:
            value, piece = _value_and_label(piece)
            if value:
                yield _Part(value)
        if piece:
            yield _Part(piece, has_colon=not is_last)


def _value_and_label(text: str) -> tuple[str, str]:
    """Split the text between two colons into a value and the next label.

    The cut comes after the last word with a digit, or else after the first word.
    """
    words = re.findall(r"[(\[][^)\]]*[)\]]|\S+", text)
    if _fact_named(text)[0] or len(words) < 2:
        return "", text
    with_digit = [
        index
        for index, word in enumerate(words[:-1])
        if re.search(r"\d", word) and word[0] not in "(["
    ]
    count = with_digit[-1] + 1 if with_digit else 1
    if count < len(words) - 1 and known_unit(words[count].rstrip(",;")):
        count += 1
    return " ".join(words[:count]).rstrip(",;"), " ".join(words[count:])


def _without_colons(text: str) -> list[str]:
    """Cut a text that begins with a known label into labels and values; leave others whole."""
    label = r"[^\W\d](?:[^\d(\[]|[(\[][^)\]]*[)\]])*?"
    found = re.fullmatch(rf"({label})\s+(\S*\d.*)", text)
    fact = _fact_named(found[1])[0] if found else None
    if (
        not found
        or not fact
        or found[2][0] in "(["
        or (fact == "name" and not found[2][0].isalpha())
    ):
        return [text] if text else []
    value, *rest = found[2].split()
    if rest and known_unit(rest[0]):
        value = f"{value} {rest.pop(0)}"
    further = _without_colons(" ".join(rest))
    return [found[1], value, *further] if len(further) > 1 else [found[1], found[2]]


def _fact_named(label: str) -> tuple[str | None, Match]:
    """Return the item of metadata (one of `FACTS`) that a label names, or None, and how surely.

    "Easting / Long" names x.
    """
    if (
        not label
        or len(label) > _LONGEST_CELL
        or _NO_FACT.fullmatch(folded(heading_and_unit(label)[0]))
    ):
        return None, Match.NONE
    first, _, second = label.partition("/")
    for fact, (in_degrees, _) in _IN_DEGREES.items():
        if second and heading_match(first, fact) and heading_match(second, in_degrees):
            return fact, Match.FULL
    prefix, _, rest = label.partition(" ")
    if rest and _POSITION.fullmatch(folded(prefix)):
        coordinate, match = _fact_named(rest)
        if coordinate in ("x", "y", "ground"):
            return coordinate, match
    for fact in FACTS:
        match = heading_match(label, fact)
        if match:
            return fact, match
    found = _GRID_COORDINATE.fullmatch(folded(heading_and_unit(label)[0]))
    if found:
        return "x" if found[1] == "easting" else "y", Match.WEAK
    # An elevation above a table is that of the ground, unless a label names the ground itself.
    return ("ground", Match.WEAK) if heading_match(label, "z") else (None, Match.NONE)


def _degrees_or(fact: str, label: str, value: str | float) -> str:
    """Return "longitude" or "latitude" if the label and the value allow it, and otherwise `fact`.

    `fact` is the name of an item of metadata, such as "x" for the label "Easting / Long".
    """
    in_degrees, limit = _IN_DEGREES.get(fact, ("", 0))
    allows_both = in_degrees and heading_match(label.partition("/")[2], in_degrees)
    return in_degrees if allows_both and abs(float(value)) <= limit else fact


def _value(fact: str, statement: _Statement, mark: str | None) -> float | None:
    """Read the number after a label, in metres if it is a length; None if it is not clearly one.

    `fact` names the quantity, and `mark` is the table's decimal mark, if known.
    """
    # Split the number from a unit or a remark after it. An e before a digit is an exponent.
    text, beside = re.split(
        r"(?=[(\[]|(?<=[\d\s])(?:[a-df-zA-DF-Z]|[eE](?![-+]?\d)))|$", statement.text, maxsplit=1
    )
    if not is_number(text) or (beside and not stated_unit(beside) and beside[0] not in "(["):
        return None
    if mark and number(text, mark) != number(text):  # 1,234 above a table with decimal points
        return None
    if fact not in LENGTH_QUANTITIES:
        return number(text)
    unit = (
        stated_unit(heading_and_unit(statement.label)[1])
        or stated_unit(beside)
        or known_unit(statement.after)
    )
    return number(text) * LENGTHS[unit or "m"] if (unit or "m") in LENGTHS else None

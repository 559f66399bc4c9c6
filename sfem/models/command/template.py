"""Input files with places for the values of one sample.

``{{ EXPRESSION }}`` or ``{{ EXPRESSION : FORMAT }}`` stands for a number. What lies between ``{{ for each cell }}`` and
``{{ end }}`` is repeated for every cell, and there a field's name stands for its value in that cell.
``{{ "{{" }}`` stands for two opening braces.
"""

import re
import unicodedata
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.errors import InputError
from sfem.calculus.expressions import Expression

CELL = "cell"

_PLACE = re.compile(
    r"\{\{(?!\{)(?:([^\n]*?)\}\})?"
)  # of three braces or more, the last two open the place
_QUOTED_BRACES = re.compile(r"""(["'])([{}]+)\1""")
_LITERAL_HINT = 'for two braces that are plain text, write {{ "{{" }}'
_BEGIN, _END = "for each cell", "end"
_FORMAT = re.compile(r"[<>]?[+ ]?#?0?(?P<width>\d{0,2})(?:(?:\.\d{1,2})?[eEfgG]|d)?")
_DIGITS = 13  # a number then takes at most 20 characters, beyond which CalculiX and others silently read no further


class Names(NamedTuple):
    """The names that a template may use; see `Template`."""

    scalars: Collection[str]
    of_cells: Collection[str]
    fixed: Collection[str]


class DoesNotFit(Exception):
    """A sample's value cannot be written into its place."""


@dataclass(frozen=True)
class _Place:
    expression: Expression
    style: str
    width: int
    line: int
    whole: bool  # it depends on nothing random, so a whole number is meant as one

    def texts(self, values: Mapping[str, ArrayLike], count: int) -> list[str]:
        numbers = np.broadcast_to(self.expression.evaluate(values), count)
        if not np.isfinite(numbers).all():
            raise DoesNotFit(f"line {self.line}: '{self.expression}' has no value")
        texts = [self._text(number) for number in numbers.tolist()]
        if self.width and len(widest := max(texts, key=len)) > self.width:
            raise DoesNotFit(f"line {self.line}: {widest} is wider than its {self.width} columns")
        return texts

    def _text(self, number: float) -> str:
        if self.style.endswith("d"):
            return format(round(number), self.style)
        if self.style[-1:].isalpha():
            return format(number, self.style)
        return format(
            int(number) if self.whole and number.is_integer() else float(f"{number:.{_DIGITS}g}"),
            self.style,
        )


@dataclass(frozen=True)
class _Stretch:
    """Text and places, written once or for every cell."""

    repeated: bool
    pieces: list[str | _Place]


class Template:
    """A text whose places have all been checked.

    Parameters
    ----------
    scalars, of_cells
        The names that have one value, and those that have one for each cell.
    fixed
        Those among them that are the same in every sample.

    Attributes
    ----------
    names
        The names that it uses.
    """

    def __init__(
        self, text: str, scalars: Collection[str], of_cells: Collection[str], fixed: Collection[str]
    ) -> None:
        self._stretches = [_Stretch(False, [])]
        self.names: set[str] = set()
        position, line = 0, 1
        for found in _PLACE.finditer(text):
            before, stretch = text[position : found.start()], self._stretches[-1]
            position, line = found.end(), line + before.count("\n")
            try:
                if found[1] is None:
                    raise InputError("'{{' has no '}}' on its line; " + _LITERAL_HINT)
                if braces := _QUOTED_BRACES.fullmatch(found[1].strip()):
                    stretch.pieces.extend((before, braces[2]))
                    continue
                if re.search("[{}]", found[1]):
                    raise InputError(f"'{found[0]:.40}' is no expression; {_LITERAL_HINT}")
                words = " ".join(unicodedata.normalize("NFC", found[1]).split())
                if words.lower() in (_BEGIN, _END):
                    _check_nesting(words.lower(), stretch.repeated, bool(of_cells))
                    indent = text[text.rfind("\n", 0, found.start()) + 1 : found.start()]
                    if not indent.strip() and (
                        rest := re.compile(r"[^\S\n]*(\n|\Z)").match(text, position)
                    ):
                        before, position, line = (
                            before.removesuffix(indent),
                            rest.end(),
                            line + 1,
                        )  # a line of its own
                    stretch.pieces.append(before)
                    self._stretches.append(_Stretch(not stretch.repeated, []))
                    continue
                place = _place(words, line, fixed)
                if not stretch.repeated and (
                    stray := sorted(place.expression.names & set(of_cells))
                ):
                    raise InputError(
                        f"'{stray[0]}' has a value for each cell, so it must stand between "
                        "{{ for each cell }} and {{ end }}"
                    )
                place.expression.require([*scalars, *of_cells])
            except InputError as error:
                raise InputError(error.message, f"line {line}") from None
            stretch.pieces.extend((before, place))
            self.names |= place.expression.names
        if self._stretches[-1].repeated:
            raise InputError("{{ for each cell }} has no {{ end }}")
        self._stretches[-1].pieces.append(text[position:])

    def filled(self, values: Mapping[str, ArrayLike], cells: int) -> str:
        """The text of one sample, from numbers and (cells,) arrays. Raises `DoesNotFit`."""
        parts: list[str] = []
        for stretch in self._stretches:
            count = cells if stretch.repeated else 1
            columns = (
                [each] * count if isinstance(each, str) else each.texts(values, count)
                for each in stretch.pieces
            )
            parts.extend(map("".join, zip(*columns, strict=True)))
        return "".join(parts)


def _check_nesting(word: str, repeating: bool, has_cells: bool) -> None:
    if word == _BEGIN and not has_cells:
        raise InputError("there are no cells to repeat this for: give the model a mesh")
    if word == _BEGIN and repeating:
        raise InputError("the {{ for each cell }} before this one has no {{ end }}")
    if word == _END and not repeating:
        raise InputError("this {{ end }} follows no {{ for each cell }}")


def _place(words: str, line: int, fixed: Collection[str]) -> _Place:
    source, _, style = (part.strip() for part in words.partition(":"))
    expression = Expression(source)
    if found := _FORMAT.fullmatch(style):
        with suppress(ValueError):
            place = _Place(
                expression, style, int(found["width"] or 0), line, expression.names <= set(fixed)
            )
            place._text(1.5)
            return place
    raise InputError(f"'{style}' is no number format; write one such as .6e, 10.3f or 8d")

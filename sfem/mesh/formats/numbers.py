"""Reading numbers in bulk, from text and from bytes.

Throughout, `where` names the part of the file for an error message, as in "under *NODE".
"""

import re
import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.mesh.formats.raw import Damaged, cut_off, damaged

_RESPELT = str.maketrans({"d": "e", "D": "e", "\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " "})
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII
)


def parse_numbers(text: str, where: str, dtype: type = float) -> NDArray[Any]:
    """Parse the numbers in a text, which white space separates.

    Fortran's exponent, as in 1.0D-3, is understood.
    """
    if not text or text.isspace():
        return np.zeros(0, dtype)
    values = _parsed(text, dtype)
    if values is not None:
        return values

    # Try again with other spellings, and with whole numbers that are written as real ones.
    values = _parsed(text.translate(_RESPELT), float)
    if values is not None:
        return values if dtype is float else whole(values, where)

    words = (found[0] for found in re.finditer(r"\S+", text))
    bad_words = (word for word in words if not _NUMBER.fullmatch(word.translate(_RESPELT)))
    raise not_a_number(next(bad_words, ""), where)


def not_a_number(word: str, where: str) -> InputError:
    """Return the error for a word that stands where a number should; `where` names that place."""
    if re.fullmatch(r"[+-]?\d*,\d+(?:[eE][+-]?\d+)?", word):
        return InputError(
            f"'{word}' {where} has a decimal comma; export the mesh with decimal points"
        )
    return Damaged(f"'{word[:30]}' {where} is not a number")


def whole(values: NDArray[Any], where: str) -> Ints:
    """Convert values to integers, and refuse any that is not a whole number.

    `where` names the part of the file, for the error message.
    """
    if values.dtype.kind == "f":
        is_whole = (np.abs(values) < 2**53) & (values == np.rint(values))
        if not is_whole.all():
            raise InputError(
                f"{values[~is_whole][0]:g} {where} should be a whole number; the file is damaged"
            )
    return values.astype(np.int64, copy=False)


def _parsed(text: str, dtype: type) -> NDArray[Any] | None:
    """Parse text with NumPy, or return None if that cannot read all of it."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # before 2.3, NumPy only warns of text that it cannot read
        try:
            return np.fromstring(text, dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            return None


class Cursor:
    """Reads values in sequence, from parsed numbers or from the bytes of a binary file.

    Types are NumPy's codes, such as ``"i4"``; they give the size in a binary file, and are ignored
    in text. `to_end` says that the source reaches the end of the file, so that to run out of it
    means that the file is cut off.
    """

    def __init__(
        self,
        source: NDArray[Any] | bytes,
        where: str,
        start: int = 0,
        byte_order: Literal["<", ">"] = "<",
        to_end: bool = False,
    ) -> None:
        self._to_end = to_end
        self.source = source
        self.where = where
        self.position = start
        self.byte_order = byte_order

    @property
    def binary(self) -> bool:
        """True if the source is bytes."""
        return isinstance(self.source, bytes)

    def take(self, count: int, code: str) -> NDArray[Any]:
        """Read the next `count` values, in the type in which they are stored."""
        start = self._advance(count, np.dtype(code).itemsize)
        if isinstance(self.source, bytes):
            return np.frombuffer(
                self.source, np.dtype(code).newbyteorder(self.byte_order), count, start
            )
        return self.source[start : self.position]

    def floats(self, count: int) -> Floats:
        """Read the next `count` real numbers."""
        return self.take(count, "f8").astype(float)

    def ints(self, count: int, code: str = "i4") -> Ints:
        """Read the next `count` whole numbers."""
        return whole(self.take(count, code), self.where)

    def one(self, code: str = "i4") -> int:
        """Read the next whole number."""
        return int(self.ints(1, code)[0])

    def labelled_rows(self, count: int, width: int) -> tuple[Ints, Floats]:
        """Read `count` rows of a label and `width` real numbers; return the labels and the rest."""
        if self.binary:
            rows = self.take(count, f"i4,({width},)f8")
            return rows["f0"].astype(np.int64), rows["f1"].astype(float)
        rows = self.take(count * (1 + width), "f8").reshape(count, 1 + width)
        return whole(rows[:, 0], self.where), rows[:, 1:]

    def _advance(self, count: int, size: int) -> int:
        """Move past `count` values of `size` bytes each, and return the position before them."""
        start = self.position
        self.position += count * (size if self.binary else 1)
        if count < 0 or self.position > len(self.source):
            raise cut_off(self.where) if self._to_end and count > 0 else damaged(self.where)
        return start

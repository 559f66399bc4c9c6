"""The package's errors, and the wording of a count and of a name that is not known."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import SequenceMatcher
from typing import Any

_LISTED = 40

_SYNONYMS = {
    "gaussian": "squared_exponential square_exponential rbf gauss",
    "normal": "gaussian gauss norm",
    "gumbel": "gumbel_max gumbel_r",
    "gumbel_min": "gumbel_l",
    "weibull": "weibull_min",
    "exponential": "shifted_exponential",
    "student": "t student_t students_t",
    "triangular": "triangle triang",
    "std": "sd stdev std_dev standard_deviation",
    "cov": "cv coefficient_of_variation",
    "dof": "df degrees_of_freedom",
    "location": "loc",
    "values": "data",
    "von_mises": "mises",
    "log": "ln",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "atan2": "arctan2",
    "abs": "fabs",
    "pow": "power",
    "min": "minimum",
    "max": "maximum",
    "where": "if",
}
"""Our names, each with the other names of exactly the same thing."""

_NO_SLIPS = "sind cosd tand asind acosd atand sinc coth acot acoth erfi erfcx erfinv erfcinv"
"""Words with a meaning of their own, which are within a letter or two of one of our names."""


class InputError(ValueError):
    """Something the user gave cannot be used.

    Attributes
    ----------
    message
        The cause and the likely mend.
    key
        The dotted path of the case key or argument at fault, where known.
    file
        The file that holds it, where known.
    """

    def __init__(self, message: str, key: str | None = None, file: str | None = None) -> None:
        super().__init__(message)
        self.message, self.key, self.file = message, key, file

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.message) if part)


class AnalysisError(RuntimeError):
    """An analysis could not go on, though its input was sound."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, carrying what was known at that moment as ``result``."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Put `key` in front of the key of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        error.key = f"{key}.{error.key}" if error.key else key
        raise


@contextmanager
def in_file(path: object) -> Iterator[None]:
    """Name the file, unless it is None, in any `InputError` raised inside that names no other."""
    try:
        yield
    except InputError as error:
        error.file = error.file or (None if path is None else str(path))
        raise


def counted(count: int, noun: str) -> str:
    """'1 row' or '1,200 rows'."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def unknown(kind: str, name: object, known: Iterable[object], key: str | None = None) -> InputError:
    """The error for a name that does not exist, with those that do, and the one that was meant if that is plain."""
    names, typed = [str(each) for each in known], str(name)
    if not names:
        return InputError(f"unknown {kind} '{name}'; there are none", key)
    hint = f" Did you mean '{found}'?" if (found := meant(typed, names)) else ""
    alike = sorted(
        names, key=lambda each: -SequenceMatcher(None, typed[:100].lower(), each.lower()).ratio()
    )[:_LISTED]
    listed = ", ".join(each for each in names if each in alike)
    if len(names) > _LISTED:
        listed += f" and {len(names) - _LISTED} more"
    return InputError(f"unknown {kind} '{name}'.{hint} Known: {listed}", key)


def meant(typed: str, known: Iterable[str]) -> str | None:
    """The one known name of which `typed` is another spelling, a synonym or a slip of the fingers.

    A hint that is taken must not change the model, so likeness is not enough: ``log10`` is not ``log``, and
    ``stress_xz`` is not ``stress_xx``. Where two names fit equally well, neither is given.
    """
    names, joined = list(dict.fromkeys(known)), _joined(typed)
    fitting = (
        [name for name in names if _joined(name) == joined]
        or [name for name in names if joined in map(_joined, _SYNONYMS.get(name, "").split())]
        or [name for name in names if joined not in _NO_SLIPS.split() and _is_misspelt(typed, name)]
    )
    return fitting[0] if len(fitting) == 1 else None


def _words(name: str) -> list[str]:
    return re.findall(
        r"\d+|[^\W\d_]+|[^\w\s-]", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    )


def _joined(name: str) -> str:
    return "".join(_words(name))


def _is_misspelt(typed: str, name: str) -> bool:
    first, second = _words(typed), _words(name)
    return len(first) == len(second) and all(map(_is_slip, first, second))


def _is_slip(typed: str, word: str) -> bool:
    """Numbers, short words (xx, min) and first letters (atan, undrained) carry meaning, and allow no slip."""
    if typed == word:
        return True
    if typed[0] != word[0] or word.isdecimal() or len(word) < 3:
        return False
    if len(word) == 3:
        return sorted(typed) == sorted(word)
    return _within(typed, word, edits=1 if len(word) < 9 else 2)


def _within(a: str, b: str, edits: int) -> bool:
    """Whether so many letters added, dropped, changed or swapped turn one word into the other (Damerau)."""
    while a and b and a[0] == b[0]:
        a, b = a[1:], b[1:]
    if a == b or not edits:
        return a == b
    rests = [(a[1:], b), (a, b[1:]), (a[1:], b[1:])]
    if a[:2] == b[:2][::-1]:
        rests.append((a[2:], b[2:]))
    return any(_within(*rest, edits - 1) for rest in rests)

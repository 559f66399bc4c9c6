"""Warnings and notes as data: a code, its figures and its remedy.

A check declares its `Message` once, beside itself, and calls it with the figures::

    WIDE_GAP = Message("collapse.wide_gap", "The bounds are {gap:.0%} apart.", "Raise 'max_cells'.")

    yield WIDE_GAP(gap=0.12)

The `Diagnostic` that this gives is the sentence itself, so results hold, print and store it as
text. Code that needs to know which warning it is asks `WIDE_GAP.matches`, and never reads the
words.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

MESSAGES: dict[str, "Message"] = {}
"""Every message of the modules that have been imported, by its code."""


class Diagnostic(str):
    """The sentence of a warning or a note, with the `code` and `figures` that it was made from."""

    code: str
    figures: Mapping[str, Any]

    def __new__(cls, sentence: str, code: str, figures: Mapping[str, Any]) -> Self:
        diagnostic = super().__new__(cls, sentence)
        diagnostic.code = code
        diagnostic.figures = dict(figures)
        return diagnostic

    def __reduce__(self) -> tuple[Any, ...]:
        return Diagnostic, (str(self), self.code, self.figures)

    def prefixed(self, prefix: str) -> "Diagnostic":
        """Return the same diagnostic with some words in front, such as the name of its field."""
        return Diagnostic(prefix + self, self.code, self.figures)


@dataclass(frozen=True)
class Message:
    """One kind of warning or note.

    Attributes
    ----------
    code
        Its name, as ``area.what``. No other message has the same one.
    text, remedy
        What was found, and what to do about it, as templates for `str.format`.
    """

    code: str
    text: str
    remedy: str = ""

    def __post_init__(self) -> None:
        if MESSAGES.setdefault(self.code, self) != self:
            raise ValueError(f"two messages have the code {self.code!r}")

    def __call__(self, **figures: Any) -> Diagnostic:
        """Fill in the figures: numbers or short texts, which are never read as templates."""
        sentence = f"{self.text} {self.remedy}".strip().format(**figures)
        return Diagnostic(sentence, self.code, figures)

    def matches(self, warning: str) -> bool:
        """True if `warning` was made from this message.

        A warning that was read back from a file is plain text, and never matches.
        """
        return isinstance(warning, Diagnostic) and warning.code == self.code

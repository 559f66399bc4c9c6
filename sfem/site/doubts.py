"""Reasons to doubt a fit, and the single warning that is made of them.

A fit gives at most one warning: its gravest doubt with the remedy, and then the findings of the
others. That warning has the code and the figures of the gravest doubt.
"""

from collections.abc import Sequence

from sfem.basics.diagnostics import Diagnostic, Message


class Doubt:
    """A reason to doubt a fit: a `message` with its figures.

    The message's text is a clause with no full stop, so that several can be listed in a sentence.
    Its remedy is a whole sentence.
    """

    def __init__(self, message: Message, **figures: float | str) -> None:
        self.code = message.code
        self.figures = figures
        self.finding = message.text.format(**figures)
        self.remedy = message.remedy.format(**figures)


def one_warning(doubts: Sequence[Doubt]) -> tuple[Diagnostic, ...]:
    """Combine the findings against a fit, the gravest first, into one warning.

    Only the first keeps its remedy, code and figures. Without findings the tuple is empty.
    """
    if not doubts:
        return ()
    first, *others = doubts
    text = f"{_capitalised(first.finding)}. {first.remedy}"
    if others:
        text += f" Also, {'; and '.join(doubt.finding for doubt in others)}."
    return (Diagnostic(text, first.code, first.figures),)


def joined_warning(warnings: Sequence[str]) -> str:
    """Join warnings into one. It keeps the first one's code, unless that was read from a file."""
    first = warnings[0]
    text = " ".join(warnings)
    return Diagnostic(text, first.code, first.figures) if isinstance(first, Diagnostic) else text


def as_sentence(clause: Diagnostic) -> Diagnostic:
    """Give a note that is written as a clause a capital letter and a full stop."""
    return Diagnostic(f"{_capitalised(clause)}.", clause.code, clause.figures)


def _capitalised(text: str) -> str:
    """Put the first letter in upper case, and leave the others as they are."""
    return text[0].upper() + text[1:]

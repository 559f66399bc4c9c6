"""A reason to doubt a fit, and the one warning that several of them make."""

from collections.abc import Sequence
from typing import NamedTuple


class Doubt(NamedTuple):
    """What was found, as a clause, and what to do about it, as a sentence."""

    finding: str
    remedy: str


def one_warning(doubts: Sequence[Doubt]) -> tuple[str, ...]:
    """The first doubt with its remedy, followed by the findings of the others; nothing if there are none."""
    if not doubts:
        return ()
    first, *others = doubts
    warning = f"{first.finding[0].upper()}{first.finding[1:]}. {first.remedy}"
    if others:
        warning += f" Also, {'; and '.join(doubt.finding for doubt in others)}."
    return (warning,)


def with_doubt(doubt: Doubt, warnings: Sequence[str]) -> tuple[str, ...]:
    """A fit's one warning, with a graver doubt put first."""
    return (" ".join([*one_warning([doubt]), *warnings]),)

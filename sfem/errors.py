"""The package's errors, and the wording of a name that is not known."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

_LISTED = 20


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


def unknown(kind: str, name: object, known: Iterable[object], key: str | None = None) -> InputError:
    """The error for a name that does not exist, with the nearest name and those that do."""
    names = [str(each) for each in known]
    if not names:
        return InputError(f"unknown {kind} '{name}'; there are none", key)
    folded = {each.casefold(): each for each in names}
    nearest = get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean '{folded[nearest[0]]}'?" if nearest else ""
    listed = ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "")
    return InputError(f"unknown {kind} '{name}'.{hint} Known: {listed}", key)

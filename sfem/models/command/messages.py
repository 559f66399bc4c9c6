"""What a program says about its own run, in its printed output and in the files that it writes."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from sfem.basics.errors import InputError
from sfem.basics.files import decode, printable, read_text
from sfem.models.command.inputs import MAX_BYTES
from sfem.models.command.output import STDERR, STDOUT

_TAIL_BYTES = 20_000
_SNIFFED_BYTES = 4000
_QUOTED_LINES = 3
_QUOTED_LETTERS = 300

# The first alternative leaves out a line that gives a figure, such as "error norm = 1e-9".
_LIKELY_ERROR = re.compile(
    r"^[^\w\n]*(?:fatal|error)\b(?![^\n]{0,30}?[=:][ \t]*[-+]?\.?\d)(?![ \t]+[-+]?\d*\.\d)"
    r"|(?:did not|didn't|failed to|unable to) converge|convergence (?:failed|failure|not achieved)",
    re.IGNORECASE | re.MULTILINE,
)


def error_pattern(error_text: str | Sequence[str] | None) -> re.Pattern[str] | None:
    """A pattern that finds any of the texts, whatever their letter case and spacing."""
    texts = [error_text] if isinstance(error_text, str) else error_text
    if texts is None:
        return None
    if not isinstance(texts, Sequence) or not all(
        isinstance(text, str) and text.strip() for text in texts
    ):
        raise InputError(
            f"must be a text that is not empty, or a list of them, not {error_text!r:.60}",
            "error_text",
        )
    alternatives = [r"\s+".join(map(re.escape, text.split())) for text in texts]
    return re.compile("|".join(alternatives), re.IGNORECASE) if alternatives else None


def reported_error(pattern: re.Pattern[str], folder: Path, inputs: Collection[str]) -> str | None:
    """Say where a text file that the run wrote matches `pattern`, if one does. Raises `InputError`."""
    for path in sorted(filter(Path.is_file, folder.rglob("*"))):
        name = path.relative_to(folder).as_posix()
        if name in inputs or (name not in (STDOUT, STDERR) and not _is_text(path)):
            continue
        line = _matching_line(pattern, read_text(path, MAX_BYTES))
        if line:
            return f'reported an error in {name}: "{line}"'
    return None


def likely_error(folder: Path) -> str | None:
    """A line near the end of the printed output that looks like the report of an error."""
    printed = "\n".join([*_last_lines(folder / STDERR), *_last_lines(folder / STDOUT)])
    return _matching_line(_LIKELY_ERROR, printed)


def last_words(folder: Path) -> str:
    """The end of the standard error; or else the printed lines from the first error on, or the last ones."""
    errors = _last_lines(folder / STDERR)
    if errors:
        return _quoted(errors[-_QUOTED_LINES:])
    printed = _last_lines(folder / STDOUT)
    first = next(
        (number for number, line in enumerate(printed) if "error" in line.lower()), -_QUOTED_LINES
    )
    return _quoted(printed[first:][:_QUOTED_LINES])


def _matching_line(pattern: re.Pattern[str], text: str) -> str | None:
    found = pattern.search(text)
    if not found:
        return None
    start = text.rfind("\n", 0, found.start()) + 1
    rest = text[found.end() : found.end() + _QUOTED_LETTERS // 2].partition("\n")[0]
    return _quoted([text[start : found.end()] + rest])


def _is_text(path: Path) -> bool:
    with path.open("rb") as stream:
        return "\0" not in decode(stream.read(_SNIFFED_BYTES))


def _quoted(lines: list[str]) -> str:
    said = " ".join(printable(" ".join(lines)).split())
    return said if len(said) <= _QUOTED_LETTERS else f"... {said[-_QUOTED_LETTERS:]}"


def _last_lines(path: Path) -> list[str]:
    with suppress(OSError), path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        return [line for line in decode(stream.read()).split("\n") if re.search(r"\w", line)]
    return []

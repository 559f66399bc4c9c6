"""Finding error messages in a program's printed output, and in the files that it writes."""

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
    """Compile a pattern that finds any of the texts, whatever their letter case and spacing.

    Returns None if `error_text` is None or an empty list.
    """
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
    """Describe the first match of `pattern` in the text files that a run wrote, or return None.

    The `inputs` are not searched. Raises `InputError` if a file cannot be read.
    """
    for path in sorted(filter(Path.is_file, folder.rglob("*"))):
        name = path.relative_to(folder).as_posix()
        if name in inputs or (name not in (STDOUT, STDERR) and not _is_text(path)):
            continue
        line = _matching_line(pattern, read_text(path, MAX_BYTES))
        if line:
            return f'reported an error in {name}: "{line}"'
    return None


def likely_error(folder: Path) -> str | None:
    """Return a line near the end of the printed output that looks like an error, or None."""
    printed = "\n".join([*_last_lines(folder / STDERR), *_last_lines(folder / STDOUT)])
    return _matching_line(_LIKELY_ERROR, printed)


def final_output(folder: Path) -> str:
    """Quote the few lines of output that best explain a failed run.

    They are the end of the standard error. If that is empty, they are the standard output from its
    first mention of an error, or else its end.
    """
    errors = _last_lines(folder / STDERR)
    if errors:
        return _quoted(errors[-_QUOTED_LINES:])
    printed = _last_lines(folder / STDOUT)
    first = next(
        (number for number, line in enumerate(printed) if "error" in line.lower()), -_QUOTED_LINES
    )
    return _quoted(printed[first:][:_QUOTED_LINES])


def _matching_line(pattern: re.Pattern[str], text: str) -> str | None:
    """Quote the line of the first match of `pattern`, or return None."""
    found = pattern.search(text)
    if not found:
        return None
    start = text.rfind("\n", 0, found.start()) + 1
    rest = text[found.end() : found.end() + _QUOTED_LETTERS // 2].partition("\n")[0]
    return _quoted([text[start : found.end()] + rest])


def _is_text(path: Path) -> bool:
    """True if the start of a file has no NUL character."""
    with path.open("rb") as stream:
        return "\0" not in decode(stream.read(_SNIFFED_BYTES))


def _quoted(lines: list[str]) -> str:
    """Join lines into one printable line, and keep only its end if it is long."""
    text = " ".join(printable(" ".join(lines)).split())
    return text if len(text) <= _QUOTED_LETTERS else f"... {text[-_QUOTED_LETTERS:]}"


def _last_lines(path: Path) -> list[str]:
    """Return the lines near the end of a file that hold a word; none if it cannot be read."""
    with suppress(OSError), path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        return [line for line in decode(stream.read()).split("\n") if re.search(r"\w", line)]
    return []

"""TOML as people type it: slips with one reading are forgiven, and the others are named."""

import re
import tomllib
from collections.abc import Callable
from typing import Any

from sfem.basics.errors import InputError
from sfem.basics.files import decode, encoding_doubts

_STRING_OR_COMMENT = r'"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\'|#.*'
_IN_A_VALUE = r"(?<=[=\[, \t+-])"
_ENDS_A_VALUE = r"(?=[ \t]*(?:[,\]}#\n]|$))"

_FORGIVEN: tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...] = (
    ("[\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{IDEOGRAPHIC SPACE}]", " "),
    ("[\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}]", ""),
    ("\N{MINUS SIGN}", "-"),
    (rf"(?<=[= \t])(?i:true|false|inf){_ENDS_A_VALUE}", lambda found: found[0].lower()),
    (rf"{_IN_A_VALUE}\.(?=\d)", "0."),
    (rf"(?<=\d)\.(?=[eE][+-]?\d+{_ENDS_A_VALUE}|{_ENDS_A_VALUE})", ".0"),
)
_CAUSES = (
    (r"[\u2018\u2019\u201c\u201d\u201e]", 'use straight quotes ("), not typographic ones'),
    (r'"[^"]*\\[^"]*"', "write a path with forward slashes, or in single quotes"),
    (
        r"=\s*[+-]?[\d.]+,\d",
        "a comma in a number is ambiguous: write a decimal point (0.5), and thousands as 50_000",
    ),
    (
        r"[\[,]\s*[+-]?\d+,0\d|\d;\s*[+-]?\d",
        "write decimals with a point (0.5), and part a list with commas",
    ),
    (r"=\s*[+-]?\d+[ ']\d{3}\b", "write thousands as 50_000"),
    (r"=\s*[+-]?[\d.]+\s*%", "write a percentage as a fraction, such as 0.2"),
    (
        r"=\s*[+-]?[\d.]+(?:[eE][+-]?\d+)?\s+[^\W\d]",
        "a number takes no unit; use one consistent set throughout",
    ),
    (r"=\s*(?!true|false)[^\W\d]|=[^\"'#]*[*/(]", "put text and expressions in quotes"),
    (
        r"^\s*\[[^\]\"]*(?:[^\x00-\x7f]|\w \w)",
        'put a name with spaces or accents in quotes, as in [materials."soft clay"]',
    ),
)


def parse_toml_file(data: bytes) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The tables of a TOML file however it was saved, and any doubt about its code page."""
    text, doubts = decode(data), encoding_doubts(data)
    try:
        return parse_toml(text), doubts
    except InputError as error:
        if doubts and not error.message.isascii():
            error.message = "the file does not say its code page, and this line cannot be read. Save it as UTF-8"
        raise


def parse_toml(text: str) -> dict[str, Any]:
    """The tables of a TOML text."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        mended = _forgiven(text)
    try:
        return tomllib.loads(mended)
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply") from None
    except ValueError as error:
        place = re.search(r"\(at line (\d+)", str(error))
        line = (
            text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        )[:200].strip()
        cause = next(
            (cause for pattern, cause in _CAUSES if re.search(pattern, line)),
            str(error).partition(" (at")[0],
        )
        raise InputError(
            f"not valid TOML: {cause}: {line[:80]}", f"line {place[1]}" if place else "last line"
        ) from None


def parse_value(text: str) -> Any:
    """A value from the command line: TOML where it is valid, otherwise text. An empty one is None."""
    try:
        return parse_toml(f"value = {text}")["value"]
    except InputError:
        return text.strip() or None


def parse_values(text: str) -> list[Any]:
    """Values parted by commas that stand outside brackets and quotes."""
    values, start, depth = [], 0, 0
    for token in re.finditer(r"""\"[^"]*"|'[^']*'|[][(){},]""", text + ","):
        depth += (token[0] in "[({") - (token[0] in "])}")
        if token[0] == "," and depth == 0:
            values.append(parse_value(text[start : token.start()]))
            start = token.end()
    if depth or None in values:
        raise InputError(f"cannot read the list '{text}'; write it as 1,2,3")
    return values


def _forgiven(text: str) -> str:
    pieces = re.split(f"({_STRING_OR_COMMENT})", text)
    for pattern, replacement in _FORGIVEN:
        pieces[::2] = [re.sub(pattern, replacement, piece) for piece in pieces[::2]]
    return "".join(pieces)

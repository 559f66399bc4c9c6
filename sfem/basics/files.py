"""Read text in whatever encoding people save it, and write files so that a crash loses nothing."""

import codecs
import csv
import io
import locale
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from sfem.basics.diagnostics import Message
from sfem.basics.errors import InputError

HELD = "it is open in another program, or protected"
"""Why a file cannot be replaced, in the words of an error."""

UNKNOWN_CODE_PAGE = Message(
    "files.unknown_code_page",
    "The file does not say its code page, so its title and names may be garbled.",
    "Save it as UTF-8.",
)

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = ("cp1252", "latin-1")
# Maps a byte that 'surrogateescape' could not decode to its letter in the Western code page.
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}
_XML_ENCODING = re.compile(
    rb"""\A\s*<\?xml[^>]*encoding\s*=\s*["'](?!utf|ucs|unicode)([\w-]+)""", re.IGNORECASE
)
# What other scripts look like in a Western code page. The second byte of a Shift-JIS, GBK or Big5
# letter may be ASCII.
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[^\x00-\x7f]\\|[\x80-\x9fƒˆ†‡]")


def read_bytes(path: Path, limit: int) -> bytes:
    """Read a file of at most `limit` bytes. Any failure is an `InputError` that names the file."""
    try:
        if not path.is_file():
            cause = "this is not a file" if path.exists() else "no such file"
            raise InputError(cause, file=str(path))
        size = path.stat().st_size
        if size > limit:
            cause = f"the file has {size / 1e6:,.0f} MB; the limit is {limit / 1e6:,.0f} MB"
            raise InputError(cause, file=str(path))
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", file=str(path)) from None


def read_text(path: Path, limit: int) -> str:
    """Read a file of at most `limit` bytes, and `decode` it."""
    return decode(read_bytes(path, limit))


def decode(data: bytes) -> str:
    """Decode UTF-8, -16, -32 or a Windows code page, with composed accents and plain line ends."""
    text, _ = _text_and_encoding(data)
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def encoding_doubts(data: bytes) -> tuple[str, ...]:
    """Return a warning if the text was taken to be Western European, but looks garbled.

    The result is a tuple of that one warning, or else an empty one.
    """
    text, encoding = _text_and_encoding(data)
    if encoding in _WESTERN and _GARBLED.search(text):
        return (UNKNOWN_CODE_PAGE(),)
    return ()


def code_page(data: bytes) -> str | None:
    """Return the code page that `decode` takes the text to be in, or None for Unicode."""
    _, encoding = _text_and_encoding(data)
    return None if encoding.startswith("utf") else encoding


def _text_and_encoding(data: bytes) -> tuple[str, str]:
    """Guess the encoding of `data`, and return the decoded text and that encoding."""
    unicode_encoding = _unicode_encoding(data)
    with suppress(UnicodeDecodeError):
        return data.decode(unicode_encoding), unicode_encoding

    # The text is still Unicode if most of its letters beyond ASCII can be decoded.
    text = data.decode(unicode_encoding, "replace")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    undecodable = text.count("\N{REPLACEMENT CHARACTER}")
    if beyond_ascii > 3 * undecodable:
        if unicode_encoding.startswith("utf-8"):  # take the stray bytes for Western letters
            text = data.decode(unicode_encoding, "surrogateescape").translate(_STRAY_BYTES)
        return text, unicode_encoding

    # Try the code page that an XML header declares, then this machine's, then the Western one.
    declared = [name.decode() for name in _XML_ENCODING.findall(data[:200])]
    local = locale.getencoding()
    western, any_bytes = _WESTERN
    for encoding in (*declared, local if local.startswith("cp") else western, western):
        with suppress(UnicodeError, LookupError):
            return data.decode(encoding), encoding
    return data.decode(any_bytes), any_bytes


def _unicode_encoding(data: bytes) -> str:
    """Return the encoding that a byte order mark or the zero bytes indicate; by default UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, the high byte of each ASCII letter is zero.
    even = data[0:400:2]
    odd = data[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and 0 not in low:
            return encoding
    return "utf-8"


def typed_path(folder: Path, name: str) -> Path:
    """Resolve a path that the user typed: relative to `folder`, with either slash or a ~."""
    return folder / Path(name.replace("\\", "/")).expanduser()


def require_writable(folder: Path) -> None:
    """Raise `InputError` unless `folder` can be written into, or made."""
    lineage = (folder, *folder.absolute().parents)
    existing = next(path for path in lineage if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            "this is no folder that can be written into; choose another", file=str(folder)
        )


def require_not_held(paths: Iterable[Path]) -> None:
    """Raise `InputError` if a file cannot be replaced, as on Windows while it is in use."""
    for path in paths:
        try:
            with suppress(FileNotFoundError):
                path.rename(path)
        except PermissionError:
            raise InputError(
                f"{HELD}; close it, or choose another folder", file=str(path)
            ) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` once the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file whole or not at all; text is written as UTF-8."""
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table in which no text can be taken for a spreadsheet formula. None is left empty."""
    text = io.StringIO()
    csv.writer(text).writerows([_defused(cell) for cell in row] for row in (header, *rows))
    write_atomically(path, text.getvalue())


def _defused(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell


def printable(text: object) -> str:
    """Replace control characters, which a terminal would obey, with spaces.

    Newlines are kept.
    """
    return "".join(
        letter if letter.isprintable() or letter == "\n" else " " for letter in str(text)
    )


def file_stem(name: str) -> str:
    """Turn a name that the user chose into a file name that is valid on any system.

    Each run of characters other than letters, digits, _ and - becomes one _. The result has at most
    80 characters, and is "unnamed" if nothing is left.
    """
    return re.sub(r"[^\w-]+", "_", name).strip("_")[:80] or "unnamed"

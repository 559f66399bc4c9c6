"""Reading text as people save it, and writing files so that a crash loses nothing."""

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

from sfem.basics.errors import InputError

HELD = "it is open in another program, or protected"

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = ("cp1252", "latin-1")
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}
_XML_ENCODING = re.compile(
    rb"""\A\s*<\?xml[^>]*encoding\s*=\s*["'](?!utf|ucs|unicode)([\w-]+)""", re.IGNORECASE
)
# What other scripts look like in a Western code page. The second byte of a Shift-JIS, GBK or Big5 letter may be ASCII.
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[^\x00-\x7f]\\|[\x80-\x9fƒˆ†‡]")


def read_bytes(path: Path, limit: int) -> bytes:
    """The contents of a file of at most `limit` bytes."""
    try:
        if not path.is_file():
            raise InputError(
                "this is not a file" if path.exists() else "no such file", file=str(path)
            )
        if (size := path.stat().st_size) > limit:
            raise InputError(
                f"the file has {size / 1e6:,.0f} MB; the limit is {limit / 1e6:,.0f} MB",
                file=str(path),
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", file=str(path)) from None


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes; see `decode`."""
    return decode(read_bytes(path, limit))


def decode(data: bytes) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or a Windows code page, with composed accents and plain line ends."""
    text = _decoded(data)[0]
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def encoding_doubts(data: bytes) -> tuple[str, ...]:
    """A warning, if the text was taken for Western European and does not look it."""
    text, encoding = _decoded(data)
    if encoding not in _WESTERN or not _GARBLED.search(text):
        return ()
    return (
        "The file does not say its code page, so its title and names may be garbled. Save it as UTF-8.",
    )


def code_page(data: bytes) -> str | None:
    """The code page that `decode` takes the text to be in; None for Unicode."""
    encoding = _decoded(data)[1]
    return None if encoding.startswith("utf") else encoding


def _decoded(data: bytes) -> tuple[str, str]:
    """The text and its encoding. A file that names none is in this machine's code page, or else in the Western one."""
    marked, local = _marked_encoding(data), locale.getencoding()
    with suppress(UnicodeDecodeError):
        return data.decode(marked), marked
    text = data.decode(marked, "replace")
    if len(text) - len(text.encode("ascii", "ignore")) > 3 * text.count(
        "\N{REPLACEMENT CHARACTER}"
    ):
        if marked.startswith("utf-8"):  # stray bytes are taken for Western letters
            text = data.decode(marked, "surrogateescape").translate(_STRAY_BYTES)
        return text, marked
    declared = [name.decode() for name in _XML_ENCODING.findall(data[:200])]
    for encoding in (*declared, local if local.startswith("cp") else _WESTERN[0], _WESTERN[0]):
        with suppress(UnicodeError, LookupError):
            return data.decode(encoding), encoding
    return data.decode(_WESTERN[1]), _WESTERN[1]


def _marked_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    for zeros, others, encoding in (
        (head[1::2], head[::2], "utf-16-le"),
        (head[::2], head[1::2], "utf-16-be"),
    ):
        if zeros.count(0) > len(zeros) / 2 and 0 not in others:
            return encoding
    return "utf-8"


def typed_path(folder: Path, name: str) -> Path:
    """A path as a user types it: relative to `folder`, with either kind of slash, and perhaps a leading ``~``."""
    return folder / Path(name.replace("\\", "/")).expanduser()


def require_writable(folder: Path) -> None:
    """Raise `InputError` unless `folder` can be written into, or made."""
    existing = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            "this is no folder that can be written into; choose another", file=str(folder)
        )


def require_not_held(paths: Iterable[Path]) -> None:
    """Raise `InputError` if a file cannot be replaced. Windows refuses that while another program has it open."""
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
    """A scratch path, with the same suffix, that takes the place of `path` only once it is written in full."""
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
    """Write a table in which no text can be taken for a spreadsheet formula. None is an empty cell."""
    text = io.StringIO()
    csv.writer(text).writerows([_inert(cell) for cell in row] for row in (header, *rows))
    write_atomically(path, text.getvalue())


def _inert(cell: object) -> object:
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        else cell
    )


def printable(text: object) -> str:
    """Text without control characters, which a terminal would obey."""
    return "".join(
        letter if letter.isprintable() or letter == "\n" else " " for letter in str(text)
    )


def file_stem(name: str) -> str:
    """A user's name made fit for a file name on any system."""
    return re.sub(r"[^\w-]+", "_", name).strip("_")[:80] or "unnamed"

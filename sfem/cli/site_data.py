"""What ``sfem soundings`` and ``sfem fit`` share: their options for files, and reading those."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sfem.basics.errors import InputError
from sfem.basics.files import write_atomically

if TYPE_CHECKING:
    from sfem.site.laboratory import PointValues
    from sfem.site.sounding import Sounding

Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...", help="GEF, BRO-XML, AGS, SGF, CSV, text or XLSX; or folders."
    ),
]
Coordinates = Annotated[
    Path | None,
    typer.Option(
        metavar="CSV", help="A table of name, x, y and ground, in place of those in the files."
    ),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="NAME=HEADING",
        help="A table's column, by heading or number: qc=Tip. May be repeated.",
    ),
]
Units = Annotated[
    list[str] | None,
    typer.Option(
        "--unit", metavar="NAME=UNIT", help="A unit that a file lacks: qc=kPa. May be repeated."
    ),
]


def option(metavar: str, meaning: str) -> Any:
    """Return a command's option whose value is shown as `metavar`, with its line of help."""
    return typer.Option(metavar=metavar, help=meaning)


def reader_options(
    coordinates: Path | None, columns: list[str] | None, units: list[str] | None
) -> dict[str, Any]:
    """Turn ``--coordinates``, ``--column`` and ``--unit`` into the readers' keyword arguments."""
    return {
        "coordinates": coordinates,
        "columns": _assignments(columns, "qc=HEADING"),
        "units": _assignments(units, "qc=MPa"),
    }


def read_site_data(
    files: list[Path], options: dict[str, Any], skipped: list[str], *, as_values: bool = False
) -> "list[Sounding] | PointValues":
    """Read the soundings in the files or, from a single file that has none, its test values.

    With `as_values`, only test values are looked for. A remark on each file that is passed over is
    appended to `skipped`.
    """
    from sfem.site.laboratory import read_values
    from sfem.site.read import read_soundings
    from sfem.site.sounding import NoSoundings

    is_single_file = len(files) == 1 and not files[0].is_dir()
    if as_values:
        if not is_single_file:
            raise InputError("test values are fitted from one file; join the tables")
        return read_values(files[0], **options)
    try:
        return read_soundings(files, **options, on_skip=skipped.append)
    except NoSoundings:
        if is_single_file:
            with suppress(NoSoundings):
                return read_values(files[0], **options)
        raise


def write_beside_edits(path: Path, text: str) -> Path:
    """Write a file that the user is meant to edit, and return its path.

    If the file exists and differs, it stays, and ``NAME.new.toml`` is written instead.
    """
    is_unchanged = path.is_file() and path.read_bytes() == text.encode()
    if path.exists() and not is_unchanged:
        path = path.with_suffix(".new.toml")
    write_atomically(path, text)
    return path


def _assignments(texts: list[str] | None, example: str) -> dict[str, str]:
    """Read ``NAME=TEXT`` arguments into a dict, with the names in lower case."""
    assignments = {}
    for text in texts or ():
        name, _, value = text.partition("=")
        if not name.strip() or not value.strip():
            raise InputError(f"'{text}' should have the form {example}")
        assignments[name.strip().lower()] = value.strip()
    return assignments

"""Reading soundings from files and folders. A file's format is told from its contents."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from sfem.basics.diagnostics import Diagnostic, Message
from sfem.basics.errors import InputError, in_file, unknown
from sfem.basics.files import UNKNOWN_CODE_PAGE, decode, encoding_doubts, read_bytes
from sfem.site.coordinates import Coordinates
from sfem.site.formats import ags, bro, gef, sgf, table
from sfem.site.sheets import MAX_BYTES, is_workbook, sheets_of
from sfem.site.sounding import CHANNELS, NoSoundings, Sounding
from sfem.site.units import factor

MAX_READINGS = 5_000_000
"""The most rows of all files together."""

Files: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_SUFFIXES_IN_A_FOLDER = (
    ".gef",
    ".xml",
    ".ags",
    ".cpt",
    ".cptu",
    ".std",
    ".sgf",
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".asc",
    ".prn",
    ".xlsx",
    ".xlsm",
)

FILE_SKIPPED = Message("soundings.file_skipped", "Skipped {reason}")
NO_COORDINATES = Message("soundings.no_coordinates", "is not in {table}")


def read_soundings(
    files: Files,
    *,
    coordinates: str | os.PathLike[str] | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    on_skip: Callable[[str], object] = warnings.warn,
) -> list[Sounding]:
    """Read the cone penetration tests in GEF, BRO-XML, AGS3, AGS4, SGF, CSV, text and XLSX files.

    Parameters
    ----------
    files
        A file or a folder, or several.
    coordinates
        A table of names, x, y and ground levels, which take the place of those in the files. A name
        is that of a file, with or without its suffix, or of a sounding.
    columns
        For tables: the heading or the number of a quantity's column, as ``{"qc": "Tip"}``. For AGS
        files: its heading, as ``{"u2": "SCPT_PWP1"}``.
    units
        The unit of a quantity, in place of what the files say, as ``{"qc": "kPa"}``.
    on_skip
        Is told of each file that holds no sounding, as long as some other file holds one.
    """
    columns = dict(columns or {})
    units = dict(units or {})
    # "value" and "z" belong to test values, which may be read with the same options.
    unknown_columns = [name for name in columns if name not in (*table.QUANTITIES, "value", "z")]
    if unknown_columns:
        raise unknown("quantity", unknown_columns[0], table.QUANTITIES, "columns")
    for quantity, unit in units.items():
        if quantity not in CHANNELS:
            raise unknown("quantity", quantity, CHANNELS, "units")
        factor(quantity, unit)  # refuses an unknown unit

    places = Coordinates(Path(coordinates)) if coordinates else None
    soundings: list[Sounding] = []
    skipped: list[NoSoundings] = []
    for path in listed(files, skipped, besides=coordinates):
        try:
            found = _read(path, columns, units)
        except NoSoundings as error:
            skipped.append(error)
            continue
        for sounding in found:
            names = (path.stem, path.name, sounding.name) if len(found) == 1 else (sounding.name,)
            soundings.append(_placed(replace(sounding, file=str(path)), places, names))
        if sum(len(sounding.depth) for sounding in soundings) > MAX_READINGS:
            raise InputError(
                f"the files hold more than {MAX_READINGS:,} readings, which is the limit"
            )
    if not soundings:
        raise skipped[-1] if skipped else NoSoundings("no file was given")
    for skip in skipped:
        on_skip(FILE_SKIPPED(reason=str(skip)))
    return soundings


def listed(
    files: Files, skipped: list[NoSoundings], besides: str | os.PathLike[str] | None = None
) -> Iterator[Path]:
    """Yield each of the `files` once, with folders and patterns expanded, except the file
    `besides`.

    A folder's entries that are not files of soundings are added to `skipped`.
    """
    seen = {Path(besides).resolve()} if besides else set()
    for given in map(Path, [files] if isinstance(files, str | os.PathLike) else files):
        paths = [given]
        if given.is_dir():
            paths = sorted(
                entry for entry in given.iterdir() if not entry.name.startswith((".", "~$"))
            )
            others = [
                entry
                for entry in paths
                if entry.is_dir() or entry.suffix.lower() not in _SUFFIXES_IN_A_FOLDER
            ]
            skipped += [
                NoSoundings("a folder, or not a suffix of soundings", file=str(entry))
                for entry in others
            ]
            paths = [entry for entry in paths if entry not in others]
            if not paths:
                skipped.append(NoSoundings("the folder holds no soundings", file=str(given)))
        elif not given.exists() and "*" in given.name:  # Windows leaves patterns to the program
            paths = sorted(given.parent.glob(given.name.replace("**", "*"))) or paths
        for path in paths:
            if path.resolve() not in seen:
                seen.add(path.resolve())
                yield path


def _read(path: Path, columns: Mapping[str, str], units: Mapping[str, str]) -> list[Sounding]:
    """Read one file. If its encoding is uncertain, note that on soundings with non-ASCII names."""
    with in_file(path):
        data = read_bytes(path, MAX_BYTES)
        soundings = _parsed(data, path.stem, columns, units)
    if is_workbook(data):
        return soundings
    if not encoding_doubts(data):
        return soundings
    note = _code_page_note()
    return [
        found if found.name.isascii() else replace(found, notes=(*found.notes, note))
        for found in soundings
    ]


def _code_page_note() -> Diagnostic:
    """The warning of an unknown code page, as a clause like a sounding's other notes."""
    warning = UNKNOWN_CODE_PAGE()
    return Diagnostic(warning[0].lower() + warning[1:].rstrip("."), warning.code, warning.figures)


def _parsed(
    data: bytes, name: str, columns: Mapping[str, str], units: Mapping[str, str]
) -> list[Sounding]:
    """Parse a file with the first reader whose signature it has, or else as a table."""
    text = decode(data)
    for reader in (bro, gef, ags, sgf):
        if reader.SIGNATURE.search(text[:100_000]):
            if reader is ags:
                return ags.read(text, name, units, columns)
            return reader.read(text, name, units)
    return table.read(sheets_of(data), name, units, columns)


def _placed(sounding: Sounding, places: Coordinates | None, names: tuple[str, ...]) -> Sounding:
    """Give a sounding the position that a table of coordinates has under one of `names`.

    The ground level is taken too. Without a table the sounding is unchanged, and if it is not
    listed it gets a note.
    """
    if places is None:
        return sounding
    place = places.place(names)
    if not place:
        return replace(sounding, notes=(*sounding.notes, NO_COORDINATES(table=places.path.name)))
    x, y, ground = (place.get(key, getattr(sounding, key)) for key in ("x", "y", "ground"))
    return replace(
        sounding, x=x, y=y, ground=ground, geographic=sounding.geographic and "x" not in place
    )

"""The output folder. A new run moves the files of the last one to ``previous/``, and touches no file of the user's."""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from matplotlib.figure import Figure

from sfem.errors import InputError
from sfem.files import replacing, write_atomically
from sfem.report.style import as_png
from sfem.report.summary import probabilities
from sfem.study.results import FILE_NAME, INTERRUPTED, Results, load_results

_LIST = ".sfem-files.json"


def store_results(results: Results, folder: Path) -> None:
    """Write ``results.json``. The earlier results make way only once the new ones are on disk, and hold something."""
    path = folder / FILE_NAME
    has_news = probabilities(results) or any(each.answered for each in results.analyses.values())
    if path.exists() and _was_interrupted(results) and not has_news:
        return
    with replacing(path) as scratch:
        results.save(scratch)
        with suppress(InputError):
            if _was_interrupted(load_results(path)):
                return
        if path.exists():
            _move_aside(folder)


def note_files(folder: Path, files: Iterable[Path]) -> None:
    """Record which files of the folder belong to its results."""
    write_atomically(folder / _LIST, json.dumps([file.relative_to(folder).as_posix() for file in files]))


def save_picture(figure: Figure, path: Path) -> Path:
    """Write a figure as a PNG file."""
    write_atomically(path, as_png(figure))
    return path


def _was_interrupted(results: Results) -> bool:
    return any(each.status.startswith(INTERRUPTED) for each in results.analyses.values())


def _move_aside(folder: Path) -> None:
    previous = folder / "previous"
    for name in _noted(previous):
        (previous / name).unlink()
    for name in _noted(folder):
        (previous / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).replace(previous / name)


def _noted(folder: Path) -> list[str]:
    names = [FILE_NAME, _LIST]
    with suppress(OSError, ValueError, TypeError):
        names += map(str, json.loads((folder / _LIST).read_text("utf-8")))
    paths = {name: (folder / name).resolve() for name in names}
    return [name for name, path in paths.items() if path.is_file() and path.is_relative_to(folder.resolve())]

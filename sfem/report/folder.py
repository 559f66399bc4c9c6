"""The output folder. A new run moves the files of the last one to ``previous/``, and touches no file of the user's."""

import json
import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path

from matplotlib.figure import Figure

from sfem.basics.errors import InputError
from sfem.basics.files import replacing, write_atomically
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
            _move_aside(folder, files_of_results(folder), files_of_results(folder / "previous"))


def store_study(path: Path, save: Callable[[Path], None], figure: Figure) -> None:
    """Write a study's file and, beside it, its figure. The earlier pair makes way once the new one is on disk."""
    picture = path.with_suffix(".png")
    with replacing(picture) as drawn, replacing(path) as scratch:
        save(scratch)
        drawn.write_bytes(as_png(figure))
        _move_aside(path.parent, [each for each in (path, picture) if each.is_file()])


def files_of_results(folder: Path) -> list[Path]:
    """The files that the last run wrote into a folder."""
    names = [FILE_NAME, _LIST]
    with suppress(OSError, ValueError, TypeError):
        names += map(str, json.loads((folder / _LIST).read_text("utf-8")))
    paths = (
        folder / name
        for name in dict.fromkeys(names)
        if not Path(name).is_absolute() and ".." not in name
    )
    return [
        path for path in paths if path.is_file() and path.resolve().is_relative_to(folder.resolve())
    ]


def record_files(folder: Path, files: Iterable[Path]) -> None:
    """Record which files of the folder belong to its results."""
    write_atomically(
        folder / _LIST, json.dumps([file.relative_to(folder).as_posix() for file in files])
    )


def save_picture(figure: Figure, path: Path) -> Path:
    """Write a figure as a PNG file."""
    write_atomically(path, as_png(figure))
    return path


def _was_interrupted(results: Results) -> bool:
    return any(each.status.startswith(INTERRUPTED) for each in results.analyses.values())


def _move_aside(folder: Path, files: list[Path], outdated: Iterable[Path] = ()) -> None:
    """Move all the files to ``previous/``, in place of the `outdated` ones there; or, if one cannot be moved, none."""
    if not files:
        return
    waiting = folder / "previous" / f".{os.getpid()}.partial"
    names = [file.relative_to(folder) for file in files]
    try:
        with ExitStack() as undo:
            for name in names:
                _move(folder / name, waiting / name)
                undo.callback(_move, waiting / name, folder / name)
            for file in outdated:
                file.unlink()
            for name in names:
                (waiting.parent / name).unlink(missing_ok=True)
            undo.pop_all()
        for name in names:
            _move(waiting / name, waiting.parent / name)
    finally:
        for each in (*sorted(waiting.rglob("*"), reverse=True), waiting):
            with suppress(OSError):
                each.rmdir()


def _move(file: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    file.replace(target)

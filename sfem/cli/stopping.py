"""How a command ends when its work is cut short, or cannot be stored."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

import typer

from sfem.basics.errors import AnalysisError
from sfem.basics.files import HELD
from sfem.cli.options import INTERRUPTED
from sfem.cli.terminal import say
from sfem.runtime.parallel import WorkersLost

STOPS = (KeyboardInterrupt, WorkersLost)
"""Ctrl-C and a lost cluster. Either may carry what was known by then as its ``result``."""


def end_early(stop: BaseException, kept: Path | None, *, resumable: bool = True) -> NoReturn:
    """End the command after Ctrl-C or a lost cluster, and say why it stopped and how to go on.

    `kept` is the path of the partial results, if there are any.
    """
    known = f"What is known so far is in {kept}." if kept else "There is no result yet."
    advice = " Add --resume to the same command to go on." if resumable else ""
    if isinstance(stop, WorkersLost):
        raise AnalysisError(f"{stop}. {known}{advice}") from None
    say(f"Interrupted. {known}{advice}")
    raise typer.Exit(INTERRUPTED) from None


@contextmanager
def explaining_write_errors(folder: Path, *, resumable: bool = True) -> Iterator[None]:
    """Turn a failure to write inside the block into an error that says what to do."""
    again = "add --resume to the same command" if resumable else "run the command again"
    try:
        yield
    except PermissionError as error:
        # Name the file that the user knows, and not the scratch file that was to replace it.
        paths = [Path(name) for name in (error.filename, error.filename2) if name]
        file = next((path for path in paths if ".partial" not in str(path)), folder)
        raise AnalysisError(f"{file}: {HELD}. Close it, then {again}") from None
    except OSError as error:
        raise AnalysisError(f"{folder}: {error.strerror}. Make room, then {again}") from None

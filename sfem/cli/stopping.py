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
"""Ctrl-C and a lost cluster. Either may have what was known as its ``result``."""


def end(stop: BaseException, kept: Path | None, *, resumable: bool = True) -> NoReturn:
    """Say why the work stopped, where its results so far are, and how to go on."""
    known = f"What is known so far is in {kept}." if kept else "There is no result yet."
    advice = " Add --resume to the same command to go on." if resumable else ""
    if isinstance(stop, WorkersLost):
        raise AnalysisError(f"{stop}. {known}{advice}") from None
    say(f"Interrupted. {known}{advice}")
    raise typer.Exit(INTERRUPTED) from None


@contextmanager
def storing(folder: Path, *, resumable: bool = True) -> Iterator[None]:
    """Say what to do if a file cannot be written inside the block."""
    again = "add --resume to the same command" if resumable else "run the command again"
    try:
        yield
    except PermissionError as error:
        names = [Path(name) for name in (error.filename, error.filename2) if name]
        file = next((name for name in names if ".partial" not in str(name)), folder)
        raise AnalysisError(f"{file}: {HELD}. Close it, then {again}") from None
    except OSError as error:
        raise AnalysisError(f"{folder}: {error.strerror}. Make room, then {again}") from None

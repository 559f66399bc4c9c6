"""Printing, in which a user's text is never read as markup; and the contexts for long work."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.table import Column, Table
from rich.text import Text

from sfem.basics.files import printable
from sfem.models.command.workspace import allow_command
from sfem.report.progress import progress
from sfem.runtime import parallel

_WIDTH_OFF_A_TERMINAL = 200


def say(text: object = "", style: str = "") -> None:
    """Print a line, in a `style` of rich such as ``"bold"``."""
    _console().print(Text(printable(text), style), soft_wrap=True)


def warn(warnings: Iterable[str]) -> None:
    """Print each different warning once."""
    for warning in dict.fromkeys(warnings):
        say(f"Warning: {warning}", "yellow")


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]], indent: int = 0) -> None:
    """Print a table; no cell is ever cut short."""
    columns = (Column(Text(printable(name)), overflow="fold") for name in header)
    table = Table(
        *columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
    )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    _console().print(Padding(table, (0, 0, 0, indent), expand=False))


@contextmanager
def working(workers: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Run the block on these workers, with a progress bar if there is a terminal to show it."""
    with parallel.workers(workers, scheduler=scheduler), progress():
        yield


def allowing_command(
    allowed: bool, folder: Path | None, resume: bool = False
) -> AbstractContextManager[None]:
    """Return a context that lets a case start its external program, if that is `allowed`.

    The program's runs are recorded in `folder`. With `resume`, finished runs there are reused.
    """
    return allow_command(folder, resume=resume) if allowed else nullcontext()


def _console() -> Console:
    """Return a console for the standard output: a wide one if that is a file or a pipe."""
    return Console() if Console().is_terminal else Console(width=_WIDTH_OFF_A_TERMINAL)

"""Printing, in which users' text stays text, and the progress bar."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

from sfem import parallel

_WIDTH_OFF_A_TERMINAL = 200


def printable(text: object) -> str:
    """Text without control characters, which a terminal would obey."""
    return "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in str(text))


def say(text: object = "", style: str = "") -> None:
    """Print a line."""
    _console().print(Text(printable(text), style), soft_wrap=True)


def warn(warnings: Iterable[str]) -> None:
    """Print each different warning once."""
    for warning in dict.fromkeys(warnings):
        say(f"Warning: {warning}", "yellow")


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table; no cell is ever cut short."""
    columns = (Column(Text(printable(name)), overflow="fold") for name in header)
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    _console().print(table)


@contextmanager
def working(workers: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Run the block on these workers, with a progress bar where there is a terminal to show it."""
    console = Console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with (
        parallel.workers(workers, scheduler=scheduler),
        Progress(
            *columns, console=console, transient=True, disable=not console.is_terminal, refresh_per_second=5
        ) as bar,
        parallel.watched(_Bar(bar)),
    ):
        yield


def _console() -> Console:
    return Console() if Console().is_terminal else Console(width=_WIDTH_OFF_A_TERMINAL)


class _Bar:
    """One bar, which pulses while the amount of work is not known."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._task = progress.add_task("setting up", total=None)
        self._names: list[str] = []
        self._done = self._planned = 0

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._names.append(printable(name))
        self._done = self._planned = 0
        self.advance(0)
        try:
            yield
        finally:
            self._names.pop()

    def expect(self, points: int) -> None:
        self._planned = self._done + points
        self.advance(0)

    def advance(self, points: int) -> None:
        self._done += points
        known = self._planned > self._done
        count = f": {self._done:,}" * bool(self._done) + f" of {self._planned:,}" * (known and self._done > 0)
        self._progress.tasks[0].total = self._planned if known else None
        self._progress.update(
            self._task, completed=self._done, description=(", ".join(self._names) or "working") + count
        )

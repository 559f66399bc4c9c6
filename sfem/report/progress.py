"""The progress bar, in a terminal or a notebook."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from sfem.basics.files import printable
from sfem.runtime.parallel import watched

_REDRAW_SECONDS = 0.1
_SETTLING_SECONDS = 1.0  # before which the pace of a stage says little

Draw = Callable[[str, float | None], None]
"""Shows a text, and the share that is done where that is known."""


@contextmanager
def progress() -> Iterator[None]:
    """Show a progress bar, with the running Pf and the time left, for the analyses inside the ``with`` block.

    It appears in a notebook or on a terminal, and is cleared at the end. Nothing is written to a file or a pipe.
    """
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    with ExitStack() as stack:
        draw = stack.enter_context(_in_notebook() if hasattr(shell, "kernel") else _in_terminal())
        stack.enter_context(watched(Tracker(draw)))
        yield


class Tracker:
    """Turns what `sfem.runtime.parallel.Progress` hears into a line of text."""

    def __init__(self, draw: Draw, clock: Callable[[], float] = time.monotonic) -> None:
        self._draw, self._clock = draw, clock
        self._names: list[str] = []
        self._drawn = -_REDRAW_SECONDS
        self._done = self._planned = 0
        self._pf, self._began = 0.0, clock()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._names.append(printable(name))
        self._restart()
        self._show()
        try:
            yield
        finally:
            self._names.pop()
            self._restart()

    def expect(self, points: int) -> None:
        self._planned = self._done + points
        self._show()

    def advance(self, points: int) -> None:
        self._done += points
        self._show()

    def estimate(self, pf: float) -> None:
        self._pf = pf

    def _restart(self) -> None:
        self._done = self._planned = 0
        self._pf, self._began = 0.0, self._clock()

    def _show(self) -> None:
        now = self._clock()
        if self._done and now - self._drawn < _REDRAW_SECONDS:
            return
        self._drawn = now
        known, parts = self._planned > self._done, []
        if self._done:
            parts.append(f"{self._done:,} of {self._planned:,}" if known else f"{self._done:,}")
        if self._pf:
            parts.append(f"Pf {self._pf:.3g}")
        if known and self._done and now - self._began >= _SETTLING_SECONDS:
            parts.append(
                f"{_duration((now - self._began) * (self._planned / self._done - 1))} left"
            )
        text = ": ".join(
            filter(None, (", ".join(dict.fromkeys(self._names)) or "working", ", ".join(parts)))
        )
        self._draw(text, self._done / self._planned if known else None)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


@contextmanager
def _in_terminal() -> Iterator[Draw]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
    from rich.table import Column

    console = Console(stderr=True)
    text = TextColumn("{task.description}", markup=False, table_column=Column(overflow="fold"))
    columns = BarColumn(12), TimeElapsedColumn(), text
    with Progress(
        *columns,
        console=console,
        transient=True,
        disable=not console.is_terminal,
        refresh_per_second=5,
    ) as bar:
        task = bar.add_task("setting up", total=None)

        def draw(words: str, share: float | None) -> None:
            bar.tasks[0].total = None if share is None else 1  # without one, the bar pulses
            bar.update(task, completed=share or 0, description=words)

        yield draw


@contextmanager
def _in_notebook() -> Iterator[Draw]:
    from IPython.display import display

    handle = display({"text/html": ""}, raw=True, display_id=True)

    def draw(words: str, share: float | None) -> None:
        value = "" if share is None else f' value="{share:.3f}"'
        handle.update({"text/html": f"<progress{value}></progress> {html.escape(words)}"}, raw=True)

    try:
        yield draw
    finally:
        handle.update({"text/html": ""}, raw=True)

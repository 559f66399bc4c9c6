"""The progress bar, in a terminal or a notebook."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sfem.basics.files import printable
from sfem.runtime.parallel import watched

_REDRAW_SECONDS = 0.1
_SETTLING_SECONDS = 1.0  # before this, the pace of a stage says little about the time left

Draw = Callable[[str, float | None], None]
"""A function that shows a text, and the share of the work that is done if that is known."""


@contextmanager
def progress() -> Iterator[None]:
    """Show a progress bar for the analyses inside the ``with`` block.

    It gives the running Pf and the time left. It appears in a notebook or on a terminal, and is
    cleared at the end. Nothing is written to a file or a pipe.
    """
    bar = _notebook_bar() if _is_in_notebook() else _terminal_bar()
    with bar as draw, watched(Tracker(draw)):
        yield


class Tracker:
    """A `sfem.runtime.parallel.Progress` that turns what it is told into a line of text."""

    def __init__(self, draw: Draw, clock: Callable[[], float] = time.monotonic) -> None:
        self._draw = draw
        self._clock = clock
        self._stages: list[str] = []
        self._last_drawn = -_REDRAW_SECONDS
        self._restart()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Show the name of a phase of work inside the block, and count its runs from zero."""
        self._stages.append(printable(name))
        self._restart()
        self._show()
        try:
            yield
        finally:
            self._stages.pop()
            self._restart()

    def expect(self, points: int) -> None:
        """Note that `points` more evaluations of the model are planned."""
        self._planned = self._done + points
        self._show()

    def advance(self, points: int) -> None:
        """Note that `points` more evaluations of the model are done."""
        self._done += points
        self._show()

    def estimate(self, pf: float) -> None:
        """Note the running estimate of Pf."""
        self._pf = pf

    def _restart(self) -> None:
        """Reset the counts, the estimate and the clock."""
        self._done = 0
        self._planned = 0
        self._pf = 0.0
        self._began = self._clock()

    def _show(self) -> None:
        """Draw the progress line, unless it was drawn a moment ago."""
        now = self._clock()
        if self._done and now - self._last_drawn < _REDRAW_SECONDS:
            return
        self._last_drawn = now

        has_plan = self._planned > self._done
        elapsed = now - self._began
        parts = []
        if self._done:
            parts.append(f"{self._done:,} of {self._planned:,}" if has_plan else f"{self._done:,}")
        if self._pf:
            parts.append(f"Pf {self._pf:.3g}")
        if has_plan and self._done and elapsed >= _SETTLING_SECONDS:
            remaining = elapsed * (self._planned / self._done - 1)
            parts.append(f"{_duration_text(remaining)} left")

        text = ", ".join(dict.fromkeys(self._stages)) or "working"
        if parts:
            text += ": " + ", ".join(parts)
        self._draw(text, self._done / self._planned if has_plan else None)


def _duration_text(seconds: float) -> str:
    """Write a time in seconds, minutes or hours."""
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


def _is_in_notebook() -> bool:
    """True under a Jupyter kernel. It does not import IPython, which a notebook has loaded."""
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return get_shell is not None and hasattr(get_shell(), "kernel")


@contextmanager
def _terminal_bar() -> Iterator[Draw]:
    """Show a bar on the standard error, if that is a terminal; yield the function that draws it."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
    from rich.table import Column

    console = Console(stderr=True)
    with Progress(
        BarColumn(12),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False, table_column=Column(overflow="fold")),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        refresh_per_second=5,
    ) as bar:
        task = bar.add_task("setting up", total=None)

        def draw(text: str, share: float | None) -> None:
            """Show the text, and the fraction `share` of the work that is done if that is known."""
            bar.tasks[0].total = None if share is None else 1  # without a total, the bar pulses
            bar.update(task, completed=share or 0, description=text)

        yield draw


@contextmanager
def _notebook_bar() -> Iterator[Draw]:
    """Show a bar as HTML in the cell's output; yield the function that draws it."""
    from IPython.display import display

    handle = display({"text/html": ""}, raw=True, display_id=True)

    def draw(text: str, share: float | None) -> None:
        """Show the text, and the fraction `share` of the work that is done if that is known."""
        value = "" if share is None else f' value="{share:.3f}"'
        handle.update({"text/html": f"<progress{value}></progress> {html.escape(text)}"}, raw=True)

    try:
        yield draw
    finally:
        handle.update({"text/html": ""}, raw=True)

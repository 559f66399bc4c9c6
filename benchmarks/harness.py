"""What the benchmarks share: a row of the table, and fair timing."""

import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from rich.console import Console
from rich.table import Table
from rich.text import Text


class Row(NamedTuple):
    """One measurement beside its peer. `met` is None where there is no target."""

    subject: str
    ours: str
    peer: str = ""
    ratio: str = ""
    target: str = ""
    met: bool | None = None


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """The least wall time of several calls, in seconds, after one that warms up the caches."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def show(title: str, rows: Iterable[Row]) -> None:
    """Print rows as a table."""
    table = Table("measurement", "sfem", "peer", "ratio", "target", "met", title=title)
    for *cells, met in rows:
        table.add_row(*map(Text, map(str, cells)), {True: "yes", False: "NO", None: ""}[met])
    Console().print(table)

"""A cap on the model runs of whatever runs inside a ``with`` block."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any

from sfem.basics.errors import AnalysisError, InputError
from sfem.runtime.parallel import Batch, Task, count_runs, map_batches, runs_so_far

# The value of this thread's count of runs that may not be exceeded.
_ceiling: ContextVar[float] = ContextVar("ceiling", default=math.inf)
_SPENT = "out_of_runs"


class OutOfRuns(AnalysisError):
    """The next batch would exceed the cap, and was not run."""

    def __init__(self) -> None:
        super().__init__("the runs allowed by 'max_runs' did not suffice; raise it")


def check_max_runs(max_runs: int | None) -> None:
    """Refuse a cap that is not a positive whole number."""
    if max_runs is not None and (
        isinstance(max_runs, bool) or not isinstance(max_runs, Integral) or max_runs < 1
    ):
        raise InputError(f"must be a positive whole number, not {max_runs!r}", "max_runs")


@contextmanager
def capped(runs: float | None) -> Iterator[None]:
    """Allow at most `runs` more model runs inside the block, and no more than an outer block does.

    A limit state that would exceed the cap raises `OutOfRuns`.
    """
    token = _ceiling.set(min(_ceiling.get(), math.inf if runs is None else runs_so_far() + runs))
    try:
        yield
    finally:
        _ceiling.reset(token)


@contextmanager
def uncounted() -> Iterator[None]:
    """Neither count nor cap the runs inside the block.

    This serves where one run of a user's function calls other models.
    """
    token = _ceiling.set(math.inf)
    before = runs_so_far()
    try:
        yield
    finally:
        count_runs(before - runs_so_far())
        _ceiling.reset(token)


def runs_left() -> float:
    """How many more model runs are allowed; infinite without a cap."""
    return _ceiling.get() - runs_so_far()


def require_runs(runs: float) -> None:
    """Raise `OutOfRuns` unless the cap allows `runs` more model runs."""
    if runs > runs_left():
        raise OutOfRuns


def map_within_cap(
    task: Task,
    shared: Any,
    items: Iterable[Any],
    sizes: Iterable[int] | None = None,
    *,
    serial: bool = False,
) -> Iterator[Batch]:
    """Run `map_batches`, with the remaining runs shared out by size, as workers share no count.

    If an item's share does not suffice, the others are still yielded, and then `OutOfRuns` is
    raised.
    """
    left = runs_left()
    if left == math.inf:
        yield from map_batches(task, shared, items, sizes, serial=serial)
        return
    items = list(items)
    sizes = [1] * len(items) if sizes is None else list(sizes)
    total = max(sum(sizes), 1)
    spent = False
    allowed = [
        (task, item, int(left) * size // total) for item, size in zip(items, sizes, strict=True)
    ]
    for batch in map_batches(_within_allowance, shared, allowed, sizes, serial=serial):
        if _SPENT in batch:
            spent = True
        else:
            yield batch
    if spent:
        raise OutOfRuns


def _within_allowance(shared: Any, allowed: tuple[Task, Any, int]) -> Batch:
    """Run one task under its own cap, and mark the batch if the cap did not suffice.

    `allowed` is (task, item, the most model runs that it may make).
    """
    task, item, runs = allowed
    token = _ceiling.set(runs_so_far() + runs)
    try:
        return dict(task(shared, item))
    except OutOfRuns:
        return {_SPENT: 1}
    finally:
        _ceiling.reset(token)

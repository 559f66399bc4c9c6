"""Runs batches of work in order: on threads or a Dask cluster, with progress, a count of model runs, and replay.

The pool is ambient, so that no method or model has to pass it along. How work is cut into batches never depends on the
pool, which is why one seed gives one answer on any number of workers.
"""

import hashlib
import itertools
import os
import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Protocol, TypeAlias

from threadpoolctl import ThreadpoolController

from sfem.errors import InputError
from sfem.threads import Threads

Batch: TypeAlias = dict[str, Any]
"""What a task returns: arrays, numbers or strings by name. Data only, since it is written to checkpoints."""

Task: TypeAlias = Callable[[Any, Any], Mapping[str, Any]]

_RUNS = "_model_runs"


class Journal(Protocol):
    """Remembers finished batches, so that a repeated run need not compute them again."""

    def recall(self, key: str) -> Batch | None: ...
    def record(self, key: str, batch: Batch) -> None: ...


class Progress(Protocol):
    """Hears which stage has begun, and how much of its work is planned and done, in points."""

    def stage(self, name: str) -> AbstractContextManager[None]: ...
    def expect(self, points: int) -> None: ...
    def advance(self, points: int) -> None: ...


class Backend(Protocol):
    """Somewhere to run tasks. `submit` returns a future of `run_task`."""

    @property
    def width(self) -> int: ...
    def submit(self, task: Task, shared: Any, item: Any) -> Any: ...


@dataclass(frozen=True)
class _Pool:
    backend: Backend | None = None
    journal: Journal | None = None
    progress: Progress | None = None
    in_task: bool = False
    calls: Iterator[int] = field(default_factory=itertools.count)


class _Tally(threading.local):
    runs = 0


_pool: ContextVar[_Pool] = ContextVar("pool", default=_Pool())  # noqa: B039 - it is frozen
_tally = _Tally()


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def width() -> int:
    """How many batches run at once. For memory estimates only: no result may depend on it."""
    backend = _pool.get().backend
    return backend.width if backend else cores()


@contextmanager
def workers(count: int | None = None, *, scheduler: str | None = None) -> Iterator[None]:
    """Choose where the analyses inside the ``with`` block run. Outside one, they use all local cores.

    Parameters
    ----------
    count
        The number of local cores to use; all of them by default.
    scheduler
        The address of a Dask scheduler, whose workers then run the batches. Needs the ``dask`` extra.
    """
    if count is not None and count < 1:
        raise InputError(f"must be at least 1, not {count}", "workers")
    with ExitStack() as stack:
        backend: Backend
        if scheduler is None:
            backend = stack.enter_context(closing(Threads(count or cores(), run_task)))
        else:
            from sfem.cluster import Cluster

            backend = stack.enter_context(closing(Cluster(scheduler, run_task)))
        stack.enter_context(_blas().limit(limits=1))
        stack.enter_context(_changed(backend=backend))
        yield


@contextmanager
def journalled(journal: Journal) -> Iterator[None]:
    """Record every batch inside the block in `journal`, and take from it those that it already has."""
    with _changed(journal=journal, calls=itertools.count()):
        yield


@contextmanager
def watched(progress: Progress) -> Iterator[None]:
    """Tell `progress` of the work inside the block."""
    with _changed(progress=progress):
        yield


def stage(name: str) -> AbstractContextManager[None]:
    """Name the work inside the block for the progress bar. Stages nest."""
    progress = _pool.get().progress
    return progress.stage(name) if progress else nullcontext()


def expect(points: int) -> None:
    """Announce that about this many more points will be evaluated."""
    if progress := _pool.get().progress:
        progress.expect(points)


def count_runs(runs: int) -> None:
    """Count evaluations of a full model. Those made inside a task reach the caller with its batch."""
    _tally.runs += runs


def runs_so_far() -> int:
    """The running count of full-model evaluations asked for by this thread."""
    return _tally.runs


def map_batches(
    task: Task, shared: Any, items: Iterable[Any], sizes: Iterable[int] | None = None, *, serial: bool = False
) -> Iterator[Batch]:
    """Yield ``task(shared, item)`` for each item, in order, with only a few in hand at a time.

    Parameters
    ----------
    task
        A module-level function. It may call `map_batches` itself, which then runs in place.
    shared
        The large thing that all items need, usually a limit state. A cluster is sent each such object once, so it
        must not change afterwards; whatever varies belongs in the items.
    items
        Small, picklable descriptions of the batches, such as seeds. May be lazy.
    sizes
        The number of points in each item, for the progress bar.
    serial
        Run in the calling thread, for code that is not thread-safe.
    """
    pool = _pool.get()
    if pool.in_task:
        return (dict(task(shared, item)) for item in items)
    return _in_order(
        pool, next(pool.calls), task, shared, iter(items), iter(sizes if sizes is not None else ()), serial
    )


def run_task(task: Task, shared: Any, item: Any) -> Batch:
    """Run one task wherever this is called, and attach its count of model runs."""
    before = _tally.runs
    token = _pool.set(_Pool(backend=_pool.get().backend, in_task=True))
    try:
        return {**task(shared, item), _RUNS: _tally.runs - before}
    finally:
        _pool.reset(token)
        _tally.runs = before


def _in_order(
    pool: _Pool, call: int, task: Task, shared: Any, items: Iterator[Any], sizes: Iterator[int], serial: bool
) -> Iterator[Batch]:
    first = list(itertools.islice(items, 2))
    backend = None if serial or len(first) < 2 else pool.backend or _default_threads(os.getpid())
    queue = enumerate(itertools.chain(first, items))
    waiting: deque[tuple[str, Any, Batch | None, Any]] = deque()
    with _blas().limit(limits=1) if backend and not pool.backend else nullcontext():
        try:
            while True:
                for index, item in itertools.islice(queue, (3 * backend.width if backend else 1) - len(waiting)):
                    key = _fingerprint(call, index, task, item) if pool.journal else ""
                    known = pool.journal.recall(key) if pool.journal else None
                    future = backend.submit(task, shared, item) if backend and known is None else None
                    waiting.append((key, item, known, future))
                if not waiting:
                    return
                key, item, batch, future = waiting.popleft()
                if batch is None:
                    batch = run_task(task, shared, item) if future is None else future.result()
                    if pool.journal:
                        pool.journal.record(key, batch)
                count_runs(int(batch[_RUNS]))
                if pool.progress:
                    pool.progress.advance(next(sizes, 0))
                yield {name: value for name, value in batch.items() if name != _RUNS}
        finally:
            for *_, future in waiting:
                if future is not None:
                    future.cancel()


def _fingerprint(call: int, index: int, task: Task, item: Any) -> str:
    """Names a batch. The pickle is only hashed, never stored."""
    return hashlib.sha256(pickle.dumps((call, index, task.__qualname__, item), protocol=5)).hexdigest()[:32]


@contextmanager
def _changed(**changes: Any) -> Iterator[None]:
    token = _pool.set(replace(_pool.get(), **changes))
    try:
        yield
    finally:
        _pool.reset(token)


@cache
def _default_threads(process: int) -> Threads:
    """One pool for each process, since threads do not survive a fork."""
    return Threads(cores(), run_task)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - loads scipy's own BLAS, so that the controller finds it

    return ThreadpoolController()

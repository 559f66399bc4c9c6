"""Runs batches of work in order: on threads or a Dask cluster, with progress, a count of model runs, and replay.

The pool is ambient, so that no method or model has to pass it along. How work is cut into batches never depends on the
pool, which is why one seed gives one answer on any number of workers.
"""

import hashlib
import itertools
import json
import math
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

from sfem.basics.errors import AnalysisError, InputError
from sfem.runtime.memory import cpu_quota
from sfem.runtime.threads import Threads

Batch: TypeAlias = dict[str, Any]
"""What a task returns: arrays, numbers or strings by name. Data only, since it is written to checkpoints."""

Task: TypeAlias = Callable[[Any, Any], Mapping[str, Any]]

_RUNS, _REMARKS = "_model_runs", "_remarks"


class WorkersLost(AnalysisError):
    """The cluster can run nothing more. ``result`` holds what was known at that moment, or None."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class Journal(Protocol):
    """Remembers finished batches, so that a repeated run need not compute them again."""

    def recall(self, key: str) -> Batch | None: ...
    def record(self, key: str, batch: Batch) -> None: ...


class Progress(Protocol):
    """Hears which stage has begun, how much of its work is planned and done, in points, and the running Pf."""

    def stage(self, name: str) -> AbstractContextManager[None]: ...
    def expect(self, points: int) -> None: ...
    def advance(self, points: int) -> None: ...
    def estimate(self, pf: float) -> None: ...


class Backend(Protocol):
    """Somewhere to run tasks. `submit` returns a future of `run_task`.

    One that can run nothing more says why in `lost`, and raises `KeyboardInterrupt`: every method then hands back what
    it knows, as after Ctrl-C.
    """

    lost: str | None

    @property
    def width(self) -> int: ...
    def submit(self, task: Task, shared: Any, item: Any) -> Any: ...


class Place(Protocol):
    """Where a task runs: how many run beside it on this machine, and whether its caller still waits for it."""

    @property
    def width(self) -> int: ...
    def abandoned(self) -> bool: ...


@dataclass(frozen=True)
class _Pool:
    backend: Backend | None = None
    place: Place | None = None
    journal: Journal | None = None
    progress: Progress | None = None
    in_task: bool = False
    calls: Iterator[int] = field(default_factory=itertools.count)


class _Tally(threading.local):
    def __init__(self) -> None:
        self.runs = 0
        self.remarks: dict[str, str] = {}


_pool: ContextVar[_Pool] = ContextVar("pool", default=_Pool())  # noqa: B039 - it is frozen
_tally = _Tally()


def cores() -> int:
    """The number of cores that this process may use, within its container's CPU quota."""
    present = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return math.ceil(min(present, cpu_quota()))


def width() -> int:
    """How many batches run at once. For sharing out memory and cores only: no result may depend on it."""
    pool = _pool.get()
    where = pool.place or pool.backend
    return where.width if where else cores()


def abandonment() -> Callable[[], bool]:
    """Tells any thread whether nobody waits any more for the task that calls this, as after Ctrl-C."""
    place = _pool.get().place
    return place.abandoned if place else lambda: False


@contextmanager
def workers(count: int | None = None, *, scheduler: str | None = None) -> Iterator[None]:
    """Choose where the analyses inside the ``with`` block run. Outside one, they use all local cores.

    Parameters
    ----------
    count
        The number of local cores to use; all of them by default.
    scheduler
        The address of a Dask scheduler, whose workers then run the batches. Needs the ``dask`` extra.

    Raises
    ------
    AnalysisError
        If the scheduler or the last worker is lost, or runs other versions. Its ``result`` holds what was known.
    """
    if count is not None and count < 1:
        raise InputError(f"must be at least 1, not {count}", "workers")
    with ExitStack() as stack:
        backend: Backend
        if scheduler is None:
            backend = stack.enter_context(closing(Threads(count or cores(), run_task)))
        else:
            from sfem.runtime.cluster import Cluster

            backend = stack.enter_context(closing(Cluster(scheduler, run_task)))
        stack.enter_context(_blas().limit(limits=1))
        stack.enter_context(_changed(backend=backend))
        try:
            yield
        except KeyboardInterrupt as stop:
            if backend.lost:
                raise WorkersLost(backend.lost, getattr(stop, "result", None)) from None
            raise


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


def report_estimate(pf: float | None) -> None:
    """Show the running estimate of Pf on the progress bar."""
    if pf is not None and (progress := _pool.get().progress):
        progress.estimate(pf)


def remark(topic: str, text: str) -> None:
    """Keep the first text on a topic. One made inside a task reaches the caller with its batch, and so in order."""
    _tally.remarks.setdefault(topic, text)


def first_remark(topic: str) -> str | None:
    """The first `remark` on a topic that has reached this thread."""
    return _tally.remarks.get(topic)


def count_runs(runs: int) -> None:
    """Count evaluations of a full model. Those made inside a task reach the caller with its batch."""
    _tally.runs += runs


def runs_so_far() -> int:
    """The running count of full-model evaluations asked for by this thread."""
    return _tally.runs


def map_batches(
    task: Task,
    shared: Any,
    items: Iterable[Any],
    sizes: Iterable[int] | None = None,
    *,
    serial: bool = False,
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
        pool,
        next(pool.calls),
        task,
        shared,
        iter(items),
        iter(sizes if sizes is not None else ()),
        serial,
    )


def run_task(task: Task, shared: Any, item: Any, place: Place | None = None) -> Batch:
    """Run one task wherever this is called, and attach its count of model runs and its remarks."""
    runs, remarks = _tally.runs, _tally.remarks
    _tally.remarks = {}
    token = _pool.set(_Pool(backend=_pool.get().backend, place=place, in_task=True))
    try:
        batch = {**task(shared, item), _RUNS: _tally.runs - runs}
        if _tally.remarks:
            batch[_REMARKS] = json.dumps(_tally.remarks)
        return batch
    finally:
        _pool.reset(token)
        _tally.runs, _tally.remarks = runs, remarks


def _in_order(
    pool: _Pool,
    call: int,
    task: Task,
    shared: Any,
    items: Iterator[Any],
    sizes: Iterator[int],
    serial: bool,
) -> Iterator[Batch]:
    first = list(itertools.islice(items, 2))
    backend = None if serial or len(first) < 2 else pool.backend or _default_threads(os.getpid())
    queue = enumerate(itertools.chain(first, items))
    waiting: deque[tuple[str, Any, Batch | None, Any]] = deque()
    with _blas().limit(limits=1) if backend and not pool.backend else nullcontext():
        try:
            while True:
                for index, item in itertools.islice(
                    queue, (3 * backend.width if backend else 1) - len(waiting)
                ):
                    key = _fingerprint(call, index, task, item) if pool.journal else ""
                    known = pool.journal.recall(key) if pool.journal else None
                    future = (
                        backend.submit(task, shared, item) if backend and known is None else None
                    )
                    waiting.append((key, item, known, future))
                if not waiting:
                    return
                key, item, batch, future = waiting[0]
                if batch is None:
                    batch = run_task(task, shared, item) if future is None else future.result()
                    if pool.journal:
                        pool.journal.record(key, batch)
                waiting.popleft()
                count_runs(int(batch[_RUNS]))
                if _REMARKS in batch:
                    _tally.remarks = json.loads(str(batch[_REMARKS])) | _tally.remarks
                if pool.progress:
                    pool.progress.advance(next(sizes, 0))
                yield {
                    name: value for name, value in batch.items() if name not in (_RUNS, _REMARKS)
                }
        finally:
            for *_, future in waiting:
                if future is not None:
                    future.cancel()


def _fingerprint(call: int, index: int, task: Task, item: Any) -> str:
    """Names a batch. The pickle is only hashed, never stored."""
    return hashlib.sha256(
        pickle.dumps((call, index, task.__qualname__, item), protocol=5)
    ).hexdigest()[:32]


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

"""The Dask back end of `sfem.runtime.parallel`."""

import asyncio
import hashlib
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

from sfem.basics.errors import InputError

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60  # for the first worker to arrive, and for the scheduler to answer
_RETURN_SECONDS = 20  # for a worker to take the place of the last one
_POLL_SECONDS = 1.0
_MUST_MATCH = ("python", "dask", "distributed", "numpy", "cloudpickle", "msgpack")


class Cluster:
    """A pool that submits ``run(task, shared, item, place)`` to a Dask scheduler.

    Each shared object is sent once. A task's own exception comes back as a value, so whatever Dask
    raises means that the cluster is at fault.
    """

    def __init__(self, address: str, run: Callable[..., Any]) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "needs Dask: install sfem with its 'dask' extra", "scheduler"
            ) from None
        self.lost: str | None = None
        self._address = address
        self._run = run
        # Each shared object by its id, with its future. Holding the object keeps its id unique.
        self._sent: dict[int, tuple[Any, Any]] = {}
        with ExitStack() as stack:
            stack.enter_context(_without_logs())
            try:
                self._client = distributed.Client(
                    address, timeout=_CONNECT_SECONDS, set_as_default=False
                )
            except (OSError, ValueError, RuntimeError) as error:
                raise InputError(
                    f"no Dask scheduler answers at '{address}' ({error})", "scheduler"
                ) from None
            stack.callback(self._disconnect)

            # Compare versions before and after the workers arrive: a mismatch may break the wait.
            self._mismatch = self._other_versions()
            self.width = self._threads_within(_WORKER_SECONDS)
            if not self.width and not self.lost:
                raise InputError(f"the Dask scheduler at '{address}' has no workers", "scheduler")
            self.width = max(self.width, 1)
            self._mismatch = self._other_versions() or self._mismatch
            if not self.lost and not self._mismatch:
                self._check_sources()
            self._stack = stack.pop_all()

    def submit(self, task: Callable[..., Any], shared: Any, item: Any) -> "_Future":
        """Send one batch to the cluster, and return its future."""
        if id(shared) not in self._sent:
            # Send it as the result of a task. Unlike scattered data, the scheduler can then make it
            # again if the workers that hold it die.
            self._sent[id(shared)] = shared, self._submit(_hold_on_worker, _Opaque(shared))
        work = _Opaque((self._run, task, item, _source_hash()))
        _, shared_future = self._sent[id(shared)]
        return _Future(self, self._submit(_on_worker, work, shared_future))

    def wait(self, future: Any) -> Any:
        """Wait for the batch of a Dask future, unless the scheduler or last worker is lost.

        It returns the batch, or raises the task's exception. A lost cluster raises
        `KeyboardInterrupt`.
        """
        while True:
            try:
                batch, error = future.result(timeout=_POLL_SECONDS)
            except TimeoutError:
                if not self._threads_within(_RETURN_SECONDS):
                    self._give_up(
                        f"the Dask scheduler at '{self._address}' has lost its last worker"
                    )
            except (Exception, asyncio.CancelledError) as fault:
                self._give_up(self._cause(fault))
            else:
                if isinstance(error, _OtherSource):
                    self._give_up(self._other_source)
                if error is not None:
                    raise error
                return batch

    def close(self) -> None:
        """Release what the cluster holds for this run."""
        self._stack.close()

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Submit a call to Dask. A model that cannot be pickled gives an `InputError`."""
        if self.lost:
            self._give_up(self.lost)
        try:
            return self._client.submit(function, *arguments, pure=False)
        except Exception as fault:
            if self._client.status == "running" and isinstance(fault, TypeError):
                raise InputError(
                    f"the model cannot be sent to a cluster ({fault.__cause__ or fault!s:.200})"
                ) from None
            self._give_up(self._cause(fault))

    def _give_up(self, cause: str) -> NoReturn:
        """Record why the cluster is lost, and stop the analysis as Ctrl-C would."""
        self.lost = self.lost or cause
        raise KeyboardInterrupt from None

    def _cause(self, fault: BaseException) -> str:
        """Explain an exception of Dask in the words of an error message."""
        where = f"at '{self._address}'"
        if self._mismatch:
            return (
                f"the cluster {where} runs other versions ({self._mismatch}); "
                "install the same on every machine"
            )
        if (
            self._client.status != "running"
            or isinstance(fault, OSError)
            or "Cancelled" in type(fault).__name__
        ):
            return f"the connection to the Dask scheduler {where} was lost"
        if type(fault).__name__ == "KilledWorker":
            return f"the workers {where} keep dying on one batch, perhaps for lack of memory"
        first_line = str(fault).strip().partition("\n")[0]
        return (
            f"the cluster {where} cannot run sfem ({first_line:.200}); "
            "install this version of it on every machine"
        )

    def _threads_within(self, seconds: float) -> int:
        """Wait for workers, and count their threads; zero if none come or the scheduler is lost."""
        deadline = time.monotonic() + seconds
        while True:
            try:
                threads = sum(self._ask("ncores").values())
            except (Exception, asyncio.CancelledError) as fault:
                self.lost = self._cause(fault)
                return 0
            if threads or time.monotonic() > deadline:
                return threads
            time.sleep(_POLL_SECONDS / 5)

    def _ask(self, question: str, **arguments: Any) -> Any:
        """Call a handler of the scheduler by name, with a time limit."""
        call = getattr(self._client.scheduler, question)
        return self._client.sync(call, callback_timeout=_WORKER_SECONDS, **arguments)

    def _other_versions(self) -> str:
        """Describe the first package whose version differs on the cluster; empty if none does.

        Different versions may still work together, so this only serves to explain a fault.
        """
        from distributed.versions import get_versions

        own = get_versions()["packages"]
        remote = {}
        with suppress(Exception):
            remote["the scheduler"] = self._ask("versions")["packages"]
            answers = self._ask("broadcast", msg={"op": "versions"}, on_error="ignore")
            for answer in answers.values():
                if answer["packages"] != own:
                    remote["a worker"] = answer["packages"]
        for name in _MUST_MATCH:
            for where, packages in remote.items():
                here = own.get(name)
                there = packages.get(name)
                # Only the major and the minor version count.
                if here and there and here.split(".")[:2] != there.split(".")[:2]:
                    return f"{name} {here} here and {there} on {where}"
        return ""

    @property
    def _other_source(self) -> str:
        """The error message for a worker whose copy of sfem differs."""
        return (
            f"a worker at '{self._address}' lacks sfem or has another version of it; "
            "install this one on all"
        )

    def _check_sources(self) -> None:
        """Mark the cluster as lost if a worker lacks this very copy of sfem.

        A worker that cannot load a task dies silently. So ask first, with a lambda, which is sent
        whole and needs no import to be loaded.
        """
        with suppress(Exception):
            answers = self._client.run(
                lambda: __import__("sfem.runtime.cluster").runtime.cluster._source_hash(),
                on_error="return",
                callback_timeout=_WORKER_SECONDS,
            )
            if any(
                answer != _source_hash() and not isinstance(answer, OSError)
                for answer in answers.values()
            ):
                self.lost = self._other_source

    def _disconnect(self) -> None:
        """Drop the shared objects and close the client, even if the scheduler is gone."""
        self._sent.clear()
        with suppress(Exception):
            self._client.close(timeout=_CONNECT_SECONDS)


class _Future:
    """The future of one batch on a cluster."""

    def __init__(self, cluster: Cluster, future: Any) -> None:
        self._cluster = cluster
        self._future = future

    def result(self) -> Any:
        """Wait for the batch, and return it."""
        return self._cluster.wait(self._future)

    def cancel(self) -> None:
        """Release the batch. Dask's own cancel would wait for a scheduler that may be gone."""
        self._future.release()


class _Opaque:
    """A wrapper that keeps Dask from searching a value for keys and tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


class _OtherSource(Exception):
    """A worker's sfem is not the client's."""


class _WorkerPlace:
    """The `sfem.runtime.parallel.Place` of the running task, on a Dask worker."""

    def __init__(self) -> None:
        from distributed import get_worker

        worker = get_worker()
        self._state = worker.state
        self._key = worker.get_current_task()
        self.width = self._state.nthreads

    def abandoned(self) -> bool:
        """True if the worker has cancelled or forgotten the task."""
        task = self._state.tasks.get(self._key)
        return getattr(task, "state", "cancelled") == "cancelled"


@contextmanager
def _without_logs() -> Iterator[None]:
    """Silence Dask inside the block.

    It logs a traceback for each call that a lost cluster breaks, and warns of what `Cluster`
    explains itself.
    """
    loggers = [
        logging.getLogger(name)
        for name in ("distributed", "distributed.client", "tornado", "asyncio")
    ]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL + 1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph|Mismatched versions")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@cache
def _source_hash() -> str:
    """Hash the sources, to tell two copies of sfem apart even if their version numbers agree."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        if not name.startswith("examples/"):
            digest.update((package / name).read_bytes().replace(b"\r", b""))
    return digest.hexdigest()


def _hold_on_worker(shared: _Opaque) -> _Opaque:
    """Keep a shared object on a worker as this task's result, and limit BLAS to one thread."""
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    return shared


def _on_worker(work: _Opaque, shared: _Opaque) -> tuple[Any, Exception | None]:
    """Run one task on a worker. Return its batch and None, or None and its exception.

    `work` wraps the runner, the task, its item and the hash of the client's sources.
    """
    run, task, item, source = work.value
    if source != _source_hash():
        return None, _OtherSource()
    try:
        return run(task, shared.value, item, _WorkerPlace()), None
    except Exception as error:
        return None, error

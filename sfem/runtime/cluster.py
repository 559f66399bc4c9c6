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
    """Submits ``run(task, shared, item, place)`` to a Dask scheduler, sending each shared object once.

    A task's own exception comes back as a value, so whatever Dask raises means that the cluster is at fault.
    """

    def __init__(self, address: str, run: Callable[..., Any]) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "needs Dask: install sfem with its 'dask' extra", "scheduler"
            ) from None
        self.lost: str | None = None
        self._address, self._run = address, run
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
        """A future of one batch."""
        if id(shared) not in self._sent:
            # A task's result, not scattered data: the scheduler can make it again if the workers that hold it die.
            self._sent[id(shared)] = shared, self._submit(_held, _Opaque(shared))
        work = _Opaque((self._run, task, item, _source_hash()))
        return _Future(self, self._submit(_on_worker, work, self._sent[id(shared)][1]))

    def wait(self, future: Any) -> Any:
        """The batch of a Dask future, unless the scheduler or the last worker is lost first."""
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
        self.lost = self.lost or cause
        raise KeyboardInterrupt from None

    def _cause(self, fault: BaseException) -> str:
        where = f"at '{self._address}'"
        if self._mismatch:
            return f"the cluster {where} runs other versions ({self._mismatch}); install the same on every machine"
        if (
            self._client.status != "running"
            or isinstance(fault, OSError)
            or "Cancelled" in type(fault).__name__
        ):
            return f"the connection to the Dask scheduler {where} was lost"
        if type(fault).__name__ == "KilledWorker":
            return f"the workers {where} keep dying on one batch, perhaps for lack of memory"
        said = str(fault).strip().partition("\n")[0]
        return f"the cluster {where} cannot run sfem ({said:.200}); install this version of it on every machine"

    def _threads_within(self, seconds: float) -> int:
        """The workers' threads, once there are any; zero if none come in time, or if the scheduler is lost."""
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
        call = getattr(self._client.scheduler, question)
        return self._client.sync(call, callback_timeout=_WORKER_SECONDS, **arguments)

    def _other_versions(self) -> str:
        """Which packages differ from those here. They may still work together, so this only explains a fault."""
        from distributed.versions import get_versions

        own, found = get_versions()["packages"], {}
        with suppress(Exception):
            found["the scheduler"] = self._ask("versions")["packages"]
            for each in self._ask("broadcast", msg={"op": "versions"}, on_error="ignore").values():
                if each["packages"] != own:
                    found["a worker"] = each["packages"]
        differences = (
            f"{name} {own[name]} here and {packages[name]} on {where}"
            for name in _MUST_MATCH
            for where, packages in found.items()
            if own.get(name)
            and packages.get(name)
            and own[name].split(".")[:2] != packages[name].split(".")[:2]
        )
        return next(differences, "")

    @property
    def _other_source(self) -> str:
        return f"a worker at '{self._address}' lacks sfem or has another version of it; install this one on all"

    def _check_sources(self) -> None:
        """A worker that cannot load a task dies without a word, so ask first, in a lambda, which is sent whole."""
        with suppress(Exception):
            found = self._client.run(
                lambda: __import__("sfem.runtime.cluster").runtime.cluster._source_hash(),
                on_error="return",
                callback_timeout=_WORKER_SECONDS,
            )
            if any(
                each != _source_hash() and not isinstance(each, OSError) for each in found.values()
            ):
                self.lost = self._other_source

    def _disconnect(self) -> None:
        self._sent.clear()
        with suppress(Exception):
            self._client.close(timeout=_CONNECT_SECONDS)


class _Future:
    def __init__(self, cluster: Cluster, future: Any) -> None:
        self._cluster, self._future = cluster, future

    def result(self) -> Any:
        return self._cluster.wait(self._future)

    def cancel(self) -> None:
        self._future.release()  # unlike Dask's cancel, it does not wait for a scheduler that may be gone


class _Opaque:
    """Keeps Dask from searching a value for keys and tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


class _OtherSource(Exception):
    """A worker's sfem is not the client's."""


class _WorkerPlace:
    """The `sfem.runtime.parallel.Place` of the task that makes it."""

    def __init__(self) -> None:
        from distributed import get_worker

        worker = get_worker()
        self._state, self._key = worker.state, worker.get_current_task()
        self.width = self._state.nthreads

    def abandoned(self) -> bool:
        return getattr(self._state.tasks.get(self._key), "state", "cancelled") == "cancelled"


@contextmanager
def _without_logs() -> Iterator[None]:
    """Dask logs a traceback for each call that a lost cluster breaks, and warns of what `Cluster` explains itself."""
    loggers = [
        logging.getLogger(name)
        for name in ("distributed", "distributed.client", "tornado", "asyncio")
    ]
    levels = [each.level for each in loggers]
    try:
        for each in loggers:
            each.setLevel(logging.CRITICAL + 1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph|Mismatched versions")
            yield
    finally:
        for each, level in zip(loggers, levels, strict=True):
            each.setLevel(level)


@cache
def _source_hash() -> str:
    """Tells two copies of sfem apart even where their version numbers agree."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        if not name.startswith("examples/"):
            digest.update((package / name).read_bytes().replace(b"\r", b""))
    return digest.hexdigest()


def _held(shared: _Opaque) -> _Opaque:
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    return shared


def _on_worker(work: _Opaque, shared: _Opaque) -> tuple[Any, Exception | None]:
    run, task, item, source = work.value
    if source != _source_hash():
        return None, _OtherSource()
    try:
        return run(task, shared.value, item, _WorkerPlace()), None
    except Exception as error:
        return None, error
